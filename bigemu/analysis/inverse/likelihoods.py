"""The Gaussian likelihood of the observations, allowing for the emulator's own error too."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigemu.analysis.columns import narrowed, predictor_of
from bigemu.analysis.inverse.observations import Observations
from bigemu.maths.basis import tiles
from bigemu.maths.model import Model
from bigemu.store.members import Members

# A floor on the variance of a standardised cell, since an observation with no error would otherwise
# cause a division by zero.
_LEAST_VARIANCE = 1e-14
# An observed cell that has a map must lie this many of its stds from zero for its error to count
# as normal under that map. Any other cell is treated as independent of the rest. A lower limit
# biases the posterior. A higher one ignores the correlation of the emulator's errors in more cells.
_LEAST_STDS_ABOVE_ZERO = 10


# A function of n points that gives χ² and the log determinant of the covariance, shape (2, n).
LikelihoodPart = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of the observations as a function of the inputs.

    It is a product of independent parts. Outputs that are modelled by principal components have
    correlated emulator errors (`_ByComponent`), and the others independent ones (`_ByOutput`).
    """

    parts: tuple[LikelihoodPart, ...]
    count: int  # of the observed values

    @staticmethod
    def of(members: Members, observations: Observations) -> "Likelihood":
        parts: list[LikelihoodPart] = []
        values = observations.values
        variance = observations.variance

        def part(model: Model, own: np.ndarray) -> Observations:
            outputs = observations.outputs[own]
            return Observations(*predictor_of(model, outputs), outputs, values[own], variance[own])

        for model in (fitted.model for fitted in members):
            own = model.live[observations.outputs]
            transform = model.output_transform.take(observations.outputs)
            is_mapped = np.any([np.zeros_like(own), *(mask for _, mask in transform.maps)], axis=0)
            is_faint = transform.refused(values)
            is_faint |= is_mapped & (np.abs(values) <= _LEAST_STDS_ABOVE_ZERO * variance**0.5)
            is_field = any(m.coding.components is not None for m, _ in model.fidelities)
            together = own & ~is_faint & is_field
            if together.any():
                parts.append(_ByComponent.of(model, part(model, together)))
            if (alone := own & ~together).any():
                parts.append(_ByOutput(part(model, alone)))
        return Likelihood(tuple(parts), len(values))

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return np.sum([part(X) for part in self.parts], axis=0)

    def misfit(self, X: np.ndarray) -> np.ndarray:
        """Return χ² at each row. At the true inputs it has `count` degrees of freedom."""
        return self(X)[0]

    def log_density(self, X: np.ndarray) -> np.ndarray:
        """Return the log likelihood, up to a constant. It is −∞ where the emulator gives NaN."""
        total = self(X).sum(axis=0)
        return np.where(np.isnan(total), -np.inf, -total / 2)


@dataclass(frozen=True)
class _ByOutput:
    """The part of the likelihood for outputs whose errors are independent."""

    observations: Observations

    def __call__(self, X: np.ndarray) -> np.ndarray:
        pieces = [
            [np.square(np.minimum(misfit, 1e100)).sum(axis=1), 2 * np.log(std).sum(axis=1)]
            for misfit, std in self.observations.misfits(X)
        ]
        return np.concatenate(pieces, axis=1)


@dataclass(frozen=True)
class _ByComponent:
    """The part of the likelihood for a field that is modelled by principal components.

    An error in one component moves every cell, so the emulator's errors are correlated. Once each
    cell is divided by the std of its independent error, only the projection onto the components'
    span depends on the inputs. That projection of the observation is `target`. It has the mean R·m
    and the covariance I + R·diag(v)·Rᵀ, where m and v are the components' predicted means and
    variances. The components of any cheaper models count among them.
    """

    models: tuple[Model, ...]
    R: np.ndarray
    target: np.ndarray
    beyond: float  # the χ² outside the components' span, which no inputs can change

    @staticmethod
    def of(model: Model, observations: Observations) -> "_ByComponent":
        outputs = observations.outputs
        narrow = narrowed(model.coding, outputs)[0]
        values = narrow.transform.forward(observations.values)
        variance = narrow.transform.mapped_variance(observations.values, observations.variance)
        patterns = []
        for own, factors in model.fidelities:
            coding = own.coding
            zero = np.zeros(coding.n_modelled)
            values = values - np.nan_to_num(factors * coding.mapped(zero))[outputs]
            variance = variance + np.nan_to_num(factors**2 * coding.variance(zero))[outputs]
            patterns.append(np.nan_to_num(factors * coding.change(np.eye(len(zero))))[:, outputs])
        std = np.sqrt(np.maximum(variance, _LEAST_VARIANCE * narrow.scale**2))
        scaled = values / std
        Q, R = np.linalg.qr(np.vstack(patterns).T / std[:, None])
        beyond = float(np.square(scaled - Q @ (Q.T @ scaled)).sum())
        return _ByComponent(tuple(own for own, _ in model.fidelities), R, Q.T @ scaled, beyond)

    def moments(self, Z: np.ndarray) -> np.ndarray:
        """Return the components' means and variances, shape (2, n, components)."""
        found: list[list[np.ndarray]] = []
        for model in self.models:
            terms = model.surface.terms(Z)
            found.append([terms.mean, model.modelled_variance(Z, terms, noise=not found)])
        return np.concatenate(found, axis=2)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        Z = self.models[0].transform(X)
        found = np.full((2, len(X)), np.nan)
        usable = np.flatnonzero(np.isfinite(Z).all(axis=1))
        for rows in (usable[tile] for tile in tiles(len(usable), 2**20 // self.R.size)):
            mean, variance = self.moments(Z[rows])
            spread = self.R * np.sqrt(variance)[:, None]
            # Use an SVD, since the covariance itself may be too ill-conditioned to factorise.
            U, singular, _ = np.linalg.svd(spread, full_matrices=False)
            residuals = np.einsum("ni,nij->nj", self.target - mean @ self.R.T, U)
            found[0, rows] = (np.square(residuals) / (1 + singular**2)).sum(axis=1) + self.beyond
            found[1, rows] = np.log1p(singular**2).sum(axis=1)
        return found
