"""Build a calibrated model from networks that have not yet been trained on the held-out rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.basis import Metric
from bigemu.maths.columns.coding import Coding
from bigemu.maths.mixture import Mixture
from bigemu.maths.model import Model
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.rows.sample import Sample
from bigemu.maths.rows.tally import Tally
from bigemu.maths.settings import Settings
from bigemu.maths.solve import Prior
from bigemu.maths.sweep_checks import check_sweeps
from bigemu.maths.sweeps import Sweep
from bigemu.maths.tuning.selection import cluster_metric, knows_signal
from bigemu.maths.uncertainty import assessment
from bigemu.maths.uncertainty.assessment import OutOfSample, Scores
from bigemu.maths.uncertainty.constraints import Constraints
from bigemu.maths.uncertainty.error_model import ErrorModel
from bigemu.maths.uncertainty.region import Region
from bigemu.runtime.threads import map_on_threads

# The fewest held-out rows that are enough to calibrate on. A higher limit gives firmer quantiles,
# but more often makes training rows stand in for the held-out ones.
_ENOUGH_HELD = 50
# When training rows stand in for held-out ones, exact leave-one-out (a dense solve) is used for up
# to this many rows. Beyond that it is approximated from their leverage.
_DENSE_ROWS = 1000
# The number of training rows on which local errors are measured, and the fewest that an update asks
# for. More rows steady the estimates, and each costs a prediction.
_LOCAL_ERROR_ROWS, _FEWEST_LOCAL_ERROR_ROWS = 24_576, 8192
_LOCAL_ERROR_ROWS_WITH_PATCHES = 65_536
# The number of centres at which a finished model is checked for finite predictions. More would also
# find a fault that is confined to one place.
_CHECKED_POINTS = 32


def prior_of(settings: Settings, coding: Coding) -> Prior:
    """Return the global network's prior, with any given signal variance in standardised units."""
    signal = settings.signal_variance
    if signal is not None:
        if coding.components is not None:
            raise InputError(
                "signal_variance is in the outputs' units, and these outputs are modelled by "
                "principal components. Leave it 'auto', or pass n_components=None."
            )
        signal = np.broadcast_to(signal, len(coding.live))[coding.live] / coding.scale**2
    return Prior(settings.prior, settings.nugget, signal)


def for_tuning(rows: HashedRows, coding: Coding, settings: Settings) -> Sample:
    """Return the distinct rows, with outputs divided by σ if tuning is to take σ² as known."""
    signal = prior_of(settings, coding).signal
    if signal is None or not knows_signal(settings):
        return rows.distinct
    return replace(rows.distinct, N=rows.N / np.sqrt(signal))


def patch_prior(settings: Settings) -> Prior:
    """Return the patches' prior: each chooses its own σ², but a user's nugget applies to all."""
    return Prior(settings.prior, settings.nugget)


def make_region(mixture: Mixture, X: np.ndarray, tally: Tally, settings: Settings) -> Region:
    """Return the training region: the part of the input space that the rows `X` cover.

    Its metric resolves every direction in which any output varies.
    """
    basis = mixture.global_network.basis
    finest = np.max([network.basis.metric.matrix for network in mixture.networks], axis=0)
    metric = cluster_metric(Metric(basis.metric.origin, finest), basis.trend, settings)
    low, high = settings.transforms.inputs.bounds(tally.inputs.low, tally.inputs.high)
    region = Region.create(metric, X, low, high, tally.used)
    return replace(region, constraints=Constraints.find(settings.transforms.inputs, X))


