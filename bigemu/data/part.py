"""The one kind of part: arrays on shared dimensions, broadcast to rows block by block."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bigemu.data import labels
from bigemu.data.arrays import Array, Box, Columns, Marks, Piece, Variable, extent
from bigemu.data.blocks import Part, Rows
from bigemu.data.tiling import Tiling
from bigemu.data.unwritten import Evidence, judge

_SMALL_CELLS = 2**16


@dataclass(frozen=True)
class Feed:
    """How the values of one array become columns of X or Y, the weights or the groups."""

    role: str  # "X", "Y", "weights" or "groups"
    axes: tuple[int | None, ...]  # for each axis of the array, its dimension of the rows, if any
    columns: Columns = None
    convert: Callable[[np.ndarray], np.ndarray] | None = None
    harmless: bool = False  # its fill value reads as NaN

    @property
    def per_row(self) -> bool:
        return any(axis is not None for axis in self.axes)

    def box(self, rows: Box, array: Array) -> Box:
        sides = zip(self.axes, array.whole, strict=True)
        return tuple(whole if axis is None else rows[axis] for axis, whole in sides)

    def spread(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The values of a box as a view of shape ``(*shape, cells)``."""
        own = sorted((axis, i) for i, axis in enumerate(self.axes) if axis is not None)
        cells = [i for i, axis in enumerate(self.axes) if axis is None]
        values = values.transpose([i for _, i in own] + cells)
        sides = [n if axis in self.axes else 1 for axis, n in enumerate(shape)]
        width = math.prod(values.shape[len(own) :])
        values = values.reshape(*sides, width)
        return values if tuple(sides) == shape else np.broadcast_to(values, (*shape, width))


class ArrayPart(Part):
    def __init__(
        self,
        location: str | None,
        dims: tuple[str, ...],
        tiling: Tiling,
        sources: Sequence[tuple[Feed, Array]],
        mode: str,
        coordinates: Sequence[Variable] = (),
    ) -> None:
        self.coordinates = tuple(coordinates)  # of the rows, for results on the same grid
        self.location, self.dims, self.tiling, self.mode = location, dims, tiling, mode
        self.sources = tuple(
            sources
        )  # one for each quantity of the schema, then weights and groups
        self.feeds, self.arrays = zip(*_merged(sources), strict=True)
        self.n_rows = math.prod(tiling.shape)

    def fed_by(self, sources: Sequence[tuple[Feed, Array]]) -> "ArrayPart":
        return ArrayPart(
            self.location, self.dims, self.tiling, sources, self.mode, self.coordinates
        )

    def _pairs(self) -> Iterator[tuple[Feed, Array]]:
        return zip(self.feeds, self.arrays, strict=True)

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        if len(self.dims) == 1:
            for feed, array in self._pairs():
                if feed.axes[:1] == (0,) and (cuts := array.cuts(target_rows)) is not None:
                    return ((a, min(b, self.n_rows)) for a, b in cuts if a < self.n_rows)
        return self.tiling.cuts(target_rows)

    def read(self, start: int, stop: int) -> Rows:
        reader = self.reader(start, stop)
        return (reader.compute() if _is_delayed(reader) else reader)()

    def reader(self, start: int, stop: int) -> Any:
        if not 0 <= start <= stop <= self.n_rows:
            raise IndexError(f"rows {start}:{stop} of a part with {self.n_rows}")
        boxes = list(self.tiling.boxes(start, stop))
        if not boxes:
            return partial(Rows.concatenate, [self._no_rows()])
        fetchers = [
            array.fetcher(feed.box(box, array), feed.columns, feed.role == "groups")
            for box in boxes
            for feed, array in self._pairs()
        ]
        bind = partial(
            _bind, self.feeds, [extent(b) for b in boxes], self.mode, self._beside(start, stop)
        )
        if any(map(_is_delayed, fetchers)):
            import dask

            return dask.delayed(bind, name="reader")(*fetchers)
        return bind(*fetchers)

    def _no_rows(self) -> Rows:
        def empty(role: str) -> np.ndarray:
            return np.empty(
                (0, sum(_width(*pair) for pair in self._pairs() if pair[0].role == role))
            )

        roles = {feed.role for feed in self.feeds}
        weights = np.empty(0) if "weights" in roles else None
        return Rows(
            empty("X"), empty("Y"), weights, np.empty(0, np.uint64) if "groups" in roles else None
        )

    @cached_property
    def _has_fill(self) -> bool:
        """Whether this is a table in which a whole row could read as fill values."""
        used = [(f, a) for f, a in self._pairs() if f.role in "XY" and 0 in f.axes]
        return len(self.dims) == 1 and all(getattr(a, "watched", False) for _, a in used)

    def _beside(self, start: int, stop: int) -> dict[int, list[Any]] | None:
        """Fetchers of the rows next to a range, called only if the range ends in a blank row."""
        if len(self.dims) != 1:
            return None
        return {
            side: [
                array.fetcher(feed.box((slice(row, row + 1),), array), feed.columns, False)
                for feed, array in self._pairs()
                if feed.role in "XY" and 0 in feed.axes
            ]
            for side, row in ((-1, start - 1), (1, stop))
            if self._has_fill and 0 <= row < self.n_rows
        }

    def stamp(self, start: int, stop: int) -> str | None:
        if self.location is None:
            return None
        digest = hashlib.blake2b(digest_size=16)
        for rows in self.tiling.boxes(start, stop):
            digest.update(repr(rows).encode())
            for feed, array in self._pairs():
                box = feed.box(rows, array)
                broadcast = not set(range(len(rows))) <= set(feed.axes)
                if broadcast and math.prod(extent(box)) <= _SMALL_CELLS:
                    # An append rewrites a coordinate's one chunk, but not its earlier values.
                    piece = array.fetcher(box, feed.columns, feed.role == "groups")()
                    digest.update(labels.encode(piece.values).tobytes())
                elif (stamp := array.stamp(box)) is not None:
                    digest.update(stamp.encode())
                else:
                    return None
                digest.update(repr(feed.convert).encode())
        return digest.hexdigest()


