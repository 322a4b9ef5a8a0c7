"""The shape of one noisy output's distribution, as a function of the inputs.

The output's values are sorted into bins, and a neural network gives each bin's chance. It reads the
inputs, and the model's own mean and std there. A histogram can take any shape: skewed, with heavy
tails, with several peaks, or with a mass at one value.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bigemu.maths.columns.coding import spread_of
from bigemu.maths.neural import classifier
from bigemu.maths.neural.trainer import Examples
from bigemu.maths.rows.sample import Mapper, serial
from bigemu.maths.uncertainty.histograms import Bins, Histograms
from bigemu.maths.uncertainty.predictive import Predictive

# A shape serves up to this share of each coordinate's range beyond the rows that it learnt from. An
# update can widen the training region further than that.
_MARGIN = 0.05
SHAPED_ROWS = 2048  # the rows whose histograms are held at once, each of a few hundred knots
_LARGEST_WHOLE = 2.0**40  # above this, a whole number may be so only by rounding
# A left-out mean lies away from its own run by the leverage times the error, and a network that
# knows the inputs could read the run from that. So in training the mean is blurred, by this many
# times the leverage and at most by this much, in stds. More blur loses more of what the mean knows.
_BLUR, _MOST_BLUR = 10.0, 0.1
_WILDEST = 5.0  # the limit on a standardised feature, so that one far row cannot steer the network


class PredictedRuns(NamedTuple):
    """Runs, with predictions of them by a model that was not trained on them."""

    Z: np.ndarray  # their coordinates
    Y: np.ndarray  # their outputs, in the user's units
    weights: np.ndarray
    groups: np.ndarray  # the number of each one's group, counting from zero
    moments: Predictive
    # (n, k) the share by which each run would have drawn its own mean, had it been trained on
    leverage: np.ndarray


class ShapeKind(NamedTuple):
    """What a shape's bins are of, and whether its networks read the mean and the std."""

    is_relative: bool
    reads_moments: bool
    size: classifier.ClassifierSize = classifier.SMALL


@dataclass(frozen=True)
class Shape:
    """The distribution of one output, as the mean of a few neural networks' histograms."""

    column: int
    # Whether the bins are of the error in stds, which suits noise that is small beside the changes
    # in the mean. Otherwise they are of the output itself, which suits atoms and fixed peaks.
    is_relative: bool
    is_whole: bool  # whether the output is a whole number in every run
    bins: Bins
    scaling: np.ndarray  # (4, features) each one's mean, spread, least and greatest value
    layers: tuple[np.ndarray, ...]  # each stacked over the networks
    stretch: float = 1.0  # the factor on the normal scores that makes 95% intervals hold

    @staticmethod
    def learn(
        runs: PredictedRuns,
        column: int,
        kind: ShapeKind,
        masks: np.ndarray,
        seed: int,
        mapper: Mapper = serial,
    ) -> "Shape":
        """Train a network for each row of `masks`, on the runs that it selects."""
        is_relative = kind.is_relative
        moments = runs.moments.of_outputs(np.array([column]))
        values = runs.Y[:, column]
        is_whole = bool(np.all(values == np.round(values)) and abs(values).max() < _LARGEST_WHOLE)
        is_whole &= not is_relative
        if is_relative:
            values = _coarse(moments.stds_to(values[:, None])[:, 0])
        bins, labels = Bins.of(values, runs.weights, is_whole)
        F = _features(runs.Z, moments)
        blur = np.minimum(_BLUR * runs.leverage[:, column], _MOST_BLUR) * np.exp(F[:, -1])
        F[:, -2] += blur * np.random.default_rng(seed).standard_normal(len(F))
        scaling = np.array([F.mean(axis=0), spread_of(F), F.min(axis=0), F.max(axis=0)])
        if not kind.reads_moments:
            scaling[1, -2:] = np.inf
        X = _coarse(_standardised(F, scaling))
        table = X, labels[:, None], runs.weights / runs.weights.mean()

        def train(index: int) -> tuple[np.ndarray, ...]:
            rows = Examples(*(own[masks[index]].astype(np.float32) for own in table))
            return classifier.train(rows, labels.max() + 1, kind.size, seed + index)

        trained = mapper(train, range(len(masks)))
        layers = tuple(map(np.array, zip(*trained, strict=True)))
        return Shape(column, is_relative, is_whole, bins, scaling, layers=layers)

    @property
    def kind(self) -> ShapeKind:
        return ShapeKind(self.is_relative, bool(np.isfinite(self.scaling[1, -1])))

    def serves(self, Z: np.ndarray) -> np.ndarray:
        low, high = self.scaling[2:, :-2]
        margin = _MARGIN * (high - low)
        return ((low - margin <= Z) & (high + margin >= Z)).all(axis=1)

    def histograms(
        self, Z: np.ndarray, moments: Predictive, folds: np.ndarray | None = None
    ) -> Histograms:
        """Return the output's distributions at Z, given all the outputs' moments there.

        With `folds`, each row is served only by the network of that number.
        """
        own = moments.of_outputs(np.array([self.column]))
        X = _standardised(_features(Z, own), self.scaling)
        each = np.array([classifier.chances(net, X) for net in zip(*self.layers, strict=True)])
        chances = each.mean(axis=0) if folds is None else each[folds, np.arange(len(X))]
        cumulative = ndtr(ndtri(self.bins.cumulative(chances)) / self.stretch)
        cumulative = np.maximum.accumulate(cumulative, axis=1)
        if self.is_relative:
            knots = own.at(self.bins.knots[:, None, None])[:, :, 0].T
            return Histograms(np.maximum.accumulate(knots, axis=1), cumulative, False)
        low, high = own.limits
        if self.is_whole:
            low, high = np.ceil(low) - 0.5, np.floor(high)
            low = np.where(self.bins.knots[0] >= low - 0.5, -np.inf, low)
        return Histograms(np.clip(self.bins.knots, low, high), cumulative, self.is_whole)


def _features(Z: np.ndarray, moments: Predictive) -> np.ndarray:
    return np.hstack([Z, moments.location, np.log(moments.variance + 1e-300) / 2])


def _standardised(F: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    mean, spread, low, high = scaling
    return np.clip((np.clip(F, low, high) - mean) / spread, -_WILDEST, _WILDEST)


def _coarse(values: np.ndarray) -> np.ndarray:
    """Round to a lattice, so that training seldom sees, and magnifies, a difference in rounding."""
    return np.round(values * 2**12) / 2**12
