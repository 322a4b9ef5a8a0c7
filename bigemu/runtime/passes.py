"""Run the stages of a job: passes over the data, parallel maps and local steps.

A pass applies a function to each block of rows and combines the results. It runs in waves: batches
of tasks that are tree-reduced, with a checkpoint after each.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice
from operator import length_hint
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from bigemu.data.dataset import Dataset
from bigemu.errors import InputError
from bigemu.runtime import progress
from bigemu.runtime.machines import Needs, on_a_worker
from bigemu.runtime.ram import release_freed_memory
from bigemu.runtime.schedulers import InProcess, OnCluster
from bigemu.runtime.tasks import build_map, build_partitioned, build_wave, run_here
from bigemu.runtime.threads import local_threads, map_on_threads
from bigemu.runtime.waves import PartitionedPass, Pass, WavePlanner, count_rows
from bigemu.runtime.workers import active_client, lost_scheduler

T = TypeVar("T")
# A map's items are submitted in waves of _MAP_WAVE, or of _MAP_ROUNDS for each thread if that is
# more. With larger waves, threads idle less at the ends of waves, and the scheduler holds more.
_MAP_WAVE, _MAP_ROUNDS = 64, 4


class SavedStages(Protocol):
    """The part of `Checkpoint`'s interface that a runner uses.

    It avoids a circular import, as a checkpoint needs a runner to fingerprint the data.
    """

    def load(self, name: str) -> tuple[Any] | None: ...
    def save(self, name: str, value: Any) -> None: ...


class _Done(NamedTuple, Generic[T]):
    """The progress of a pass: the combined result of its first `blocks` blocks."""

    blocks: int
    rows: int
    total: T


class Runner:
    """An executor of one job's stages on the active Dask scheduler, with checkpoints.

    Checkpointed stages are saved by name, so their names must differ.
    """

    def __init__(self, checkpoint: SavedStages | None = None) -> None:
        self._checkpoint = checkpoint
        self._on_cluster = active_client() is not None

    def reduce(self, data: Dataset, job: Pass[T]) -> T:
        """Run one pass over `data`, which must have a row, and return the combined result."""
        n_rows = data.n_rows
        if n_rows == 0:
            raise InputError("The data has no rows. Check that it has been written.")
        (done,) = (job.is_saved and self._saved(job.name)) or (_Done(0, 0, None),)
        if done.rows:
            progress.say(f"{job.name}: {done.rows:,} of {n_rows:,} rows are in the checkpoint")
        if done.rows < n_rows:
            client = self._client()
            with progress.counting(job.name, n_rows, "rows", done.rows) as report:
                waves = _waves(data, job, done, client, report)
                with closing(waves):
                    for done in waves:
                        if job.is_saved:
                            self._save(job.name, done)
                        report(done.rows)
        return done.total

    def run_partitioned(self, data: Dataset, partitioned: PartitionedPass) -> list[Any]:
        """Collect partitions from `data` in one pass, and return what processing each gives.

        Nothing is checkpointed.
        """
        name = partitioned.collect.name
        client = self._client()
        with progress.counting(name, partitioned.partitions, "jobs") as report:
            if client is None or any(part.location is None for part in data.parts):
                # Rows in this process's memory must be sent a wave at a time, so the partitions are
                # gathered here before they are processed.
                waves = _waves(data, partitioned.collect, _Done(0, 0, None), client, lambda _: None)
                with closing(waves):
                    (done,) = deque(waves, maxlen=1)
                return self.spread(
                    name, partial(_processed, partitioned.process), enumerate(done.total), report
                )
            with closing(OnCluster(name, partitioned, client)) as cluster:
                planner = WavePlanner(data, partitioned.collect)
                blocks = iter(data.blocks())
                tasks = planner.all_tasks(blocks, data.n_rows, cluster.threads())
                return cluster.run(partial(build_partitioned, data, partitioned, tasks), report)

    def threads(self) -> int:
        """Return the number of threads that a pass would run on now."""
        return _scheduler("", None, self._client()).threads()

    def spread(
        self,
        name: str,
        function: Callable[[Any], T],
        items: Iterable[Any],
        report: Callable[[int], Any] = lambda _: None,
    ) -> list[T]:
        """Map `function` over `items`, on the workers, and return the results in order.

        It runs on local threads instead if the workers have fewer threads than this machine.
        `function` is sent to the cluster once, with everything that it refers to.
        """
        client = self._client()
        items = list(items)
        release_freed_memory()
        if client is None or len(items) < 2:
            return map_on_threads(function, items, report)
        results: list[T] = []
        with closing(OnCluster(name, function, client)) as cluster:
            if (threads := cluster.threads()) < local_threads():
                return map_on_threads(function, items, report)
            while wave := items[len(results) :][: max(_MAP_WAVE, _MAP_ROUNDS * threads)]:
                counted = partial(_report_from, report, len(results))
                results += cluster.run(partial(build_map, name, wave), counted)
        return results

    def on_one_machine(
        self, name: str, job: Callable[[], T], needs: Needs, meanwhile: Callable[[], Any] | None
    ) -> T:
        """Run a job that uses all the threads of one machine, and return its result.

        That is the machine of a worker that meets the job's needs, and `meanwhile` is called again
        and again until the job ends. With no such worker it is this machine, and `meanwhile` is
        never called.
        """
        client = self._client()
        results = [] if client is None else on_a_worker(client, name, job, needs, meanwhile or int)
        return results[0] if results else job()

    def map(self, name: str, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """Map `function` over `items` on this machine's threads, each with one BLAS thread."""
        with progress.counting(name, length_hint(items) or None, "jobs") as report:
            return map_on_threads(function, items, report)

    def stage(self, name: str, compute: Callable[[], T]) -> T:
        """Run a local step of the job and checkpoint its result, or load the saved result."""
        if saved := self._saved(name):
            progress.say(f"{name}: found in the checkpoint")
            return saved[0]
        release_freed_memory()
        with progress.step(name):
            value = compute()
        self._save(name, value)
        return value

    def in_batches(
        self, name: str, count: int, size: Callable[[], int], compute: Callable[[range], list[T]]
    ) -> Iterator[list[T]]:
        """Compute `count` items in checkpointed batches, and yield all results so far after each.

        `size` is called as each batch starts, so that the batch can suit the cluster as it is then.
        """
        done: list[T] = []
        while len(done) < count:
            key = f"{name} from {len(done)}"
            if saved := self._saved(key):
                progress.say(f"{name}: {len(saved[0])} more found in the checkpoint")
            else:
                saved = (compute(range(len(done), min(len(done) + size(), count))),)
                self._save(key, saved[0])
            done = done + saved[0]
            yield done

    def _client(self) -> Any:
        client = active_client()
        if self._on_cluster and client is None:  # Dask forgets a client that has died
            raise lost_scheduler()
        return client

    def _saved(self, name: str) -> tuple[Any] | None:
        return self._checkpoint.load(name) if self._checkpoint else None

    def _save(self, name: str, value: Any) -> None:
        if self._checkpoint:
            self._checkpoint.save(name, value)
        release_freed_memory()


