"""What a format must supply: arrays that read a box, and the variables that name them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from bigemu.data.schema import Quantity

Box = tuple[slice, ...]  # one slice per axis, each with a start and a stop
Columns = Sequence[int] | None  # which columns of a 2-D array; None for the whole array
Kind = Literal["number", "text", "complex", "repeated"]
ROW = "row"  # the first dimension of an array whose source names none


class Marks(NamedTuple):
    """Evidence that values were never written. Each mask has the shape of the values."""

    missing: np.ndarray  # in a chunk that is not stored
    ragged: np.ndarray  # fill values at the edge of a chunk that looks half written
    blank: np.ndarray  # equal to the fill value
    doubtful: np.ndarray  # like `ragged`, but too unsure to skip


class Piece(NamedTuple):
    values: np.ndarray
    marks: Marks | None = None

    def pick(self, columns: Columns) -> "Piece":
        marks = Marks(*(pick(mask, columns) for mask in self.marks)) if self.marks else None
        return Piece(pick(self.values, columns), marks)


class Array(ABC):
    """Values somewhere, in a shape frozen at opening. Pickles small unless `fetcher` says how."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None = None  # what is best read whole; None if any box is as cheap
    committed_rows: int | None = None  # how much of the first dimension its writer vouches for
    watched = False  # whether reads look for values that were never written
    fill_is_nan = False  # whether such values read as NaN, and so cannot be taken for data

    @abstractmethod
    def read(self, box: Box, columns: Columns = None) -> Piece:
        """Decoded numbers of any real dtype, with NaN for missing values."""

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        """The same values as they are stored, be they numbers or text."""
        return Piece(self.read(box, columns).values)

    def fetcher(self, box: Box, columns: Columns, labels: bool) -> Any:
        """A small picklable function that returns the `Piece`, or a `Delayed` of one."""
        return partial(self.labels if labels else self.read, box, columns)

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]] | None:
        """Ranges along the first axis, for an array whose chunks are uneven."""
        return None

    def stamp(self, box: Box) -> str | None:
        return None

    @property
    def whole(self) -> Box:
        return tuple(slice(0, n) for n in self.shape)


@dataclass(frozen=True)
class Variable:
    """A name for an array, or for some columns of a 2-D one."""

    name: str
    array: Array
    dims: tuple[str, ...] | None = None  # one per axis of the array; None if the source has none
    columns: Columns = None
    cells: Quantity | None = None  # how several `columns` are arranged
    units: str | None = None
    calendar: str | None = None
    kind: Kind = "number"
    dtype: str = "float64"
    coordinate: bool = False  # it describes other variables, and is no result itself
    named: bool = True  # False where bigemu made the name up
    optional: bool = False  # it is used only if it is named
    per_run: bool = False  # it is a setting of a run that has many rows

    @property
    def axes(self) -> tuple[str, ...]:
        """The dimensions that rows may run along: all but the one that `columns` picks from."""
        rank = len(self.array.shape) - (0 if self.columns is None else 1)
        if self.dims is not None:
            return self.dims[:rank]
        return (ROW, *(f"{self.name}_{axis}" for axis in range(1, rank)))[:rank]

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.array.shape, strict=False))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[: len(self.axes)] + (self.cells.shape if self.cells else ())

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass
class Catalog:
    """Everything that one store, file or object offers."""

    location: str | None
    variables: dict[str, Variable]
    notes: tuple[str, ...] = ()
    roles: dict[str, Any] = field(default_factory=dict)  # the source's own choice of `inputs`, ...
    aliases: dict[str, tuple[str, ...]] = field(default_factory=dict)  # names for several at once
    parameters: dict[str, Variable] = field(default_factory=dict)  # used only if asked for by name
    files: dict[str, tuple[str, ...]] = field(default_factory=dict)  # if several lie side by side
    ordered: bool = True  # whether the first of `files` may be taken for the inputs
    tables: tuple["Catalog", ...] = ()  # the tables that it may stand for: a workbook's sheets
    group: str | None = None  # its path within a file, if it is one run among others there

    @property
    def title(self) -> str:
        return self.location or "the data"


def is_delayed(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def call_now(function: Any) -> Any:
    """Call a fetcher or a reader, which Dask must compute first if it is a `Delayed`."""
    return function.compute()() if is_delayed(function) else function()


def kind_of(dtype: Any) -> Kind:
    letter = getattr(dtype, "kind", "O")
    return "number" if letter in "biufmM" else "complex" if letter == "c" else "text"


def pick(values: np.ndarray, columns: Columns) -> np.ndarray:
    """Some columns of a 2-D block, as a view where they are adjacent."""
    if columns is None:
        return values
    if isinstance(columns, range):
        return values[:, columns.start : columns.stop]
    return values[:, columns]


def extent(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def within(box: Box, outer: Box) -> Box:
    """The part of `box` inside `outer`, counted from the corner of `outer`."""
    return tuple(
        slice(max(a.start, b.start) - b.start, min(a.stop, b.stop) - b.start)
        for a, b in zip(box, outer, strict=True)
    )


def chunk_ranges(box: Box, chunks: Sequence[int]) -> list[range]:
    """The indices, along each axis, of the chunks that `box` touches."""
    return [range(s.start // c, -(-s.stop // c)) for s, c in zip(box, chunks, strict=True)]


def chunk_box(index: Sequence[int], chunks: Sequence[int], shape: Sequence[int]) -> Box:
    sides = zip(index, chunks, shape, strict=True)
    return tuple(slice(i * c, min((i + 1) * c, n)) for i, c, n in sides)
