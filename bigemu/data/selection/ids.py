"""Find the column that holds run ids, and look up the row of each id in a table."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from bigemu.data.readers.catalog import Box, Catalog, Variable
from bigemu.data.selection import labels
from bigemu.data.selection.names import leaf, resolve
from bigemu.data.spelling import MissingVariableError, fold
from bigemu.errors import InputError, InputTypeError
from bigemu.text import count, listed

RunId = list[str] | Literal[False] | None  # the names given; False for "by position"
NAME_IT = (
    "Name the columns of ids with run_id (--run-id A,B), or pair the rows by position with "
    "run_id=False (--run-id none)."
)
_ID = re.compile(
    r"(run|case|sim|simulation|sample|member|job|trial|eval|exp|experiment|reali[sz]ation"
    r"|real|ens|ensemble|design|task)?(id|no|nr|num|number|idx|index|name)?"
)
# About this many values are read at once. More would make fewer reads, and hold more in memory.
_BLOCK_CELLS = 2**18
# A message lists at most this many ids. More would tell more, and bury the rest of the message.
_LISTED = 8


def as_run_id(given: Any) -> RunId:
    if given is None or given is False:
        return given
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names or not all(type(name) is int or isinstance(name, str) for name in names):
        raise InputTypeError(f"run_id takes a column's name, a list or False, not {given!r}.")
    return list(map(str, names))


def id_word(name: str) -> str | None:
    """Return what an id-like name counts, in three letters: "run" for `Run_ID`, "" for `id`.

    Returns None if the name does not look like an id.
    """
    found = _ID.fullmatch(re.sub(r"\W", "", fold(leaf(name))))
    if found is None or not (found[1] or found[2] in ("id", "idx", "index")):
        return None
    return (found[1] or "")[:3]


def ids_in(catalog: Catalog, run_id: RunId) -> list[Variable]:
    """Return the column or scalar that `run_id` names or, if that is None, all id-like ones."""
    if run_id is None:
        offered = (catalog.parameters | catalog.variables).values()
        return [v for v in offered if id_word(v.name) is not None and could_be_id(v)]
    for name in run_id or ():
        with suppress(MissingVariableError):
            found = resolve(catalog, [name])
            if len(found) != 1 or len(found[0].shape) > 1:
                raise InputError(
                    f"run_id takes one column, and {name!r} in {catalog.title} is more."
                )
            return found
    return []


def could_be_id(v: Variable) -> bool:
    if len(v.shape) > 1 or v.kind not in ("number", "text") or v.calendar:
        return False
    return v.kind == "text" or is_whole(v)


def is_whole(v: Variable) -> bool:
    """Return whether the numbers in a column's first block are integers, ignoring any words."""
    import pandas as pd

    values = np.asarray(pd.to_numeric(first_labels(v), errors="coerce"), float)
    return bool(np.array_equal(values, np.round(values), equal_nan=True))


