"""Detect drift: score a model on new rows before it learns them, and spot implausible data.

Errors are measured in standard deviations of the outputs, after any logarithm.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bigemu.maths.columns.coding import Coding
from bigemu.maths.model import Model
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.uncertainty.histograms import snapped
from bigemu.store.fitted import Fitted
from bigemu.text import count
from bigemu.training.survey import Survey

# The most new rows that are scored. More reveal a rarer fault, and each costs a prediction.
_SCORED_ROWS = 8192
# An error contradicts the model only if it exceeds _LARGE_ERROR, and is also many times what the
# model expects, both at that point and on average. The factor is higher outside the training
# region, where a model knows much less.
_LARGE_ERROR, _TIMES_EXPECTED, _TIMES_EXPECTED_OUTSIDE = 0.1, 5, 50
# Distances beyond a column's old range, in widths of that range. An input is on another scale if
# more than _FAR_SHARE of its values are _FAR beyond it, and any column is if one is _VERY_FAR.
_FAR, _FAR_SHARE, _VERY_FAR = 3, 0.01, 30
# Values have shrunk implausibly if they are this many times smaller: an input than the smallest
# magnitude seen before, or an output's spread than the predicted spread.
_SMALLER = 10
# The fewest rows whose spread is tested. A lower limit would test smaller batches, and object more
# often by chance.
_ENOUGH_ROWS = 20
# A feature of the function can be told from faulty rows only if this many rows show it.
_FEWEST_ON_FEATURE = 5
# Outside the region no old row can dispute a new one, so a contradiction by this many standard
# deviations is not put down to a feature. A higher limit learns more batches in the wrong units.
_WILD_OUTSIDE = 3
# A batch is ordinary if 95% intervals miss no more than two of its rows inside the region, or this
# share of them. A higher share lets more bias pass.
_ORDINARY_MISSES = 0.2


class Surprise(NamedTuple):
    """An output whose errors on the new rows are far larger than the model expects."""

    column: int  # of what `pooled` gives
    message: str


@dataclass(frozen=True)
class Drift:
    """The result of scoring the current model on the new rows."""

    figures: dict[str, Any]
    n_outside: float  # the estimated number of new rows outside the centres' region
    gross: str | None  # why the new rows are implausible, if they are
    inputs_at_fault: bool = False
    # A contradiction that is not gross. It may be a feature that the old rows missed.
    surprise: Surprise | None = None
    is_ordinary: bool = False  # whether nothing in the new rows speaks against them
    is_offset: bool = False  # whether they fit the model once an output is shifted or scaled


@dataclass(frozen=True)
class RowErrors:
    """A model's errors on some rows, beside the errors that it expected.

    The first three arrays have a row for each scored row, and the columns that `pooled` gives.
    """

    squared: np.ndarray  # the squared errors
    variance: np.ndarray  # the predicted variances
    excess: np.ndarray  # the squared error over the largest that is plausible
    outside: np.ndarray  # (n,) whether the row is outside the training region
    errors: np.ndarray  # the signed errors of each modelled output


def pooled(squares: np.ndarray, coding: Coding) -> np.ndarray:
    """Pool squared errors over principal components, each weighted by its share of variance.

    Without components they are returned as they are, so that outputs are tested one by one.
    """
    return squares if coding.components is None else squares @ coding.importance[:, None]


def output_name(fitted: Fitted, column: int) -> str:
    """Return the name, for a message, of a column of what `pooled` gives."""
    coding = fitted.model.coding
    if coding.components is not None:
        return "the field"
    return repr(fitted.schema.output_names[np.flatnonzero(coding.live)[column]])


def _are_covered(fitted: Fitted, rows: HashedRows, by_simple: np.ndarray) -> np.ndarray:
    """Return which values lie in the 95% intervals, given which lie in the simple ones."""
    model = fitted.model
    if not model.shapes:
        return by_simple
    seen = fitted.tally.outputs
    Y = snapped(model.readout.observed(rows.X, rows.N), seen.low, seen.high)
    X = model.transform.inverse(rows.X)
    lower, upper = model.of_distribution(X, lambda found, _: found.interval(0.95))
    return ((lower <= Y) & (upper >= Y))[:, model.live]


def measure(fitted: Fitted, survey: Survey) -> Drift:
    """Score the model on a sample of the new rows, and test whether they are plausible."""
    model = calibrated(fitted)
    rows = survey.sample.kept[:_SCORED_ROWS]
    usual = usual_error(fitted)
    scored = score(model, usual, rows)
    region = fitted.placed or model.region
    beyond = float(np.mean(region.outside(rows.X, region.squared_distances(rows.X)) > 0))
    limit = np.square(model.error_model.widths.at(0.95)) * scored.variance
    figures = {
        "n_rows": len(rows),
        "error": float(np.sqrt(scored.squared.mean())),
        "expected_error": float(np.sqrt(np.square(usual).mean())),
        "coverage_95": float(np.mean(_are_covered(fitted, rows, scored.squared <= limit))),
        "share_outside": beyond,
    }
    surprise = _contradiction(fitted, scored, usual)
    inputs = _far_inputs(fitted, survey, rows)
    # A lower share would try subtler changes of units, and suspect more batches that only explore.
    if not inputs and (surprise or scored.outside.mean() >= 0.25):
        inputs = _rescaled_inputs(fitted, rows, scored, usual)
    offset = _offset_columns(model.coding, rows, scored, usual)
    gross = inputs or _unlearnable(surprise, scored, offset)
    gross = gross or _shrunk_outputs(fitted, rows, scored) or _far_outputs(fitted, survey)
    misses = (scored.squared > limit)[~scored.outside]
    is_covered = misses.sum(axis=0).mean() <= max(2, _ORDINARY_MISSES * len(misses))
    return Drift(
        figures,
        beyond * survey.tally.used,
        gross,
        inputs_at_fault=inputs is not None,
        surprise=None if gross else surprise,
        is_ordinary=bool(is_covered and not (gross or surprise or offset.any())),
        is_offset=bool(offset.any()),
    )


def calibrated(fitted: Fitted) -> Model:
    return replace(fitted.model, variance="calibrated")


def usual_error(fitted: Fitted) -> np.ndarray:
    """Return the model's normalised held-out error, for each column that `pooled` gives."""
    return np.sqrt(
        pooled(np.square(np.nan_to_num(fitted.scores.skill))[None], fitted.model.coding)
    )[0]


