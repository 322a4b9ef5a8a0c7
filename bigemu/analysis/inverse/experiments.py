"""The likelihood of several measurements, which are repeated or made at different conditions.

Each measurement has its own error, and its own draw of the simulator's noise. Those at one
condition share the discrepancy. The emulator's error is correlated between conditions too, so no
number of measurements can average it away.
"""

from dataclasses import dataclass

import numpy as np

from bigemu.analysis.columns import predictor_of
from bigemu.analysis.inverse.conditions import Conditions
from bigemu.analysis.inverse.likelihoods import Likelihood, LikelihoodPart
from bigemu.analysis.inverse.observations import Measurements, Observations
from bigemu.errors import InputError
from bigemu.maths import draws
from bigemu.maths.basis import tiles
from bigemu.maths.kernels import is_covariance
from bigemu.maths.model import Model
from bigemu.store.members import Members

# The patterns of the emulator's error across the conditions. The rest of it is taken as
# independent. More patterns leave less of that, and cost their square.
_PATTERNS = 16
# The most conditions whose correlations are computed. Beyond that they are taken as perfect.
_MOST_CORRELATED = 1024
_TILE_VALUES = 2**18  # that are predicted at a time
_LEAST_VARIANCE = 1e-14  # of a measurement, over that of its output


@dataclass(frozen=True)
class Experiment:
    """Measurements in the order of their conditions."""

    conditions: Conditions  # each distinct one once
    measured: Measurements
    owners: np.ndarray  # (measurements,) the condition of each

    @staticmethod
    def of(conditions: Conditions, measured: Measurements) -> "Experiment":
        count = len(measured.values)
        if len(conditions.values) not in (1, count):
            raise InputError(
                f"conditions has {len(conditions.values):,} rows, and observed has {count:,}. Give "
                "each a row for every measurement, with NaN for an output that was not observed."
            )
        values = np.broadcast_to(conditions.values, (count, len(conditions.columns)))
        distinct, owners = np.unique(values, axis=0, return_inverse=True)
        order = np.argsort(owners, kind="stable")
        return Experiment(conditions._replace(values=distinct), measured.rows(order), owners[order])

    def points(self, X: np.ndarray) -> np.ndarray:
        """Return each row of X at every condition, shape (n, conditions, p)."""
        columns, values = self.conditions
        found = np.repeat(X[:, None], len(values), axis=1)
        found[:, :, columns] = values
        return found

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Add up (..., measurements, k) over the measurements at each condition."""
        return np.add.reduceat(values, np.unique(self.owners, return_index=True)[1], axis=-2)

    def likelihood(self, members: Members, typical: np.ndarray) -> Likelihood:
        """Return the likelihood. `typical` holds a few points of the prior."""
        count = int(np.isfinite(self.measured.values).sum())
        if len(self.owners) == 1:
            alone = Likelihood.of(members, self.measured.only(members))
            return Likelihood((_AtCondition(self, 0, alone, 0.0),), count)
        parts: list[LikelihoodPart] = []
        for fitted in members:
            model = fitted.model
            measured = self.measured.of_outputs(model.live)
            if not len(measured.outputs):
                continue
            own = Experiment(self.conditions, measured, self.owners)
            least = _LEAST_VARIANCE * np.square(fitted.tally.outputs.std[measured.outputs]) + 1e-200
            if any(one.coding.components is not None for one, _ in model.fidelities):
                parts += _of_field(members, own, least)
            else:
                parts.append(_AcrossConditions(model, own, least, _patterns(model, own, typical)))
        return Likelihood(tuple(parts), count)

    def merged(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Merge the repeats at each condition, given every measurement's own variance.

        Returns their weighted mean, and its variance with the discrepancy, which is infinite where
        nothing was observed. Then come the χ² and the log determinant that the repeats add.
        """
        is_seen = np.isfinite(self.measured.values)
        values = np.nan_to_num(self.measured.values)
        precision = is_seen / variance
        total = self.summed(precision)
        is_known = total > 0
        total = np.where(is_known, total, 1)
        mean = self.summed(precision * values) / total
        scatter = precision * np.square(values - mean[..., self.owners, :])
        logs = self.summed(is_seen * np.log(variance)) + np.log(total)
        discrepancy = self.summed(precision * self.measured.discrepancy) / total
        added = np.array([self.summed(scatter), logs]).sum(axis=-1)
        return mean, np.where(is_known, 1 / total + discrepancy, np.inf), added


@dataclass(frozen=True)
class _AtCondition:
    """The likelihood of what was measured at one condition, as a `LikelihoodPart`."""

    experiment: Experiment
    index: int
    likelihood: Likelihood
    scatter: float  # the χ² of the repeats about their mean

    def __call__(self, X: np.ndarray) -> np.ndarray:
        columns, values = self.experiment.conditions
        X = X.copy()
        X[:, columns] = values[self.index]
        return self.likelihood(X) + np.array([[self.scatter], [0]])


