"""The chance that a run fails, from a GP classifier of the sampled sound and failed runs.

The classifier is kept only if it predicts left-out runs clearly better than one chance for all of
them does. Values that are missing at random therefore give no failing region.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from bigemu.maths.basis import Basis, Metric, tiles
from bigemu.maths.cholesky import stable_cholesky
from bigemu.maths.clusters import distinct
from bigemu.maths.columns.coding import spread_of
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.kernels import KERNELS
from bigemu.maths.rows.outcomes import Outcomes
from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir
from bigemu.maths.trends import Trend
from bigemu.maths.uncertainty.probit import Probit

LIKELY = 0.5  # a run is said to be likely to fail if its `FailureModel.risk` is above this
# The runs and the centres with which the kernel is chosen, and the centres of the final classifier.
# More trace a finer border, and the time grows as the runs times the square of the centres.
_TUNING_RUNS, _TUNING_CENTERS, _CENTERS = 2048, 128, 384
# The kernel's length scales, in root-mean-square radii of the runs, and its standard deviations.
# A large one makes a sharp border.
_LENGTHS, _AMPLITUDES = (3.0, 1.0, 0.3, 0.1), (2.0, 20.0)
# The gain in leave-one-out log probability, over all the runs, that shows a failing region. A
# smaller one finds a region from fewer failures, and more often sees one in chance.
_LEAST_GAIN = 6.0
# The times that the inputs are weighed afresh, by how fast the classifier changes along each.
_REWEIGHINGS = 3
# The least weight of an input, relative to the greatest. It keeps a discarded input within reach.
_LEAST_WEIGHT = 0.03


@dataclass(frozen=True)
class _Classifier:
    """A probit model whose features are those of a Matérn GP with a linear trend."""

    basis: Basis
    amplitude: float
    whitening: np.ndarray  # from the basis functions to features whose prior is standard normal
    probit: Probit

    @staticmethod
    def fit(basis: Basis, amplitude: float, Z: np.ndarray, failed: np.ndarray) -> "_Classifier":
        r = len(basis.centers)
        lower = stable_cholesky(basis.radial(basis.centers) + 1e-8 * np.eye(r))
        relevance = basis.metric.matrix * basis.trend.spread
        whitening = np.diag(np.r_[np.zeros(r), 1, relevance / np.linalg.norm(relevance)])
        whitening[:r, :r] = solve_triangular(lower, np.eye(r), lower=True).T
        whitening *= amplitude
        return _Classifier(
            basis, amplitude, whitening, Probit.fit(basis.design(Z).T @ whitening, failed)
        )

    @property
    def score(self) -> float:
        return float(self.probit.log_scores.sum())

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        found = np.empty(len(Z))
        for rows in tiles(len(Z), 1024):
            found[rows] = self.probit.probability(self.basis.design(Z[rows]).T @ self.whitening)
        return found

    def relevance(self, Z: np.ndarray) -> np.ndarray:
        """Return how fast the latent function changes along each input, near the border."""
        chances = self(Z)
        slopes = self.basis.gradient(Z, self.whitening @ self.probit.mean[:, None])[:, 0]
        sizes = np.sqrt((chances * (1 - chances)) @ np.square(slopes)) * self.basis.trend.spread
        return np.maximum(sizes / (sizes.max() + 1e-300), _LEAST_WEIGHT)


@dataclass(frozen=True)
class FailureModel:
    """The chance of a failure at any inputs, which are in the user's units."""

    transform: InputTransform
    share: float  # of all the runs that failed
    classifier: _Classifier | None = None  # None unless the failures have a region
    odds_factor: float = 1.0  # undoes the classifier's having seen more of the rarer outcome
    sound: np.ndarray | None = None  # the coordinates of some sound runs

    @staticmethod
    def of(outcomes: Outcomes, transform: InputTransform) -> "FailureModel":
        (sound, n_sound), (failed, n_failed) = (
            _runs_in(sample, transform) for sample in (outcomes.sound, outcomes.failed)
        )
        flat = FailureModel(transform, n_failed / max(n_sound + n_failed, 1))
        if not len(sound) or not len(failed):
            return flat
        if (tuned := _tuned(*_together(sound, failed, _TUNING_RUNS))) is None:
            return flat
        Z, labels = _together(sound, failed, len(sound) + len(failed))
        if len(Z) > _TUNING_CENTERS:
            tuned = _refined(tuned, Z, labels)
        odds_factor = (n_failed / len(failed)) / (n_sound / len(sound))
        return replace(flat, classifier=tuned, odds_factor=odds_factor, sound=sound[:1024])

    @property
    def has_region(self) -> bool:
        return self.classifier is not None

    def probability(self, X: np.ndarray) -> np.ndarray:
        """Return the chance of a failure at each row, or NaN where an input is missing."""
        Z = self.transform(X)
        usable = np.isfinite(Z).all(axis=1)
        found = np.full(len(X), np.nan)
        found[usable] = self._at(Z[usable])
        return found

    def risk(self, X: np.ndarray) -> np.ndarray:
        """Return the chance of a failure that is due to where each row lies.

        It leaves out the chance that runs have everywhere, and so is zero if there is no region.
        """
        if self.classifier is None:
            return np.zeros(len(X))
        excess = (self.probability(X) - self._background) / (1 - self._background)
        return np.clip(np.nan_to_num(excess), 0, 1)

    @cached_property
    def _background(self) -> float:
        assert self.sound is not None
        return float(np.quantile(self._at(self.sound), 0.25))

    def _at(self, Z: np.ndarray) -> np.ndarray:
        if self.classifier is None:
            return np.full(len(Z), self.share)
        chances = self.classifier(Z)
        return self.odds_factor * chances / (self.odds_factor * chances + 1 - chances)


