"""Pair pandas objects and named rows by their labels, where those say more than their positions."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from bigemu.data.readers.extras import is_from
from bigemu.data.spelling import find, listing
from bigemu.errors import InputError


def is_pandas(value: Any) -> bool:
    return is_from(value, "pandas") and hasattr(value, "iloc")


def leading(*objects: Any) -> Any:
    """Return the first pandas object among `objects`, or in those that are dicts; else None."""
    members = (one.values() if isinstance(one, dict) else [one] for one in objects)
    return next(filter(is_pandas, chain.from_iterable(members)), None)


def is_reordered(first: Any, second: Any) -> bool:
    """Return whether two pandas indexes hold the same labels in different orders."""
    if first is None or second is None or len(first) != len(second) or first.equals(second):
        return False
    first, second = first.to_flat_index(), second.to_flat_index()
    return bool(first.isin(second).all() and second.isin(first).all())


def aligned(values: Any, lead: Any, names: tuple[str, str]) -> Any:
    """Return `values` with its rows in the order of `lead`, if both have the same pandas labels.

    A dict has each of its values aligned. Other objects are returned as they are, to be paired by
    position. Labels that contradict the positions, and cannot replace them, are an error. `names`
    is what that calls the two objects.
    """
    lead = leading(lead)
    if isinstance(values, dict) and lead is not None:
        return {key: aligned(one, lead, (repr(key), names[1])) for key, one in values.items()}
    if not is_pandas(values) or lead is None or len(values) != len(lead):
        return values
    own, wanted = values.index, lead.index
    if own.nlevels > 1 and None not in own.names and set(own.names) == set(wanted.names):
        own = own.reorder_levels(wanted.names)
    is_unique = own.is_unique and wanted.is_unique
    if is_reordered(own, wanted):
        # An index of 0, 1, 2, ... may be the true labels, or a default that means nothing.
        if is_unique and not (_is_default(own) or _is_default(wanted)):
            return values.iloc[own.get_indexer(wanted)]
        problem = "the same labels in different orders, and one index is repeated or is a default"
    elif is_unique and _disagree(own, wanted):
        lacking = listing(map(str, wanted.difference(own, sort=False)), 5)
        problem = f"mostly the same labels, but {names[0]} lacks {lacking}"
    else:
        return values
    raise InputError(
        f"The rows of {names[0]} and {names[1]} cannot be paired safely: their indexes hold "
        f"{problem}. Put both in one order with .loc or sort_index(), or pass {names[0]} through "
        ".to_numpy() to pair the rows by position."
    )


def _is_default(index: Any) -> bool:
    is_plain = index.name is None and index.dtype.kind in "iu"
    return bool(is_plain and np.array_equal(index, np.arange(len(index))))


def _disagree(first: Any, second: Any) -> bool:
    """Return whether two indexes name mostly the same runs, at positions that do not correspond.

    Unnamed integers may be left from unrelated tables, and an even shift is a deliberate lag.
    """
    if first.names != second.names or first.dtype != second.dtype or first.equals(second):
        return False
    if first.name is None and first.dtype.kind in "iu":
        return False
    shifts = (found := first.get_indexer(second))[found >= 0] - np.flatnonzero(found >= 0)
    return bool(2 * len(shifts) > len(first) and np.ptp(shifts) > 0)


def as_frame(rows: Any, known: Sequence[str] | None = None) -> Any:
    """Turn a list of series, named tuples or dicts into a frame, and return anything else as it is.

    If the model's columns are `known`, rows that name none of them keep only their positions.
    """
    if not isinstance(rows, list | tuple) or not rows or not all(map(_is_named_row, rows)):
        return rows
    import pandas as pd

    records = [dict(row.items()) if hasattr(row, "keys") else row._asdict() for row in rows]
    first = records[0].keys()
    if any(len(record) != len(row) for record, row in zip(records, rows, strict=True)):
        return rows
    for record in records:
        if record.keys() != first:
            if first.isdisjoint(record) or not any(isinstance(key, str) for key in first):
                return rows
            raise InputError(
                f"Every row must have the same labels, but one has {listing(map(str, first))} and "
                f"another has {listing(map(str, record))}. Correct them."
            )
    # A series's name labels its row. Otherwise, a default index could be taken for real labels.
    names = [row.name for row in rows if is_pandas(row) and row.name is not None]
    index = pd.Index(names if len(set(names)) == len(rows) else range(-len(rows), 0))
    frame = pd.DataFrame(records, index, list(first))
    is_related = known is None or any(find(str(key), known) for key in first)
    return frame if is_related else frame.set_axis(range(len(first)), axis=1)


def _is_named_row(row: Any) -> bool:
    if isinstance(row, dict):
        return not any(map(np.ndim, row.values()))
    return (isinstance(row, tuple) and hasattr(row, "_asdict")) or (
        is_pandas(row) and row.ndim == 1
    )