def _processed(process: Callable[[int, Any], T], numbered: tuple[int, Any]) -> T:
    return process(*numbered)


def _scheduler(name: str, job: Any, client: Any) -> InProcess | OnCluster:
    return InProcess(name, job) if client is None else OnCluster(name, job, client)


def _waves(
    data: Dataset, job: Pass, done: _Done, client: Any, report: Callable[[int], Any]
) -> Generator[_Done, None, None]:
    """Run the rest of a pass from `done`, and yield the progress after each wave."""
    n_rows = data.n_rows
    blocks = islice(data.blocks(), done.blocks, None)
    first = next(blocks)
    if client is None and count_rows([first]) == n_rows:
        yield _Done(1, n_rows, run_here(data, job, first))
        return
    remaining = chain([first], blocks)
    planner = WavePlanner(data, job)
    scheduler = _scheduler(job.name, job, client)
    with closing(scheduler):
        while done.rows < n_rows:
            tasks = planner.next_wave(remaining, n_rows - done.rows, scheduler.threads())
            build = partial(build_wave, data, job, tasks)
            (total,) = scheduler.run(build, partial(_report_from, report, done.rows))
            total = job.combine(done.total, total) if done.blocks else total
            taken = [block for task in tasks for block in task]
            done = _Done(done.blocks + len(taken), done.rows + count_rows(taken), total)
            yield done


def _report_from(report: Callable[[int], Any], before: int, rows: int) -> None:
    report(before + rows)
