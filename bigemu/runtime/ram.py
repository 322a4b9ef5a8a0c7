"""This process's memory: how much it may have, and giving back what it has freed."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil


def memory_limit(root: Path = Path("/")) -> int:
    """In bytes: the machine's, or less in a container or a batch job."""
    limits = [psutil.virtual_memory().total]
    for file in _limit_files(root):
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(file.read_text()))
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    return min(limit for limit in limits if limit > 0)


def _limit_files(root: Path) -> Iterator[Path]:
    """Of this process's control groups and all above them: Slurm limits the job, not its task."""
    listed = "0::/\n1:memory:/\n"  # a container may show no more than its own
    with suppress(OSError):
        listed += os.fsdecode((root / "proc/self/cgroup").read_bytes())
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", listed, re.MULTILINE):
        group = PurePosixPath(path.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:  # version 2
                yield root / "sys/fs/cgroup" / level / "memory.max"
                yield root / "sys/fs/cgroup" / level / "memory.high"
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / level / "memory.limit_in_bytes"


def release_freed_memory() -> None:
    """glibc keeps what each thread frees for that thread, so the stages' peaks would add up."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