def fit_streamed_error_model(
    mixture: Mixture,
    region: Region,
    coding: Coding,
    sample: HashedRows,
    held: HashedRows,
    n_rows: int,
    earlier: ErrorModel | None = None,
    has_seen_held: bool = False,
    scale: ErrorScale | None = None,
    recalibrates: bool = False,
) -> tuple[ErrorModel, Scores]:
    """Calibrate the predictive variance of a streamed model, and score it on unseen rows.

    `sample` is drawn from the `n_rows` rows that `mixture` has been trained on since the error
    model `earlier` was fitted, or from all its rows if there is no earlier one. If too few rows are
    held out, leave-one-out errors on `sample` stand in for them. `has_seen_held` says that
    `mixture` was trained on `held` too, so that those rows also need leave-one-out errors.
    """
    size = _LOCAL_ERROR_ROWS if mixture.patches is None else _LOCAL_ERROR_ROWS_WITH_PATCHES
    if earlier is not None:  # new rows affect the local errors only by their share of all rows
        size = max(_FEWEST_LOCAL_ERROR_ROWS, size * n_rows // region.n_rows)
    enough = len(held) >= _ENOUGH_HELD or len(held) > len(sample)
    if enough or earlier or mixture.patches or len(sample) > _DENSE_ROWS:
        seen = assessment.as_if_left_out(mixture, sample.distinct[:size], map_on_threads)
    else:
        seen = assessment.left_out(mixture.global_network, sample.distinct, sample.split_keys)
    local_errors = assessment.measure_local_errors(region, seen, n_rows)
    unseen = seen
    if enough and has_seen_held:
        unseen = assessment.as_if_left_out(mixture, held.weighted, map_on_threads)
    elif enough:
        terms = assessment.predict_terms(mixture, held.X, map_on_threads)
        unseen = OutOfSample(held.weighted, terms, held.split_keys)
    noise = assessment.noise_between_neighbours(region, seen)
    calibrate = partial(assessment.fit_error_model, unseen, region, noise=noise, coding=coding)
    if earlier is None:
        return calibrate(
            local_errors=local_errors, shared=not enough, scale=scale, recalibrates=recalibrates
        )
    local_errors = earlier.local_errors + local_errors
    recalibrates = earlier.recalibration is not None
    found, scores = calibrate(
        local_errors=local_errors, shared=False, scale=earlier.scale, recalibrates=recalibrates
    )
    return replace(found, noise_share=earlier.noise_share), scores


def assemble(
    mixture: Mixture,
    region: Region,
    error_model: ErrorModel,
    coding: Coding,
    n_rows: int,
    settings: Settings,
) -> Model:
    """Put the parts together as a `Model`, and check that its predictions are finite."""
    q = int(mixture.global_network.trend_root.any(axis=0).sum())
    dof = max(n_rows - q, 1) if settings.signal_variance is None else None
    model = Model(
        settings.transforms.inputs,
        coding,
        mixture,
        region,
        error_model,
        variance=settings.variance,
        dof=dof,
    )
    _require_finite(model)
    return model


def with_sweeps(
    model: Model,
    rows: HashedRows,
    scores: Scores,
    settings: Settings,
    earlier: Sequence[Sweep] = (),
) -> Model:
    """Return `model` with its sweeps: the inputs that take only a few values, called levels.

    `rows` must be an unbiased sample of the training rows. If the user gave a length scale or chose
    another variance, the mean stays that of the GP and is never interpolated between levels.
    """
    missed = np.square(np.nan_to_num(scores.skill))
    found = check_sweeps(
        model.mixture,
        rows,
        importance=model.coding.importance,
        missed=missed,
        earlier=earlier,
        may_interpolate=settings.length_scale is None and settings.variance == "calibrated",
        ordered=model.transform.ordered[model.transform.sources],
    )
    return replace(model, sweeps=found)


def _require_finite(model: Model) -> None:
    Z = np.vstack(
        [network.basis.centers[:_CHECKED_POINTS] for network in model.mixture.networks[:2]]
    )
    terms = model.mixture.terms(Z)
    if not (
        np.isfinite(terms.mean).all() and np.isfinite(model.modelled_variance(Z, terms, True)).all()
    ):
        raise InputError(
            "This fit cannot give finite predictions, so no model is kept. Look for wild values in "
            "the data and name them in na_values, or leave the kernel and its sizes to bigemu."
        )
