"""A data set and a pass whose right answer is known, with faults to order. Workers import this."""

import os
import time
import uuid
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from bigemu.data.blocks import Part, Rows
from bigemu.data.dataset import Dataset
from bigemu.data.schema import Schema
from bigemu.runtime.waves import PartitionedPass, Pass

BLOCK = 100


@dataclass(frozen=True)
class Numbers(Part):
    """Row i has the input i. Each read leaves a line in the file `log`, if there is one."""

    n_rows: int
    location: str | None = "numbers"
    log: Path | None = None
    seconds: float = 0.0  # that a read takes
    brake: Path | None = None  # while this file exists, reads are slow
    failures: int = 0  # of the read that starts at `failing_row`; needs `log`
    failing_row: int = 3 * BLOCK
    error: type = OSError
    version: str | None = "first"

    def cuts(self, target_rows):
        starts = range(0, self.n_rows, target_rows)
        return ((start, min(start + target_rows, self.n_rows)) for start in starts)

    def read(self, start, stop):
        if self.log:
            with open(self.log, "a") as file:
                file.write(f"{start} {os.getpid()}\n")
            if start == self.failing_row and starts_read(self.log).count(start) <= self.failures:
                raise self.error("the storage hiccuped")
        time.sleep(0.1 if self.brake and self.brake.exists() else self.seconds)
        X = np.arange(start, stop, dtype=float)[:, None]
        return Rows(X, np.sin(X / 900) + 0.3 * np.sin(X / 70) + 0.01 * np.sin(X**2))

    def stamp(self, start, stop):
        return self.version


class SmallBlocks(Dataset):
    block_rows = BLOCK


SCHEMA = Schema(("x",), ("y",), named=False, flat=True, field=False)


def numbers(n_blocks, **options):
    return SmallBlocks(SCHEMA, (Numbers(n_blocks * BLOCK, **options),))


def reads(log):
    """(first row, process id) of every read so far."""
    lines = log.read_text().split("\n")[:-1] if log.exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def starts_read(log):
    return [start for start, _ in reads(log)]


def _values(rows, block, ballast=None):
    return rows.X[:, 0].astype(int)


def _join(a, b):
    return np.concatenate([a, b])


def listing(name="list", ballast=None, **options):
    """Lists the rows, so a row that is lost, repeated or out of order shows.

    It claims to be slow, which makes each block a task.
    """
    options = {"seconds_per_row": 1 / BLOCK, **options}
    return Pass(name, partial(_values, ballast=ballast), _join, **options)


def _by_remainder(partitions, rows, block):
    values = _values(rows, block)
    return [values[values % partitions == index] for index in range(partitions)]


def _join_each(a, b):
    return list(map(_join, a, b))


def _process(seconds, index, partition):
    time.sleep(seconds)
    return index, partition, os.getpid()


def partitioned_pass(partitions, seconds=0.0):
    """Partition i gets the rows that leave the remainder i, and says which process took it."""
    collect = Pass(
        "partition", partial(_by_remainder, partitions), _join_each, seconds_per_row=1 / BLOCK
    )
    return PartitionedPass(collect, partitions, partial(_process, seconds))


def has_each_row_once(result, data):
    expected = [(i, list(range(i, data.n_rows, len(result)))) for i in range(len(result))]
    return [(index, partition.tolist()) for index, partition, _ in result] == expected


def is_every_row_once(result, data):
    return np.array_equal(result, np.arange(data.n_rows))


def blas_threads(*_):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


class Tracer:
    """Leaves a file in `folder`, named for the process, each time it is pickled."""

    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        (self.folder / f"{os.getpid()}-{uuid.uuid4().hex}").touch()
        return Tracer, (self.folder,)
