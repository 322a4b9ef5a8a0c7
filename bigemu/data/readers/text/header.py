"""Find which of the lines above a table's numbers hold its column names and its units."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from bigemu.data.readers.text.numbers import ANY_NUMBER, MISSING
from bigemu.data.readers.text.records import (
    COMMENT_MARK,
    SEPARATORS,
    WHITESPACE,
    Records,
    Split,
    matches,
    plain,
    split,
    split_names,
)
from bigemu.data.readers.text.source import shown
from bigemu.data.spelling import unescaped

_BRACKETED = re.compile(r"\((.*)\)|\[(.*)\]|\{(.*)\}")
_SYMBOL = (
    r"(?:[pnuµμmcdhkMGT]?(?:m|g|s|A|K|N|J|W|V|T|C|F|H|L|l|S|Pa|Hz|Wh|Nm|eV|mol|bar|rad|Ω|[Oo]hm)"
    r"|(?:deg|°) ?[CFKR]?|degrees?|sec|min|hr?|d|days?|yr|years?|ft|in|mi|lb[fm]?|psia?|atm|rpm"
    r"|kts?|mph|t|dB|pp[mb]|%|1|-+|–|EUR|USD|[$€£]|units?|count|pcs|text|none|unitless)"
    r"(?:(?:\^|\*\*)?-?\d|[²³])?"
)
# A word, then perhaps a unit, then perhaps COMSOL's "@ load=10, t=2".
_NAME_AND_UNIT = r"\S+(?: \(\S*\)(?!\S)| [(\[][^)\]]*[)\]])?(?: @ \S+=\S+(?:(?<=,) \S+=\S+)*)?"
_ONE_WORD = re.compile(r"\S+(?: ?[(\[{].*[)\]}])?")
_FIELDS = re.compile(r"\s*#! FIELDS (.*)")  # PLUMED's header; other comments may follow it
_UNIT = re.compile(rf"{_SYMBOL}(?:[-/*·. ]{_SYMBOL})*")
_FAILURE = re.compile(
    r"(?i)fail(ed|ure)?|err(or)?|crash(ed)?|diverged|abort(ed)?|killed|cancell?ed|time[d_ ]*out"
    r"|(un|no[tn]?[-_ ]?)converged|invalid|skipped|pending|running"
)


class UnclearHeader(Exception):
    """The top of the file is ambiguous. The arguments are the problem and its line number."""


@dataclass(frozen=True)
class Body:
    """The shape of a table's rows of numbers, under one choice of separator."""

    text: Split
    width: int  # Cells in a typical row.
    filled_width: int  # The same, without columns at the end that are always empty.
    numeric: np.ndarray  # Which columns mostly hold numbers.
    first: int  # The first row that is plainly data.
    names_separator: str | None = None  # Set if the names are not separated as the numbers are.


@dataclass(frozen=True)
class Header:
    """Names and units as written, and the line from which rows are data."""

    data_line: int
    names: list[str] | None = None
    units: list[str] | None = None
    line: int | None = None
    notes: list[str] = field(default_factory=list)  # Notes on names that are in doubt.
    asides: list[str] = field(default_factory=list)  # Notes on anything else.


def find_header(body: Body) -> Header:
    """Return a table's header, whose `names` are None if it has none.

    Raises ``UnclearHeader`` rather than guess.
    """
    rows = body.text.rows
    wordy = None
    for index in reversed(range(body.first)):
        if wordy is not None and rows.line[index] + 1 < rows.line[index + 1]:
            break
        cells = _cells(body, rows, index)
        if _could_be_names(body, cells) and not _could_be_a_run(body, cells):
            return _from_rows(body, index)
        # These words may be units or a failed run, with the names further up.
        if wordy is None and _holds_names(body, cells):
            wordy = index
    if wordy is not None:
        return _from_rows(body, wordy)
    if body.first > 0 and (header := _from_odd_row(body)):
        return header
    return _from_comments(body) or _without_names(body)


def column_names(written: list[str] | None, width: int) -> tuple[tuple[str, ...], list[str]]:
    """Return a distinct name for every column, and notes on those that had to be made up."""
    if written is None:
        return tuple(f"c{i}" for i in range(width)), []
    spaced = (" ".join(unescaped(name).split()) for name in written[:width])
    given = [unicodedata.normalize("NFC", name) for name in spaced]
    counts = Counter(given)
    taken = set(given)
    seen: Counter[str] = Counter()
    names = []
    made_up = []
    for i, name in enumerate(given):
        if not name or counts[name] > 1:
            seen[name] += 1
            name = f"{name}.{seen[name]}" if name else f"c{i}"
            while name in taken:
                name += "_"
            taken.add(name)
            made_up.append(name)
        names.append(name)
    note = f"columns with no name, or a repeated one, are called {shown(', '.join(made_up))}"
    return tuple(names), [note] if made_up else []


