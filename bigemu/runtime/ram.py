"""Find this process's memory limit, and return freed memory to the operating system."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil


def memory_limit(root: Path = Path("/")) -> int:
    """Return the bytes of memory available: the machine's, or a container's or job's limit."""
    limits = [psutil.virtual_memory().total]
    for file in _limit_files(root):
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(file.read_text()))
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    return min(limit for limit in limits if limit > 0)


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield the memory limit files of this process's cgroups and of all their ancestors.

    The ancestors matter because Slurm limits the whole job, and not its task.
    """
    listed = "0::/\n1:memory:/\n"  # a container may show no more than its own
    with suppress(OSError):
        listed += os.fsdecode((root / "proc/self/cgroup").read_bytes())
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", listed, re.MULTILINE):
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # cgroup version 2
                yield root / "sys/fs/cgroup" / folder / "memory.max"
                yield root / "sys/fs/cgroup" / folder / "memory.high"
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"


def release_freed_memory() -> None:
    """Ask glibc to return freed memory to the operating system.

    It otherwise keeps what each thread frees for that thread, so the stages' peaks would add up.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
