"""Share out a batch of runs among this machine's threads or a cluster's workers."""

import queue
import uuid
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import numpy as np

from bigemu.runtime.passes import Runner
from bigemu.runtime.simulations import functions
from bigemu.runtime.simulations.results import Results, Simulation
from bigemu.runtime.threads import map_on_threads
from bigemu.runtime.workers import Roster, active_client, lost_scheduler

Keep = Callable[[int, Results], None]  # takes the number of the first run, and the results

# The tasks for each thread in a batch, and the most seconds that one should take. More and shorter
# tasks even out slow runs and lose less to a kill, and each costs a file.
_TASKS_PER_THREAD, _TASK_SECONDS = 8, 30.0
_POLL_SECONDS = 1.0  # how often the workers are listed while no task ends
_CLOSE_SECONDS = 10.0  # how long the workers have to end their processes


def threads_for(simulation: Simulation) -> int:
    """Return the number of runs that can go on at once."""
    return Runner().threads() if simulation.is_isolated else 1


def run_all(
    simulation: Simulation,
    X: np.ndarray,
    first: int,
    stretches: Iterable[range],
    keep: Keep,
    *,
    seconds_per_run: float,
) -> None:
    """Run the rows of X that have these numbers, and hand each task's results to `keep`.

    Row 0 has the number `first`. `seconds_per_run` is zero if it is not known yet.
    """
    size = len(X) // (_TASKS_PER_THREAD * threads_for(simulation))
    size = max(1, min(size, int(_TASK_SECONDS / (seconds_per_run + 1e-9))))
    tasks = [runs[i : i + size] for runs in stretches for i in range(0, len(runs), size)]

    def inputs_of(runs: range) -> np.ndarray:
        return X[runs.start - first : runs.stop - first]

    def run_here(runs: range) -> None:
        keep(runs.start, simulation.run(runs.start, inputs_of(runs)))

    if (client := active_client()) is not None:
        _on_cluster(client, simulation, inputs_of, tasks, keep)
    elif simulation.is_isolated:
        map_on_threads(run_here, tasks)
    else:  # a simulator is seldom safe to call from two threads at once
        for runs in tasks:
            run_here(runs)


def close(job: str) -> None:
    """End a job's processes, here and on the workers."""
    functions.close(job)
    with suppress(Exception):  # a helper also ends by itself once its worker has gone
        if (client := active_client()) is not None:

            async def ask() -> None:
                await client.run(functions.close, job, on_error="ignore")

            client.sync(ask, callback_timeout=_CLOSE_SECONDS)


def _on_cluster(
    client: Any,
    simulation: Simulation,
    inputs_of: Callable[[range], np.ndarray],
    tasks: list[range],
    keep: Keep,
) -> None:
    """Run the tasks. One that keeps killing its worker is split, until a single run is to blame."""
    from distributed import KilledWorker

    roster = Roster(client)
    ended: queue.SimpleQueue = queue.SimpleQueue()
    pending: dict[str, tuple[Any, range]] = {}

    def submit(runs: range) -> None:
        key = f"simulate-{uuid.uuid4().hex}"
        future = client.submit(_run, shared, runs.start, inputs_of(runs), key=key)
        pending[key] = future, runs
        future.add_done_callback(lambda _: ended.put(key))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_Sealed(simulation).open, key=f"simulator-{uuid.uuid4().hex}")
    try:
        for runs in tasks:
            submit(runs)
        while pending:
            try:
                future, runs = pending.pop(ended.get(timeout=_POLL_SECONDS))
            except queue.Empty:
                roster.look()
                continue
            try:
                keep(runs.start, future.result())
            except KilledWorker as error:
                if error.task != future.key:
                    raise
                if len(runs) == 1:
                    keep(runs.start, Results.failed(1, "it killed its Dask worker"))
                for half in (runs[: len(runs) // 2], runs[len(runs) // 2 :]) if runs[1:] else ():
                    submit(half)
            except CancelledError:
                raise lost_scheduler() from None
            future.release()
    finally:
        for future, _ in pending.values():
            future.release()
        shared.release()


class _Sealed:
    """A simulation that Dask sends as it is. It would take a dataclass apart to look for tasks."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation

    def open(self) -> Simulation:
        return self._simulation


def _run(simulation: Simulation, first: int, X: np.ndarray) -> Results:
    return simulation.run(first, X)