def blocks(v: Variable, as_labels: bool = False) -> Iterator[np.ndarray]:
    """Yield a variable's values, a bounded number at a time.

    If `as_labels`, a block of a column is given as it is stored wherever floats cannot hold it:
    where it has a word among its numbers, or integers of more than 53 bits.
    """

    def read(box: Box) -> np.ndarray:
        if v.kind == "number" and not (as_labels and len(v.shape) < 2):
            return v.array.read(box, v.columns).values
        if v.kind == "number":
            with suppress(InputError):
                if not _are_too_long(values := v.array.read(box, v.columns).values):
                    return values
        return v.array.labels(box, v.columns).values

    if not v.shape:
        yield read(())
        return
    step = max(1, _BLOCK_CELLS // max(1, math.prod(v.shape[1:])))
    for start in range(0, v.shape[0], step):
        rows = slice(start, min(start + step, v.shape[0]))
        yield read((rows, *v.array.whole[1:]))


def _are_too_long(values: np.ndarray) -> bool:
    """Return whether floats may be rounded integers, as they are whole and some are very large."""
    known = values[np.isfinite(values)]
    return bool(known.dtype.kind == "f" and (abs(known) >= 2**53).any() and not (known % 1).any())


def first_block(v: Variable) -> np.ndarray:
    return next(blocks(v), np.empty(0)).ravel()


def first_labels(v: Variable) -> np.ndarray:
    return next(blocks(v, as_labels=True), np.empty(0)).ravel()


def are_equal(first: Variable, second: Variable) -> bool:
    if (first.shape, first.units, first.calendar) != (second.shape, second.units, second.calendar):
        return False
    pairs = zip(blocks(first, as_labels=True), blocks(second, as_labels=True), strict=True)
    return all(np.array_equal(labels.encode(a).ravel(), labels.encode(b).ravel()) for a, b in pairs)


def is_transposed(v: Variable, other: Variable) -> bool:
    """Return whether the array of `v` has a column, rather than a row, for each row of `other`.

    A table may have one more column, for a coordinate or for names.
    """
    n = other.shape[0]
    widths = {n} if v.columns is None else {n, n + 1}
    return v.dims is None and v.shape[0] != n and not widths.isdisjoint(v.array.shape[1:])


def is_reordering(first: np.ndarray, second: np.ndarray) -> bool:
    return not np.array_equal(first, second) and np.array_equal(np.sort(first), np.sort(second))


def read_ids(v: Variable, rows: slice) -> np.ndarray:
    """Read ids as they are stored, since a float cannot hold every long integer."""
    return v.array.labels((rows, *v.array.whole[1:]) if v.shape else (), v.columns).values.ravel()


def id_blocks(v: Variable) -> Iterator[np.ndarray]:
    for start in range(0, v.size, _BLOCK_CELLS):
        yield read_ids(v, slice(start, min(start + _BLOCK_CELLS, v.size)))


def last_numbers(ids: np.ndarray) -> np.ndarray:
    """Return the last digits in each id, as "007" for `run_007`, or the id if it has none."""
    found = ((re.findall(r"[0-9]+", text), text) for text in map(labels.spelt, ids))
    return np.array([digits[-1] if digits else text for digits, text in found], object)


class IdIndex:
    """An in-memory index from run id to row, for a table that has one row for each run.

    If `by_number`, ids are compared by the last number in them.
    """

    def __init__(self, column: Variable, title: str, by_number: bool = False) -> None:
        self.column = column
        self.title = title
        self.by_number = by_number
        self.ids = np.concatenate([*id_blocks(column)] or [np.empty(0)])
        codes = self._codes(self.ids)
        named = np.flatnonzero(codes != labels.MISSING)
        self._rows = named[np.argsort(codes[named], kind="stable")]
        self._sorted = codes[self._rows]

    @property
    def repeated(self) -> np.ndarray:
        return self.ids[self._rows[1:][self._sorted[1:] == self._sorted[:-1]]]

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """Return the row of each id, or −1 for an id that the table lacks."""
        if not len(self._sorted):
            return np.full(len(ids), -1)
        codes = self._codes(ids)
        places = np.minimum(np.searchsorted(self._sorted, codes), len(self._sorted) - 1)
        return np.where(self._sorted[places] == codes, self._rows[places], -1)

    def suited_to(self, ids: np.ndarray) -> "IdIndex":
        """Return an index in which to look up `ids`, and refuse a table that repeats an id.

        If no id with a digit in it matches as it is, ids such as `run_007` and `7` are matched by
        their numbers.
        """
        if len(self.repeated):
            raise InputError(
                f"A table that is joined by {self.column.name!r} needs one row for each run, but "
                f"{self.title} has several for {show(self.repeated)}. Keep one of each, or name "
                "another column with run_id (--run-id)."
            )
        matched = map(labels.spelt, ids[self.rows_of(ids) >= 0])
        is_matched = any(re.search(r"\d", text) for text in matched)
        if is_matched or not any(map(_are_numbers, (ids, self.ids))):
            return self
        by_number = IdIndex(self.column, self.title, by_number=True)
        n_ids, n_numbers = (len(np.unique(index._codes(ids))) for index in (self, by_number))
        return self if len(by_number.repeated) or n_numbers < n_ids else by_number

    def _codes(self, ids: np.ndarray) -> np.ndarray:
        return labels.encode(last_numbers(ids) if self.by_number else ids)


def _are_numbers(ids: np.ndarray) -> bool:
    """Return whether the first ids are integers, apart from any such as `base` with no digit."""
    numbered = [text for text in map(labels.spelt, ids[:_LISTED]) if re.search(r"\d", text)]
    return bool(numbered) and all(map(str.isdigit, numbered))


class Attendance:
    """A tally of the results of each run in a design, and of strays: ids that it lacks."""

    def __init__(self, index: IdIndex) -> None:
        self.index = index
        self.counts = np.zeros(len(index.ids), np.int64)
        self._n_strays = 0
        self._strays = dict[str, None]()

    def mark(self, ids: np.ndarray) -> np.ndarray:
        """Count a result for each of `ids`, and return their rows in the design (−1 if none)."""
        rows = self.index.rows_of(ids)
        self.counts += np.bincount(rows[rows >= 0], minlength=len(self.counts))
        self._n_strays += int(np.sum(rows < 0))
        if len(self._strays) <= _LISTED:
            self._strays |= dict.fromkeys(map(labels.spelt, ids[rows < 0]))
        return rows

    def check(self, results: str, is_named: bool) -> None:
        """Refuse results whose ids all miss the design, or seem to be off by one from it."""
        design = self.index.title
        name = self.index.column.name
        if self._n_strays and not self.counts.any():
            raise InputError(
                f"No id of {results}, such as {show(self._strays)}, is in the column {name!r} of "
                f"{design}, which has {show(self.index.ids)}. {NAME_IT}"
            )
        if not is_named and self._is_off_by_one():
            raise InputError(
                f"The ids of {results} and the column {name!r} of {design} may be counted from "
                f"different starts: {show(self._strays)} is only in the results. Renumber one "
                "side; or if equal ids do mean the same run, say so with run_id (--run-id)."
            )

    def notes(self, lacking: str, unit: str) -> list[str]:
        notes = []
        design = self.index.title
        if len(idle := self.index.ids[self.counts == 0]):
            notes.append(
                f"{len(idle):,} of the {len(self.counts):,} runs in {design} have no {lacking}: "
                f"{show(idle)}."
            )
        if self._n_strays:
            notes.append(
                f"{design} has no row for the id of {count(self._n_strays, unit)}: "
                f"{show(self._strays)}."
            )
        return notes

    def _is_off_by_one(self) -> bool:
        strays = last_numbers(np.array(list(self._strays), object))
        if len(strays) != 1 or not strays[0].isdigit():
            return False
        texts = last_numbers(self.index.ids)
        rows = np.flatnonzero([text.isdecimal() for text in texts])
        if not len(rows):
            return False
        numbers = np.array(list(map(int, texts[rows])), object)
        counts = self.counts[rows]
        stray = int(strays[0])
        low = numbers.argmin()
        high = numbers.argmax()
        below = stray == numbers[low] - 1 and not counts[high]
        return bool(below or (stray == numbers[high] + 1 and not counts[low]))


def show(ids: Sequence[Any] | np.ndarray | dict[str, None]) -> str:
    return listed(list(ids), _LISTED, lambda one: labels.spelt(one)[:60] or "(blank)")
