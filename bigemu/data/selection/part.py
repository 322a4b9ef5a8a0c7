"""The one implementation of `Part`: arrays on shared dimensions, broadcast to rows as read."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigemu.data.blocks import Part, Rows
from bigemu.data.readers.catalog import Array, Box, Variable, call_now, extent, is_delayed
from bigemu.data.readers.tiling import Tiling
from bigemu.data.selection import labels
from bigemu.data.selection.row_assembly import Assembly, Beside, ColumnSource

SourceAndArray = tuple[ColumnSource, Array]
# A coordinate with up to this many values is stamped by a hash of them, not by file metadata. The
# hash is unchanged by an append, but the values must be read.
_SMALL_CELLS = 2**16


class ArrayPart(Part):
    """A part whose rows are the cells of a grid, or the rows of a table.

    `sources` has an entry for each quantity of the schema, and then for any weights, groups or
    other extra columns. `mode` says how unwritten values are treated: see `unwritten.judge`.
    """

    def __init__(
        self,
        location: str | None,
        dims: tuple[str, ...],
        tiling: Tiling,
        sources: Sequence[SourceAndArray],
        mode: str,
        coordinates: Sequence[Variable] = (),
        run_id: tuple[Variable, ColumnSource] | None = None,
    ) -> None:
        self.location = location
        self.dims = dims
        self.tiling = tiling
        self.sources = tuple(sources)
        self.coordinates = tuple(coordinates)  # the rows' coordinates, for labelling results
        self.run_id = run_id  # the column of run ids, to copy into results
        self.n_rows = math.prod(tiling.shape)
        self._fetches, self._assembly = _plan(_merged(sources), mode)

    def with_sources(self, sources: Sequence[SourceAndArray]) -> "ArrayPart":
        mode = self._assembly.mode
        others: dict[str, Any] = {"coordinates": self.coordinates, "run_id": self.run_id}
        return ArrayPart(self.location, self.dims, self.tiling, sources, mode, **others)

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        if len(self.dims) == 1:
            for source, array in self._fetches:
                if source.axes[:1] == (0,) and (cuts := array.cuts(target_rows)) is not None:
                    return ((a, min(b, self.n_rows)) for a, b in cuts if a < self.n_rows)
        return self.tiling.cuts(target_rows)

    def read(self, start: int, stop: int) -> Rows:
        return call_now(self.reader(start, stop))

    def reader(self, start: int, stop: int) -> Any:
        if not 0 <= start <= stop <= self.n_rows:
            raise IndexError(f"rows {start}:{stop} of a part with {self.n_rows}")
        boxes = list(self.tiling.boxes(start, stop))
        if not boxes:
            return partial(Rows.concatenate, [self._no_rows()])
        fetchers = [_fetcher(fetch, box) for box in boxes for fetch in self._fetches]
        bind = partial(self._assembly.reader, list(map(extent, boxes)), self._beside(start, stop))
        if any(map(is_delayed, fetchers)):
            import dask

            return dask.delayed(bind, name="reader")(*fetchers)
        return bind(*fetchers)

    def _no_rows(self) -> Rows:
        widths: Counter[str] = Counter()
        for source, array in self.sources:
            widths[source.role] += source.width(array)
            widths["groups"] += source.of_run
        return Rows(
            np.empty((0, widths["X"])),
            np.empty((0, widths["Y"])),
            np.empty(0) if widths["weights"] else None,
            np.empty(0, np.uint64) if widths["groups"] else None,
        )

    def _beside(self, start: int, stop: int) -> Beside | None:
        """Return fetchers of the rows just before and after a range; None on a grid.

        They are called only if the range starts or ends with a row of fill values.
        """
        if len(self.dims) != 1:
            return None
        used = [(s, a) for s, a in self._fetches if s.role in ("X", "Y") and s.per_row]
        if not all(array.watched for _, array in used):
            return {}
        rows = {side: row for side, row in ((-1, start - 1), (1, stop)) if 0 <= row < self.n_rows}
        return {
            side: [_fetcher(fetch, (slice(row, row + 1),)) for fetch in used]
            for side, row in rows.items()
        }

    def stamp(self, start: int, stop: int) -> str | None:
        if self.location is None:
            return None
        boxes = list(self.tiling.boxes(start, stop))
        stamps = [_stamp(fetch, box) for box in boxes for fetch in self._fetches]
        if None in stamps:
            return None
        text = repr(
            (boxes, stamps, [source.convert for source, _ in self.sources if source.convert])
        )
        if any(markers := [source.markers for source, _ in self.sources]):
            text += repr(markers)
        return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def _fetcher(fetch: SourceAndArray, rows: Box) -> Any:
    source, array = fetch
    return array.fetcher(source.box(rows, array), source.columns, source.as_labels)


def _stamp(fetch: SourceAndArray, rows: Box) -> str | None:
    source, array = fetch
    box = source.box(rows, array)
    spans_rows = set(range(len(rows))) <= set(source.axes) and (rows or source.columns is not None)
    if spans_rows or math.prod(extent(box)) > _SMALL_CELLS:
        return array.stamp(box)
    # An append rewrites a coordinate's one chunk, but not its earlier values.
    values, marks = _fetcher(fetch, rows)()
    holes = b"" if marks is None or not marks.missing.any() else marks.missing.tobytes()
    return hashlib.blake2b(labels.encode(values).tobytes() + holes).hexdigest()


def _merged(sources: Sequence[SourceAndArray]) -> list[SourceAndArray]:
    """Merge neighbouring columns of one table that are treated alike into one source."""
    merged: list[SourceAndArray] = []
    for source, array in sources:
        is_plain = source.per_row and not (source.as_labels or source.transpositions)
        if merged and merged[-1][1] is array and is_plain and source.columns is not None:
            last = merged[-1][0]
            if last.columns is not None and replace(last, columns=source.columns) == source:
                merged[-1] = (replace(last, columns=_joined(last.columns, source.columns)), array)
                continue
        merged.append((source, array))
    return merged


def _plan(sources: Sequence[SourceAndArray], mode: str) -> tuple[list[SourceAndArray], Assembly]:
    """Return the reads to make for each box, and the `Assembly` that makes rows of them.

    All the numeric columns of one table are fetched at once, so that its text is parsed once.
    """
    shared: dict[Any, list[int]] = {}
    for index, (source, array) in enumerate(sources):
        alone = source.columns is None or source.as_labels
        shared.setdefault(index if alone else (array, source.axes), []).append(index)
    fetches = []
    served = []
    for indices in shared.values():
        first, array = sources[indices[0]]
        columns: Sequence[int] = range(0)
        own = []
        for source in (sources[index][0] for index in indices):
            if source.columns is not None:
                start = len(columns)
                columns = _joined(columns, source.columns)
                source = replace(source, columns=range(start, len(columns)))
            own.append(source)
        fetches.append((replace(first, columns=columns or first.columns), array))
        served.append(tuple(own))
    order = np.argsort([index for indices in shared.values() for index in indices]).tolist()
    return fetches, Assembly(tuple(served), tuple(order), mode)


def _joined(first: Sequence[int], second: Sequence[int]) -> Sequence[int]:
    if isinstance(first, range) and isinstance(second, range) and first.stop == second.start:
        return range(first.start, second.stop)
    return (*first, *second) if first else second
