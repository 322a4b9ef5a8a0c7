"""Start the processes in which simulators run, and end them with all that they have started."""

import signal
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import psutil

POLL_SECONDS = 0.1  # how often a thread that waits for a run looks whether its job was stopped

_guard = threading.Lock()
_started: defaultdict[str, set[subprocess.Popen]] = defaultdict(set)  # by the id of their job
_watchdogs: dict[str, subprocess.Popen] = {}  # likewise

# It is told the id of each process that starts, and the negative when that ends. Its input closes
# when its parent ends, even by SIGKILL, and it then ends the groups of those that are left.
_WATCHDOG = """
import contextlib, os, signal, sys
running = set()
for number in map(int, sys.stdin):
    (running.add if number > 0 else running.discard)(abs(number))
for number in running:
    with contextlib.suppress(OSError):
        os.killpg(number, signal.SIGKILL)
"""


def start(job: str, words: Sequence[str], **options: Any) -> subprocess.Popen:
    """Start a process with no shell. It is shielded from Ctrl-C, which is not a failure of its."""
    process = subprocess.Popen(words, start_new_session=True, **options)
    with _guard:
        _started[job].add(process)
        if job not in _watchdogs:
            program = [sys.executable, "-I", "-S", "-c", _WATCHDOG]
            _watchdogs[job] = subprocess.Popen(
                program, bufsize=0, stdin=subprocess.PIPE, start_new_session=True
            )
        _tell_watchdog(job, process.pid)
    return process


def _tell_watchdog(job: str, number: int) -> None:
    if (watchdog := _watchdogs.get(job)) and watchdog.stdin:
        with suppress(OSError):
            watchdog.stdin.write(b"%d\n" % number)


def end(job: str, process: subprocess.Popen) -> None:
    """Kill a process and its descendants, if it is still running, and forget it."""
    if process.poll() is None:
        descendants = []
        with suppress(psutil.Error):
            descendants = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        for descendant in descendants:
            with suppress(psutil.Error):
                descendant.kill()
    process.wait()
    with _guard:
        _started.get(job, set()).discard(process)
        _tell_watchdog(job, -process.pid)


def end_all(job: str) -> None:
    """End every process that this Python process has started for a job."""
    with _guard:
        processes = _started.pop(job, set())
    for process in processes:
        end(job, process)
    with _guard:
        watchdog = _watchdogs.pop(job, None)
    if watchdog is not None:
        watchdog.kill()
        watchdog.communicate()


def was_asked_to_stop(status: int) -> bool:
    """Return whether a process was stopped from outside, as when a batch job's time is up.

    That says nothing of its inputs, so the run is tried once more.
    """
    return -status in (signal.SIGTERM, signal.SIGINT)


def describe_exit(status: int) -> str:
    with suppress(ValueError):
        return f"killed by {signal.Signals(-status).name}"
    return f"exited with status {status}"


def describe_timeout(seconds: float) -> str:
    return f"timed out after {seconds:g} s"
