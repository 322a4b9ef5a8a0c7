"""The two places where a wave's graph can run: in this process, or on a `Client`."""

import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager
from typing import Any

import dask
import dask.threaded
from dask.delayed import Delayed

from bigemu.data.blocks import Block
from bigemu.data.dataset import Dataset
from bigemu.errors import RunError
from bigemu.runtime import progress
from bigemu.runtime.tasks import Constants, Wave, build_wave, key_prefix, retrying
from bigemu.runtime.threads import local_threads, own_threads
from bigemu.runtime.waves import Pass
from bigemu.runtime.workers import Roster, lost_scheduler

ReportRows = Callable[[int], Any]  # called with the rows done so far in the wave
Tasks = Sequence[Sequence[Block]]

_WAVE_ATTEMPTS = 3  # more outlasts more lost workers, and reports a hopeless pass later
_POLL_SECONDS = 0.2  # shorter moves the progress bar more smoothly, and wakes this process more
_ROSTER_SECONDS = 1.0  # shorter notices an unfit worker sooner, and asks the scheduler more


class InProcess:
    """Dask's threads, or whichever local scheduler the user has configured."""

    def __init__(self, data: Dataset, job: Pass) -> None:
        self._data, self._job = data, job

    def threads(self) -> int:
        return local_threads()

    def run(self, tasks: Tasks, report: ReportRows) -> Any:
        # Tasks retry their own reads. This retries those of a Dask array beneath them.
        return retrying(lambda: self._run_once(tasks, report))

    def close(self) -> None:
        """Nothing outlives a wave."""

    def _run_once(self, tasks: Tasks, report: ReportRows) -> Any:
        constants = Constants(self._job)
        wave = build_wave(self._data, self._job, _as_task(constants), tasks)
        pending = {leaf.key: rows for leaf, rows in zip(wave.leaves, wave.rows, strict=True)}
        done = 0

        def after_task(key: Any, *_: Any) -> None:
            nonlocal done
            done += pending.pop(key, 0)
            report(done)

        callbacks = [(None, None, None, after_task, None)]
        with own_threads(constants.stop) as pool:
            return wave.total.compute(callbacks=callbacks, **_local_scheduler(pool))


class OnCluster:
    """The scheduler keeps the constants as a task, so they outlive any worker."""

    def __init__(self, data: Dataset, job: Pass, client: Any) -> None:
        self._data, self._job, self._client = data, job, client
        self._roster = Roster(client)
        self._places: list[str] = []
        self._constants: Delayed | None = None

    def threads(self) -> int:
        self._places = [w.address for w in self._roster.wait() for _ in range(w.threads)]
        return len(self._places)

    def run(self, tasks: Tasks, report: ReportRows) -> Any:
        from distributed import KilledWorker

        for _ in range(_WAVE_ATTEMPTS):
            try:
                return retrying(lambda: self._run_once(tasks, report))
            except (KilledWorker, CancelledError) as error:
                killed = isinstance(error, KilledWorker)
            if self._client.status != "running":
                raise lost_scheduler()
            progress.say(f"{self._job.name}: the cluster lost a wave of tasks; repeating it")
            self.close()
            self.threads()
        if killed:
            raise RunError(
                f"Workers died again and again in the pass {self._job.name!r}, most likely for "
                "lack of memory. Give them more (--memory-limit) or fewer threads, or ask for a "
                "smaller model (n_centers, max_model_size). Their logs will tell; a worker also "
                "dies if it cannot import bigemu, or the module of your own kernel or trend."
            )
        raise RunError(f"The cluster kept cancelling the pass {self._job.name!r}. See its logs.")

    def close(self) -> None:
        from distributed import futures_of

        for future in futures_of(self._constants):
            future.release()
        self._constants = None

    def _run_once(self, tasks: Tasks, report: ReportRows) -> Any:
        with self._submitting():
            if self._constants is None:
                self._constants = self._client.persist(_as_task(Constants(self._job)))
            wave = build_wave(self._data, self._job, self._constants, tasks, self._places)
            total, *leaves = self._client.compute([wave.total, *wave.leaves])
        try:
            self._watch(total, leaves, wave, report)
            return total.result()
        except RunError:
            raise
        except Exception:
            self._roster.look()  # an unfit worker that has just joined explains it better
            raise
        finally:
            # A traceback would keep the futures, and so their tasks, alive.
            for future in (total, *leaves):
                future.release()

    def _watch(self, total: Any, leaves: list[Any], wave: Wave, report: ReportRows) -> None:
        finished = threading.Event()
        total.add_done_callback(lambda _: finished.set())
        pending = dict(zip(leaves, wave.rows, strict=True))
        done, looked = 0, time.monotonic()
        while not finished.wait(_POLL_SECONDS) and not total.done():
            for leaf in [leaf for leaf in pending if leaf.done() and leaf.key != total.key]:
                done += pending.pop(leaf)
                leaf.release()  # it was held only to count it
            report(done)
            if time.monotonic() - looked > _ROSTER_SECONDS:
                self._roster.look()
                looked = time.monotonic()

    @contextmanager
    def _submitting(self) -> Iterator[None]:
        from distributed import span

        with warnings.catch_warnings(), span("bigemu", self._job.name):
            # The constants, and any rows that are in this process's memory, have to travel.
            warnings.filterwarnings("ignore", "Sending large graph")
            yield


def _as_task(constants: Constants) -> Delayed:
    name = f"{key_prefix(constants.job.name)}-constants-{uuid.uuid4().hex}"
    return dask.delayed(constants, name=name, traverse=False)


def _local_scheduler(pool: Executor) -> dict[str, Any]:
    chosen = dask.base.get_scheduler() if dask.config.get("scheduler", None) else None
    is_client = hasattr(chosen, "__self__")  # we are inside one of its tasks
    if chosen is None or chosen is dask.threaded.get or is_client:
        return {"scheduler": "threads", "pool": pool}
    return {"scheduler": chosen}
