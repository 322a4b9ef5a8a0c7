"""The interface that each format implements: arrays, variables and a catalog of them.

An `Array` reads any box (a rectangular region) of stored values. A `Variable` gives it a name,
dimensions and units, and a `Catalog` lists the variables of one source.
"""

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
    """Masks, in the shape of the values, of the evidence that those were never written."""

    missing: np.ndarray  # in a chunk that is not stored
    ragged: np.ndarray  # fill values at the edge of a chunk that looks half written
    blank: np.ndarray  # equal to the fill value
    doubtful: np.ndarray  # like `ragged`, but too unsure to skip


class Piece(NamedTuple):
    """The values read from one box of an array, with any evidence of unwritten values."""

    values: np.ndarray
    marks: Marks | None = None

    def pick(self, columns: Columns) -> "Piece":
        marks = Marks(*(pick(mask, columns) for mask in self.marks)) if self.marks else None
        return Piece(pick(self.values, columns), marks)


class Array(ABC):
    """An array in memory or in storage, whose shape is fixed when it is opened.

    It is sent to workers, so a subclass must either be small when pickled or override `fetcher`.
    """

    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None = None  # best read whole; None if any box is as cheap as another
    committed_rows: int | None = None  # how many rows the writer has declared complete
    watched = False  # whether reads look for values that were never written
    row_axis = 0  # the axis along which they are looked for
    fill_is_nan = False  # whether unwritten values read as NaN, and so cannot be taken for data

    @abstractmethod
    def read(self, box: Box, columns: Columns = None) -> Piece:
        """Read a box as decoded numbers of any real dtype, with NaN for missing values."""

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        """Read a box of values as they are stored, whether they are numbers or text."""
        return Piece(self.read(box, columns).values)

    def fetcher(self, box: Box, columns: Columns, labels: bool) -> Any:
        """Return a small picklable function that reads the box, or a `Delayed` of one."""
        return partial(self.labels if labels else self.read, box, columns)

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]] | None:
        """Return ranges along the first axis if the chunks are uneven, and otherwise None."""
        return None

    def stamp(self, box: Box) -> str | None:
        """Return a cheap token that changes when the box's stored bytes do; None if unknown."""
        return None

    @property
    def whole(self) -> Box:
        return tuple(slice(0, n) for n in self.shape)


@dataclass(frozen=True)
class Variable:
    """A named array, or some named columns of a 2-D array."""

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
    per_run: bool = False  # it is constant within each run, and runs have many rows
    clock: str | None = None  # if its text spells times, their NumPy type: "M8" or "m8"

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
    """The variables that one store, file or object offers."""

    location: str | None
    variables: dict[str, Variable]
    notes: tuple[str, ...] = ()
    # The source's own choice of "inputs", "outputs", "weights" and "groups", and whether y is
    # "flat". A converted store also has the "row_dims" that it was converted with, perhaps none.
    roles: dict[str, Any] = field(default_factory=dict)
    # Names that each stand for several variables.
    aliases: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # Attributes, indices and other variables that are used only if they are asked for by name.
    parameters: dict[str, Variable] = field(default_factory=dict)
    # If the catalog joins the columns of several files, the names of each file's variables.
    files: dict[str, tuple[str, ...]] = field(default_factory=dict)
    ordered: bool = True  # whether the first of `files` may be taken for the inputs
    tables: tuple["Catalog", ...] = ()  # a catalog for each sheet, if this is a workbook
    hidden: bool = False  # whether it is a sheet that the workbook does not show
    group: str | None = None  # its group's path, if it is one of several runs in one file
    index: Any = None  # the labels of the rows, if this is a pandas frame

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
    """Return some columns of a 2-D array, as a view if they are given as a range."""
    if columns is None:
        return values
    if isinstance(columns, range):
        return values[:, columns.start : columns.stop]
    return values[:, columns]


def extent(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def within(box: Box, outer: Box) -> Box:
    """Return the part of `box` inside `outer`, relative to the corner of `outer`."""
    return tuple(
        slice(max(a.start, b.start) - b.start, min(a.stop, b.stop) - b.start)
        for a, b in zip(box, outer, strict=True)
    )


def chunk_ranges(box: Box, chunks: Sequence[int]) -> list[range]:
    """Return the indices, along each axis, of the chunks that `box` touches."""
    return [range(s.start // c, -(-s.stop // c)) for s, c in zip(box, chunks, strict=True)]


def chunk_box(index: Sequence[int], chunks: Sequence[int], shape: Sequence[int]) -> Box:
    sides = zip(index, chunks, shape, strict=True)
    return tuple(slice(i * c, min((i + 1) * c, n)) for i, c, n in sides)
