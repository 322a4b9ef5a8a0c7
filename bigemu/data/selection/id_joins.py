"""Join tables on a shared column of run ids.

The table of results, called the lead, sets the order of the rows and is streamed. Each other table
is looked up by id, so it is held in memory.
"""

import math
import re
import uuid
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from bigemu.data.readers.cache import cached
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, Variable
from bigemu.data.readers.labelled import is_reordered
from bigemu.data.selection import labels
from bigemu.data.selection.ids import (
    NAME_IT,
    Attendance,
    IdIndex,
    RunId,
    are_equal,
    could_be_id,
    first_labels,
    id_blocks,
    id_word,
    ids_in,
    is_reordering,
    is_transposed,
    last_numbers,
    read_ids,
)
from bigemu.data.spelling import fold, listing
from bigemu.errors import InputError

# A table that is looked up by id may have this many values. More would admit larger tables, and use
# more memory in every worker.
MOST_CELLS = 2**27
# The rows of a run are held out together only if there are at least this many runs. With fewer, too
# little would be left to train on.
FEWEST_RUNS = 5
# This many leading columns of the results are checked for being ids under another name. More would
# catch more, but each must be read.
_SUSPECTS = 16
_INDEXES = ("c0", "Unnamed: 0", "__index_level_0__")  # the names that pandas' unnamed index gets


def in_one_order(
    tables: Sequence[Catalog], design: int, run_id: RunId
) -> tuple[list[Catalog], set[str]]:
    """Return the tables with their rows aligned, and the names of the id columns used.

    `design` is the index of the table of inputs.
    """
    ids = shared_ids(tables, run_id)
    found = [v for v in ids if v is not None]
    names = {v.name for v in found}
    if not found and run_id is None:
        _refuse_disorder(tables, tables[design])
    for table, v in zip(tables, ids, strict=True):
        if v is not None:
            refuse_rounded(table, v)
    if all(are_equal(found[0], other) for other in found[1:]):
        return list(tables), names
    if len(found) < len(tables):
        raise InputError(
            f"{tables[ids.index(None)].title} has no column of ids, and the files beside it list "
            "their runs in different orders, so its rows cannot be paired. Give it one."
        )
    lead = 1 if design == 0 else 0
    aligned = list(tables)
    for i in (i for i in range(len(tables)) if i != lead):
        lacking = "result" if i == design else f"row in {tables[lead].title}"
        (aligned[i],) = looked_up(
            tables[i], found[i], [(tables[lead], found[lead])], run_id, lacking
        )
    return aligned, names


def looked_up(
    table: Catalog,
    column: Variable,
    leads: Sequence[tuple[Catalog, Variable]],
    run_id: RunId,
    lacking: str = "result",
) -> list[Catalog]:
    """Return, for each of `leads`, `table` with its rows in the order of that lead's ids.

    `column` holds the ids of `table`, and each lead is a table with its own column of ids.
    `lacking` is what a note says that an unmatched run has none of.
    """
    if (cells := sum(v.size for v in table.variables.values())) > MOST_CELLS:
        raise InputError(
            f"A table that is joined by id is held in memory, so it may have {MOST_CELLS:,} "
            f"values, and {table.title} has {cells:,}. Store the files' rows in the same order."
        )
    sample = next(id_blocks(leads[0][1]), np.empty(0))
    attendance = Attendance(IdIndex(column, table.title).suited_to(sample))
    for lead, ids in leads:
        refuse_rounded(lead, ids)
        for block in id_blocks(ids):
            attendance.mark(block)
    attendance.check(leads[0][0].title, is_named=run_id is not None)
    notes = attendance.notes(lacking, "row")
    if repeated := int(np.sum(attendance.counts > 1)):
        notes.append(f"{repeated:,} run(s) have several rows of results, and each row is used.")
    per_run = bool(repeated and np.count_nonzero(attendance.counts) >= FEWEST_RUNS)
    table = replace(table, notes=(*table.notes, *notes))
    return [_following(table, attendance.index, ids, per_run) for _, ids in leads]


