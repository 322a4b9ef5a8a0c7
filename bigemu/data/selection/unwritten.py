"""Decide which rows were never written, from the evidence in each array."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from bigemu.data.readers.catalog import Variable
from bigemu.data.readers.holes import WatchedArray, is_usual, stretches

MODES = ("auto", "skip", "keep")
_LONG_STRETCH = 16  # Fewer consecutive fill values than this are too common in real data to report.


class Evidence(NamedTuple):
    """One array's evidence on whether each row of a block was written."""

    role: str
    per_row: bool  # it varies by row, and is not one value for the whole store
    harmless: bool  # its fill value reads as NaN
    absent: np.ndarray  # no cell of the row is stored
    partly: np.ndarray  # some cell is not stored
    ragged: np.ndarray  # some cell is at the edge of a half-written chunk
    blank: np.ndarray  # every cell holds the fill value
    doubtful: np.ndarray  # like `ragged`, but too unsure to skip


def look_along_rows(variables: Sequence[Variable], dims: Sequence[str]) -> None:
    """Tell each array to look for holes along its first row dimension, and not its first axis."""
    for v in variables:
        if isinstance(v.array, WatchedArray):
            v.array.row_axis = next((axis for axis, dim in enumerate(v.axes) if dim in dims), 0)


def watch(roles: Sequence[tuple[str, Variable]], dims: Sequence[str], mode: str) -> list[str]:
    """Tell each array whether to look for unwritten values, and which absent chunks are data.

    Zarr stores no chunk of an array that is all fill values. Such an array is accepted as a
    constant if other arrays show that the rows were written. Returns a note for each that is.
    """
    used = {
        id(v.array): (role, v)
        for role, v in reversed(roles)
        if role != "groups" and v.kind != "text"
    }
    found: list[WatchedArray] = []
    for _, v in roles:
        if isinstance(array := v.array, WatchedArray):
            array.watched &= mode != "keep" and id(array) in used
            if array.watched and mode == "auto" and not array.is_axis and array not in found:
                found.append(array)
    if all(array.fill_is_nan for array in found):
        return []
    surveys = {array: array.never_stored() for array in found}
    hollow = {id(array) for array, (_, any_stored) in surveys.items() if not any_stored}
    written = {role for role, v in roles if id(v.array) not in hollow}
    training = any(role == "Y" for role, _ in roles)
    if training and "Y" not in written:
        return []
    notes = []
    for array, (empty, any_stored) in surveys.items():
        role, v = used[id(array)]
        per_row = set(dims) <= set(v.axes) and array.shape[array.row_axis :][:1] > (1,)
        believed = role in written or not per_row or not training
        if empty and believed and role != "weights" and not array.fill_is_nan:
            array.constant = empty
            what = f"some columns of {array.title}" if any_stored else array.title
            notes.append(
                f"No chunk was found for {what}, so it is "
                f"read as the constant {array.fill}. If it was never written, pass "
                "unwritten='skip' (--unwritten skip)."
            )
    return notes


def judge(
    evidence: Sequence[Evidence],
    roles: Sequence[str],
    mode: str,
    blank_beside: Callable[[int], bool] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the rows to skip, and of those kept though they may be unwritten.

    `roles` has an entry for every array of inputs or outputs that could have given evidence. `mode`
    is the user's `unwritten`, or "committed" if that is "auto" and the store states
    `committed_rows`. `blank_beside(-1 or 1)` tells whether the row before or after the block holds
    only fill values in all of those arrays.
    """
    nothing = np.zeros(len(evidence[0].blank), bool)

    def in_all(field: str, *wanted: str) -> np.ndarray:
        masks = [getattr(e, field) for e in evidence if e.role in wanted and e.per_row]
        complete = masks and len(masks) == sum(role in wanted for role in roles)
        return reduce(np.logical_and, masks) if complete else nothing

    if mode == "committed":  # the writer declared these rows complete: skip only absent ones
        return (in_all("absent", "X", "Y") if "Y" in roles else nothing), nothing
    skip = in_all("absent", "X") | in_all("absent", "Y")
    doubt = nothing
    for e in evidence:
        if not e.harmless:
            # When only predicting, one row of fill values at a chunk's edge may be a real point at
            # zero, so it is kept.
            lone = "Y" not in roles and mode == "auto" and e.ragged.sum() == 1
            skip = skip | e.partly | (nothing if lone else e.ragged)
            doubt = doubt | (e.doubtful if e.role == "Y" else nothing)
            if e.role == "Y" and blank_beside is not None:
                doubt = doubt | _long_stretches(e.blank & ~e.partly)
    if "Y" in roles and blank_beside is not None:
        blank = in_all("blank", "X", "Y")
        if blank.any():
            before = blank[0] and blank_beside(-1)
            after = blank[-1] and blank_beside(1)
            padded = np.concatenate([[before], blank, [after]])
            skip = skip | blank & (padded[:-2] | padded[2:])
            doubt = doubt | blank
    return (skip | doubt, nothing) if mode == "skip" else (skip, doubt & ~skip)


def _long_stretches(blank: np.ndarray) -> np.ndarray:
    """Return a mask of the stretches of fill values that are too long to be chance."""
    starts, stops = stretches(blank)
    long = stops - starts >= _LONG_STRETCH
    steps = np.zeros(len(blank) + 1, np.int8)
    steps[starts[long]] = 1
    steps[stops[long]] = -1
    found = np.cumsum(steps[:-1]) > 0
    if found.all() or not found.any() or is_usual(int((stops - starts).max()), blank[~found]):
        return np.zeros(len(blank), bool)
    return found


def unwritten_notes(skipped: int, doubtful: int = 0) -> list[str]:
    """Return notes for the user on the totals of `Rows.unwritten` and `Rows.doubtful`."""
    notes = []
    if skipped:
        notes.append(
            f"Skipped {skipped:,} unwritten row(s): their chunks are missing, or they hold only "
            "the store's fill value. Real zeros can look the same; if that is what they "
            "are, pass unwritten='keep' (--unwritten keep)."
        )
    if doubtful:
        notes.append(
            f"Kept {doubtful:,} row(s) that hold only the store's fill value, in every column or "
            "in a long run of one output. Real zeros cannot be told from a hole there; if they "
            "were never written, pass unwritten='skip' (--unwritten skip)."
        )
    return notes
