"""A neural trend during a fit: the scaling of its data, and its validation between cycles."""

from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.basis import Metric
from bigemu.maths.columns.coding import spread_of
from bigemu.maths.gains import Gain, is_beyond_chance
from bigemu.maths.neural.column import ColumnFunctions
from bigemu.maths.neural.dense import DenseFunctions, hidden
from bigemu.maths.neural.emphasis import Emphasis
from bigemu.maths.neural.trainer import Examples, Loss, TrainingState
from bigemu.maths.rows.pushes import Pushes
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.rows.sample import Sample
from bigemu.maths.trends import FittedFunctions

# A longer training cycle follows only if the last one cut the RMSE to the first of these shares, or
# cut the median error or one output's RMSE to the second. Higher shares spend ten times the work on
# slighter hopes.
_PROGRESS, _SHARPER = 0.97, 0.8
# Inputs are standardised on this many rows, less a share at each end that may be wild.
_SCALING_ROWS, _WILD_SHARE = 2**16, 2e-4
# None of the rest then lies further than this from zero. An input that few rows move has a small
# standard deviation, and dividing by that would make those rows steer the training.
_REACH = 4.0
# A row further out than this is given less weight, since its gradients grow with its distance.
_FAR = 16.0
# The slopes of more outputs than this are measured on so many random mixtures of them. More are
# surer, and each costs a backward pass.
_MIXTURES = 8
# The rows on which a last layer is solved for, and its ridge for each row. Less ridge fits more
# closely, with weights so large that the first steps of training would upset the fit.
_HEAD_ROWS, _HEAD_RIDGE = 2**14, 1e-6

Trainable = DenseFunctions | ColumnFunctions  # the functions whose training can go on


