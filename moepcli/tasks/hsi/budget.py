"""How a budget of memory is shared among the strips of a cube."""

from moepcli.runtime.threads import thread_count

_PROGRAM_MEMORY = 300 << 20  # the libraries and their code


def working_memory(budget: int) -> int:
    return max(budget - _PROGRAM_MEMORY, budget // 2)


def strip_memory(budget: int) -> int:
    """Beside the strips at work, one waits and one is being written."""
    return working_memory(budget) // (thread_count() + 2)
