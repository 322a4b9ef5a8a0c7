"""A trend while it is learned: the network's own units, and how one trend is judged by another."""

from dataclasses import dataclass

import numpy as np

from bigemu.maths.basis import Metric
from bigemu.maths.columns.coding import Coding, spread_of
from bigemu.maths.gains import Gain, is_beyond_chance
from bigemu.maths.neural.forms import NeuralFunctions
from bigemu.maths.neural.trainer import Examples, Loss, TrainingState
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.rows.sample import Sample
from bigemu.maths.trends import FittedFunctions

# A longer cycle follows one that cuts the RMSE, or else the median error or one output's RMSE, to
# these shares. Higher ones spend ten times the work on slighter hopes.
_PROGRESS, _SHARPER = 0.97, 0.8


@dataclass(frozen=True)
class LearnedTrend:
    functions: FittedFunctions
    head: np.ndarray  # (q + 1, k) the network's own last layer, to the modelled outputs
    scaling: "Scaling"

    def mean(self, X: np.ndarray) -> np.ndarray:
        return self.functions(X) @ self.head[:-1] + self.head[-1]

    def metric(self, X: np.ndarray) -> Metric:
        """A unit along each coordinate changes the outputs by about their spread."""
        origin = self.scaling.origin
        spread = self.scaling.spread
        slopes = self.functions.gradient(X[:1024], self.head[:-1], spread)
        typical = np.sqrt(np.einsum("nkp,k->np", slopes**2, self.scaling.importance)).mean(axis=0)
        least = 0.01 / spread  # so that even an idle input has a length scale
        return Metric(origin, np.maximum(typical, least))


@dataclass(frozen=True)
class Scaling:
    """To the network's float32. Each principal component counts as much as its spread."""

    origin: np.ndarray
    spread: np.ndarray
    factors: np.ndarray  # (k,)
    importance: np.ndarray  # (k,) of each output, when errors are pooled
    loss: Loss

    @staticmethod
    def of(X: np.ndarray, coding: Coding) -> "Scaling":
        origin = X[0] + (X - X[0]).mean(axis=0)
        importance = coding.importance
        if coding.components is None:
            return Scaling(origin, spread_of(X), np.ones(coding.n_modelled), importance, "each")
        factors = np.sqrt(importance / importance.max())
        return Scaling(origin, spread_of(X), factors, importance, "pooled")

    def examples(self, rows: HashedRows) -> Examples:
        weights = rows.weights * rows.counts
        # Training magnifies any change, and components carry rounding that depends on the chunks.
        targets = np.round(rows.N * (self.factors * 2**22)) / 2**22
        columns = (rows.X - self.origin) / self.spread, targets, weights / weights.mean()
        return Examples(*(values.astype(np.float32) for values in columns))

    def trend(self, state: TrainingState, varying: np.ndarray) -> LearnedTrend:
        """The weights of a coordinate that is not `varying` have stayed random, and are zeroed."""
        *body, head = (layer.astype(float) for layer in state.layers)
        body[0][:-1] *= varying[:, None]
        functions = state.form.functions(self.origin, self.spread, body)
        return LearnedTrend(functions, head / self.factors, self)

    def resumed(self, trend: LearnedTrend, seed: int) -> TrainingState:
        """From this trend's layers, with a fresh optimiser."""
        assert isinstance(trend.functions, NeuralFunctions)
        layers = (*trend.functions.layers, trend.head * self.factors)
        form = trend.functions.form(len(self.factors))
        return TrainingState.of(form, [layer.astype(np.float32) for layer in layers], seed)


@dataclass(frozen=True)
class ValidatedTrend:
    """A trend, and its errors on the check rows."""

    trend: LearnedTrend
    check: Sample
    errors: np.ndarray
    gain: Gain

    @staticmethod
    def of(trend: LearnedTrend, check: Sample) -> "ValidatedTrend":
        errors = check.N - trend.mean(check.X)
        gain = Gain.of("learned trend", errors, check.weights, trend.scaling.importance)
        return ValidatedTrend(trend, check, errors, gain)

    def has_progressed(self, before: "ValidatedTrend") -> bool:
        """One row at a jump, or one noisy output, can hide that all the others improve."""
        if self.gain.error < _PROGRESS * before.gain.error:
            return True
        importance = self.trend.scaling.importance
        worse = is_beyond_chance(self.errors, before.errors, self.check.weights, importance)
        sharper = self.gain.median_error < _SHARPER * before.gain.median_error
        if self.trend.scaling.loss == "each":
            sharper |= bool((self.by_output < _SHARPER * before.by_output).any())
        return sharper and not worse

    @property
    def by_output(self) -> np.ndarray:
        """The RMSE of each."""
        return np.sqrt(np.average(np.square(self.errors), axis=0, weights=self.check.weights))

    def or_else(self, before: "ValidatedTrend") -> "ValidatedTrend":
        """The better of the two."""
        better = self.gain.error < before.gain.error or self.has_progressed(before)
        return self if better else before
