"""A solved network: weights for the mean and a few small factors for the variance."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigemu.maths.basis import Basis, tiles
from bigemu.maths.cholesky import require_covariance
from bigemu.maths.fast import blas
from bigemu.maths.kernels import is_covariance

_TILE_ROWS = 512  # more make the products efficient, and spill out of the cache
_LARGE_MODE = 1e3  # 1 − UᵀA⁻¹U from the modes is wrong by their size times the machine's epsilon


class Terms(NamedTuple):
    """The mean and the sources of variance at some points, each of shape (n, k)."""

    mean: np.ndarray
    cluster: np.ndarray  # σ²(1 − UᵀA⁻¹U): what the centres cannot represent
    posterior: np.ndarray  # what the rows leave unknown about the weights and the trend
    noise: np.ndarray  # σ²λ
    cluster_gp: np.ndarray  # WᵀAW(1 − UᵀA⁻¹U)/(r − 2), eq 22


@dataclass(frozen=True)
class Network:
    """In the coordinates t = U·modes the prior is white and the sums are diagonal."""

    basis: Basis
    weights: np.ndarray  # (r + q, k): W, then β
    modes: np.ndarray  # (r, j); for the kernel prior, modes modesᵀ = A⁻¹
    strengths: np.ndarray  # (j,) the eigenvalues of the sums in those coordinates
    trend_modes: np.ndarray  # (q, j) the part of t that the trend explains
    trend_root: np.ndarray  # (q, q) a root of (HᵀH)⁻¹
    nugget: np.ndarray  # (k,) λ
    signal: np.ndarray  # (k,) σ²
    penalty: np.ndarray  # (k,) WᵀAW, or WᵀW
    mean_weight: float
    prior: str

    @property
    def noise(self) -> np.ndarray:
        """The noise variance of a row of average weight."""
        return self.signal * self.nugget / self.mean_weight

    @property
    def has_cluster_term(self) -> bool:
        return self.prior == "kernel" and is_covariance(self.basis.kernel)

    @cached_property
    def mode_variance(self) -> np.ndarray:
        """σ²λ/(s + λ), shape (j, k). A mode that no row sees keeps its prior variance."""
        total = self.strengths[:, None] + self.nugget
        return self.signal * np.divide(self.nugget, total, np.ones_like(total), where=total > 0)

    def mean(self, X: np.ndarray) -> np.ndarray:
        return self.basis.evaluate(X, self.weights)

    def gradient(self, X: np.ndarray) -> np.ndarray:
        return self.basis.gradient(X, self.weights)

    def coordinates(self, D: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From a design (r + q, n): t, t less its trend, and the trend's own coordinates."""
        r = len(self.modes)
        t = D[:r].T @ self.modes
        H = D[r:].T
        return t, t - H @ self.trend_modes, H @ self.trend_root

    @cached_property
    def cholesky(self) -> np.ndarray | None:
        """Of A, where the modes are too large to stand in for it."""
        return require_covariance(self.basis) if np.abs(self.modes).max() > _LARGE_MODE else None

    def _represented(self, D: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Rows whose products are UᵀA⁻¹U. Those of t will do, unless A is nearly singular."""
        if self.cholesky is None:
            return t
        return blas.solve_lower(self.cholesky, D[: len(self.modes)]).T

    def terms(self, X: np.ndarray) -> np.ndarray:
        """The fields of `Terms`, stacked: shape (5, n, k)."""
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
        """The posterior covariance without noise, shape (k, n, n)."""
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
    """What a streamed network stores: a square of modes, a triangle of sums and a few columns."""
    return 8 * (r * r + r * (r + 1) // 2 + r * (p + 2 * k + 4) + p * p)
