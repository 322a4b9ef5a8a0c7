"""A solved RBF network: weights for the mean, and a few small factors for the variance."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigemu.maths.basis import Basis, tiles
from bigemu.maths.cholesky import require_covariance
from bigemu.maths.fast import blas
from bigemu.maths.kernels import is_covariance

# The rows whose variances are computed at once. More make the matrix products efficient, but spill
# out of the cache.
_TILE_ROWS = 512
# Computed from the modes, 1 − UᵀA⁻¹U is wrong by their size times the machine epsilon. Above this
# size, a Cholesky factor of A is used instead.
_LARGE_MODE = 1e3


class Terms(NamedTuple):
    """The mean and the sources of variance at some points, each of shape (n, k)."""

    mean: np.ndarray
    cluster: np.ndarray  # σ²(1 − UᵀA⁻¹U): what the centres cannot represent
    posterior: np.ndarray  # the posterior variance of the weights and the trend's coefficients
    noise: np.ndarray  # σ²λ
    cluster_gp: np.ndarray  # WᵀAW(1 − UᵀA⁻¹U)/(r − 2), eq 22


@dataclass(frozen=True)
class Network:
    """An RBF network with its weights and their Gaussian posterior.

    The posterior is stored in an eigenbasis of j "modes". With U the kernel between a point and the
    centres, the features t = U·modes have a white prior on their weights, and their Gram matrix
    over the training rows is diagonal once the trend is projected out.
    """

    basis: Basis
    weights: np.ndarray  # (r + q, k): W, then β
    modes: np.ndarray  # (r, j); for the kernel prior, modes modesᵀ = A⁻¹
    strengths: np.ndarray  # (j,) the diagonal of that Gram matrix: its eigenvalues s
    trend_modes: np.ndarray  # (q, j) the coefficients of the regression of t on the trend
    trend_root: np.ndarray  # (q, q) a square root of (HᵀH)⁻¹
    nugget: np.ndarray  # (k,) λ, the noise variance over σ²
    signal: np.ndarray  # (k,) σ², the signal variance
    penalty: np.ndarray  # (k,) WᵀAW, or WᵀW
    mean_weight: float  # the mean weight of a training row
    prior: str  # the penalty on W: "kernel" for WᵀAW, "weights" for WᵀW

    @property
    def noise(self) -> np.ndarray:
        """The noise variance of a row of average weight."""
        return self.signal * self.nugget / self.mean_weight

    @property
    def has_cluster_term(self) -> bool:
        """Whether the variance includes σ²(1 − UᵀA⁻¹U), the Nyström approximation's residual."""
        return self.prior == "kernel" and is_covariance(self.basis.kernel)

    @cached_property
    def mode_variance(self) -> np.ndarray:
        """The posterior variance σ²λ/(s + λ) of each mode's weight, shape (j, k).

        A mode that no row constrains keeps its prior variance.
        """
        total = self.strengths[:, None] + self.nugget
        return self.signal * np.divide(self.nugget, total, np.ones_like(total), where=total > 0)

    def mean(self, X: np.ndarray) -> np.ndarray:
        return self.basis.evaluate(X, self.weights)

    def gradient(self, X: np.ndarray) -> np.ndarray:
        return self.basis.gradient(X, self.weights)

    def coordinates(self, D: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the features of a transposed design matrix D, of shape (r + q, n).

        They are t, then t less its regression on the trend, then the orthonormalised trend
        functions.
        """
        r = len(self.modes)
        t = D[:r].T @ self.modes
        H = D[r:].T
        return t, t - H @ self.trend_modes, H @ self.trend_root

    @cached_property
    def cholesky(self) -> np.ndarray | None:
        """The Cholesky factor of A if the modes are too large to stand in for it, or else None."""
        return require_covariance(self.basis) if np.abs(self.modes).max() > _LARGE_MODE else None

    def _represented(self, D: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return rows whose inner products are UᵀA⁻¹U. Those of t do, unless A is near singular."""
        if self.cholesky is None:
            return t
        return blas.solve_lower(self.cholesky, D[: len(self.modes)]).T

    def terms(self, X: np.ndarray) -> np.ndarray:
        """Return the fields of `Terms` at X, stacked into shape (5, n, k)."""
        stack = np.zeros((len(Terms._fields), len(X), len(self.signal)))
        mean, cluster, posterior, noise, cluster_gp = stack
        noise += self.noise
        for rows in tiles(len(X), _TILE_ROWS):
            D = self.basis.design(X[rows])
            t, free, h = self.coordinates(D)
            mean[rows] = D.T @ self.weights
            if self.has_cluster_term:
                t = self._represented(D, t)
                gap = np.maximum(self.basis.peak - np.vecdot(t, t), 0)[:, None]
                cluster[rows] = gap * self.signal
                cluster_gp[rows] = gap * (self.penalty / max(len(self.modes) - 2, 1))
            posterior[rows] = np.square(free, out=free) @ self.mode_variance
            posterior[rows] += np.vecdot(h, h)[:, None] * (self.signal * self.nugget)
        return stack

    def covariance(self, X: np.ndarray) -> np.ndarray:
        """Return the posterior covariance between the rows of X without noise, shape (k, n, n)."""
        D = self.basis.design(X)
        shared = 0
        t, free, h = self.coordinates(D)
        if self.has_cluster_term:
            t = self._represented(D, t)
            shared = self.basis.correlation(X) - t @ t.T
        return np.stack(
            [
                signal * (shared + nugget * (h @ h.T)) + (free * variance) @ free.T
                for signal, nugget, variance in zip(
                    self.signal, self.nugget, self.mode_variance.T, strict=True
                )
            ]
        )


def network_bytes(r: int, p: int, k: int) -> int:
    """Return the stored size of a streamed network: its modes, its factor and a few columns."""
    return 8 * (r * r + r * (r + 1) // 2 + r * (p + 2 * k + 4) + p * p)
