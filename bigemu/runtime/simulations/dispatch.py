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

# The tasks for each thread in a batch. More even out slow runs, and each costs a file.
_TASKS_PER_THREAD = 8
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
) -> None:
    """Run the rows of X that have these numbers, and hand each task's results to `keep`.

    Row 0 has the number `first`.
    """
    size = max(1, len(X) // (_TASKS_PER_THREAD * threads_for(simulation)))
    tasks = [runs[i : i + size] for runs in stretches for i in range(0, len(runs), size)]

    def inputs_of(runs: range) -> np.ndarray:
        return X[runs.start - first : runs.stop - first]

    def run_here(runs: range) -> None:
        while runs:
            results = simulation.run(runs.start, inputs_of(runs))
            keep(runs.start, results)
            runs = runs[len(results) :]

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
    """Run the tasks. What one leaves undone is split in two.

    So is a task that keeps killing its worker, until a single run is to blame. Dask also blames
    the tasks that shared that worker, so each suspect has a last try with the cluster to itself.
    """
    from distributed import KilledWorker

    roster = Roster(client)
    ended: queue.SimpleQueue = queue.SimpleQueue()
    pending: dict[str, tuple[Any, range]] = {}
    suspects: list[range] = []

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
        on_trial = None
        while pending or suspects:
            if not pending:
                submit(on_trial := suspects.pop())
            try:
                future, runs = pending.pop(ended.get(timeout=_POLL_SECONDS))
            except queue.Empty:
                roster.look()
                continue
            try:
                keep(runs.start, results := future.result())
                runs = runs[len(results) :]
            except KilledWorker as error:
                if error.task != future.key:
                    raise
                if runs == on_trial:
                    keep(runs.start, Results.failed(1, "it killed its Dask worker"))
                elif len(runs) == 1:
                    suspects.append(runs)
                runs = runs if runs[1:] else range(0)
            except CancelledError:
                raise lost_scheduler() from None
            future.release()
            for half in filter(None, (runs[: len(runs) // 2], runs[len(runs) // 2 :])):
                submit(half)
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