def score(model: Model, usual: np.ndarray, rows: HashedRows) -> RowErrors:
    """Compare the model's errors on `rows` with its predicted variance and its `usual` error."""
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


def _contradiction(fitted: Fitted, scored: RowErrors, usual: np.ndarray) -> Surprise | None:
    """Return the output whose errors are implausibly large on average, if there is one."""
    excess = scored.excess.mean(axis=0)
    if excess[worst := int(excess.argmax())] <= 1:
        return None
    return Surprise(
        worst,
        f"The new rows contradict the old ones: for {output_name(fitted, worst)} the model's error "
        f"on them is {np.sqrt(scored.squared[:, worst].mean()):.3g} standard deviations, against "
        f"{usual[worst]:.3g} on its held-out rows.",
    )


def _offset_columns(
    coding: Coding, rows: HashedRows, scored: RowErrors, usual: np.ndarray
) -> np.ndarray:
    """Return which outputs fit the model about as well as usual, once shifted or scaled.

    That is the mark of other units or of a bias, and not of a feature of the function.
    """
    inside = ~scored.outside
    if inside.sum() < _ENOUGH_ROWS:
        return np.zeros(len(usual), bool)
    found, predicted = (
        N[inside] - N[inside].mean(axis=0) for N in (rows.N, rows.N - scored.errors)
    )
    spread = np.square(predicted).mean(axis=0)
    # Over a narrow range of predictions, the flank of a peak would pass for a change of scale.
    slope = np.divide(
        (found * predicted).mean(axis=0), spread, np.ones_like(spread), where=spread > 0.25
    )
    left = np.square(found - slope * predicted) / np.maximum(np.square(slope), 1)
    undone = pooled(left, coding).mean(axis=0)
    squared = scored.squared[inside].mean(axis=0)
    return (undone <= 4 * np.square(usual)) & (squared > 4 * np.maximum(undone, np.square(usual)))


def _unlearnable(surprise: Surprise | None, scored: RowErrors, offset: np.ndarray) -> str | None:
    """Return an objection if a contradiction is of a kind that no refit could confirm."""
    if surprise is None:
        return None
    surprising = scored.excess[:, surprise.column] > 1
    typical = np.median(scored.squared[surprising, surprise.column])
    is_wild = scored.outside[surprising].mean() > 0.5 and typical > _WILD_OUTSIDE**2
    if offset[surprise.column] or is_wild:
        return f"{surprise.message} Check their units."
    if (n := int(surprising.sum())) < _FEWEST_ON_FEATURE:
        return (
            f"{surprise.message} With only {count(n, 'such row')}, a fault cannot be told from a "
            "feature that the old rows missed. Check their values and units, or add runs nearby."
        )
    return None


