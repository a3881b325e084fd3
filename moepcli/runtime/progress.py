"""How long work tells its caller where it is, without printing."""

from collections.abc import Callable

Progress = Callable[[str, int, int | None], None]
"""Called with a stage's name, the steps done and the steps in all (None where unknown)."""


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The default, which shows nothing."""
