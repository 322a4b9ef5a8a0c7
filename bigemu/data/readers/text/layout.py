"""Detect a table's separator, header and decimal mark from the top of its file."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigemu.data.readers.text.header import (
    Body,
    Header,
    UnclearHeader,
    column_names,
    column_units,
    counts_columns,
    find_header,
)
from bigemu.data.readers.text.numbers import ANY_NUMBER, MISSING, either_way, proves
from bigemu.data.readers.text.records import SEPARATORS, WHITESPACE, Records, bare, matches, split
from bigemu.data.readers.text.source import MAX_LINE_BYTES, Source, shown, tidy, whole_lines

# The layout is detected from at least this many bytes. More would see past a longer preamble, but
# they are parsed once for each possible separator.
HEAD_BYTES = 2**18
_HEAD_LINES = 8


@dataclass(frozen=True)
class TableLayout:
    """Everything needed to parse any row of a file."""

    separator: str
    decimal: str
    data_line: int
    names: tuple[str, ...]
    units: tuple[str | None, ...]
    has_header: bool
    header_rows: tuple[tuple[str, ...], ...]  # As written, to recognise any repeats.
    headings: tuple[str, ...]  # The lines of names and units, or else the last comments on top.


@dataclass(frozen=True)
class _Reading:
    """The top of the file as parsed with one separator, and a score for how well that fits."""

    body: Body
    header: Header | UnclearHeader
    merit: "_Merit"


class _Merit(NamedTuple):
    """The measures by which readings are ranked, the most important first."""

    is_named: bool
    is_even: bool  # Every row has the same width, and no cell holds several numbers.
    numbers: int
    tidiness: int


def detect_layout(source: Source) -> tuple[TableLayout, list[str]]:
    """Return a file's layout, and notes on what was decided."""
    text = head_of(source)
    readings = [r for separator in _separators(text) if (r := _read(text, separator))]
    if not readings:
        is_brief = text.strip().count("\n") < _HEAD_LINES
        raise (source.no_rows if is_brief else source.error)(_no_numbers(text))
    # The rows overrule the header: spaces in the names do not make "1.5, 2" a table without commas.
    whole = [reading for reading in readings if not _leaves_separators(reading.body)]
    if any(reading.merit.is_even for reading in whole):
        readings = whole
    best = max(readings, key=lambda reading: reading.merit)
    body = best.body
    header = best.header
    if isinstance(header, UnclearHeader):
        raise source.error(*header.args)
    rows = body.text.rows
    named = [i + 1 for i, name in enumerate(header.names or []) if name]
    width = max(body.filled_width, *named[-1:], 1)
    data = rows.where((rows.line >= header.data_line) & (rows.widths >= width))
    decimal, decimal_notes = _decimal_mark(data, width)
    names, name_notes = column_names(header.names, width)
    layout = TableLayout(
        separator=rows.separator,
        decimal=decimal,
        data_line=header.data_line,
        names=names,
        units=column_units(header.units, width),
        has_header=header.names is not None,
        header_rows=tuple(tuple(row[:width]) for row in (header.names, header.units) if row),
        headings=_headings(body, header),
    )
    notes = [*_title_notes(rows, header), *header.notes, *header.asides, *name_notes]
    split_numbers = rows.separator == "," and width > 1 and matches(data.text, ANY_NUMBER).all()
    if header.names is None and split_numbers:
        notes.append("commas are read as separators; if they are decimal marks, name the column")
    return layout, notes + decimal_notes


