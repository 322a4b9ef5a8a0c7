"""Warnings and errors about the rows that were read, and about the model fitted to them."""

from collections.abc import Sequence

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.data.schema import Schema
from bigemu.data.selection.unwritten import unwritten_notes
from bigemu.errors import InputError, warn
from bigemu.maths.rows.tally import Tally
from bigemu.store.fitted import Fitted

# The most columns that a message names. More are more informative, and bury the remedy.
_LISTED = 6
# The largest magnitude that a column may have, so that its variance fits in float64. Its reciprocal
# is the smallest for an input. An output that small is as good as constant.
_LARGEST = 1e140
# Suggest on_missing="mask" if one output's gaps cost the others more than this share of the rows. A
# lower share suggests it more often.
_MANY = 0.1


def report_rows(data: Dataset, tally: Tally, live: np.ndarray, on_missing: str) -> None:
    """Warn of the rows that were dropped. Raise if that is forbidden, or if none is left."""
    schema = data.schema
    p = len(data.schema.input_names)
    missing = np.r_[
        tally.missing[:p], tally.missing[p:-1] * (live | ~live.any()), tally.missing[-1]
    ]
    where = _counts(missing, [*schema.input_names, *schema.output_names, "weights"])
    holes = unwritten_notes(tally.unwritten, tally.doubtful)
    if not tally.used or not live.any():
        causes = [f"Values are NaN or infinite in {where}."] if where else []
        causes += [f"{tally.weightless:,} rows have weight zero."] if tally.weightless else []
        raise InputError(
            f"No usable rows among {tally.written + tally.unwritten:,}: a row needs every input "
            f"and output, and a weight above zero. {' '.join(causes + holes)} "
            "Mend the data, or leave out the columns at fault."
        )
    if tally.dropped and on_missing == "raise":
        raise InputError(
            f"on_missing='raise', and {tally.dropped:,} row(s) have NaN or inf values, in {where}. "
            "Mend them, or pass on_missing='drop'."
        )
    _check_magnitudes(tally, schema.input_names, schema.output_names)
    for note in (*data.notes, *holes):
        warn(note)
    if on_missing == "mask":
        _report_masked(schema, tally, live)
        return
    if not live.all():
        warn(f"{np.sum(~live):,} of {len(live):,} outputs have no value in any row, and stay NaN.")
    if tally.dropped:
        message = (
            f"Dropped {tally.dropped:,} of {tally.written:,} rows with NaN or infinity: {where}."
        )
        costs = tally.costs * live
        if costs.any():
            lost = _counts(costs, schema.output_names)
            message += f" Rows that the other outputs lost to each: {lost}."
        if costs.max() > _MANY * (tally.used + costs.max()):
            message += " To keep those rows, pass on_missing='mask' (--on-missing mask)."
        warn(message)


def _report_masked(schema: Schema, tally: Tally, live: np.ndarray) -> None:
    """Warn of the rows that one member of a masked fit has dropped unexpectedly.

    Gaps in its outputs are expected, as long as all of them have the same gaps.
    """
    p = len(schema.input_names)
    unusable = np.r_[tally.missing[:p], tally.missing[-1]]
    gaps = tally.missing[p:-1][live]
    if unusable.any():
        where = _counts(unusable, [*schema.input_names, "weights"])
        warn(f"Dropped the rows with NaN or infinity in {where}.")
    elif tally.dropped > gaps.min():
        names = [repr(schema.output_names[i]) for i in np.flatnonzero(live)[:_LISTED]]
        warn(
            f"{listing(names, len(gaps))} had the same gaps, and so share one fit. Dropped "
            f"{tally.dropped - gaps.min():,} or more new rows that have only some of them. "
            "A new fit would use those."
        )


def _check_magnitudes(tally: Tally, inputs: Sequence[str], outputs: Sequence[str]) -> None:
    for moments, names in (tally.inputs, inputs), (tally.outputs, outputs):
        largest = np.maximum(np.abs(moments.low), np.abs(moments.high))
        extreme = np.isfinite(largest) & (largest > _LARGEST)
        if names is inputs:
            extreme |= (largest > 0) & (largest < 1 / _LARGEST)
        if extreme.any():
            j = int(extreme.argmax())
            raise InputError(
                f"Variances must fit in float64, and {names[j]!r} is of size {largest[j]:.1g}. "
                "Rescale it; or, if that value marks a failed run, make it NaN."
            )


def check_trend(H: np.ndarray) -> None:
    """Raise or warn if the trend's design matrix `H` has too many terms for its rows.

    A trend that passes through every row leaves no residual from which to estimate intervals.
    """
    n, q = H.shape
    if q > max(n, 1):
        raise InputError(
            f"A trend cannot have more terms than there are rows: it has {q:,}, for {n:,} rows. "
            "Use a simpler trend, or a kernel that needs none."
        )
    if q > max(n - 3, 1):
        warn(
            f"The trend has {q:,} terms for {n:,} rows, which leaves too little to estimate errors "
            "from: std and intervals mean nothing. Use a simpler trend."
        )


def report_skill(fitted: Fitted) -> None:
    """Warn of outputs that the model predicts no better than their mean does."""
    scores = fitted.scores
    coding = fitted.model.coding
    # A wider margin catches more useless models, and doubts more weak but real ones.
    doubt = np.clip(1 / np.sqrt(scores.count), 0.005, 0.1)
    useless = scores.skill > 1 - doubt
    if coding.baseline is not None and fitted.normalised_error < 1 - doubt:
        return  # the skill is only that on the difference from the baseline
    if coding.components is not None:
        subject = "the field" if useless[0] else ""
    else:
        names = [fitted.schema.output_names[i] for i in np.flatnonzero(coding.live)[useless]]
        subject = listing([repr(name) for name in names], len(names))
    if subject:
        warn(
            f"For {subject} the model is no better than the mean, as far as {scores.count:,} "
            "held-out rows can tell. The output may be noise, depend on an input that was left "
            "out, or need more rows."
        )


def _counts(counts: np.ndarray, names: Sequence[str]) -> str:
    """Format the names with the largest non-zero counts, for a message."""
    worst = [i for i in np.argsort(-counts, kind="stable")[:_LISTED] if counts[i]]
    return listing([f"{names[i]!r} ({counts[i]:,})" for i in worst], int(np.count_nonzero(counts)))


def listing(items: list[str], total: int) -> str:
    """Join the first few `items` for a message, and say how many more of `total` there are."""
    listed = ", ".join(items[:_LISTED])
    return f"{listed} and {total - _LISTED:,} more" if total > _LISTED else listed
