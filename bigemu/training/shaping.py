"""Learn the shapes of noisy outputs' distributions, and keep those that win on unseen rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy.special import ndtri

from bigemu.maths.basis import tiles
from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.output_maps import Normal
from bigemu.maths.model import Model
from bigemu.maths.neural.classifier import LARGE
from bigemu.maths.rows.moments import Moments
from bigemu.maths.uncertainty import assessment
from bigemu.maths.uncertainty.assessment import OutOfSample, Scores
from bigemu.maths.uncertainty.distribution import Chances, Distribution, crps
from bigemu.maths.uncertainty.error_model import own_share
from bigemu.maths.uncertainty.histograms import Histograms, snapped
from bigemu.maths.uncertainty.predictive import Predictive
from bigemu.maths.uncertainty.shapes import SHAPED_ROWS, PredictedRuns, Shape, ShapeKind
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads
from bigemu.training.plan import Plan

# The fewest rows for an exact GP, and the fewest unseen rows to judge by. With fewer, a shape
# seldom wins, and its tails cannot be calibrated.
_FEWEST_EXACT_ROWS, _FEWEST_UNSEEN = 600, 200
_FEWEST_GROUPS = 5  # among those rows; fewer give no standard error
# An output is tried if most of its error is noise, and its normalised error is over the first of
# these limits. If training was still lowering the error, which then only looks like noise, it must
# be over the second. Lower limits slow more fits of deterministic simulators.
_LEAST_ERROR, _LEAST_FALLING_ERROR = 0.005, 0.1
# The networks of a shape: for a streamed model, and for an exact GP, where each leaves out one fold
# of the rows. More give a steadier mean, and take longer.
_NETWORKS, FOLDS = 2, 3
# A shape that has won is tried with larger networks too, from this many rows. On fewer they seldom
# gain. Such a shape takes this many times the room of another.
_ROWS_FOR_LARGE, _LARGER = 15_000, 3
# A new shape must lower the CRPS by this many standard errors. Fewer keep more by chance.
_STANDARD_ERRORS = 2.0
_TIES = 20  # the places over which a run at an atom is spread, since it may stand for many runs
_STRETCHES = (0.6, 2.5)  # a shape that needs more correction than this has failed


def worth_trying(
    plan: Plan,
    coding: Coding,
    errors: np.ndarray,
    noise: np.ndarray,
    groups: np.ndarray,
    *,
    is_falling: bool = False,
) -> np.ndarray:
    """Return the outputs to learn shapes for, the noisiest first if they are too many.

    The modelled outputs have these normalised `errors` and shares of `noise`, on unseen rows that
    are of these `groups`.
    """
    is_enough = len(groups) >= (_FEWEST_EXACT_ROWS if plan.exact else _FEWEST_UNSEEN)
    is_enough &= len(np.unique(groups)) >= _FEWEST_GROUPS
    if coding.components is not None or not is_enough:
        return np.arange(0)
    is_noisy = (noise > 0.5) & (errors > (_LEAST_FALLING_ERROR if is_falling else _LEAST_ERROR))
    order = np.argsort(-errors, kind="stable")
    return np.flatnonzero(coding.live)[np.sort(order[is_noisy[order]][: plan.most_shapes])]


def predicted_runs(
    model: Model, unseen: OutOfSample, outputs: Moments, is_exact: bool
) -> PredictedRuns:
    """Return rows in the user's units, with the moments that `model` gives their errors."""
    Z = unseen.rows.X
    readout = model.readout
    X = model.transform.inverse(Z)
    variance = readout.variance(Z, variance_at(model, unseen, is_exact))
    moments = Predictive.of(readout, X, Normal(readout.location(Z, unseen.terms.mean), variance))
    Y = snapped(readout.observed(Z, unseen.rows.N), outputs.low, outputs.high)
    leverage = model.coding.fill(own_share(unseen.terms, 0.0))
    return PredictedRuns(Z, Y, unseen.rows.weights, unseen.groups, moments, leverage=leverage)


def variance_at(model: Model, unseen: OutOfSample, is_exact: bool) -> np.ndarray:
    """Return the predictive variance of the standardised outputs at unseen rows.

    In an exact GP, the error model's local errors were computed from these same rows. So the errors
    of each row's own group are first taken out of them.
    """
    Z = unseen.rows.X
    terms = unseen.terms
    # An exact GP's cluster variance is zero at its own rows, so use the leave-one-out posterior's.
    if model.variance == "cluster" and is_exact:
        terms = terms._replace(cluster_gp=terms.posterior)
    if model.variance != "calibrated" or not is_exact:
        return model.modelled_variance(Z, terms, noise=True)
    near = assessment.local_errors_near(unseen, model.region, model.error_model.local_errors, True)
    return model.error_model.variance(Z, terms, near, noise=True)


def learn_shapes(
    runs: PredictedRuns, columns: np.ndarray, seed: int, in_folds: bool
) -> tuple[Shape, ...]:
    """Return a few candidates for each of these outputs.

    The mean and the std help a network only if they are not overfitted, so one does without. All do
    if these same runs are to judge them `in_folds`, lest they read a run from its left-out mean.
    """
    masks = np.ones((_NETWORKS, len(runs.Z)), bool)
    kinds = [ShapeKind(True, True), ShapeKind(False, True), ShapeKind(False, False)]
    if in_folds:
        masks = runs.groups % FOLDS != np.arange(FOLDS)[:, None]
        kinds = [ShapeKind(True, False), ShapeKind(False, False)]

    def learn(job: tuple[int, ShapeKind]) -> Shape:
        return Shape.learn(runs, *job, masks, seed)

    return tuple(map_on_threads(learn, product(columns.tolist(), kinds)))