def shared_ids(tables: Sequence[Catalog], run_id: RunId) -> list[Variable | None]:
    """Return each table's column of ids or None. All are None unless two or more have one."""
    none: list[Variable | None] = [None] * len(tables)
    if run_id and len(run_id) == len(tables):  # one name per table, but a table may hold any
        own = [ids_in(table, [name, *run_id]) for table, name in zip(tables, run_id, strict=True)]
    else:
        own = [ids_in(table, run_id) for table in tables]
    own = [[v for v in found if v.shape] for found in own]
    if run_id and not all(own):
        table = tables[own.index([])]
        raise InputError(
            f"run_id names {listing(run_id)}, and {table.title} has no such column. Present: "
            f"{listing(table.variables)}. If the files name it differently, give each name."
        )
    if run_id is not None:
        return [found[0] for found in own] if run_id else none
    rivals: list[list[Variable | None]] = []
    for word in (fold, id_word):
        taken = {id_word(v.name) for ids in rivals for v in ids if v is not None}
        shared = {word(v.name) for found in own for v in found if id_word(v.name) not in taken}
        alike = [
            [next((v for v in found if word(v.name) == key), None) for found in own]
            for key in sorted(map(str, shared))
        ]
        rivals += [ids for ids in alike if len(ids) - ids.count(None) > 1]
    if rivals:
        return _undisputed(tables, rivals, own)
    if not any(own) and (leading := leading_ids(tables)):
        return list(leading)
    lone = [found[0] if len(found) == 1 else None for found in own]
    words = [id_word(v.name) for v in lone if v is not None]
    if len(words) > 1 and len(set(words) - {""}) < 2:  # a plain `id` matches any other id name
        return lone
    return _refuse_doubt(tables, own) or none


def leading_ids(tables: Sequence[Catalog]) -> list[Variable]:
    """Return the tables' first columns if they are ids under an unusual name, and otherwise [].

    They are if they share that name and one set of distinct labels, and no other name is shared.
    """
    names = [name for table in tables for name in map(fold, table.variables)]
    first = [next(iter(table.variables.values())) for table in tables if table.variables]
    if len({fold(v.name) for v in first}) != 1 or len(names) - len(set(names)) != len(tables) - 1:
        return []
    if not all(v.named and v.columns and could_be_id(v) and are_distinct(v) for v in first):
        return []
    codes = [labels.encode(first_labels(v)) for v in first]
    if first[0].name not in _INDEXES:  # an index that was reset may be in any order by chance
        codes = list(map(np.sort, codes))
    return first if all(np.array_equal(codes[0], other) for other in codes[1:]) else []


def refuse_rounded(table: Catalog, column: Variable) -> None:
    """Refuse ids that coincide because they were saved as floats with too few digits."""
    ids = next(id_blocks(column), np.empty(0))
    _, first, counts = np.unique(labels.encode(ids), return_index=True, return_counts=True)
    for one in ids[first[counts > 1]]:
        is_coarse = isinstance(one, float | np.floating) and abs(np.spacing(one)) > 1
        if is_coarse or re.fullmatch(r"\d[.,]\d+[eE]\+(1[6-9]|[2-9]\d)", str(one)):
            raise InputError(
                f"The ids in {column.name!r} of {table.title} are too long for the floating-point "
                f"numbers that hold them, so several have become {labels.spelt(one)}. Save them as "
                "integers or text, or pair the rows by position with run_id=False (--run-id none)."
            )


def _undisputed(
    tables: Sequence[Catalog], rivals: list[list[Variable | None]], own: list[list[Variable]]
) -> list[Variable | None]:
    """Choose among rival sets of id columns, raising an error if the choice could matter."""

    def agree(ids: list[Variable | None]) -> bool:
        first, *others = filter(None, ids)
        return all(are_equal(first, other) for other in others)

    if len(rivals) > 1:  # a column such as `case` whose values repeat is a label, not an id
        rivals = [ids for ids in rivals if any(map(are_distinct, filter(None, ids)))] or rivals
    if len(rivals) > 1 and not all(map(agree, rivals)):
        names = listing(next(filter(None, ids)).name for ids in rivals)
        raise InputError(f"Any of {names} could be the id that joins {_titles(tables)}. {NAME_IT}")
    pairs = zip(rivals[0], own, strict=True)
    return [v or (found[0] if len(found) == 1 else None) for v, found in pairs]


def _refuse_doubt(
    tables: Sequence[Catalog], own: list[list[Variable]]
) -> list[Variable | None] | None:
    """Refuse differently named columns that look like ids, but differ from row to row.

    If two tables have id columns that are equal, those are returned. Otherwise the result is None.
    """

    def suspects(table: Catalog, found: list[Variable]) -> list[Variable]:
        first = [v for v in list(table.variables.values())[:1] if v.shape and v.named]
        return found or [v for v in first if could_be_id(v) and are_distinct(v)]

    for i in range(1, len(tables)):
        for a, b in product(suspects(tables[0], own[0]), suspects(tables[i], own[i])):
            is_crossed = is_transposed(a, b) or is_transposed(b, a)  # which is reported later
            if are_equal(a, b):
                if own[0] and own[i] and len(tables) == 2:
                    return [a, b]
            elif (own[0] and own[i]) or (_share(a, b) > 0.5 and not is_crossed):
                raise InputError(
                    f"{a.name!r} in {tables[0].title} and {b.name!r} in {tables[i].title} look "
                    f"like ids, and they differ from row to row. {NAME_IT}"
                )
    return None


