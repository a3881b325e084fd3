"""How many cores and how much memory this process may use, inside a container too."""

import math
import os
from pathlib import Path

CGROUP = Path("/sys/fs/cgroup")
_FALLBACK_MEMORY = 4 << 30


def usable_cores() -> int:
    """The least of the affinity mask, the cgroup's quota and OMP_NUM_THREADS."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _cgroup_folders():
        version_1 = _numbers(folder / "cpu/cpu.cfs_quota_us", folder / "cpu/cpu.cfs_period_us")
        for quota in (_numbers(folder / "cpu.max"), version_1):
            if len(quota) == 2:
                limits.append(math.ceil(quota[0] / quota[1]))
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        limits.append(int(asked))
    return min(limits)


def usable_memory() -> int:
    """Bytes: the least of the machine's memory and the cgroup's limit."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_FALLBACK_MEMORY]
    for folder in _cgroup_folders():
        limits += _numbers(folder / "memory.max", folder / "memory/memory.limit_in_bytes")
    return min(limits)


def _cgroup_folders() -> list[Path]:
    """This process's cgroup and its ancestors: a limit on any of them applies."""
    own = [line[4:] for line in _text(Path("/proc/self/cgroup")).split() if line[:4] == "0::/"]
    below = Path(own[0] if own else ".")
    return [CGROUP / part for part in (below, *below.parents)]


def _numbers(*paths: Path) -> list[int]:
    """The positive integers in these files; `max` and -1, which mean no limit, are left out."""
    words = " ".join(map(_text, paths)).split()
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="ascii", errors="replace")
    except OSError:
        return ""
