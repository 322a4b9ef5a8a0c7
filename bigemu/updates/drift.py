"""Score a model on new rows before it learns them, and tell news from nonsense.

Errors are measured in standard deviations of the outputs, after any logarithm.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigemu.maths.columns.coding import Coding
from bigemu.maths.model import Model
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.store.fitted import Fitted
from bigemu.training.survey import Survey

_SCORED_ROWS = 8192  # more sees a rarer fault, at a prediction for each
# An error contradicts the model only if it is large in itself, and also many times what the model
# expects both there and on average. Outside its region a model knows much less.
_LARGE_ERROR, _TIMES_EXPECTED, _TIMES_EXPECTED_OUTSIDE = 0.1, 5, 50
_FAR, _FAR_SHARE, _VERY_FAR = 3, 0.01, 30  # in widths of an input's range, beyond that range
_SMALLER = 10  # times, than the smallest magnitude seen
_ENOUGH_ROWS = 20  # fewer would judge the spread of smaller batches, and object more by chance


@dataclass(frozen=True)
class Drift:
    figures: dict[str, Any]
    n_outside: float  # estimated over all the new rows
    gross: str | None  # why they cannot be believed
    inputs_at_fault: bool = False


@dataclass(frozen=True)
class RowErrors:
    """One row for each scored row, and one column for each judged output."""

    squared: np.ndarray  # errors
    variance: np.ndarray  # as predicted
    excess: np.ndarray  # the squared error over the most that could be believed
    outside: np.ndarray  # (n,)
    errors: np.ndarray  # of each modelled output


def pooled(squares: np.ndarray, coding: Coding) -> np.ndarray:
    """Outputs are judged one by one, and principal components together, each by its variance."""
    return squares if coding.components is None else squares @ coding.importance[:, None]


def output_name(fitted: Fitted, column: int) -> str:
    coding = fitted.model.coding
    if coding.components is not None:
        return "the field"
    return repr(fitted.schema.output_names[np.flatnonzero(coding.live)[column]])


def measure(fitted: Fitted, survey: Survey) -> Drift:
    model = calibrated(fitted)
    rows = survey.sample.kept[:_SCORED_ROWS]
    usual = usual_error(fitted)
    scored = score(model, usual, rows)
    region = fitted.placed or model.region
    beyond = float(np.mean(region.outside(rows.X, region.squared_distances(rows.X)) > 0))
    limit = np.square(model.error_model.multiplier(0.95)) * scored.variance
    figures = {
        "n_rows": len(rows),
        "error": float(np.sqrt(scored.squared.mean())),
        "expected_error": float(np.sqrt(np.square(usual).mean())),
        "coverage_95": float(np.mean(scored.squared <= limit)),
        "share_outside": beyond,
    }
    inputs = _far_inputs(fitted, survey, rows) or _rescaled_inputs(fitted, rows, scored, usual)
    gross = inputs or _contradiction(fitted, scored, usual) or _shrunk_outputs(fitted, rows, scored)
    gross = gross or _far_outputs(fitted, survey)
    return Drift(figures, beyond * survey.tally.used, gross, inputs is not None)


def calibrated(fitted: Fitted) -> Model:
    return replace(fitted.model, variance="calibrated")


def usual_error(fitted: Fitted) -> np.ndarray:
    return np.sqrt(
        pooled(np.square(np.nan_to_num(fitted.scores.skill))[None], fitted.model.coding)
    )[0]


def score(model: Model, usual: np.ndarray, rows: HashedRows) -> RowErrors:
    terms = model.surface.terms(rows.X)
    coding = model.coding
    errors = rows.N - terms.mean
    squared = pooled(np.square(errors), coding)
    variance = pooled(model.modelled_variance(rows.X, terms, True), coding)
    outside = model.remoteness(rows.X) > 0
    times = np.where(outside, _TIMES_EXPECTED_OUTSIDE, _TIMES_EXPECTED)[:, None]
    most = np.maximum(times**2 * np.maximum(variance, usual**2), _LARGE_ERROR**2)
    light = np.minimum(rows.weights / model.mixture.global_network.mean_weight, 1)[:, None]
    return RowErrors(squared, variance, light * squared / most, outside, errors)


def _contradiction(fitted: Fitted, scored: RowErrors, usual: np.ndarray) -> str | None:
    excess = scored.excess.mean(axis=0)
    if excess[worst := int(excess.argmax())] <= 1:
        return None
    return (
        f"The new rows contradict the old ones: for {output_name(fitted, worst)} the model's error "
        f"on them is {np.sqrt(scored.squared[:, worst].mean()):.3g} standard deviations, against "
        f"{usual[worst]:.3g} on its held-out rows. Check their units."
    )


def _shrunk_outputs(fitted: Fitted, rows: HashedRows, scored: RowErrors) -> str | None:
    """A rough model's wide intervals would cover outputs that are a thousand times too small."""
    if len(rows) < _ENOUGH_ROWS:
        return None
    coding = fitted.model.coding
    found, expected = (
        pooled(N.var(axis=0)[None], coding)[0] for N in (rows.N, rows.N - scored.errors)
    )
    shrunk = (expected > _LARGE_ERROR**2) & (found * _SMALLER**2 < expected)
    if scored.outside.mean() > 0.5 or not shrunk.any():
        return None
    return (
        f"The new rows contradict the old ones: {output_name(fitted, int(shrunk.argmax()))} varies "
        f"less than a tenth as much in them as the model predicts. Check their units."
    )