def head_of(source: Source) -> str:
    """Return the first lines of the file."""
    raw = b""
    size = HEAD_BYTES
    with source.open() as file:
        while True:
            raw += file.read(size - len(raw))
            final = len(raw) < size
            text = source.decode(raw, final=final)
            whole = text if final else whole_lines(text)
            lines = tidy(whole)
            if source.size_of(text[len(whole) :]) > MAX_LINE_BYTES:
                raise source.too_long(lines.count("\n") + 1)
            if final or lines.count("\n") >= _HEAD_LINES:
                return lines
            size += min(size, MAX_LINE_BYTES // 4)


def _separators(text: str) -> list[str]:
    if declared := re.match(r'"?sep=([\t;,|])"?[\t;,|]*\n', text):
        return [declared[1]]
    present = [separator for separator in SEPARATORS[:-1] if separator in text]
    return [*present, WHITESPACE]


def _read(text: str, separator: str) -> _Reading | None:
    """Read the text with one separator; None if that gives no numbers."""
    parts = split(text, separator)
    rows = parts.rows
    cells = bare(rows.all_cells)
    number = matches(cells, ANY_NUMBER)
    missing = matches(cells, MISSING)
    counts = rows.count(number)
    if not counts.any():
        return None
    width = int(np.bincount(rows.widths, weights=counts).argmax())
    typical = (rows.widths == width) & (counts > 0)
    in_typical = np.repeat(typical, rows.widths)
    numbers = number[in_typical].reshape(-1, width)
    words = (~number & ~missing)[in_typical].reshape(-1, width)
    numeric = numbers.any(axis=0) & (numbers.sum(axis=0) >= words.sum(axis=0))
    clean = np.flatnonzero(typical)[~words[:, numeric].any(axis=1)]
    first = _first_numbers(rows, clean if len(clean) else np.flatnonzero(typical), counts)
    body = Body(parts, width, int(rows.filled_widths()[typical].max()), numeric, first)
    header: Header | UnclearHeader
    try:
        header = find_header(body)
    except UnclearHeader as unclear:
        header = unclear
    return _Reading(body, header, _merit(body, header, int(numbers.sum()), int(words.sum())))


def _leaves_separators(body: Body) -> bool:
    """Return whether most rows were split at spaces or tabs that only pad another separator."""
    rows = body.text.rows[body.first :]
    # After a tab, a comma may start a number such as ,5.
    padded = {WHITESPACE: r"[,;|]\s+\S|\s[,;|]", "\t": r"[,;|] *\t|\t *[;|]"}.get(rows.separator)
    return padded is not None and bool(matches(rows.text, padded).mean() > 0.5)


def _merit(body: Body, header: Header | UnclearHeader, numbers: int, words: int) -> _Merit:
    """Score a separator: first by a row of names, then by even row widths, then by numbers found.

    Rows of even width are not ranked by their count of numbers, or a label like ``run 1 2`` would
    be split to get more. They are ranked by their stray quotes, which show that a quoted cell has
    been cut.
    """
    named = isinstance(header, Header) and header.line is not None and not header.notes
    data = body.text.rows[body.first :]
    cells = bare(data.all_cells)
    quoted = matches(data.all_cells, r'^\s*".*"\s*$')
    unsplit = matches(cells, r"^[-+.\deEdD(\[]*[,;|\s][-+.\deEdD,;|\s()\[\]]*$")
    unsplit &= ~matches(cells, ANY_NUMBER) & ~quoted
    if body.width > 1 and (data.widths == body.width).all() and not unsplit.any():
        return _Merit(named, True, 0, -int((matches(data.all_cells, '"') & ~quoted).sum()))
    return _Merit(named and body.width > 1, False, numbers, -words)


def _first_numbers(rows: Records, clean: np.ndarray, counts: np.ndarray) -> int:
    """Return the first row of numbers, skipping one that only numbers the names beneath it."""
    first = int(clean[0])
    if len(clean) > 1 and counts[first + 1] == 0 and counts_columns(rows.row(first)):
        opens_a_block = first == 0 or rows.line[first - 1] < rows.line[first] - 1
        if opens_a_block and rows.widths[first + 1] == rows.widths[first] > 1:
            return int(clean[1])
    return first


def _decimal_mark(data: Records, width: int) -> tuple[str, list[str]]:
    """Return the decimal mark for which more columns give proof, and notes on the choice."""
    cells = bare(data.cells(range(width)))
    points, commas = (proves(cells, mark).reshape(-1, width).any(axis=0).sum() for mark in ".,")
    if commas > points:
        return ",", ["commas in numbers are read as decimal marks"]
    if data.separator == ";" and not points:
        unproved = np.flatnonzero(matches(cells, either_way(".")))
        if len(unproved):
            example = shown(cells[int(unproved[0])].as_py())
            return ".", [f"the point in {example} is read as a decimal mark, not as thousands"]
    return ".", []


def _headings(body: Body, header: Header) -> tuple[str, ...]:
    comments = body.text.comments
    if header.line is None:
        found = comments.where((comments.line < header.data_line) & matches(comments.text, r"\w"))
    else:
        found = comments.where(comments.line == header.line)
    written = [found.written(index) for index in range(len(found))[-_HEAD_LINES:]]
    names, units = (" ".join(row or ()) for row in (header.names, header.units))
    return tuple(filter(None, [*(written or [names]), units]))


def _title_notes(rows: Records, header: Header) -> list[str]:
    above = rows.where(rows.line < (header.line or header.data_line))
    above = above.where(~matches(above.text, '^"?sep='))
    if not len(above):
        return []
    return [f"{len(above)} line(s) above the table are skipped, from {shown(above.written(0), 30)}"]


def _no_numbers(text: str) -> str:
    if not text.strip():
        return "the file is empty. Check the program that wrote it."
    lines = text.strip().split("\n")
    return (
        f"there is no row of numbers in its first {len(lines)} line(s), which end with "
        f"{shown(lines[-1])}. Check that the program that wrote it had results, and that it "
        "separates numbers by commas, semicolons, tabs, bars or spaces."
    )
