"""Run a simulator that is a Python function, here or in a process of its own."""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

import bigemu
from bigemu.errors import InputError, RunError
from bigemu.runtime.simulations import child, processes
from bigemu.runtime.simulations.results import TASK_SECONDS, Results, Simulation
from bigemu.runtime.threads import check_stopped

# Calls get twice the rows for as long as they take under this many seconds. Longer calls suit a
# vectorised simulator better, and waste more when one of their rows raises.
_QUICK_SECONDS = 0.2
_ENDED = object()  # what a helper's reader gives once the process has closed its stream

_guard = threading.Lock()
_idle: dict[str, list["_Helper"]] = {}  # by the id of their job


@dataclass(frozen=True)
class FunctionHere(Simulation):
    """A function that is called in this process, one call at a time."""

    simulator: Callable[[np.ndarray], Any]
    job: str

    def run(self, first: int, X: np.ndarray) -> Results:
        return _in_calls(partial(child.call, self.simulator), X, _QUICK_SECONDS)

    @property
    def is_isolated(self) -> bool:
        return False

    def isolated(self) -> Simulation:
        with suppress(InputError):
            return FunctionApart.of(self.simulator, self.job, None)
        return self


@dataclass(frozen=True)
class FunctionApart(Simulation):
    """A function that is called in helper processes, one for each thread that is using it."""

    pickled: bytes
    job: str
    timeout: float | None

    @staticmethod
    def of(simulator: Any, job: str, timeout: float | None) -> "FunctionApart":
        try:
            return FunctionApart(cloudpickle.dumps(simulator), job, timeout)
        except Exception as error:
            raise InputError(
                f"On workers or with a timeout, the simulator must be picklable ({error}). Define "
                "it in a module, or have it create such objects when it is called."
            ) from None

    def run(self, first: int, X: np.ndarray) -> Results:
        return _in_calls(self._call, X, min(_QUICK_SECONDS, (self.timeout or np.inf) / 8))

    def _call(self, X: np.ndarray, may_retry: bool = True) -> Results | str:
        with _guard:
            idle = _idle.setdefault(self.job, [])
            helper = idle.pop() if idle else None
        helper = helper if helper and helper.process.poll() is None else _Helper(self)
        try:
            reply = helper.ask(X, self.timeout)
        except BaseException:
            processes.end(self.job, helper.process)
            raise
        if reply is None or reply is _ENDED:
            with suppress(subprocess.TimeoutExpired):
                helper.process.wait(0 if reply is None else 5)
            processes.end(self.job, helper.process)
            if reply is None:
                return processes.describe_timeout(self.timeout or 0)
            if may_retry and processes.was_asked_to_stop(helper.process.returncode):
                return self._call(X, may_retry=False)
            return f"its process {processes.describe_exit(helper.process.returncode)}"
        idle.append(helper)
        if isinstance(reply, InputError):
            raise reply
        return reply


class _Helper:
    """A process that runs `child.main`, and has loaded the simulator."""

    def __init__(self, function: FunctionApart) -> None:
        home = os.path.dirname(os.path.dirname(bigemu.__file__))
        program = f"import sys; sys.path.append({home!r}); import {child.__name__} as c; c.main()"
        words = [sys.executable, "-P", "-c", program]
        pipe = subprocess.PIPE
        self.process = processes.start(function.job, words, stdin=pipe, stdout=pipe)
        self._replies: queue.SimpleQueue = queue.SimpleQueue()
        threading.Thread(target=self._read, name="bigemu-simulator", daemon=True).start()
        if fault := self.ask((sys.path, function.pickled), None):
            processes.end(function.job, self.process)
            cause = processes.describe_exit(self.process.returncode) if fault is _ENDED else fault
            raise RunError(
                f"A new process could not load the simulator ({cause}). Make its module "
                "importable on every worker."
            )

    def ask(self, request: Any, timeout: float | None) -> Any:
        """Return the reply, or `_ENDED` if the process ends first, or None if time runs out."""
        assert self.process.stdin is not None
        with suppress(OSError, ValueError):  # the reader sees that the process has ended
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
        deadline = time.monotonic() + (timeout or np.inf)
        while True:
            with suppress(queue.Empty):
                return self._replies.get(timeout=processes.POLL_SECONDS)
            check_stopped()
            if self.process.poll() is not None:  # something that it forked holds its stream open
                return _ENDED
            if time.monotonic() > deadline:
                return None

    def _read(self) -> None:
        assert self.process.stdout is not None and self.process.stdin is not None
        with suppress(Exception), self.process.stdout, self.process.stdin:
            while True:
                self._replies.put(pickle.load(self.process.stdout))
        self._replies.put(_ENDED)


def close(job: str) -> None:
    """End all that this process has running for a job."""
    with _guard:
        _idle.pop(job, None)
    processes.end_all(job)


def _in_calls(call: Callable[[np.ndarray], Results | str], X: np.ndarray, quick: float) -> Results:
    """Run the rows of X in calls that grow while they are quick, and shrink when one fails.

    So a slow simulator gets one row a call, and only a row that fails by itself counts as failed.
    """
    pieces: list[Results] = []
    done = 0
    size = 1
    deadline = time.monotonic() + TASK_SECONDS
    while done < len(X) and (not pieces or time.monotonic() < deadline):
        check_stopped()
        rows = X[done : done + size]
        started = time.monotonic()
        found = call(rows)
        seconds = time.monotonic() - started
        if isinstance(found, str) and len(rows) > 1:
            size = max(1, len(rows) // 4)
            continue
        if isinstance(found, str):
            found = Results.failed(1, found)
        elif seconds < quick and found.values is not None:
            size *= 2
        pieces.append(found)
        done += len(rows)
    return Results.joined(pieces)