@dataclass(frozen=True)
class JoinedFailures:
    """The failure models of an emulator's members. A run fails if it gives none of them a value."""

    models: tuple[FailureModel, ...]

    def probability(self, X: np.ndarray) -> tuple[np.ndarray]:
        return (np.min([model.probability(X) for model in self.models], axis=0),)

    def risk(self, X: np.ndarray) -> np.ndarray:
        return np.min([model.risk(X) for model in self.models], axis=0)


def coordinates_of(sample: Reservoir, transform: InputTransform) -> np.ndarray:
    """Return the coordinates of the sampled runs that have any."""
    return transform(_within_domain(sample, transform).X)


def _within_domain(sample: Reservoir, transform: InputTransform) -> HashedRows:
    return sample.kept[np.flatnonzero(~transform.refused(sample.kept.X).any(axis=1))]


def _runs_in(sample: Reservoir, transform: InputTransform) -> tuple[np.ndarray, float]:
    """Return a sample's coordinates in a random order, and the runs that it stands for.

    Identical runs are stored once, so here they are repeated again, within the sample's limit.
    """
    rows = _within_domain(sample, transform)
    total = int(rows.counts.sum())
    drawn = np.random.default_rng(0).choice(total, min(total, sample.limit), replace=False)
    index = np.searchsorted(np.cumsum(rows.counts), drawn, side="right")
    return transform(rows.X[index]), total * (EVERYTHING / sample.id_bound)


def _together(sound: np.ndarray, failed: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` runs in a random order, and whether each failed.

    If some must be left out, they are of the commoner outcome.
    """
    failed = failed[: max(most // 2, most - len(sound))]
    sound = sound[: most - len(failed)]
    order = np.random.default_rng(0).permutation(len(sound) + len(failed))
    return np.vstack([sound, failed])[order], order >= len(sound)


def _tuned(Z: np.ndarray, failed: np.ndarray) -> _Classifier | None:
    """Return the classifier that best predicts left-out runs, or None if they show no region."""
    trend = Trend(1, Z.mean(axis=0), spread_of(Z))
    centers = distinct(Z, _TUNING_CENTERS)

    def best_for(relevance: np.ndarray) -> _Classifier:
        unit = Metric(trend.origin, relevance / np.linalg.norm(relevance) / trend.spread)
        bases = (Basis(KERNELS["matern52"], unit.scaled(1 / s), centers, trend) for s in _LENGTHS)
        tried = (_Classifier.fit(basis, a, Z, failed) for basis in bases for a in _AMPLITUDES)
        return max(tried, key=lambda classifier: classifier.score)

    best = best_for(np.ones(Z.shape[1]))
    # The test comes before the inputs are weighed, since their weights would fit chance too.
    if best.score < Probit.fit(np.ones((len(Z), 1)), failed).log_scores.sum() + _LEAST_GAIN:
        return None
    for _ in range(_REWEIGHINGS if Z.shape[1] > 1 else 0):
        if (rival := best_for(best.relevance(Z))).score <= best.score:
            break
        best = rival
    return best


def _refined(tuned: _Classifier, Z: np.ndarray, failed: np.ndarray) -> _Classifier:
    """Fit all the runs, with more centres, most of which lie where `tuned` is in doubt."""
    doubt = np.abs(failed - tuned(Z))
    waits = np.random.default_rng(0).exponential(size=len(Z)) / (doubt + doubt.mean() / 2 + 1e-12)
    basis = replace(tuned.basis, centers=distinct(Z[np.argsort(waits)], _CENTERS))
    return _Classifier.fit(basis, tuned.amplitude, Z, failed)