@dataclass(frozen=True)
class LearnedTrend:
    """A trained neural network: the hidden layers that give a trend's functions, and its head."""

    functions: FittedFunctions
    head: np.ndarray  # (q + 1, k) the linear output layer, which gives the modelled outputs
    scaling: "Scaling"

    def mean(self, X: np.ndarray) -> np.ndarray:
        return self.functions(X) @ self.head[:-1] + self.head[-1]

    def metric(self, X: np.ndarray) -> Metric:
        """Return a metric in which a unit step changes the outputs by about their spread.

        Each coordinate's length scale comes from the trend's typical slope along it, on the first
        rows of X.
        """
        origin = self.scaling.origin
        spread = self.scaling.spread
        beta = self.head[:-1] * np.sqrt(self.scaling.importance)
        if beta.shape[1] > 2 * _MIXTURES:
            signs = np.random.default_rng(0).choice([-1, 1], (beta.shape[1], _MIXTURES))
            beta = beta @ signs / np.sqrt(_MIXTURES)
        slopes = self.functions.gradient(X[: 2048 // max(2, beta.shape[1])], beta, spread)
        typical = np.linalg.norm(slopes, axis=1).mean(axis=0)
        least = 0.01 / spread  # so that even an irrelevant input has a finite length scale
        return Metric(origin, np.maximum(typical, least))


@dataclass(frozen=True)
class Scaling:
    """The conversion between the model's units and the neural network's standardised float32.

    Each principal component is scaled by its spread, so that it counts that much in the loss.
    """

    origin: np.ndarray
    spread: np.ndarray
    factors: np.ndarray  # (k,) these multiply the modelled outputs to give the targets
    importance: np.ndarray  # (k,) each output's weight when errors are pooled
    loss: Loss
    emphasis: Emphasis | None
    pushes: Pushes | None = None  # in the network's own units

    @staticmethod
    def of(
        X: np.ndarray,
        importance: np.ndarray,
        are_components: bool = False,
        emphasis: Emphasis | None = None,
    ) -> "Scaling":
        X = X[:_SCALING_ROWS]
        low, high = np.quantile(X, [_WILD_SHARE, 1 - _WILD_SHARE], axis=0, method="nearest")
        X = np.where(high > low, np.clip(X, low, high), X)
        origin = X[0] + (X - X[0]).mean(axis=0)
        spread = np.maximum(spread_of(X), np.abs(X - origin).max(axis=0) / _REACH)
        factors = np.sqrt(importance / importance.max())
        loss: Loss = "pooled" if are_components else "each"
        return Scaling(origin, spread, factors, importance, loss=loss, emphasis=emphasis)

    def compacted(self, rows: HashedRows) -> HashedRows:
        """Return the rows in the network's own units and precision, which take half the memory."""
        # Round the targets, because training magnifies any change, and principal components carry
        # rounding error that depends on how the data was chunked.
        targets = np.round(rows.N * (self.factors * 2**22)) / 2**22
        X = (rows.X - self.origin) / self.spread
        weights = rows.weights * np.square(_FAR / np.abs(X).max(axis=1, initial=_FAR))
        if self.emphasis is not None:
            weights *= self.emphasis(rows.N)
        X, targets = (np.clip(a, -1e15, 1e15).astype(np.float32, "C") for a in (X, targets))
        return replace(rows, X=X, N=targets, weights=weights)

    def examples(self, rows: HashedRows) -> Examples:
        """Return the rows as training examples."""
        return examples_of(self.compacted(rows))

    def with_pushes(self, pushes: Pushes | None) -> "Scaling":
        """Return this scaling for training on rows that are pushed so, in the model's units."""
        own = pushes and pushes.rescaled(self.origin, self.spread, self.factors)
        return replace(self, pushes=own)

    def trend(self, state: TrainingState, varying: np.ndarray) -> LearnedTrend:
        """Return the trend that a training state holds, in the model's units."""
        layers = [layer.astype(float) for layer in state.layers]
        functions, head = state.form.split(self.origin, self.spread, layers, varying)
        return LearnedTrend(functions, head / self.factors, self)

    def resumed(self, trend: LearnedTrend, seed: int) -> TrainingState:
        """Return a training state that starts from this trend's layers, with fresh optimisers."""
        assert isinstance(trend.functions, DenseFunctions)
        layers = (*trend.functions.layers, trend.head * self.factors)
        form = trend.functions.form(len(self.factors))
        return TrainingState.of(form, [layer.astype(np.float32) for layer in layers], seed)

    def continued(self, functions: Trainable, rows: Examples, seed: int) -> TrainingState:
        """Return a training state that starts from a stored model's trend functions.

        A model does not keep a dense network's last layer, so that is solved for on `rows`.
        """
        if isinstance(functions, ColumnFunctions):
            layers = [layer.astype(np.float32) for layer in functions.layers]
            return TrainingState.of(functions.form(), layers, seed)
        X, targets, weights = (values[:_HEAD_ROWS].astype(float) for values in rows)
        H = np.column_stack([hidden(functions.layers, X), np.ones(len(X))])
        weighted = H.T * (weights / weights.sum())
        head = np.linalg.solve(weighted @ H + _HEAD_RIDGE * np.eye(H.shape[1]), weighted @ targets)
        return self.resumed(LearnedTrend(functions, head / self.factors, self), seed)


def examples_of(compacted: HashedRows) -> Examples:
    """Return training examples, given rows from `Scaling.compacted`."""
    weights = compacted.weights * compacted.counts
    return Examples(compacted.X, compacted.N, (weights / weights.mean()).astype(np.float32))


@dataclass(frozen=True)
class ValidatedTrend:
    """A trend with its errors on the check rows, a validation set apart from the held-out rows."""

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
        """Return whether this trend is enough of an improvement on `before` to go on training.

        The median error and each output's RMSE count too. In the pooled RMSE, one row at a
        discontinuity, or one noisy output, can hide that all the others improve.
        """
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
        """The RMSE of each output on the check rows."""
        return np.sqrt(np.average(np.square(self.errors), axis=0, weights=self.check.weights))

    def or_else(self, before: "ValidatedTrend") -> "ValidatedTrend":
        """Return this trend if it is better than `before`, or else `before`."""
        better = self.gain.error < before.gain.error or self.has_progressed(before)
        return self if better else before
