"""Assemble the pieces that are read from several arrays into the `Rows` of a block."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bigemu.data.blocks import Rows
from bigemu.data.readers.catalog import Array, Box, Columns, Marks, Piece
from bigemu.data.selection import labels
from bigemu.data.selection.categories import Spelling
from bigemu.data.selection.markers import masked
from bigemu.data.selection.unwritten import Evidence, judge

Fetcher = Callable[[], Piece]
# Fetchers of the row before a range (key -1) and of the row after it (key 1), where those exist.
Beside = Mapping[int, Sequence[Fetcher]]


class Transposition(NamedTuple):
    """A reordering of the dimensions within a row, whose cells have `shape` beforehand."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]  # as `np.transpose` takes them

    def applied(self, values: np.ndarray) -> np.ndarray:
        """Reorder the cells along the last axis of `values`."""
        return values[
            ..., np.arange(values.shape[-1]).reshape(self.shape).transpose(self.axes).ravel()
        ]


@dataclass(frozen=True)
class ColumnSource:
    """A description of how one array's values become columns of X or Y, weights or groups."""

    role: str  # a field of `Rows`, or "check" for values that `convert` only looks at
    axes: tuple[int | None, ...]  # each array axis's row dimension, or None for columns
    columns: Columns = None
    convert: Callable[[np.ndarray], np.ndarray] | None = None
    harmless: bool = False  # its fill value reads as NaN
    row_axis: int = 0  # the array axis along which unwritten values are looked for
    markers: tuple[float, ...] = ()  # the user's `na_values`, which are read as NaN
    spelling: Spelling | None = None  # for an input that holds text
    of_run: bool = False  # a per-run input; by default, rows equal in all these are a group
    transpositions: tuple[Transposition, ...] = ()  # these put its cells in the schema's order

    @property
    def as_labels(self) -> bool:
        return self.role in ("groups", "carried") or self.spelling is not None

    @property
    def per_row(self) -> bool:
        return any(axis is not None for axis in self.axes)

    def box(self, rows: Box, array: Array) -> Box:
        """Return the box of `array` that is needed for a box of the row dimensions."""
        sides = zip(self.axes, array.whole, strict=True)
        return tuple(whole if axis is None else rows[axis] for axis, whole in sides)

    def width(self, array: Array) -> int:
        shape = array.shape if self.columns is None else (*array.shape[:-1], len(self.columns))
        return math.prod(n for axis, n in zip(self.axes, shape, strict=True) if axis is None)

    def spread(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Broadcast the values of a box to a view of shape ``(*shape, cells)``."""
        own = sorted((axis, i) for i, axis in enumerate(self.axes) if axis is not None)
        cells = [i for i, axis in enumerate(self.axes) if axis is None]
        values = values.transpose([i for _, i in own] + cells)
        sides = [n if axis in self.axes else 1 for axis, n in enumerate(shape)]
        width = math.prod(values.shape[len(own) :])
        values = values.reshape(*sides, width)
        for transposition in self.transpositions:
            values = transposition.applied(values)
        return values if tuple(sides) == shape else np.broadcast_to(values, (*shape, width))


@dataclass(frozen=True)
class Assembly:
    """The plan for turning fetched pieces into rows, shared by every block of a part.

    One fetch may serve several column sources of a table.
    """

    # The sources that each fetch serves. Their `columns` are indices into what was fetched.
    fetches: tuple[tuple[ColumnSource, ...], ...]
    order: tuple[int, ...]  # the permutation that puts all those sources in column order
    mode: str

    def reader(
        self, shapes: Sequence[tuple[int, ...]], beside: Beside | None, *fetchers: Fetcher
    ) -> Callable[[], Rows]:
        """Return a function that reads boxes of the given `shapes` as rows.

        `fetchers` has one for each of `fetches`, for each box in turn.
        """
        return partial(self._read, shapes, beside, fetchers)

    def _read(
        self, shapes: Sequence[tuple[int, ...]], beside: Beside | None, fetchers: Sequence[Fetcher]
    ) -> Rows:
        remaining = iter(fetchers)
        blocks = []
        for shape in shapes:
            shares = [
                share for sources in self.fetches for share in _shares(sources, next(remaining)())
            ]
            pieces = [shares[index] for index in self.order]
            blocks.append(self._mark_unwritten(_rows(pieces, shape), pieces, shape, beside))
        return Rows.concatenate(blocks)

    def _mark_unwritten(
        self,
        rows: Rows,
        pieces: Sequence[tuple[ColumnSource, Piece]],
        shape: tuple[int, ...],
        beside: Beside | None,
    ) -> Rows:
        """Return `rows` with the unwritten ones set to NaN, and the doubtful ones flagged."""
        pieces = [(source, piece) for source, piece in pieces if source.role != "check"]
        evidence = [_evidence(s, p.marks, shape) for s, p in pieces if p.marks is not None]
        if not evidence:
            return rows
        roles = [source.role for source, _ in pieces if source.per_row or not shape]
        blank_beside = None if beside is None else partial(_is_blank, beside)
        skip, doubt = judge(evidence, roles, self.mode, blank_beside)
        if skip.any():
            X, Y = (np.where(skip[:, None], np.nan, values) for values in (rows.X, rows.Y))
            rows = replace(rows, X=X, Y=Y, unwritten=skip)
        return replace(rows, doubtful=doubt) if doubt.any() else rows


def _shares(sources: Sequence[ColumnSource], piece: Piece) -> list[tuple[ColumnSource, Piece]]:
    """Split one fetched piece among the sources that it serves."""
    if len(sources) == 1:
        return [(sources[0], piece)]
    return [(source, piece.pick(source.columns)) for source in sources]


def _is_blank(beside: Beside, side: int) -> bool:
    """Return whether the row before (-1) or after (1) exists and holds only fill values."""
    marks = (fetch().marks for fetch in beside.get(side, ()))
    return side in beside and all(m is not None and m.blank.all() for m in marks)


def _rows(pieces: Sequence[tuple[ColumnSource, Piece]], shape: tuple[int, ...]) -> Rows:
    n = math.prod(shape)
    columns: dict[str, list[np.ndarray]] = defaultdict(list)
    for source, (values, _) in pieces:
        if source.spelling is not None:
            values = source.spelling.positions(values)
        elif source.markers:
            values = masked(values, source.markers)
        if source.role == "groups":
            values = labels.encode(values)
        elif source.convert is not None:
            values = np.asarray(source.convert(values.astype(np.float64)))
        columns[source.role].append(source.spread(values, shape))
        if source.of_run:
            columns["run"].append(columns[source.role][-1])

    def matrix(role: str, dtype: type = np.float64) -> np.ndarray:
        views = columns[role]
        if len(views) == 1:
            return np.ascontiguousarray(views[0], dtype).reshape(n, -1)
        joined = np.empty((*shape, sum(view.shape[-1] for view in views)))
        if views:
            np.concatenate(views, axis=-1, out=joined)
        return joined.reshape(n, joined.shape[-1])

    weights = matrix("weights")[:, 0] if columns["weights"] else None
    groups = matrix("groups", np.uint64)[:, 0] if columns["groups"] else None
    if groups is None and columns["run"]:
        groups = labels.encode_rows(matrix("run"))
    carried = tuple(view.reshape(n) for view in columns["carried"])
    return Rows(matrix("X"), matrix("Y"), weights, groups, carried=carried)


def _evidence(source: ColumnSource, marks: Marks, shape: tuple[int, ...]) -> Evidence:
    missing, ragged, blank, doubtful = (source.spread(mask, shape) for mask in marks)
    grows_by_rows = any(axis is not None for axis in source.axes[source.row_axis :][:1])
    return Evidence(
        source.role,
        per_row=source.per_row or not shape,
        harmless=source.harmless,
        absent=missing.all(axis=-1).ravel(),
        partly=missing.any(axis=-1).ravel(),
        ragged=ragged.any(axis=-1).ravel() & grows_by_rows,
        blank=blank.all(axis=-1).ravel(),
        doubtful=doubtful.any(axis=-1).ravel() & grows_by_rows,
    )
