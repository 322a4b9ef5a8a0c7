"""Run a wave's Dask graph, either in this process or on a distributed `Client`."""

import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager
from typing import Any

import dask
import dask.threaded
from dask.delayed import Delayed

from bigemu.data.retries import retrying
from bigemu.errors import RunError
from bigemu.runtime import progress
from bigemu.runtime.tasks import Constants, Places, Wave, key_prefix
from bigemu.runtime.threads import local_threads, own_threads
from bigemu.runtime.workers import Roster, lost_scheduler

ReportCount = Callable[[int], Any]  # called with the count so far in the wave
# Builds a wave's graph from the task that holds the constants. Each attempt builds afresh.
Build = Callable[[Delayed, Places], Wave]

# The attempts at one wave. More survive more lost workers, and report a hopeless pass later.
_WAVE_ATTEMPTS = 3
# How often running tasks are polled. A shorter time moves the progress bar more smoothly, and wakes
# this process more.
_POLL_SECONDS = 0.2
# How often the workers are listed. A shorter time notices an unusable worker sooner, and queries
# the scheduler more.
_ROSTER_SECONDS = 1.0


class InProcess:
    """An executor of waves on Dask's threads, or on the local scheduler that the user set."""

    def __init__(self, name: str, job: Any) -> None:
        self._name = name
        self._job = job

    def threads(self) -> int:
        return local_threads()

    def run(self, build: Build, report: ReportCount) -> list[Any]:
        # Tasks retry their own reads. This retries those of a Dask array beneath them.
        return retrying(lambda: self._run_once(build, report))

    def close(self) -> None:
        """Do nothing, as no resource outlives a wave."""

    def _run_once(self, build: Build, report: ReportCount) -> list[Any]:
        wave = build(_as_task(Constants(self._name, self._job)), ())
        pending = {task.key: n for task, n in zip(wave.counted, wave.counts, strict=True)}
        done = 0

        def after_task(key: Any, *_: Any) -> None:
            nonlocal done
            done += pending.pop(key, 0)
            report(done)

        callbacks = [(None, None, None, after_task, None)]
        with own_threads() as pool:
            return list(dask.compute(*wave.results, callbacks=callbacks, **_local_scheduler(pool)))


class OnCluster:
    """An executor of waves on a distributed cluster, which repeats a wave that is lost.

    The scheduler keeps the stage's constants as a task, so they survive the loss of any worker.
    """

    def __init__(self, name: str, job: Any, client: Any) -> None:
        self._name = name
        self._job = job
        self._client = client
        self._roster = Roster(client)
        self._places: list[str] = []
        self._constants: Delayed | None = None

    def threads(self) -> int:
        """Wait for a worker, note where the threads are, and return their number."""
        self._places = [w.address for w in self._roster.wait() for _ in range(w.threads)]
        return len(self._places)

    def run(self, build: Build, report: ReportCount) -> list[Any]:
        from distributed import KilledWorker

        for _ in range(_WAVE_ATTEMPTS):
            try:
                return retrying(lambda: self._run_once(build, report))
            except (KilledWorker, CancelledError) as error:
                killed = isinstance(error, KilledWorker)
            if self._client.status != "running":
                raise lost_scheduler()
            progress.say(f"{self._name}: the cluster lost a wave of tasks; repeating it")
            self.close()
            self.threads()
        if killed:
            raise RunError(
                f"Workers died again and again in the pass {self._name!r}, most likely for "
                "lack of memory. Give them more (--memory-limit) or fewer threads, or ask for a "
                "smaller model (n_centers, max_model_size). Their logs will tell; a worker also "
                "dies if it cannot import bigemu, or the module of your own kernel or trend."
            )
        raise RunError(f"The cluster kept cancelling the pass {self._name!r}. See its logs.")

    def close(self) -> None:
        from distributed import futures_of

        for future in futures_of(self._constants):
            future.release()
        self._constants = None

    def _run_once(self, build: Build, report: ReportCount) -> list[Any]:
        with self._submitting():
            if self._constants is None:
                self._constants = self._client.persist(_as_task(Constants(self._name, self._job)))
            wave = build(self._constants, self._places)
            futures = self._client.compute([*wave.results, *wave.counted])
        results = futures[: len(wave.results)]
        counted = futures[len(wave.results) :]
        try:
            self._watch(results, dict(zip(counted, wave.counts, strict=True)), report)
            return self._client.gather(results)
        except RunError:
            raise
        except Exception:
            self._roster.look()  # a new worker with the wrong bigemu is the better explanation
            raise
        finally:
            # A traceback would keep the futures, and so their tasks, alive.
            for future in futures:
                future.release()

    def _watch(self, results: list[Any], pending: dict[Any, int], report: ReportCount) -> None:
        """Report progress until all the results are ready, or one has failed."""
        changed = threading.Event()
        keys = {future.key for future in results}
        for future in results:
            future.add_done_callback(lambda _: changed.set())
        done = 0
        looked = time.monotonic()
        while not all(future.done() for future in results):
            if any(future.status in ("error", "cancelled") for future in results):
                return
            changed.wait(_POLL_SECONDS)
            changed.clear()
            for future in [future for future in pending if future.done()]:
                done += pending.pop(future)
                if future.key not in keys:
                    future.release()  # it was held only to count it
            report(done)
            if time.monotonic() - looked > _ROSTER_SECONDS:
                self._roster.look()
                looked = time.monotonic()

    @contextmanager
    def _submitting(self) -> Iterator[None]:
        from distributed import span

        with warnings.catch_warnings(), span("bigemu", self._name):
            # The constants, and any rows that are in this process's memory, have to travel.
            warnings.filterwarnings("ignore", "Sending large graph")
            yield


def _as_task(constants: Constants) -> Delayed:
    name = f"{key_prefix(constants.name)}-constants-{uuid.uuid4().hex}"
    return dask.delayed(constants, name=name, traverse=False)


def _local_scheduler(pool: Executor) -> dict[str, Any]:
    """Return the `dask.compute` options for `pool`, or for the user's own local scheduler."""
    chosen = dask.base.get_scheduler() if dask.config.get("scheduler", None) else None
    is_client = hasattr(chosen, "__self__")  # we are inside one of its tasks
    if chosen is None or chosen is dask.threaded.get or is_client:
        return {"scheduler": "threads", "pool": pool}
    return {"scheduler": chosen}
