"""What this process is allowed to use, container and batch-system limits included."""

import ctypes
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_OWN_CGROUPS = Path("/proc/self/cgroup")


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control groups and their ancestors, any of which may set a limit."""
    for line in _text(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root = _CGROUP_ROOT / (controller if controllers else "")
            own = Path(group.lstrip("/"))
            yield from (root / folder for folder in (own, *own.parents))


def allowed_cpus() -> int:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = " ".join(_text(folder / name) for name in names).split()
        if len(words) == 2 and words[0].isdigit():
            cpus = min(cpus, math.ceil(int(words[0]) / int(words[1])))
    return cpus


def allowed_memory() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for folder in _cgroup_folders("memory"):
        texts = (_text(folder / name).strip() for name in ("memory.max", "memory.limit_in_bytes"))
        limits += [int(text) for text in texts if text.isdigit()]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def peak_memory() -> int:
    """This program's largest resident size so far, or 0 where the system does not tell."""
    lines = _text(Path("/proc/self/status")).splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM:"))


def reuse_freed_memory(spare: int) -> None:
    """Have glibc keep one pool for all threads, where each would hoard its own freed arrays.

    Fresh pages are slow, so it keeps up to `spare` bytes in that.
    """
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        spare = min(max(spare, 1 << 20), 1 << 30)
        set_option(_M_ARENA_MAX, 1)
        set_option(_M_MMAP_THRESHOLD, min(spare, 31 << 20))  # It takes no more.
        set_option(_M_TRIM_THRESHOLD, spare)
