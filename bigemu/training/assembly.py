"""Build a calibrated model from networks that have not yet been trained on the held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.basis import Metric
from bigemu.maths.clusters import distinct, nearest
from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.readout import Readout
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
from bigemu.maths.uncertainty import assessment, noise_split
from bigemu.maths.uncertainty.assessment import OutOfSample, Scores
from bigemu.maths.uncertainty.constraints import Constraints
from bigemu.maths.uncertainty.error_model import ErrorModel
from bigemu.maths.uncertainty.region import Region
from bigemu.runtime.threads import map_on_threads
from bigemu.training.shaping import ShapeJudge

_TUNED_RUNS = 2**15  # the most runs that equal replicates are unpacked into, for tuning
# The fewest held-out points that are enough to calibrate on. A higher limit gives firmer quantiles,
# but more often makes training rows stand in for the held-out ones.
_ENOUGH_HELD = 50
# Training rows are left out exactly (a dense solve) if they are at no more than this many points.
_DENSE_POINTS = 1000
# Held-out rows cannot show how the error grows away from the centres if this share of them lie on
# centres. A lower share gives up a term of the error model more often.
_ON_CENTERS = 0.2
# Approximate leave-one-out flatters, so it stands in only if fewer rows than this are held out.
_FEWEST_HELD = 5
# The number of training rows on which local errors are measured, and the fewest that an update asks
# for. More rows steady the estimates, and each costs a prediction.
_LOCAL_ERROR_ROWS, _FEWEST_LOCAL_ERROR_ROWS = 24_576, 8192
_LOCAL_ERROR_ROWS_WITH_PATCHES = 65_536
# The number of centres at which a finished model is checked for finite predictions. More would also
# find a fault that is confined to one place.
_CHECKED_POINTS = 32
# A misfit below this share of the squared error is no reason to want a better fit.
_SLIGHT_MISFIT = 0.1
_ATOM_SHARE = 0.2  # of the runs, which must have one value for it to sway the errors' quantiles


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
    """Return the runs, with outputs divided by σ if tuning is to take σ² as known.

    Tuning reads few rows. So replicates are merged into two means at each point, which keep all
    that they say of the function, and a measure of the noise. More means would pin the noise so
    tightly that the optimiser stalls.
    """
    runs = rows.runs(max(len(rows), _TUNED_RUNS))
    sample = runs.distinct
    if (by_point := runs.by_point()).is_replicated:
        sample = by_point.in_batches(2)
    signal = prior_of(settings, coding).signal
    if signal is None or not knows_signal(settings):
        return sample
    return replace(sample, N=sample.N / np.sqrt(signal))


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
    transform = settings.transforms.inputs
    constraints = Constraints.of_one_at_a_time(transform, X) or Constraints.find(transform, X)
    return replace(region, constraints=constraints)


@dataclass(frozen=True)
class Assessor:
    """Fits the error model of a streamed model's networks, and scores them on unseen rows.

    `sample` is drawn from the `n_new_rows` rows that they have been trained on since the error
    model `earlier` was fitted, or from all their rows if there is no earlier one.
    """

    settings: Settings
    coding: Coding
    region: Region
    sample: HashedRows
    n_new_rows: int
    earlier: ErrorModel | None = None
    scale: ErrorScale | None = None
    recalibrates: bool = False
    # The share of each output's squared error that longer training would be expected to remove.
    unlearnt: np.ndarray | float = 0.0
    shaped: ShapeJudge = field(default_factory=ShapeJudge)

    def __call__(self, mixture: Mixture, held: OutOfSample) -> tuple[ErrorModel, Scores]:
        """`held` has out-of-sample predictions of the held-out rows."""
        region = self.region
        sample = self.sample
        earlier = self.earlier
        size = _LOCAL_ERROR_ROWS if mixture.patches is None else _LOCAL_ERROR_ROWS_WITH_PATCHES
        if earlier is not None:  # new rows affect the local errors only by their share of all rows
            size = max(_FEWEST_LOCAL_ERROR_ROWS, size * self.n_new_rows // region.n_rows)
        if stands_in := self.leaves_out_in_turn(mixture, held.rows):
            seen = self.in_turn(mixture)
        else:
            seen = assessment.as_if_left_out(mixture, sample.runs(size).distinct, map_on_threads)
            stands_in = len(held.rows) < _FEWEST_HELD and len(held.rows) <= len(sample)
        local_errors = assessment.measure_local_errors(region, seen, self.n_new_rows)
        unseen = seen if stands_in else held
        if not stands_in and share_on_centers(held.rows.X, mixture) > _ON_CENTERS:
            unseen = held.as_joint()
        noise: np.ndarray | float = 0.0
        share = None  # of the squared error that is noise, if that is known already
        if earlier is not None:
            share = earlier.noise_share
            misfit = 1 - share if earlier.misfit is None else earlier.misfit
        elif seen.joint and self._by_point.is_replicated and self.settings.method_is_open:
            scatter = mixture.global_network.noise
            misfit = 1 - self._by_point.pure_error() / (scatter + 1e-300)
            misfit = np.where(misfit > _SLIGHT_MISFIT, misfit, 0)
            share = scatter * (1 - misfit) / (local_errors.mean_squares + 1e-300)
        else:
            noise, misfit = self._split(seen, unseen)
        is_noise = np.isinf(noise) if share is None else share >= 1 - _SLIGHT_MISFIT
        found, scores = assessment.fit_error_model(
            unseen,
            region,
            local_errors if earlier is None else earlier.local_errors + local_errors,
            noise,
            Readout(self.settings.transforms.inputs, self.coding),
            shared=stands_in and earlier is None,
            scale=self.scale,
            recalibrates=self.recalibrates and not seen.joint,  # few points would show only chance
            has_atom=is_noise & _has_atom(seen.rows, unseen.rows),
            spread=sample.N.var(axis=0) if earlier is None else np.ones(mixture.width),
            misfit=misfit,
        )
        return found if share is None else replace(found, noise_share=share), scores

    def leaves_out_in_turn(self, mixture: Mixture, held: Sample) -> bool:
        """Return whether the training rows, each left out exactly, stand in for the held-out ones.

        They do if those are few, or if the rows are replicates, when a tenth of the points is few.
        """
        is_learned = mixture.global_network.basis.trend.is_learned
        if self.earlier or mixture.patches or is_learned:
            return False
        rows = self._by_point
        if not rows.groups_are_points:  # a few large groups are better judged by those held out
            return len(held) < _ENOUGH_HELD and len(held) <= len(rows) <= _DENSE_POINTS
        n_held = len(distinct(held.X, _ENOUGH_HELD))
        is_dense = n_held <= rows.n_points <= _DENSE_POINTS
        return is_dense and (n_held < _ENOUGH_HELD or rows.is_replicated)

    def in_turn(self, mixture: Mixture) -> OutOfSample:
        return assessment.left_out(mixture.global_network, self._by_point, _LOCAL_ERROR_ROWS)

    @cached_property
    def _by_point(self) -> HashedRows:
        return self.sample.by_point()

    def _split(self, seen: OutOfSample, unseen: OutOfSample) -> tuple[np.ndarray, np.ndarray]:
        """Return each output's noise variance, and its misfit as `ErrorModel` defines that.

        The variance is infinite if neighbours' errors cannot be told from pure noise.
        """
        errors = seen.error_rows
        shared = noise_split.shared_between_neighbours(self.region.metric(errors.X), errors.N)
        overfitted = noise_split.overfitted_share(errors, unseen.error_rows)
        noise = (1 - shared) * np.square(errors.N).mean(axis=0)
        misfit = np.maximum(1 - (1 - shared) * (1 - overfitted), self.unlearnt)
        return np.where(shared > _SLIGHT_MISFIT, noise, np.inf), misfit

    def model(self, mixture: Mixture, error_model: ErrorModel) -> Model:
        n_rows = self.region.n_rows
        return assemble(
            mixture, self.region, error_model, self.coding, n_rows=n_rows, settings=self.settings
        )


def _has_atom(*samples: Sample) -> np.ndarray:
    """Return a mask of the outputs that often take one value, as a yes or no does."""
    ordered = np.sort(np.vstack([rows.N[:4096] for rows in samples]), axis=0)
    step = int(_ATOM_SHARE * len(ordered)) + 1
    return (ordered[step:] == ordered[:-step]).any(axis=0)


def share_on_centers(X: np.ndarray, mixture: Mixture) -> float:
    """Estimate the share of these rows that lie on a centre. With patches it is taken as zero."""
    basis = mixture.global_network.basis
    squared = nearest(basis.metric(X[:1024]), basis.metric(basis.centers))[1]
    return float(np.mean(squared < 1e-20)) if mixture.patches is None else 0.0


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
        may_interpolate=settings.may_adjust_mean,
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
