"""How many cores and how much memory this process may use, in a container or a batch job too."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

CGROUP = Path("/sys/fs/cgroup")
PROCESS = Path("/proc/self")
_FALLBACK_MEMORY = 4 << 30  # bytes, where the system does not say
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")


def usable_cores() -> int:
    """The least of the affinity mask, the cgroups' quotas and OMP_NUM_THREADS."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for quota in (_numbers(folder / "cpu.max"), version_1):
            if len(quota) == 2:
                limits.append(math.ceil(quota[0] / quota[1]))
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        limits.append(int(asked))
    return min(limits)


def usable_memory() -> int:
    """Bytes: the least of the machine's memory and the cgroups' limits."""
    limits = [_installed_memory() or _FALLBACK_MEMORY]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(*(folder / name for name in _MEMORY_LIMITS))
    return min(limits)


def _installed_memory() -> int:
    """Bytes, or 0 if the system does not say."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size, then ullTotalPhys
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    try:
        return max(0, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 0


def _cgroup_folders(controller: str) -> set[Path]:
    """This process's cgroups and their ancestors: a limit on any of them applies."""
    folders = {CGROUP, CGROUP / controller}
    for line in _text(PROCESS / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):  # version 2 names none
            continue
        group = PurePosixPath(path)
        for root, folder in _mounts(controllers):
            if group.is_relative_to(root):
                below = group.relative_to(root)
                folders.update(folder / part for part in (below, *below.parents))
    return folders


def _mounts(controllers: str) -> Iterator[tuple[str, Path]]:
    """Where a hierarchy may be found: the group at a mount's root, and the mount's folder."""
    names = controllers.split(",")
    for name in {controllers, *names}:
        yield "/", CGROUP / name
    for line in _text(PROCESS / "mountinfo").splitlines():
        match line.split():
            case [_, _, _, root, folder, *_, "cgroup2", _, _] if not controllers:
                yield root, Path(folder)
            case [_, _, _, root, folder, *_, "cgroup", _, flags] if names[0] in flags.split(","):
                yield root, Path(folder)


def _numbers(*paths: Path) -> list[int]:
    """The positive integers in these files; `max` and -1, which mean no limit, are left out."""
    words = " ".join(map(_text, paths)).split()
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
