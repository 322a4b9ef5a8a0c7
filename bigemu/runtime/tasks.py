"""Build the Dask graph of one wave of a pass, and define what its tasks do on a worker."""

import os
import re
import socket
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any, NamedTuple

import dask
from dask.delayed import Delayed

import bigemu
from bigemu.data.blocks import Block, Reader, Rows
from bigemu.data.dataset import Dataset
from bigemu.data.retries import retrying
from bigemu.errors import RunError
from bigemu.runtime.threads import check_stopped, interruptibly, one_blas_thread
from bigemu.runtime.waves import PartitionedPass, Pass, count_rows, fan_in


class Constants:
    """The job that all the tasks of a stage share, which is sent to each worker once."""

    def __init__(self, name: str, job: Any) -> None:
        self.name = name
        self.job = job  # a `Pass`, a `PartitionedPass`, or the function of a map

    @property
    def reading(self) -> Pass:
        """The pass that reads the rows."""
        return self.job.collect if isinstance(self.job, PartitionedPass) else self.job


class Wave(NamedTuple):
    """The graph of one batch of tasks, as the delayed results to compute."""

    results: list[Delayed]
    counted: list[Delayed]  # the tasks that progress is measured by
    counts: list[int]  # how much each of those adds to the progress


# The worker's address for each thread of a cluster. It is empty on this process's threads.
Places = Sequence[str]
Tasks = Sequence[Sequence[Block]]


