"""Scan a text file once when it is opened, to count and index its rows and find irregularities."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import pyarrow.compute as pc

from bigemu.data.readers.text.layout import TableLayout
from bigemu.data.readers.text.numbers import ANY_NUMBER, MEANT_AS_NUMBER, MISSING
from bigemu.data.readers.text.pieces import Mark, TextPiece, pieces
from bigemu.data.readers.text.records import COMMENT_MARK, Records, bare, matches
from bigemu.data.readers.text.source import Source, is_legacy, shown

# Marks are at least this fraction of their offset apart, so their number grows with the
# logarithm of the file's size: about 27,000 for a terabyte.
_MARK_SPACING = 1 / 4096
# A column is judged to be numbers or text on at least this many cells. More would be surer of a
# mixed column, and slow the scan.
_CELLS_TO_JUDGE_A_COLUMN = 1000
_SUMMARY = r"(?i:(?:grand |sub)?totals?|sum|mean|average)"
# A footer may have up to this many rows labelled as totals or means. More would catch a longer
# footer, and refuse more real runs with such labels.
_MAX_SUMMARY_ROWS = 4
# A second header may follow this many other words in its comment. More would find it in a longer
# remark, and slow the scan of a file with many comments.
_MOST_LEADING_WORDS = 12

_NOTES = {
    "header": "{n} repeat(s) of the header are skipped, the first on line {line}",
    "comment": "{n} comment line(s) among the rows are skipped, the first on line {line}",
    "empty": (
        "{n} empty or ruled row(s) among the data are skipped, the first on line {line}; "
        "write NaN in a row that stands for a run with no values"
    ),
    "joined": "{n} row(s) have a quoted cell that spans lines, the first on line {line}",
}


@dataclass(frozen=True)
class Scan:
    """The result of scanning a file: its index, its numeric columns, notes and its last rows."""

    marks: np.ndarray  # A row for each ``Mark``, from the start of the file to its end.
    numeric: tuple[bool, ...]
    notes: list[str]
    last_rows: Records


def scan(source: Source, layout: TableLayout) -> Scan:
    marks = [Mark()]
    kinds = _Kinds(len(layout.names))
    irregularities = _Irregularities(layout)
    summaries = _Summaries()
    end = marks[0]
    last_rows = None
    rival = None
    for piece in pieces(source, layout, end):
        if end.offset - marks[-1].offset > end.offset * _MARK_SPACING:
            marks.append(end)
        end = piece.end
        kinds.add(piece.rows)
        irregularities.add(piece)
        summaries.add(piece)
        _refuse_marked_labels(source, layout, piece, kinds.numeric)
        last_rows = piece.rows if len(piece.rows) else last_rows
        rival = rival or _second_header(layout, piece.parts.comments)
        if rival and len(piece.rows) and piece.rows.line[-1] > rival[1]:
            raise source.error(*rival)
    if last_rows is None:
        raise source.no_rows("it has no rows of data. Check the program that wrote it.")
    summaries.refuse_at_end(source, end.row)
    notes = [*irregularities.notes(), *kinds.notes(layout.names)]
    return Scan(np.array([*marks, end]), tuple(kinds.numeric.tolist()), notes, last_rows)


class _Kinds:
    """Counts that decide which columns are numeric, from their first cells that are not missing."""

    def __init__(self, width: int) -> None:
        self.filled = np.zeros(width, int)
        self.numbers = np.zeros(width, int)

    def add(self, rows: Records) -> None:
        undecided = np.flatnonzero(self.filled < _CELLS_TO_JUDGE_A_COLUMN)
        if len(undecided):
            cells = bare(rows.cells(undecided))
            shape = (len(rows), len(undecided))
            self.filled[undecided] += (~matches(cells, MISSING)).reshape(shape).sum(axis=0)
            self.numbers[undecided] += matches(cells, MEANT_AS_NUMBER).reshape(shape).sum(axis=0)

    @property
    def numeric(self) -> np.ndarray:
        return (self.numbers > 0) & (2 * self.numbers >= self.filled)

    def notes(self, names: tuple[str, ...]) -> list[str]:
        found = {
            "hold no values": self.filled == 0,
            "hold some numbers but mostly text": (self.numbers > 0) & ~self.numeric,
        }
        return [
            f"these columns {what}: {shown(', '.join(names[i] for i in np.flatnonzero(which)))}"
            for what, which in found.items()
            if which.any()
        ]


class _Irregularities:
    """Counts of the lines that were skipped or joined, to tell the user."""

    def __init__(self, layout: TableLayout) -> None:
        self.layout = layout
        self.found: dict[str, tuple[int, int]] = {}
        self.trailing: dict[str, tuple[int, int]] = {}  # Counted only once a row follows.
        self.legacy = self.unfinished = False

    def add(self, piece: TextPiece) -> None:
        parts = piece.parts
        rows = piece.rows
        one_column = len(self.layout.names) == 1
        lines = {
            "header": piece.repeated_headers,
            "comment": parts.comments.line,
            "empty": parts.empty_lines if one_column else parts.bare_lines,
            "joined": parts.joined_lines,
        }
        last = rows.line[-1] if len(rows) else 0
        if len(rows):
            for kind, (n, line) in self.trailing.items():
                _tally(self.found, kind, n, line)
            self.trailing = {}
        for kind, at in lines.items():
            at = at[at >= self.layout.data_line]
            for tally, some in ((self.found, at[at <= last]), (self.trailing, at[at > last])):
                if len(some):
                    _tally(tally, kind, len(some), int(some[0]))
        self.legacy = self.legacy or is_legacy(piece.text)
        self.unfinished = last == piece.end.line - 1 and piece.text[-1] not in "\r\n"

    def notes(self) -> list[str]:
        notes = [_NOTES[kind].format(n=n, line=line) for kind, (n, line) in self.found.items()]
        if self.legacy:
            notes.append(
                "it is not UTF-8, so names and labels are read as Windows-1252; "
                "if they look wrong, save it as UTF-8"
            )
        if self.unfinished:
            notes.append("the last row has no line end; if the file was cut off, so is that value")
        return notes


def _tally(tally: dict[str, tuple[int, int]], kind: str, n: int, line: int) -> None:
    before, first = tally.get(kind, (0, line))
    tally[kind] = before + n, first


class _Summaries:
    """A tracker of rows labelled as a total or a mean.

    A few at the very end are a footer, which is refused. If there are many, or they come earlier,
    they are data.
    """

    def __init__(self) -> None:
        self.count = 0
        self.first: tuple[int, int, str] | None = None

    def add(self, piece: TextPiece) -> None:
        rows = piece.rows
        if self.count > _MAX_SUMMARY_ROWS:
            return
        gap = rf"[{rows.separator}\t]"
        found = np.flatnonzero(matches(rows.text, rf'(?:^|{gap})[ "]*{_SUMMARY}[: "]*(?:{gap}|$)'))
        self.count += len(found)
        if len(found) and self.first is None:
            index = int(found[0])
            self.first = piece.start.row + index, int(rows.line[index]), rows.written(index)

    def refuse_at_end(self, source: Source, n_rows: int) -> None:
        if self.first is None or self.count > _MAX_SUMMARY_ROWS:
            return
        row, line, text = self.first
        if row > self.count and n_rows - row <= _MAX_SUMMARY_ROWS:
            raise source.error(
                f"{shown(text)} looks like a row of totals or averages, not a run. "
                "Delete it or, if it is a run, give it another label.",
                line,
            )


def _second_header(layout: TableLayout, comments: Records) -> tuple[str, int] | None:
    """Return a message and a line number, if a comment among the rows renames the columns."""
    comments = comments.where(comments.line >= layout.data_line)
    # Comments that differ only in their numbers, such as one for each step, are checked once.
    forms = pc.replace_substring_regex(comments.text, r"\b\d[\d.]*", "0").to_pylist()
    indices = sorted({form: index for index, form in reversed(list(enumerate(forms)))}.values())
    for index, heading in product(indices, layout.headings):
        # The words are compared as written, and then without anything in brackets.
        for ignored in ("^$", r"\([^()]*\)|\[[^][]*\]"):
            words, first = (_words(text, ignored) for text in (comments.written(index), heading))
            if _renames(words, first, layout.has_header):
                return (
                    f"{shown(comments.written(index))} looks like a second header, and differs "
                    f"from the first, {shown(heading)}. Split the file there and give both parts "
                    "or, if the columns do not change, delete the line.",
                    int(comments.line[index]),
                )
    return None


def _renames(words: list[str], first: list[str], are_names: bool) -> bool:
    """Return whether `words` has the words of `first` side by side, in another order.

    If those `are_names`, it also counts if `words` is as long and has replaced up to half of them.
    """
    most = len(first) / 2 if are_names and len(words) == len(first) else 0
    for start in range(min(len(words) - len(first), _MOST_LEADING_WORDS) + 1):
        own = words[start : start + len(first)]
        new = set(own) - set(first)
        is_moved = [w for w in own if w[0].isalpha()] != [w for w in first if w[0].isalpha()]
        is_alike = len(new) <= most and len(set(first) - set(own)) <= most
        if is_moved and is_alike and not any(word[0].isdigit() for word in new):
            return True
    return False


def _words(text: str, ignored: str) -> list[str]:
    return re.findall(r"\w+", re.sub(ignored, " ", text).casefold())


def _refuse_marked_labels(
    source: Source, layout: TableLayout, piece: TextPiece, numeric: np.ndarray
) -> None:
    """Refuse a comment that could be a data row whose label starts with a comment mark.

    Where rows start with a label, ``#12,0.5`` may be a comment or the run called #12.
    """
    comments = piece.parts.comments
    width = len(layout.names)
    if numeric[0] or not len(comments):
        return
    comments = comments.where(
        (comments.widths == width) & matches(comments.text, rf"^\s*{COMMENT_MARK}\w")
    )
    numbers = comments.count(matches(bare(comments.all_cells), ANY_NUMBER))
    alike = np.flatnonzero(numbers >= max(numeric.sum(), 1))
    if len(alike):
        raise source.error(
            f"{shown(comments.written(int(alike[0])))} could be a comment or a row whose label "
            "starts with that mark. Put a space after the mark, or quote the label.",
            int(comments.line[alike[0]]),
        )