def column_units(written: list[str] | None, width: int) -> tuple[str | None, ...]:
    cells = ((written or []) + [""] * width)[:width]
    inner = (cell[1:-1].strip() if _BRACKETED.fullmatch(cell) else cell for cell in cells)
    return tuple(unit if unit.strip("-–") else None for unit in inner)


def counts_columns(cells: list[str]) -> bool:
    """Return whether a row reads 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _cells(body: Body, rows: Records, index: int) -> list[str]:
    """Return a row's cells if it can be split into one for each column, and otherwise []."""
    text = rows.text[index].as_py()
    written = rows.written(index)
    separator = body.names_separator or rows.separator
    cells = split_names(text, separator) if body.names_separator else rows.row(index)
    readings = [cells]
    if separator != WHITESPACE and re.search(r"[(\[{]", text):
        readings.insert(0, split_names(text, separator))
    # Single words with another separator between them are names, where longer phrases are prose.
    for mark in ",;|" if separator in (WHITESPACE, "\t") else "":
        names = split_names(text, mark) if mark in text and _is_fully_split(body) else []
        if names and all(map(_ONE_WORD.fullmatch, names)):
            readings.insert(0, names)
    if separator == WHITESPACE:
        # Names with spaces in them: set apart by wider gaps, or followed by a unit.
        readings.append([plain(cell) for cell in re.split(r"\s{2,}|\t", written)])
        readings.append(re.findall(_NAME_AND_UNIT, written))
        readings.append(re.sub(r"[()]", " ", written).split() if "(" in written else [])
        readings.append(_by_position(body, text))
        readings.append(split_names(text, separator))
    if _has_unnamed_index(body, text):
        readings.append(["", *cells])
    for reading in readings:
        if len(reading) >= body.filled_width and not any(reading[body.width :]):
            return reading[: body.width]
    return []


def _is_fully_split(body: Body) -> bool:
    """Return whether the first data row's cells hold no separator, other than a number's comma."""
    cells = body.text.rows.row(body.first)
    return not any(re.search("[,;|]", cell) and not re.match(ANY_NUMBER, cell) for cell in cells)


def _spans(body: Body) -> np.ndarray:
    """Return where each cell starts and ends in the first data rows, shape (rows, width, 2)."""
    texts = body.text.rows.text[body.first : body.first + 20].to_pylist()
    spans = ([word.span() for word in re.finditer(r"\S+", text)] for text in texts)
    return np.array([s for s in spans if len(s) == body.width], int).reshape(-1, body.width, 2)


def _by_position(body: Body, text: str) -> list[str]:
    """Split a fixed-width header, if its names all start, or all end, where the columns do."""
    spans = _spans(body)
    words = np.array([word.span() for word in re.finditer(r"\S+", text)], int).reshape(-1, 2)
    for side in (0, 1) if len(spans) > 1 and body.width > 1 else ():
        edges = spans[0, :, side]
        if (spans[:, :, side] == edges).all() and np.isin(edges[1:], words[:, side]).all():
            cuts = [0, *(edges[:-1] if side else edges[1:]).tolist(), len(text)]
            if not any(re.fullmatch(r"\S\S", text[cut - 1 : cut + 1]) for cut in cuts[1:-1]):
                return [text[start:stop].strip() for start, stop in pairwise(cuts)]
    return []


def _has_unnamed_index(body: Body, header: str) -> bool:
    """Return whether the first column holds row names, for which the header has no cell.

    R quotes its row names. Other programs number the rows, and leave the header blank above them.
    """
    rows = body.text.rows[body.first : body.first + 20]
    if rows.text[0].as_py().startswith('"') and not body.numeric[0]:
        return header.lstrip().startswith('"')
    spans = _spans(body)
    index = [rows.row(i)[0] for i in range(len(rows))]
    if rows.separator != WHITESPACE or len(spans) < 2 or not counts_columns(index):
        return False
    return not header[: spans[0, 0, 1]].strip()


def _over_numbers(body: Body, cells: list[str]) -> list[str]:
    """Return the cells that stand over numeric columns, without the missing ones."""
    pairs = zip(cells, body.numeric, strict=False)
    return [cell for cell, numeric in pairs if numeric and not re.match(MISSING, cell)]


def _holds_names(body: Body, cells: list[str]) -> bool:
    over = _over_numbers(body, cells)
    if any(re.match(ANY_NUMBER, cell) for cell in over):
        return False
    # Asterisks and spreadsheet errors are failed values, however many a row has.
    return any(re.match(r"(?!#.*[!?]$).*[^\W\d]", cell) for cell in over)


def _holds_units(body: Body, cells: list[str]) -> bool:
    over = _over_numbers(body, cells)
    fits = all(_BRACKETED.fullmatch(cell) or _UNIT.fullmatch(cell) for cell in over)
    amounts = [cell for cell in over if re.fullmatch(r"\(?[\d.,]+\)?", cell)]
    return fits and len(amounts) < len(over) and set(amounts) <= {"1", "(1)"}


def _could_be_names(body: Body, cells: list[str]) -> bool:
    """Return whether a row gives each numeric column a distinct name.

    A title does not, and nor does a row of headings for groups of columns.
    """
    needed = int(body.numeric[1:].sum() + (body.numeric[0] and cells[:1] != [""]))
    return _holds_names(body, cells) and len(set(_over_numbers(body, cells))) >= needed


def _could_be_a_run(body: Body, cells: list[str]) -> bool:
    """Return whether a row's words all tell of failure, or it has a label like the data rows'."""
    if all(_FAILURE.fullmatch(c) or re.match(MISSING, c) for c in _over_numbers(body, cells)):
        return True
    rows = body.text.rows[body.first : body.first + 20]
    below = (row for row in map(rows.row, range(len(rows))) if row[: len(cells)] != cells)
    return any(
        cell and not numeric and re.sub(r"\d+", "0", cell) == re.sub(r"\d+", "0", label)
        for row in below
        for cell, label, numeric in zip(cells, row, body.numeric, strict=False)
    )


def _from_rows(body: Body, index: int) -> Header:
    """Return the header, given a row that holds either the names or the units beneath them."""
    rows = body.text.rows
    cells = _cells(body, rows, index)
    line = int(rows.line[index])
    above = _cells(body, rows, index - 1) if index else []
    line_above = int(rows.line[index - 1])
    if above and all(_BRACKETED.fullmatch(cell) for cell in _over_numbers(body, cells)):
        return Header(line + 1, above, cells, line_above)
    is_repeat = above == cells or "".join(above[-1:]).endswith(" etc..")  # as Fluent truncates it
    if not is_repeat and _could_be_names(body, above):
        if _holds_units(body, cells) and line - 1 not in body.text.empty_lines:
            # Single letters may as well be names, under a title.
            doubtful = all(len(cell) == 1 and cell.isalpha() for cell in _over_numbers(body, cells))
            note = (
                f"line {line}, {shown(rows.written(index), 30)}, is read as units; if it holds the "
                "names, put # in front of the line above"
            )
            return Header(line + 1, above, cells, line_above, asides=[note] if doubtful else [])
        if line_above == line - 1:
            raise UnclearHeader(
                f"both this line, {shown(rows.written(index - 1))}, and the next, "
                f"{shown(rows.written(index))}, could hold the column names. "
                "Put # in front of the one that does not, or put units in (brackets).",
                line_above,
            )
    below = _cells(body, rows, index + 1)
    if index + 1 < body.first and _holds_units(body, below):
        return Header(int(rows.line[index + 1]) + 1, cells, below, line)
    return Header(line + 1, cells, None, line)


def _from_odd_row(body: Body) -> Header | None:
    """Return the header when the row above the data is not plainly names; None for a title."""
    rows = body.text.rows
    index = body.first - 1
    cells = _cells(body, rows, index)
    line = int(rows.line[index])
    words = [cell for cell in _over_numbers(body, cells) if not re.match(ANY_NUMBER, cell)]
    if words and all(word[0].isalpha() for word in words):
        note = f"line {line} is read as the column names, although some of them are numbers"
        return Header(line + 1, cells, None, line, [note])
    index = _first_data_row(body) - 1
    if index < 0:
        return None
    line = int(rows.line[index])
    if rows.line[index + 1] > line + 1 and re.search(r"[^\W\d]{2}", rows.written(index)):
        return None
    # Rows such as 0,5 may be one column, whose name has a space in it.
    is_one_column = matches(rows.text[body.first :], ANY_NUMBER).all()
    for separator in () if is_one_column else SEPARATORS:
        other = replace(body, names_separator=separator)
        cells = _cells(other, rows, index) if separator.isspace() or _is_fully_split(body) else []
        if _could_be_names(other, cells) or _holds_units(other, cells):
            header = _from_rows(other, index)
            note = f"line {header.line} is read as the names, though it has another separator"
            return replace(header, notes=[note])
    raise UnclearHeader(
        f"{shown(rows.written(index))} has {rows.widths[index]} cell(s), but the rows below have "
        f"{body.width}. Give each column one name and each row one value for it; quote cells "
        "that hold the separator or a decimal comma; put # in front of a title.",
        line,
    )


def _first_data_row(body: Body) -> int:
    """Return the first data row of a table that has no row of names.

    Rows of the table's width that directly precede the plain data count as data too.
    """
    rows = body.text.rows
    index = body.first
    while index > 0 and rows.widths[index - 1] == body.width:
        index -= 1
    return index


def _from_comments(body: Body) -> Header | None:
    """Take the names from the last comment above the data, or the one before if that has units."""
    data_line = int(body.text.rows.line[_first_data_row(body)])
    comments = body.text.comments
    comments = comments.where(comments.line < data_line)
    if len(comments) and comments.written(len(comments) - 1).startswith("@"):
        return _from_legends(body, comments, data_line)
    for index, text in enumerate(comments.text.to_pylist()):
        if (listed := _FIELDS.match(text)) and len(fields := listed[1].split()) == body.width:
            return Header(data_line, fields, None, int(comments.line[index]))
    found: list[tuple[int, list[str]]] = []
    for index in reversed(range(len(comments))):
        text = comments.text[index].as_py()
        text = re.sub(rf"^\s*{COMMENT_MARK}", lambda mark: " " * len(mark[0]), text)
        if re.search(r"\w", text):
            found.append((int(comments.line[index]), _comment_cells(body, text)))
        if len(found) == 2:
            break
    units = None
    if len(found) == 2 and _holds_units(body, found[0][1]) and _could_be_names(body, found[1][1]):
        units = found.pop(0)[1]
    if not found or not _holds_names(body, found[0][1]):
        return None
    line, names = found[0]
    note = f"the column names are taken from the comment on line {line}"
    return Header(data_line, names, units, line, [note])


def _from_legends(body: Body, comments: Records, data_line: int) -> Header | None:
    """Take the names from the axis labels and legends of a Grace plot, as GROMACS writes."""
    text = "\n".join(comments.text.to_pylist())
    axes = dict(re.findall(r'^@\s+([xy])axis\s+label\s+"(.*)"', text, re.MULTILINE))
    legends = re.findall(r'^@\s+s\d+\s+legend\s+"(.*)"', text, re.MULTILINE)
    names = [axes.get("x", ""), *(legends or [axes.get("y", "")])]
    if len(names) != body.width or not any(names):
        return None
    return Header(data_line, names, None, int(comments.line[-1]))


def _comment_cells(body: Body, text: str) -> list[str]:
    for separator in (body.text.rows.separator, WHITESPACE):
        rows = split(text if separator == WHITESPACE else text.strip(), separator).rows
        if len(rows) and (cells := _cells(body, rows, 0)):
            return cells
    return []


def _without_names(body: Body) -> Header:
    """Return the header of a table with no row of words: a row of quoted numbers, or none."""
    rows = body.text.rows
    index = _first_data_row(body)
    cells = rows.row(index)
    line = int(rows.line[index])
    rest = rows.where((rows.line > line) & (rows.widths == body.width))[:20]
    if _all_quoted(rows[index : index + 1].all_cells) and not _any_quoted(rest, body):
        return Header(line + 1, cells, None, line)
    # Requiring fewer than 3 rows that look like measurements would catch more numeric headers, and
    # refuse more real data.
    if _is_an_axis(cells) and sum(_looks_measured(rest.row(i)) for i in range(len(rest))) >= 3:
        raise UnclearHeader(
            f"{shown(rows.written(index))} could be numbers that name the columns, or data. "
            "Replace it with names or, if it is data, add a line of names above it.",
            line,
        )
    note = (
        f"no column names were found, so line {line}, {shown(rows.written(index), 30)}, is read "
        "as data; to name the columns, add a line of words above it"
    )
    return Header(line, notes=[note])


def _is_an_axis(cells: list[str]) -> bool:
    """Return whether a row's numbers rise in even steps, like column numbers, years or times."""
    steps = np.diff([float(cell) for cell in cells if re.fullmatch(r"-?\d{1,20}(\.\d*)?", cell)])
    return len(steps) >= 2 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0)


def _looks_measured(cells: list[str]) -> bool:
    return not _is_an_axis(cells) and any(re.search(r"\d[.,]\d", cell) for cell in cells)


def _all_quoted(cells: pa.Array) -> bool:
    return all(cell.strip().startswith('"') for cell in cells.to_pylist())


def _any_quoted(rows: Records, body: Body) -> bool:
    """Return whether the rows quote their numbers, or there are no rows to tell by."""
    cells = rows.cells(np.flatnonzero(body.numeric)).to_pylist()
    return not cells or any('"' in cell for cell in cells)