def _of_field(members: Members, experiment: Experiment, least: np.ndarray) -> list[LikelihoodPart]:
    """Return a part for each condition. A field's errors are correlated across its cells alone."""
    means, variances, (scatter, _) = experiment.merged(experiment.measured.variance + least)
    parts: list[LikelihoodPart] = []
    for index, (mean, variance) in enumerate(zip(means, variances, strict=True)):
        if (seen := np.isfinite(variance)).any():
            outputs = experiment.measured.outputs[seen]
            model, columns = predictor_of(members.model, outputs)
            own = Likelihood.of(
                members, Observations(model, columns, outputs, mean[seen], variance[seen])
            )
            parts.append(_AtCondition(experiment, index, own, scatter[index]))
    return parts


def _patterns(model: Model, experiment: Experiment, typical: np.ndarray) -> np.ndarray:
    """Return factors (k, conditions, patterns) of the correlations of the emulator's own error.

    They are the GP posterior's, averaged over some points of the prior.
    """
    outputs = experiment.measured.outputs
    count = len(experiment.conditions.values)
    is_affordable = count <= _MOST_CORRELATED
    is_affordable &= count**2 * len(model.live) <= draws.MOST_COVARIANCE_CELLS / 8
    kernels = (one.mixture.global_network.basis.kernel for one, _ in model.fidelities)
    if not (is_affordable and all(map(is_covariance, kernels))):
        return np.ones((len(outputs), count, 1))
    total = np.zeros((len(outputs), count, count))
    for X in experiment.points(typical):
        covariance = draws.covariance(model, X, noise=False)[1][:, :, outputs].T
        std = np.sqrt(covariance.diagonal(axis1=1, axis2=2)) + 1e-150
        total += np.nan_to_num(covariance / std[:, None] / std[:, :, None]).clip(-1, 1)
    sizes, axes = np.linalg.eigh(total / len(typical))
    return (axes * np.sqrt(sizes.clip(0))[:, None])[:, :, -_PATTERNS:]


@dataclass(frozen=True)
class _AcrossConditions:
    """The `LikelihoodPart` for outputs whose errors are independent of each other."""

    model: Model
    experiment: Experiment
    least: np.ndarray  # (k,) a floor on a measurement's variance
    patterns: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        size = max(1, _TILE_VALUES // (len(self.experiment.owners) * len(self.model.live)))
        with np.errstate(invalid="ignore"):  # an input outside its map's domain gives NaN
            return np.hstack([self._of_tile(X[rows]) for rows in tiles(len(X), size)])

    def _of_tile(self, X: np.ndarray) -> np.ndarray:
        experiment = self.experiment
        measured = experiment.measured
        points = experiment.points(X).reshape(-1, X.shape[1])
        whole, alone = (
            self.model.predictive(points, noise).of_outputs(measured.outputs)
            for noise in (True, False)
        )
        shape = (len(X), -1, len(measured.outputs))
        typical = np.tile(experiment.merged(measured.variance + self.least)[0], (len(X), 1))
        variance = np.square(whole.std_towards(typical)).reshape(shape)
        is_lost = np.isnan(whole.mean).reshape(len(X), -1).any(axis=1)
        variance = np.nan_to_num(variance)
        own = variance * np.nan_to_num(alone.variance / whole.variance).clip(0, 1).reshape(shape)
        noise = (variance - own)[:, experiment.owners]
        mean, independent, added = experiment.merged(measured.variance + self.least + noise)

        # By Woodbury's identity, with the outputs before the conditions.
        errors, independent, own = (
            np.nan_to_num(a, posinf=np.inf).transpose(0, 2, 1)
            for a in (mean - whole.mean.reshape(shape), independent, own)
        )
        independent = independent + own * (1 - np.square(self.patterns).sum(axis=2)).clip(0)
        U = self.patterns * np.sqrt(own / independent)[..., None]
        errors = np.clip(errors / np.sqrt(independent), -1e100, 1e100)
        axes, sizes, _ = np.linalg.svd(U, full_matrices=False)
        along = np.einsum("nkc,nkcj->nkj", errors, axes)
        rest = errors - np.einsum("nkj,nkcj->nkc", along, axes)
        squares = np.square(rest).sum(axis=2) + (np.square(along) / (1 + sizes**2)).sum(axis=2)
        logs = np.log(np.where(np.isfinite(independent), independent, 1)).sum(axis=2)
        logs += np.log1p(sizes**2).sum(axis=2)
        return np.where(is_lost, np.nan, np.sum([squares, logs], axis=2) + added.sum(axis=-1))
