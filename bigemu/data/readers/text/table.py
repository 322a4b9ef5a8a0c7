"""A text table that is open: its columns, and any range of its rows."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers.text.layout import TableLayout, detect_layout
from bigemu.data.readers.text.numbers import to_floats, why_not_a_number
from bigemu.data.readers.text.pieces import Mark, pieces
from bigemu.data.readers.text.records import Records, plain
from bigemu.data.readers.text.scan import scan
from bigemu.data.readers.text.source import Source, shown

_LARGE_WHEN_COMPRESSED = 2**28  # bytes unpacked: less warns sooner of slow reads, and more often
_ROWS_TO_TRUST_A_SUM = 5  # with fewer, a real last row is too often the others' sum by chance


@dataclass(frozen=True, eq=False)
class TextTable:
    """The rows that a text file had when it was opened. It holds an index and no data."""

    _source: Source
    _layout: TableLayout = field(repr=False)
    _marks: np.ndarray = field(repr=False)
    numeric: tuple[bool, ...]
    notes: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self._layout.names

    @property
    def has_header(self) -> bool:
        return self._layout.has_header

    @property
    def units(self) -> tuple[str | None, ...]:
        return self._layout.units

    @property
    def n_rows(self) -> int:
        return self._mark(-1).row

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        """Ranges that cover the rows. Appending to the file changes none but a short last one."""
        for start in range(0, self.n_rows, target_rows):
            yield start, min(start + target_rows, self.n_rows)

    def read(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Some columns of rows ``start`` to ``stop`` as float64, with NaN for missing cells."""
        columns = self._checked(columns)
        blocks = [self._floats(rows, columns) for rows in self._rows(start, stop)]
        return np.concatenate([np.empty((0, len(columns))), *blocks])

    def read_labels(self, column: int, start: int, stop: int) -> np.ndarray:
        """One column of rows ``start`` to ``stop`` as strings, trimmed and unquoted."""
        blocks = [np.empty(0, object)]
        for rows in self._rows(start, stop):
            cells = rows.cells(self._checked([column])).dictionary_encode()
            labels = [unicodedata.normalize("NFC", plain(c)) for c in cells.dictionary.to_pylist()]
            blocks.append(np.array(labels, object)[cells.indices.to_numpy()])
        return np.concatenate(blocks)

    def _mark(self, index: int) -> Mark:
        return Mark(*self._marks[index].tolist())

    def _checked(self, columns: Sequence[int]) -> list[int]:
        valid = range(len(self.names))
        return [valid[column] for column in columns]

    def _rows(self, start: int, stop: int) -> Iterator[Records]:
        """The rows in a range, parsed from the marks on either side of it."""
        stop = min(stop, self.n_rows)
        if start >= stop:
            return
        rows_before = self._marks[:, Mark._fields.index("row")]
        reached = self._mark(int(np.searchsorted(rows_before, start, "right")) - 1)
        end = self._mark(int(np.searchsorted(rows_before, stop, "left")))
        for piece in pieces(self._source, self._layout, reached, end.offset):
            reached, first = piece.end, piece.start.row
            if reached.offset == end.offset and reached != end:
                break
            if first < stop and reached.row > start:
                yield piece.rows[max(start - first, 0) : stop - first]
        if reached != end:
            raise self._source.error(
                "it was changed while in use. Rows may be added at its end, but the others must "
                "stay as they are. Run again once it is settled."
            )

    def _floats(self, rows: Records, columns: list[int]) -> np.ndarray:
        cells = rows.cells(columns)
        values, bad = to_floats(cells, self._layout.decimal)
        if len(bad):
            row, column = divmod(int(bad[0]), len(columns))
            raw = cells[int(bad[0])].as_py()
            cell = raw if "\0" in raw else plain(raw)
            problem = why_not_a_number(cell, self._layout.decimal)
            if set(rows.row(row)) >= set(self.names):
                problem = (
                    "is part of a second header with the columns in another order. "
                    "Split the file there, and give both parts."
                )
            raise self._source.error(
                f"{shown(cell)} in column {shown(self.names[columns[column]])} {problem}",
                int(rows.line[row]),
            )
        return values.reshape(len(rows), len(columns))


def open_text(location: Location) -> TextTable:
    """Open a CSV or whitespace table, in one streaming pass over the file."""
    source = Source.detect(location)
    layout, notes = detect_layout(source)
    found = scan(source, layout)
    notes += found.notes
    if source.compression and Mark(*found.marks[-1]).offset > _LARGE_WHEN_COMPRESSED:
        notes.append("each block is decompressed from the file's start; unpack it to read faster")
    told = tuple(f"{location.display}: {note}" for note in notes)
    table = TextTable(source, layout, found.marks, found.numeric, told)
    _refuse_unlabelled_totals(table, found.last_rows)
    return table


def _refuse_unlabelled_totals(table: TextTable, last_rows: Records) -> None:
    """Refuse a last row that is the sum of the others. Only a row that stands out costs a pass."""
    columns = np.flatnonzero(table.numeric)
    if table.n_rows < _ROWS_TO_TRUST_A_SUM or len(columns) < 2:
        return

    def floats(rows: Records) -> np.ndarray:
        values = to_floats(rows.cells(columns), table._layout.decimal)[0]
        return np.nan_to_num(values, posinf=0, neginf=0).reshape(len(rows), len(columns))

    tail = floats(last_rows[-1000:])
    last = tail[-1]
    if (np.abs(last) / 2 > np.abs(tail[:-1]).max(axis=0, initial=0)).sum() < 2:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        sums = sum(floats(rows).sum(axis=0) for rows in table._rows(0, table.n_rows - 1))
        # A looser match would find totals that were rounded more, and refuse more real rows.
        agree = np.isclose(last, sums, rtol=1e-5, atol=0) & (last != 0)
    if agree.sum() >= max(2, np.count_nonzero(last) / 2):
        raise table._source.error(
            f"{shown(last_rows.written(len(last_rows) - 1))} is the total of the rows above it, "
            "not a run. Delete it.",
            int(last_rows.line[-1]),
        )