class Assignment:
    """The blocks that one task reads, with their readers.

    It is not a dataclass, so that Dask does not search it for collections.
    """

    def __init__(self, data: Dataset, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        self.readers = [
            [data.parts[s.part].reader(s.start, s.stop) for s in block] for block in blocks
        ]
        locations = {data.parts[span.part].location for block in blocks for span in block}
        self.paths = [path for path in locations if path and os.path.exists(path)]
        self.version = bigemu.__version__

    def take_lazy_readers(self) -> list[Delayed]:
        """Remove the readers that Dask must compute first, leaving None in their places."""
        lazy = [r for readers in self.readers for r in readers if isinstance(r, Delayed)]
        self.readers = [[None if isinstance(r, Delayed) else r for r in rs] for rs in self.readers]
        return lazy


def build_wave(data: Dataset, job: Pass, tasks: Tasks, constants: Delayed, places: Places) -> Wave:
    """Build one reading task for each list of blocks, and a tree reduction of their results."""
    leaves = _read_tasks(data, job, tasks, constants, places)
    total = _combined(leaves, job, constants, most=1)
    return Wave(total, leaves, [count_rows(blocks) for blocks in tasks])


def build_partitioned(
    data: Dataset, partitioned: PartitionedPass, tasks: Tasks, constants: Delayed, places: Places
) -> Wave:
    """Build a graph that reads rows, shuffles them into partitions and processes each one."""
    leaves = _read_tasks(data, partitioned.collect, tasks, constants, places)
    # The tree reduction stops at no more merged partial results than there are partitions. More of
    # them would each be smaller, but it takes a task to pick each partition out of each.
    merged = _combined(leaves, partitioned.collect, constants, most=partitioned.partitions)
    prefix = key_prefix(partitioned.collect.name)
    token = uuid.uuid4().hex
    results = []
    for index in range(partitioned.partitions):
        pieces = [
            dask.delayed(_pick)(
                partial_result, index, dask_key_name=(f"{prefix}-partition-{token}", index, i)
            )
            for i, partial_result in enumerate(merged)
        ]
        # Dask cannot know that these tasks are long, and would put them wherever their pieces are.
        with _preferring(places, index, partitioned.partitions):
            key = (f"{prefix}-train-{token}", index)
            results.append(dask.delayed(_process)(constants, index, *pieces, dask_key_name=key))
    return Wave(results, results, [1] * partitioned.partitions)


def build_map(name: str, items: Sequence[Any], constants: Delayed, places: Places) -> Wave:
    """Build one task for each item, which calls the function that `constants` holds."""
    prefix = key_prefix(name)
    token = uuid.uuid4().hex
    done = []
    for index, item in enumerate(items):
        with _preferring(places, index, len(items)):
            key = (f"{prefix}-{token}", index)
            done.append(dask.delayed(_apply)(constants, _Opaque(item), dask_key_name=key))
    return Wave(done, done, [1] * len(items))


def _read_tasks(
    data: Dataset, job: Pass, tasks: Tasks, constants: Delayed, places: Places
) -> list[Delayed]:
    token = uuid.uuid4().hex  # keys do not depend on the stored data, so none may be reused
    # Dask spreads a large group of tasks evenly. A small one it would send to the one worker that
    # holds the constants, so each is given a preferred place.
    spread = len(tasks) <= 2 * len(places)
    leaves = []
    for index, blocks in enumerate(tasks):
        assignment = Assignment(data, blocks)
        lazy = assignment.take_lazy_readers()
        with _preferring(places if spread and not lazy else (), index, len(tasks)):
            key = (f"{key_prefix(job.name)}-{token}", index)
            leaves.append(dask.delayed(_fold)(constants, assignment, *lazy, dask_key_name=key))
    return leaves


def _preferring(places: Places, index: int, count: int) -> AbstractContextManager:
    """Return a context that suggests a worker for task `index` of `count`, to spread them."""
    if not places:
        return nullcontext()
    return dask.annotate(workers=[places[index * len(places) // count]], allow_other_workers=True)


def _combined(results: list[Delayed], job: Pass, constants: Delayed, most: int) -> list[Delayed]:
    """Add a tree reduction of `results` to the graph, until no more than `most` are left."""
    name = f"{key_prefix(job.name)}-combine-{uuid.uuid4().hex}"
    width = fan_in(job)
    depth = 0
    while len(results) > most:
        groups = [results[i : i + width] for i in range(0, len(results), width)]
        keys = [(name, depth, i) for i in range(len(groups))]
        results = [
            dask.delayed(_combine)(constants, *group, dask_key_name=key) if group[1:] else group[0]
            for group, key in zip(groups, keys, strict=True)
        ]
        depth += 1
    return results


def key_prefix(name: str) -> str:
    """Turn a stage's name into a prefix for Dask keys and file names."""
    return re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")


def run_here(data: Dataset, job: Pass, block: Block) -> Any:
    """Run `job` on one block directly, using a scheduler only if the source is a Dask graph."""
    (readers,) = Assignment(data, [block]).readers
    if any(isinstance(reader, Delayed) for reader in readers):
        lazy = [dask.delayed(reader, traverse=False) for reader in readers]
        readers = list(retrying(lambda: dask.compute(*lazy)))
    return job.per_block(_read(readers), block)


def version_error(where: str, version: str | None, wanted: str) -> RunError:
    found = "cannot import bigemu" if version is None else f"has bigemu {version}"
    return RunError(
        f"{where} {found}, and this program has {wanted}. "
        "Install the same version for the scheduler and every worker, and restart them."
    )


def _fold(constants: Constants, assignment: Assignment, *lazy: Reader) -> Any:
    """Read each block of an assignment in turn, and combine their partial results."""
    _check_worker(assignment)
    with one_blas_thread():
        partials = _partials(constants, assignment, iter(lazy))
        return interruptibly(_total, constants.reading, partials)


def _partials(constants: Constants, assignment: Assignment, lazy: Iterator[Reader]) -> Iterator:
    for block, readers in zip(assignment.blocks, assignment.readers, strict=True):
        check_stopped()
        yield constants.reading.per_block(_read([r or next(lazy) for r in readers]), block)


def _total(job: Pass, partials: Iterator) -> Any:
    """Combine partial results, freeing each before the next is made, as `reduce` would not."""
    total = next(partials)
    for partial in partials:
        total = job.combine(total, partial)
        del partial
    return total


def _combine(constants: Constants, *partials: Any) -> Any:
    with one_blas_thread():
        return reduce(constants.reading.combine, partials)


def _pick(partitions: list[Any], index: int) -> list[Any]:
    """Return one partition, in a list so that the pass's `combine` still applies to it."""
    return [partitions[index]]


def _process(constants: Constants, index: int, *pieces: list[Any]) -> Any:
    """Merge the pieces of one partition, and process it."""
    (partition,) = _combine(constants, *pieces)
    with one_blas_thread():
        return constants.job.process(index, partition)


class _Opaque:
    """A wrapper that keeps Dask from searching an item for collections."""

    def __init__(self, item: Any) -> None:
        self.item = item


def _apply(constants: Constants, given: _Opaque) -> Any:
    with one_blas_thread():
        return constants.job(given.item)


def _read(readers: Sequence[Reader]) -> Rows:
    return Rows.concatenate([retrying(reader) for reader in readers])


def _check_worker(assignment: Assignment) -> None:
    """Raise if this worker has another version of bigemu, or cannot see the data's paths."""
    if assignment.version != bigemu.__version__:
        where = f"A worker on {socket.gethostname()}"
        raise version_error(where, bigemu.__version__, assignment.version)
    for path in assignment.paths:
        # Zarr would read a store that is not there as fill values.
        if not os.path.exists(path):
            raise RunError(
                f"A worker on {socket.gethostname()} cannot see {path}. Every worker must find "
                "the data at that path: put it on a shared file system or an object store."
            )
