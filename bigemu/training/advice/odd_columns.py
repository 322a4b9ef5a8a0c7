"""Warn of sentinel values, such as −9999 for a failed run, and of columns that span decades."""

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

# The sampled rows, and the input or output columns, that are inspected. More show rarer faults, and
# each column costs a sort. A column's minimum and maximum over all the rows are always included.
_ROWS, _COLUMNS = 2**14, 128
_MOST_WARNINGS = 3


class _Column(NamedTuple):
    """One input or output column, as it is inspected."""

    name: str
    position: int  # among the inputs, or among the outputs
    values: np.ndarray  # of the sampled rows, in the user's units
    ends: tuple[float, float]  # the minimum and maximum over all the rows
    is_output: bool
    may_be_logged: bool


class OddColumns(NamedTuple):
    """The likely sentinel values that the survey found, and the columns that span decades."""

    sentinels: list[str]  # a warning for each
    wide: list[_Column]

    @staticmethod
    def of(encoder: RowEncoder, survey: Survey) -> "OddColumns":
        """Inspect a survey that holds the outputs themselves, and not their components."""
        counts = survey.sample.kept.counts[:_ROWS]
        n_rows = survey.tally.used
        holders: dict[str, list[str]] = defaultdict(list)
        wide = []
        for column in _columns(encoder, survey):
            values = column.values
            unseen = [end for end in column.ends if not np.isclose(values, end, 1e-9, 0).any()]
            odd = sentinel_values(np.r_[values, unseen], column.is_output)
            for value in odd:
                count = int(counts[np.isclose(values, value, 1e-9, 0)].sum())
                share = _rows(count, int(counts.sum()), n_rows)
                holders[_spelt(value)].append(f"{column.name!r} ({share})")
            # The least of all the rows counts, since `log` would refuse a single zero.
            if column.may_be_logged and column.ends[0] > 0 and not odd and spans_decades(values):
                wide.append(column)
        sentinels = [
            f"{marker} stands apart from the other values of {listing(shares, len(shares))}, and "
            "is fitted as data. If it marks a failed run or a missing value, pass "
            f"na_values={marker} to open_data (--na-values={marker})."
            for marker, shares in list(holders.items())[:_MOST_WARNINGS]
        ]
        return OddColumns(sentinels, wide)

    def warn_of_sentinels(self) -> None:
        for message in self.sentinels:
            warn(message)

    def warn_of_decades(self, encoder: RowEncoder, were_tried: bool) -> None:
        """Advise `log` for the columns that span decades, and have been given no map.

        If maps `were_tried`, an input without one has been found not to need it.
        """
        scales = {False: encoder.transform.scale_of, True: encoder.coding.transform.scale_of}
        unmapped = (c for c in self.wide if scales[c.is_output](c.position) is None)
        if wide := [repr(c.name) for c in unmapped if c.is_output or not were_tried]:
            warn(
                f"The values of {listing(wide, len(wide))} span several decades, so the small "
                "ones will be fitted poorly. If they matter, name these in `log` (--log)."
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
        yield _Column(schema.input_names[j], j, X[:, j], ends, is_output=False, may_be_logged=plain)
    stepping = coding.physics.stepping
    Y = None if stepping is None else encoder.readout.observed(rows.X, rows.N)
    for j in _some(outputs, np.flatnonzero(survey.live)):
        own = coding.transform.take(np.array([j]))
        ends = (outputs.low[j], outputs.high[j])
        values = own.inverse(rows.N[:, [j]])[:, 0] if Y is None else Y[:, j]
        plain = not (own.maps or schema.field or (stepping is not None and j in stepping.outputs))
        yield _Column(schema.output_names[j], j, values, ends, is_output=True, may_be_logged=plain)


def _some(moments: Moments, columns: np.ndarray) -> np.ndarray:
    """Choose evenly spaced `columns`, and those that hold the lowest and the highest value."""
    extremes = columns[[moments.low[columns].argmin(), moments.high[columns].argmax()]]
    return np.union1d(columns[:: -(-len(columns) // _COLUMNS)], extremes)


def _spelt(value: float) -> str:
    """Format `value` as briefly as `na_values` would still match it."""
    with np.errstate(over="ignore"):
        for text in (f"{value:.{digits}g}" for digits in range(6, 17)):
            if np.isclose(float(text), value, 1e-13, 0) or float(np.float32(text)) == value:
                return text
    return repr(value)


def _rows(count: int, sampled: int, n_rows: int) -> str:
    """Describe how many rows hold a value, given its `count` among the `sampled` rows."""
    if sampled == n_rows:
        return f"{count:,} of {n_rows:,} rows"
    if count == 0:
        return f"at least 1 of {n_rows:,} rows"
    return f"about {float(f'{count * n_rows / sampled:.2g}'):,.0f} of {n_rows:,} rows"