def _shrunk_outputs(fitted: Fitted, rows: HashedRows, scored: RowErrors) -> str | None:
    """Return an objection if an output varies far less than the model predicts.

    A rough model's wide intervals would cover outputs that are a thousand times too small.
    """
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
    """Return an objection if any new output lies very far beyond its old range.

    This tests the extremes of all the new rows. Only a sample is scored, and one failed run's −9999
    outside that sample would spoil the model.
    """
    coding = fitted.model.coding
    old = fitted.tally.outputs
    new = survey.tally.outputs
    # A soft power would shrink a wild value, so it is left out.
    ends = coding.transform.declared.forward(np.array([old.low, old.high, new.low, new.high]))
    scale = coding.fill(coding.scale).copy()
    stepping = coding.physics.stepping
    mapped = [*coding.transform.chosen, *(() if stepping is None else stepping.outputs)]
    scale[mapped] = old.std[mapped] + 1e-9 * np.abs(old.mean[mapped]) + 1e-300
    low, high, least, most = (ends / scale)[:, coding.live]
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
    """Return how far each value lies beyond its input's range, in widths of that range.

    A value of far smaller magnitude than any in the range counts as far beyond it.
    """
    Z = model.transform.to_declared(Z)
    low, high = model.transform.to_declared(np.array([model.region.low, model.region.high]))
    width = np.where(high > low, high - low, np.where(high == 0, np.inf, np.abs(high)))
    beyond = np.maximum(low - Z, Z - high) / width
    least = np.where(
        (low * high > 0) & model.transform.declared.unchanged,
        np.minimum(np.abs(low), np.abs(high)),
        0,
    )
    # A range that stops short of zero by less than this may do so by chance.
    margin = max(0.01, 10 / model.region.n_rows)
    dwarfed = (Z != 0) & (np.abs(Z) * _SMALLER < least) & (least > margin * width)
    # An input that only spreads towards zero has more values on the way there.
    dwarfed &= 2 * dwarfed.sum(axis=0) > (np.abs(Z) < least).sum(axis=0)
    return np.where(dwarfed, np.maximum(beyond, 2 * _FAR), beyond)


def _far_inputs(fitted: Fitted, survey: Survey, rows: HashedRows) -> str | None:
    """Return an objection if an input's new values lie far beyond its old range."""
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
    """Return an objection if the new rows fit the model once their inputs are rescaled.

    This catches a change of units, such as feet for metres, that is too small for `_far_inputs`.
    """
    model = fitted.model
    old = fitted.tally.inputs
    if len(rows) < _ENOUGH_ROWS:
        return None
    X = model.transform.inverse(rows.X[:1024])
    ranges = np.array([old.high - old.low, np.ptp(X, axis=0)])
    usable = (ranges > 0).all(axis=0) & model.transform.ordered
    # The ratio of the typical sizes suits inputs with tails, and that of the largest suits a box.
    sizes = np.array(
        [
            [np.hypot(old.mean, old.std), np.maximum(np.abs(old.low), np.abs(old.high))],
            [np.sqrt(np.square(X).mean(axis=0)), np.abs(X).max(axis=0)],
        ]
    )
    guesses = np.divide(sizes[1], sizes[0], np.ones(sizes.shape[1:]), where=usable)
    suspect = np.abs(np.log(guesses[0])) > np.log(1.5)
    if not suspect.any():
        return None

    def error_with(factors: np.ndarray) -> float:
        Z = model.transform(X / np.where(suspect, factors, 1))
        return pooled(np.square(rows.N[:1024] - model.surface.mean(Z)), model.coding).mean()

    factors = min(guesses, key=error_with)
    undone = error_with(factors)
    # With the scaling undone, the rows must fit about as well as usual, and with at most half the
    # error. Looser limits would blame the units for more batches that are only different.
    if undone > 0.1 + 2 * np.square(usual).mean() or 4 * undone > scored.squared.mean():
        return None
    j = int(np.abs(np.log(factors)).argmax())
    return (
        f"The new inputs are on a different scale: the rows fit the model once "
        f"{fitted.schema.input_names[j]!r} is divided by about {factors[j]:.2g}. Check its units."
    )