def _refuse_disorder(tables: Sequence[Catalog], design: Catalog) -> None:
    """Refuse to pair rows by position if the results seem to be in another order.

    The sign is a column that is a permutation of the design's ids, or of its row numbers if it has
    no ids.
    """
    for table in tables:
        if is_reordered(design.index, table.index):
            raise InputError(
                "The frames' indexes hold the same labels in different orders. Sort both with "
                f"sort_index(), or give both indexes a name such as 'run'. {NAME_IT}"
            )
    planned = [_numbers(v) for v in ids_in(design, None) if v.shape]
    for table in (table for table in tables if table is not design):
        suspects = ids_in(table, None)
        for v in list(table.variables.values())[:_SUSPECTS]:
            if (planned or v.name in _INDEXES) and v.named and could_be_id(v):
                suspects.append(v)
        for v in (v for v in suspects if v.shape and are_distinct(v)):
            found = _numbers(v)
            twin = design.variables.get(v.name)
            if twin is not None and are_equal(twin, v):
                continue
            counts = [np.arange(start, start + len(found), dtype=np.uint64) for start in (0, 1)]
            if any(is_reordering(found, ids) for ids in planned or counts):
                raise InputError(
                    f"{v.name!r} in {table.title} seems to list the runs of {design.title} in "
                    f"another order. Give both a column of ids. {NAME_IT}"
                )


def _numbers(v: Variable) -> np.ndarray:
    ids = first_labels(v)
    return labels.encode(last_numbers(ids) if v.kind == "text" else ids)


def are_disjoint(first: Variable, second: Variable) -> bool:
    return _share(first, second) < 0.5


def _share(first: Variable, second: Variable) -> float:
    """Return the fraction of the smaller column's distinct ids that the other also has.

    Only the first block of each column is compared.
    """
    codes = (np.unique(labels.encode(first_labels(v))) for v in (first, second))
    few, many = sorted(codes, key=len)
    return float(np.isin(few, many).mean()) if len(few) else 0.0


def are_distinct(v: Variable) -> bool:
    """Return whether the first block of a column has more than three values, and no repeats."""
    codes = labels.encode(first_labels(v))
    return len(np.unique(codes)) == len(codes) > 3


def _titles(tables: Sequence[Catalog]) -> str:
    return " and ".join(table.title for table in tables)


def _following(table: Catalog, index: IdIndex, ids: Variable, per_run: bool) -> Catalog:
    """Return `table` with its rows looked up lazily, in the order of `ids`."""
    column = index.column
    arrays = dict[int, Array]()

    def moved(v: Variable) -> Variable:
        if v.axes[:1] != column.axes:
            return v
        if v.array is column.array and v.columns == column.columns:
            return replace(ids, name=v.name)
        array = arrays.setdefault(id(v.array), _LookedUp(v.array, column, ids, index.by_number))
        dims = (*ids.axes, *v.dims[1:]) if v.dims and ids.dims else None
        return replace(v, array=array, dims=dims, per_run=per_run)

    variables, parameters = (
        {name: moved(v) for name, v in side.items()} for side in (table.variables, table.parameters)
    )
    return replace(table, variables=variables, parameters=parameters)


class _LookedUp(Array):
    """A view of `array` that has, for each of `ids`, the row with that id in `column`."""

    def __init__(self, array: Array, column: Variable, ids: Variable, by_number: bool) -> None:
        self._array = array
        self._column = column
        self._ids = ids
        self._by_number = by_number
        self.shape = (ids.shape[0], *array.shape[1:])
        self._token = uuid.uuid4().hex

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return self._take(box, columns, as_labels=False)

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        return self._take(box, columns, as_labels=True)

    def stamp(self, box: Box) -> str | None:
        stamps = [v.array.stamp(v.array.whole) for v in (self._ids, self._column)]
        stamps.append(self._array.stamp(self._array.whole))
        return None if None in stamps else repr(stamps)

    def _take(self, box: Box, columns: Columns, as_labels: bool) -> Piece:
        whole = (self._array.whole[0], *box[1:])

        def load() -> tuple[IdIndex, np.ndarray]:
            values, marks = (self._array.labels if as_labels else self._array.read)(whole, columns)
            values = np.array(values, object if as_labels else float)
            if marks is not None:
                values[marks.missing] = np.nan
            # A last row of NaN is appended, which the index −1 of an unknown id then picks.
            blank = np.full((1, *values.shape[1:]), np.nan, values.dtype)
            return IdIndex(self._column, "", self._by_number), np.concatenate([values, blank])

        key = (self._token, str(whole), str(columns), as_labels)
        index, values = cached(key, 8 * math.prod(self._array.shape), load)
        return Piece(values[index.rows_of(read_ids(self._ids, box[0]))])
