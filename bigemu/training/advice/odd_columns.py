"""Warn of values that look like the marks of failed runs, and of columns that span decades."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigemu.errors import warn
from bigemu.maths.columns.sentinels import sentinel_values, spans_decades
from bigemu.maths.rows.moments import Moments
from bigemu.training.advice.notices import listing
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.survey import Survey

# More rows or columns show rarer faults, and each column is sorted. Its extremes always count.
_ROWS, _COLUMNS = 2**14, 128
_MOST_WARNINGS = 3


class _Column(NamedTuple):
    name: str
    values: np.ndarray  # of the sampled rows, in the user's units
    ends: tuple[float, float]  # of all the rows
    is_output: bool
    may_be_logged: bool


def report_odd_columns(encoder: RowEncoder, survey: Survey) -> None:
    """`survey` must be of the outputs themselves, and not of their components."""
    counts = survey.sample.kept.counts[:_ROWS]
    n_rows = survey.tally.used
    holders: dict[str, list[tuple[str, int]]] = defaultdict(list)
    wide = []
    for column in _columns(encoder, survey):
        unseen = [end for end in column.ends if not np.isclose(column.values, end, 1e-9, 0).any()]
        odd = sentinel_values(np.r_[column.values, unseen], column.is_output)
        for value in odd:
            count = counts[np.isclose(column.values, value, 1e-9, 0)].sum()
            holders[_spelt(value)].append((column.name, int(count)))
        if column.may_be_logged and not odd and spans_decades(column.values):
            wide.append(column.name)
    for marker, found in list(holders.items())[:_MOST_WARNINGS]:
        shares = [f"{name!r} ({_rows(count, int(counts.sum()), n_rows)})" for name, count in found]
        warn(
            f"{marker} stands apart from the other values of {listing(shares, len(shares))}, and "
            "is fitted as data. If it marks a failed run or a missing value, pass "
            f"na_values={marker} to open_data (--na-values={marker})."
        )
    if wide:
        warn(
            f"The values of {listing(list(map(repr, wide)), len(wide))} span several decades, so "
            "the small ones will be fitted poorly. If they matter, name these in `log` (--log)."
        )


def _columns(encoder: RowEncoder, survey: Survey) -> Iterator[_Column]:
    rows = survey.sample.kept[:_ROWS]
    schema = encoder.schema
    coding = encoder.coding
    X = encoder.transform.inverse(rows.X)
    inputs = survey.tally.inputs
    outputs = survey.tally.outputs
    ordered = np.flatnonzero(encoder.transform.ordered)
    for j in _some(inputs, ordered) if len(ordered) else ():
        ends = (inputs.low[j], inputs.high[j])
        plain = encoder.transform.scale_of(j) is None
        yield _Column(schema.input_names[j], X[:, j], ends, False, plain)
    for j in _some(outputs, np.flatnonzero(survey.live)):
        own = coding.transform.take(np.array([j]))
        ends = (outputs.low[j], outputs.high[j])
        values = own.inverse(rows.N[:, [j]])[:, 0]
        yield _Column(schema.output_names[j], values, ends, True, not (own.maps or schema.field))


def _some(moments: Moments, columns: np.ndarray) -> np.ndarray:
    """Evenly spread, with those that hold the extremes."""
    extremes = columns[[moments.low[columns].argmin(), moments.high[columns].argmax()]]
    return np.union1d(columns[:: -(-len(columns) // _COLUMNS)], extremes)


def _spelt(value: float) -> str:
    """As briefly as `na_values` would still match it."""
    with np.errstate(over="ignore"):
        for text in (f"{value:.{digits}g}" for digits in range(6, 17)):
            if np.isclose(float(text), value, 1e-13, 0) or float(np.float32(text)) == value:
                return text
    return repr(value)


def _rows(count: int, sampled: int, n_rows: int) -> str:
    if sampled == n_rows:
        return f"{count:,} of {n_rows:,} rows"
    if count == 0:
        return f"at least 1 of {n_rows:,} rows"
    return f"about {float(f'{count * n_rows / sampled:.2g}'):,.0f} of {n_rows:,} rows"