def _merged(sources: Sequence[tuple[Feed, Array]]) -> list[tuple[Feed, Array]]:
    """Neighbouring columns of one table are fetched together."""
    merged: list[tuple[Feed, Array]] = []
    for feed, array in sources:
        if merged and merged[-1][1] is array and feed.columns is not None:
            last = merged[-1][0]
            if last.columns is not None and replace(last, columns=feed.columns) == feed:
                merged[-1] = replace(last, columns=_joined(last.columns, feed.columns)), array
                continue
        merged.append((feed, array))
    return merged


def _joined(first: Sequence[int], second: Sequence[int]) -> Sequence[int]:
    if isinstance(first, range) and isinstance(second, range) and first.stop == second.start:
        return range(first.start, second.stop)
    return (*first, *second)


def _is_delayed(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def _width(feed: Feed, array: Array) -> int:
    if feed.columns is not None:
        return len(feed.columns)
    return math.prod(n for axis, n in zip(feed.axes, array.shape, strict=True) if axis is None)


def _bind(*arguments: Any) -> Any:
    return partial(_read, *arguments)


def _read(
    feeds: Sequence[Feed],
    shapes: Sequence[tuple[int, ...]],
    mode: str,
    beside: dict[int, list[Any]] | None,
    *fetchers: Callable[[], Piece],
) -> Rows:
    def blank_beside(side: int) -> bool:
        marks = (fetch().marks for fetch in (beside or {}).get(side, ()))
        return side in (beside or {}) and all(m is not None and m.blank.all() for m in marks)

    fetch, blocks = iter(fetchers), []
    for shape in shapes:
        pieces = [(feed, next(fetch)()) for feed in feeds]
        rows = _assemble(pieces, shape)
        evidence = [_evidence(f, p.marks, shape) for f, p in pieces if p.marks is not None]
        if evidence:
            roles = [f.role for f in feeds if f.per_row or not shape]
            rows = _blot(
                rows, *judge(evidence, roles, mode, None if beside is None else blank_beside)
            )
        blocks.append(rows)
    return Rows.concatenate(blocks)


def _assemble(pieces: Sequence[tuple[Feed, Piece]], shape: tuple[int, ...]) -> Rows:
    n = math.prod(shape)
    columns: dict[str, list[np.ndarray]] = {"X": [], "Y": [], "weights": [], "groups": []}
    for feed, (values, _) in pieces:
        if feed.role == "groups":
            values = labels.encode(values)
        elif feed.convert is not None:
            values = np.asarray(feed.convert(values.astype(np.float64)))
        columns[feed.role].append(feed.spread(values, shape))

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
    return Rows(matrix("X"), matrix("Y"), weights, groups)


def _evidence(feed: Feed, marks: Marks, shape: tuple[int, ...]) -> Evidence:
    missing, ragged, blank = (feed.spread(mask, shape) for mask in marks)
    grows_by_rows = any(axis is not None for axis in feed.axes[:1])
    return Evidence(
        feed.role,
        feed.per_row or not shape,
        feed.harmless,
        missing.all(axis=-1).ravel(),
        missing.any(axis=-1).ravel(),
        ragged.any(axis=-1).ravel() & grows_by_rows,
        blank.all(axis=-1).ravel(),
    )


def _blot(rows: Rows, skip: np.ndarray, doubt: np.ndarray) -> Rows:
    if skip.any():
        X, Y = (np.where(skip[:, None], np.nan, values) for values in (rows.X, rows.Y))
        rows = replace(rows, X=X, Y=Y, unwritten=skip)
    return replace(rows, doubtful=doubt) if doubt.any() else rows