def _far_outputs(fitted: Fitted, survey: Survey) -> str | None:
    """Only a sample is scored, and one failed run's −9999 outside it would spoil the model."""
    coding = fitted.model.coding
    old = fitted.tally.outputs
    new = survey.tally.outputs
    ends = coding.transform.forward(np.array([old.low, old.high, new.low, new.high]))
    low, high, least, most = ends[:, coding.live] / coding.scale
    width = np.maximum(high - low, 1 if coding.components is None else (high - low).max())
    beyond = np.maximum(low - least, most - high) / width
    if not beyond.max() > _VERY_FAR:
        return None
    j = int(np.flatnonzero(coding.live)[beyond.argmax()])
    return (
        f"The new rows contradict the old ones: {fitted.schema.output_names[j]!r} runs from "
        f"{new.low[j]:.4g} to {new.high[j]:.4g}, and ran from {old.low[j]:.4g} to "
        f"{old.high[j]:.4g}. Check its units; a failed run should be NaN."
    )


def _widths_beyond(model: Model, Z: np.ndarray) -> np.ndarray:
    """How far each value is beyond its input's range, in widths. Far smaller counts as far."""
    low = model.region.low
    high = model.region.high
    width = np.where(high > low, high - low, np.where(high == 0, np.inf, np.abs(high)))
    beyond = np.maximum(low - Z, Z - high) / width
    least = np.where(
        (low * high > 0) & model.transform.unchanged, np.minimum(np.abs(low), np.abs(high)), 0
    )
    dwarfed = (Z != 0) & (np.abs(Z) * _SMALLER < least) & (least > 0.01 * width)
    return np.where(dwarfed, np.maximum(beyond, 2 * _FAR), beyond)


def _far_inputs(fitted: Fitted, survey: Survey, rows: HashedRows) -> str | None:
    model = fitted.model
    new = survey.tally.inputs
    extremes = np.array(model.transform.bounds(new.low, new.high))
    far = (_widths_beyond(model, rows.X) > _FAR).mean(axis=0) > _FAR_SHARE
    far |= (_widths_beyond(model, extremes) > _VERY_FAR).any(axis=0)
    far &= model.transform.ordered[model.transform.sources]
    if not far.any():
        return None
    j = int(model.transform.sources[far.argmax()])
    old = fitted.tally.inputs
    return (
        f"The new inputs are on a different scale: {fitted.schema.input_names[j]!r} runs from "
        f"{new.low[j]:.4g} to {new.high[j]:.4g}, and ran from {old.low[j]:.4g} to "
        f"{old.high[j]:.4g}. Check their units."
    )


def _rescaled_inputs(
    fitted: Fitted, rows: HashedRows, scored: RowErrors, usual: np.ndarray
) -> str | None:
    """Feet for metres is too small a factor to be far. But undone, it makes the rows fit."""
    model = fitted.model
    old = fitted.tally.inputs
    # Lower limits, here and on the factor, would try subtler changes of units, and suspect more
    # batches that only explore.
    if len(rows) < _ENOUGH_ROWS or scored.outside.mean() < 0.25:
        return None
    X = model.transform.inverse(rows.X[:1024])
    ranges = np.array([old.high - old.low, np.ptp(X, axis=0)])
    sizes = np.array([np.hypot(old.mean, old.std), np.sqrt(np.square(X).mean(axis=0))])
    usable = (ranges > 0).all(axis=0) & model.transform.ordered
    factors = np.divide(sizes[1], sizes[0], np.ones(X.shape[1]), where=usable)
    suspect = np.abs(np.log(factors)) > np.log(1.5)
    if not suspect.any():
        return None
    Z = model.transform(X / np.where(suspect, factors, 1))
    undone = pooled(np.square(rows.N[:1024] - model.surface.mean(Z)), model.coding).mean()
    # Undone, the rows must fit about as well as usual, and with at most half the error. Looser
    # limits would blame the units for more batches that are only different.
    if undone > 0.1 + 2 * np.square(usual).mean() or 4 * undone > scored.squared.mean():
        return None
    j = int(np.abs(np.log(factors)).argmax())
    return (
        f"The new inputs are on a different scale: the rows fit the model once "
        f"{fitted.schema.input_names[j]!r} is divided by about {factors[j]:.2g}. Check its units."
    )
