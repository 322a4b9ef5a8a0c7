"""Run the stages of a job. A pass goes per block, then combines, in waves of tree-reduced tasks."""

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
from bigemu.runtime.ram import release_freed_memory
from bigemu.runtime.schedulers import InProcess, OnCluster
from bigemu.runtime.tasks import build_map, build_partitioned, build_wave, run_here
from bigemu.runtime.threads import local_threads, map_on_threads
from bigemu.runtime.waves import PartitionedPass, Pass, WavePlanner, count_rows
from bigemu.runtime.workers import active_client, lost_scheduler

T = TypeVar("T")
# A map's items go out in waves of this many, or this many for each thread if that is more. Larger
# waves idle less at their ends, and hold more on the scheduler.
_MAP_WAVE, _MAP_ROUNDS = 64, 4


class SavedStages(Protocol):
    """What a runner needs of a `Checkpoint`, which itself needs a runner to identify the data."""

    def load(self, name: str) -> tuple[Any] | None: ...
    def save(self, name: str, value: Any) -> None: ...


class _Done(NamedTuple, Generic[T]):
    """The first `blocks` blocks of a pass, combined."""

    blocks: int
    rows: int
    total: T


class Runner:
    """Runs the stages of one job on the active Dask scheduler. Their names must differ."""

    def __init__(self, checkpoint: SavedStages | None = None) -> None:
        self._checkpoint = checkpoint
        self._on_cluster = active_client() is not None

    def reduce(self, data: Dataset, job: Pass[T]) -> T:
        """One pass over `data`, which must have at least one row."""
        n_rows = data.n_rows
        if n_rows == 0:
            raise InputError("The data has no rows. Check that it has been written.")
        (done,) = self._saved(job.name) or (_Done(0, 0, None),)
        if done.rows:
            progress.say(f"{job.name}: {done.rows:,} of {n_rows:,} rows are in the checkpoint")
        if done.rows < n_rows:
            client = self._client()
            with progress.counting(job.name, n_rows, "rows", done.rows) as report:
                waves = _waves(data, job, done, client, report)
                with closing(waves):
                    for done in waves:
                        self._save(job.name, done)
                        report(done.rows)
        return done.total

    def run_partitioned(self, data: Dataset, partitioned: PartitionedPass) -> list[Any]:
        """One pass over `data`, and then what each hand gives. Nothing is saved."""
        name = partitioned.collect.name
        client = self._client()
        with progress.counting(name, partitioned.partitions, "jobs") as report:
            if client is None or any(part.location is None for part in data.parts):
                # Rows from this process's memory must go a wave at a time, so the hands come here.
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
        """On which a pass would run now."""
        return _scheduler("", None, self._client()).threads()

    def spread(
        self,
        name: str,
        function: Callable[[Any], T],
        items: Iterable[Any],
        report: Callable[[int], Any] = lambda _: None,
    ) -> list[T]:
        """Independent jobs on the workers, if those have as many threads as this machine.

        `function` travels once, with all that it holds.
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

    def map(self, name: str, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """Independent jobs on this machine's threads, each with one BLAS thread."""
        with progress.counting(name, length_hint(items) or None, "jobs") as report:
            return map_on_threads(function, items, report)

    def stage(self, name: str, compute: Callable[[], T]) -> T:
        """A local step of the job: announced in progress, and checkpointed."""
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
        """The results for `count` items so far, after each batch. The batches are checkpointed.

        Each has the `size` that suits the cluster when it starts.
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
    """What is done after each further wave."""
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