def with_shapes_in_folds(
    runner: Runner,
    model: Model,
    scores: Scores,
    unseen: OutOfSample,
    *,
    plan: Plan,
    outputs: Moments,
) -> tuple[Model, Scores]:
    """Give shapes to a model that was calibrated on `unseen`: its own runs, left out in turn."""
    noise = np.mean(1 - own_share(unseen.terms, 0.0), axis=0)
    tried = worth_trying(plan, model.coding, scores.skill, noise, unseen.groups)
    if not len(tried):
        return model, scores
    runs = predicted_runs(model, unseen, outputs, is_exact=True)
    learn = partial(learn_shapes, runs, tried, plan.settings.seed, in_folds=True)
    judge = ShapeJudge(runner.stage("learn the shapes", learn), outputs)
    return judge(model, scores, unseen, is_exact=True)


def enlarged(runs: PredictedRuns, winners: Sequence[Shape], plan: Plan) -> tuple[Shape, ...]:
    """Return each of these shapes learnt again by larger networks, if the fit can afford that."""
    if plan.is_quick or len(runs.Z) < _ROWS_FOR_LARGE or _LARGER * len(winners) > plan.most_shapes:
        return ()
    masks = np.ones((_NETWORKS, len(runs.Z)), bool)
    kinds = [(shape.column, shape.kind._replace(size=LARGE)) for shape in winners]
    seed = plan.settings.seed
    return tuple(Shape.learn(runs, *kind, masks, seed, mapper=map_on_threads) for kind in kinds)


@dataclass(frozen=True)
class ShapeJudge:
    """Calibrates shapes on unseen rows, and keeps each output's best if it lowers the CRPS."""

    candidates: Sequence[Shape] = ()
    outputs: Moments | None = None  # of the training rows
    are_new: bool = True  # if not, they have won before, and need only be no worse

    def __call__(
        self, model: Model, scores: Scores, unseen: OutOfSample, is_exact: bool = False
    ) -> tuple[Model, Scores]:
        """Return the model with its shapes, and the scores with those outputs' coverage."""
        if not self.candidates or self.outputs is None:
            return model, scores
        runs = predicted_runs(model, unseen, self.outputs, is_exact)
        folds = runs.groups % FOLDS if is_exact else None
        plain = Distribution(runs.moments, model.widths).crps(runs.Y)
        coverage = scores.coverage.copy()
        best: dict[int, tuple[float, Shape]] = {}
        for candidate in self.candidates:
            column = candidate.column
            stretch, covered = _calibration(replace(candidate, stretch=1.0), runs, folds)
            if not _STRETCHES[0] < stretch < _STRETCHES[1]:
                continue
            shape = replace(candidate, stretch=stretch)
            gain, doubt = _mean_of(plain[:, column] - _crps(shape, runs, folds), runs)
            if gain > max(_STANDARD_ERRORS * doubt * self.are_new, best.get(column, (0,))[0]):
                best[column] = gain, shape
                coverage[column] = covered
        shapes = tuple(shape for _, shape in best.values())
        return replace(model, shapes=shapes), replace(scores, coverage=coverage)


def _in_tiles(
    shape: Shape, runs: PredictedRuns, folds: np.ndarray | None
) -> Iterator[tuple[Histograms, np.ndarray]]:
    """Yield the shape's histograms and the true values, for some of the runs at a time."""
    for rows in tiles(len(runs.Z), SHAPED_ROWS):
        own = None if folds is None else folds[rows]
        yield shape.histograms(runs.Z[rows], runs.moments[rows], own), runs.Y[rows, shape.column]


def _calibration(
    shape: Shape, runs: PredictedRuns, folds: np.ndarray | None
) -> tuple[float, float]:
    """Return the stretch that makes 95% intervals hold, allowing for ties, and their coverage.

    For the coverage, each half of the groups is given the stretch that suits the other half.
    """
    pieces = [(own.below(y), own.at_most(y)) for own, y in _in_tiles(shape, runs, folds)]
    found = Chances(*np.hstack(pieces))
    ties = (np.arange(_TIES)[:, None] + np.random.default_rng(0).random(len(runs.Z))) / _TIES
    scores = np.abs(ndtri(found.between(ties)))

    def limit(used: np.ndarray) -> float:
        weights = np.tile(runs.weights[used], _TIES)
        return np.quantile(scores[:, used].ravel(), 0.95, weights=weights, method="inverted_cdf")

    is_odd = runs.groups % 2 == 1
    limits = np.where(is_odd, limit(~is_odd), limit(is_odd))
    is_covered = ndtri((1 + found.least_level) / 2) <= limits
    stretch = limit(np.ones_like(is_odd)) / ndtri(0.975)
    return float(stretch), float(np.average(is_covered, weights=runs.weights))


def _crps(shape: Shape, runs: PredictedRuns, folds: np.ndarray | None) -> np.ndarray:
    return np.concatenate([crps(own.quantile, y) for own, y in _in_tiles(shape, runs, folds)])


def _mean_of(values: np.ndarray, runs: PredictedRuns) -> tuple[float, float]:
    """Return the weighted mean and its standard error, with each group as one observation."""
    shares = runs.weights / runs.weights.sum()
    mean = float(shares @ values)
    return mean, float(np.linalg.norm(np.bincount(runs.groups, shares * (values - mean))))
