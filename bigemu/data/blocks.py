"""The units in which all data is read: parts, spans, blocks and rows.

A part is one store, file or table. A span is a range of one part's rows. A block is a group of
spans that one task reads together, and `Rows` holds the values that it read. A pass reads every
block once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Rows:
    """The values read from a span or a block.

    Unusable rows are included, so that results line up with the rows of the source.
    """

    X: np.ndarray  # (n, p) float64, NaN where a value is missing
    Y: np.ndarray  # (n, k) float64; k is 0 when only inputs were opened
    weights: np.ndarray | None = None  # (n,) float64
    groups: np.ndarray | None = None  # (n,) uint64, equal where the labels are equal
    unwritten: np.ndarray | None = None  # (n,) bool; never written, so X and Y are NaN
    doubtful: np.ndarray | None = None  # (n,) bool; kept as data, but perhaps never written
    carried: tuple[np.ndarray, ...] = ()  # extra (n,) columns as stored, such as run ids

    def __len__(self) -> int:
        return len(self.X)

    @staticmethod
    def concatenate(pieces: Sequence["Rows"]) -> "Rows":
        if len(pieces) == 1:
            return pieces[0]

        def join(field: str) -> Any:
            values = [getattr(piece, field) for piece in pieces]
            return None if values[0] is None else np.concatenate(values)

        def flags(field: str) -> np.ndarray:
            masks = ((len(piece), getattr(piece, field)) for piece in pieces)
            return np.concatenate([np.zeros(n, bool) if m is None else m for n, m in masks])

        X, Y, weights, groups = map(join, ("X", "Y", "weights", "groups"))
        columns = zip(*(piece.carried for piece in pieces if len(piece)), strict=True)
        return Rows(
            X,
            Y,
            weights,
            groups,
            unwritten=flags("unwritten"),
            doubtful=flags("doubtful"),
            carried=tuple(np.concatenate(column, dtype=object) for column in columns),
        )


class Span(NamedTuple):
    """Rows ``start:stop`` of ``dataset.parts[part]``."""

    part: int
    start: int
    stop: int


Block = tuple[Span, ...]  # read together and handed to a pass as one `Rows`
Reader = Callable[[], Rows]


class Part(ABC):
    """One store, file or in-memory table, with its row count frozen when it was opened."""

    location: str | None  # absolute and free of credentials; None for data in memory
    n_rows: int

    @abstractmethod
    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        """Yield consecutive (start, stop) ranges of about `target_rows`, aligned with chunks."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Rows:
        """Read any range of rows immediately, in this process."""

    def reader(self, start: int, stop: int) -> Any:
        """Return a small picklable `Reader` for a task, or a Dask `Delayed` of one."""
        return partial(self.read, start, stop)

    def stamp(self, start: int, stop: int) -> str | None:
        """Return a cheap token that changes when these rows' stored bytes do; None if unknown."""
        return None


def batch_spans(spans: Iterable[Span], target_rows: int) -> Iterator[Block]:
    """Gather small spans into blocks of at most `target_rows`; a large span stands alone."""
    block: list[Span] = []
    size = 0
    for span in spans:
        if block and size + span.stop - span.start > target_rows:
            yield tuple(block)
            block = []
            size = 0
        block.append(span)
        size += span.stop - span.start
    if block:
        yield tuple(block)
