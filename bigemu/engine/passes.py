"""Run one pass over a data set: per block, combine, in waves of tree-reduced tasks."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import Any, Generic, TypeVar

import dask
from threadpoolctl import threadpool_limits

from bigemu.data.blocks import Block, Reader, Rows
from bigemu.data.dataset import Dataset

T = TypeVar("T")
FAN_IN = 4


@dataclass(frozen=True)
class Pass(Generic[T]):
    """`per_block` and `combine` must pickle, and must not change their arguments."""

    name: str  # shown in progress, on the dashboard and in checkpoints
    per_block: Callable[[Rows, Block], T]  # carries the constants; sent to each worker once
    combine: Callable[[T, T], T]  # associative; always called in row order
    seconds_per_row: float = 2e-7  # a rough cost on one core, to size the tasks
    partial_bytes: int = 0  # a rough size of one T, to size the tasks and the waves


class Runner:
    """Runs the stages of one job on the active Dask scheduler."""

    def reduce(self, data: Dataset, job: Pass[T]) -> T:
        """One pass over `data`, which must have at least one row."""
        token = uuid.uuid4().hex
        per_block = dask.delayed(job.per_block, name=f"constants-{token}", traverse=False)
        total = None
        for wave in _batched(data.blocks(), 16):
            level = [
                dask.delayed(_fold)(
                    per_block,
                    job.combine,
                    [block],
                    [[data.parts[s.part].reader(s.start, s.stop) for s in block]],
                    dask_key_name=f"{job.name}-{uuid.uuid4().hex}",
                )
                for block in wave
            ]
            while len(level) > 1:
                level = [dask.delayed(reduce)(job.combine, g) for g in _batched(level, FAN_IN)]
            with threadpool_limits(1):
                result = level[0].compute()
            total = result if total is None else job.combine(total, result)
        assert total is not None
        return total

    def map(self, name: str, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """Independent jobs on this machine's threads, each with one BLAS thread."""
        tasks = [dask.delayed(function)(dask.delayed(item, traverse=False)) for item in items]
        with threadpool_limits(1):
            return list(dask.compute(*tasks, scheduler="threads"))

    def stage(self, name: str, compute: Callable[[], T]) -> T:
        """A local step of the job: announced in progress, and checkpointed."""
        return compute()


def _fold(
    per_block: Callable[[Rows, Block], T],
    combine: Callable[[T, T], T],
    blocks: Sequence[Block],
    readers: Sequence[Sequence[Reader]],
) -> T:
    partials = (
        per_block(Rows.concatenate([read() for read in reads]), block)
        for block, reads in zip(blocks, readers, strict=True)
    )
    return reduce(combine, partials)


def _batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch
