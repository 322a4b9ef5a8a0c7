"""Split text into rows of cells, handling separators, quotes, comments and blank lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

WHITESPACE = " "
# The earlier separator is preferred, if two of them read a file equally well.
SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)
# A spreadsheet's error value starts with # too, but it is a cell.
SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
COMMENT_MARK = r"(?:[#%!]+|//|```|@(?:\s|TYPE|with|target))"
# These match a line of numbers in which several are bracketed as a vector. A single number in
# brackets is left alone, since it may be an accountant's negative.
_VECTORS = r"(?i)^(?:[-+.\ded\s()\[\]]|nan|inf)*$", r"[(\[]\s*[^\s()\[\]]+\s+[^\s()\[\]]"

# Inside quotes, the characters that would split a cell are swapped for Unicode noncharacters.
_HIDE = {ord(character): 0xFDD0 + i for i, character in enumerate("\n\t ,;|\f\v")}
_REVEAL = {hidden: character for character, hidden in _HIDE.items()}


@dataclass(frozen=True)
class Records:
    """Rows of cells, not yet trimmed or unquoted, each with its line number and its text."""

    line: np.ndarray
    text: pa.Array
    separator: str

    def __len__(self) -> int:
        return len(self.line)

    def where(self, keep: np.ndarray) -> "Records":
        if keep.all():
            return self
        return Records(self.line[keep], self.text.filter(pa.array(keep)), self.separator)

    def __getitem__(self, rows: slice) -> "Records":
        return Records(self.line[rows], self.text[rows], self.separator)

    @cached_property
    def _lists(self) -> pa.ListArray:
        if self.separator == WHITESPACE:
            return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(self.text))
        return pc.split_pattern(self.text, self.separator)

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self._lists.offsets.to_numpy())

    def cells(self, columns: Sequence[int] | np.ndarray) -> pa.Array:
        """Return the cells of some columns, row after row. Every row must have those columns."""
        starts = self._lists.offsets.to_numpy()[:-1]
        return self._lists.values.take((starts[:, None] + np.asarray(columns, int)).ravel())

    @property
    def all_cells(self) -> pa.Array:
        return self._lists.values

    def count(self, flags: np.ndarray) -> np.ndarray:
        """Count the flagged cells in each row. `flags` has an entry for each of `all_cells`."""
        return np.diff(np.append(0, np.cumsum(flags))[self._lists.offsets.to_numpy()])

    def filled_widths(self) -> np.ndarray:
        """Return each row's width without the empty cells at its end."""
        starts = self._lists.offsets.to_numpy()[:-1]
        filled = ~matches(bare(self.all_cells), "^$")
        reach = np.maximum.accumulate(filled * np.arange(1, len(filled) + 1))
        return np.maximum(reach[starts + self.widths - 1] - starts, 0)

    def row(self, index: int) -> list[str]:
        """Return one row's cells, trimmed and unquoted."""
        return [plain(cell) for cell in self._lists[index].as_py()]

    def written(self, index: int) -> str:
        return self.text[index].as_py().translate(_REVEAL).strip()


@dataclass(frozen=True)
class Split:
    """A piece of text, sorted into rows, comments and empty lines."""

    rows: Records
    comments: Records
    empty_lines: np.ndarray  # Lines that are blank, or hold only separators or a rule (----).
    bare_lines: np.ndarray  # The empty lines that are not blank: maybe rows of missing values.
    joined_lines: np.ndarray  # Lines on which a quoted cell starts that ends on a later one.
    n_lines: int  # How many lines were consumed.
    is_open: bool  # Whether a last row was left unused because its quote is still open.


def split(text: str, separator: str, first_line: int = 1, *, final: bool = True) -> Split:
    """Split whole lines of text that `tidy` has normalised. Unless ``final``, more follows."""
    lines = pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").values
    numbers = first_line + np.arange(len(lines))
    n_given = n_lines = len(lines)
    joined: list[int] = []
    if separator == WHITESPACE and ("(" in text or "[" in text):
        lines = _without_brackets(lines)
    if '"' in text:
        lines, kept, joined, n_lines = _hide_quoted(lines, separator, final)
        numbers = numbers[kept]
    comment = _is_comment(lines)
    empty = matches(lines, r"^(?:[\s\x{a0}\x1a,;|]|[-=_+:]{3,})*$")
    empty |= matches(lines, r'^\s*""(?:\s*[,;|\t]\s*"")+\s*$')
    everything = Records(numbers, lines, separator)
    rows = everything.where(~comment & ~empty)
    if separator == WHITESPACE and "#" in text:
        uncommented = pc.replace_substring_regex(rows.text, r"\s#(?:\s.*)?$", "")
        rows = Records(rows.line, uncommented, separator)
    blanks = everything.where(empty)
    bare_lines = blanks.line[matches(blanks.text, r"[-=_,;|\t]")]
    return Split(
        rows=rows,
        comments=everything.where(comment),
        empty_lines=blanks.line,
        bare_lines=bare_lines,
        joined_lines=first_line + np.array(joined, int),
        n_lines=n_lines,
        is_open=n_lines < n_given,
    )


def split_names(text: str, separator: str) -> list[str]:
    """Split a line of names at the separators that are outside brackets and quotes."""
    depth = 0
    characters = []
    for character in text.strip(" "):
        depth = max(0, depth + (character in "([{") - (character in ")]}"))
        characters.append(character.translate(_HIDE) if depth else character)
    rows = split("".join(characters), separator).rows
    return rows.row(0) if len(rows) and not depth else []


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def bare(cells: pa.Array) -> pa.Array:
    """Strip the padding and enclosing quotes from cells."""
    cells = pc.utf8_trim_whitespace(cells)
    quoted = pc.and_(pc.starts_with(cells, '"'), pc.ends_with(cells, '"'))
    if not pc.any(quoted).as_py():
        return cells
    quoted = pc.and_(quoted, pc.not_equal(cells, '"'))
    inside = pc.utf8_slice_codeunits(cells, 1, -1)
    for hidden, character in _REVEAL.items():
        if pc.any(pc.match_substring(inside, chr(hidden))).as_py():
            inside = pc.replace_substring(inside, chr(hidden), chr(character))
    return pc.if_else(quoted, pc.utf8_trim_whitespace(inside), cells)


def plain(cell: str) -> str:
    """Return one cell's text, trimmed and unquoted."""
    cell = cell.replace("\0", "").strip()
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        cell = cell[1:-1].replace('""', '"')
    return cell.translate(_REVEAL).strip()


def _without_brackets(lines: pa.Array) -> pa.Array:
    """Remove the brackets around vectors, and around a whole line of quoted names."""
    vectors = pa.array(matches(lines, _VECTORS[0]) & matches(lines, _VECTORS[1]))
    lines = pc.if_else(vectors, pc.replace_substring_regex(lines, r"[()\[\]]", " "), lines)
    return pc.replace_substring_regex(lines, r'^\s*\((".*")\)\s*$', r"\1")


def _is_comment(lines: pa.Array) -> np.ndarray:
    comment = matches(lines, rf"^\s*{COMMENT_MARK}")
    return comment & ~matches(lines, rf"^\s*{SPREADSHEET_ERROR}") if comment.any() else comment


def _hide_quoted(
    lines: pa.Array, separator: str, final: bool
) -> tuple[pa.Array, np.ndarray, list[int], int]:
    """Make each row one line with no separator inside quotes, so that plain splitting is right.

    Returns the new lines, which old lines they start on, which of those were joined to later
    ones, and how many old lines were used. A quote opens a cell only at the cell's start, and
    one that is not closed at a cell's end is an ordinary character, as in ``5" pipe``.
    """
    gap = r" \t" if separator == WHITESPACE else re.escape(separator)
    kept = np.ones(len(lines), bool)
    unsafe = matches(lines, rf'(?:^|[{gap}]) *"(?:[^"{gap}]|"")*(?:[{gap}]|$)')
    if not unsafe.any():
        return lines, kept, [], len(lines)
    opening = re.compile(rf'(?:^|(?<=[{gap}]))(?:(?<! ) *+)?"')
    texts = lines.to_pylist()
    joined = []
    used = len(lines)
    for start in np.flatnonzero(unsafe & ~_is_comment(lines)).tolist():
        if not kept[start]:
            continue
        row = _hide_row(texts, start, opening, re.compile(rf" *(?:[{gap}]|$)"), final)
        if row is None:
            kept[start:] = False
            used = start
            break
        texts[start], stop = row
        if stop > start + 1:
            kept[start + 1 : stop] = False
            joined.append(start)
    return pa.array(texts, pa.string()).filter(pa.array(kept)), kept, joined, used


_INSIDE_QUOTES = re.compile(r'(?:[^"]++|"")*+')


def _hide_row(
    lines: list[str], start: int, opening: re.Pattern[str], ending: re.Pattern[str], final: bool
) -> tuple[str, int] | None:
    """Hide the quoted separators in the row that begins on line `start`.

    Returns the row and the index of the line after it, or None if the row's end is yet to be read.
    """
    done: list[str] = []
    at = start
    position = 0
    while quote := opening.search(lines[at], position):
        done.append(lines[at][position : quote.end()])
        position = quote.end()
        last, end = _closing_quote(lines, at, position)
        if last == len(lines) and not final:
            return None
        if last < len(lines) and ending.match(lines[last], end + 1):
            inside = "\n".join([*lines[at:last], lines[last][:end]]) if last > at else lines[at]
            inside = inside[position:] if last > at else inside[position:end]
            done.append(inside.translate(_HIDE) + '"')
            at = last
            position = end + 1
    return "".join(done) + lines[at][position:], at + 1


def _closing_quote(lines: list[str], at: int, position: int) -> tuple[int, int]:
    """Return the line and position of the next quote that is not doubled."""
    for index in range(at, len(lines)):
        inside = _INSIDE_QUOTES.match(lines[index], position if index == at else 0)
        if inside and inside.end() < len(lines[index]):
            return index, inside.end()
    return len(lines), 0
