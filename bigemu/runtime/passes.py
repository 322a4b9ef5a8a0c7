"""Run the stages of a job. A pass goes per block, then combines, in waves of tree-reduced tasks."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from functools import partial
from itertools import chain, islice
from operator import length_hint
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from bigemu.data.dataset import Dataset
from bigemu.errors import InputError
from bigemu.runtime import progress
from bigemu.runtime.schedulers import InProcess, OnCluster
from bigemu.runtime.tasks import run_here
from bigemu.runtime.threads import map_on_threads
from bigemu.runtime.waves import Pass, WavePlanner, count_rows
from bigemu.runtime.workers import active_client, lost_scheduler

T = TypeVar("T")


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
            if self._on_cluster and active_client() is None:  # Dask forgets a client that has died
                raise lost_scheduler()
            with progress.counting(job.name, n_rows, "rows", done.rows) as report:
                waves = _waves(data, job, done, report)
                with closing(waves):
                    for done in waves:
                        self._save(job.name, done)
                        report(done.rows)
        return done.total

    def map(self, name: str, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """Independent jobs on this machine's threads, each with one BLAS thread."""
        with progress.counting(name, length_hint(items) or None, "jobs") as report:
            return map_on_threads(function, items, report)

    def stage(self, name: str, compute: Callable[[], T]) -> T:
        """A local step of the job: announced in progress, and checkpointed."""
        if saved := self._saved(name):
            progress.say(f"{name}: found in the checkpoint")
            return saved[0]
        with progress.step(name):
            value = compute()
        self._save(name, value)
        return value

    def _saved(self, name: str) -> tuple[Any] | None:
        return self._checkpoint.load(name) if self._checkpoint else None

    def _save(self, name: str, value: Any) -> None:
        if self._checkpoint:
            self._checkpoint.save(name, value)


def _waves(
    data: Dataset, job: Pass, done: _Done, report: Callable[[int], Any]
) -> Generator[_Done, None, None]:
    """What is done after each further wave."""
    n_rows, client = data.n_rows, active_client()
    blocks = islice(data.blocks(), done.blocks, None)
    first = next(blocks)
    if client is None and count_rows([first]) == n_rows:
        yield _Done(1, n_rows, run_here(data, job, first))
        return
    remaining, planner = chain([first], blocks), WavePlanner(data, job)
    scheduler = InProcess(data, job) if client is None else OnCluster(data, job, client)
    with closing(scheduler):
        while done.rows < n_rows:
            tasks = planner.next_wave(remaining, n_rows - done.rows, scheduler.threads())
            total = scheduler.run(tasks, partial(_report_from, report, done.rows))
            total = job.combine(done.total, total) if done.blocks else total
            taken = [block for task in tasks for block in task]
            done = _Done(done.blocks + len(taken), done.rows + count_rows(taken), total)
            yield done


def _report_from(report: Callable[[int], Any], before: int, rows: int) -> None:
    report(before + rows)
