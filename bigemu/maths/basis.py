"""A basis: r radial functions in a metric, and a trend. It gives Φ, A and their gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.columns import warps
from bigemu.maths.kernels import Kernel, has_own_distance, kernel_name
from bigemu.maths.trends import Trend

CACHE_CELLS = 2**16  # elementwise work on this many numbers stays in a core's own cache
TILE_CELLS = 2**19  # work on this many is long enough that threads seldom wait for the GIL
_STRIP_CELLS = 2**18  # between the two
Overwrite = Callable[[np.ndarray], np.ndarray]


def tiles(n: int, size: int) -> Iterator[slice]:
    if 0 < n <= size:
        return iter((slice(0, n),))
    size = max(1, size)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


@dataclass(frozen=True)
class Metric:
    """Coordinates z = (x − origin) · matrix, in which one unit is one length scale."""

    origin: np.ndarray  # (p,); centring first keeps ‖z‖² − 2z·c + ‖c‖² from cancelling
    matrix: np.ndarray  # (p,) for a length scale per input, or (p, p)
    warp: np.ndarray | None = None  # (p,) bends x − origin first: see `warps`

    def __call__(self, X: np.ndarray) -> np.ndarray:
        centred = X - self.origin
        if self.warp is not None:
            centred = warps.warped(centred, self.warp)
        return centred * self.matrix if self.matrix.ndim == 1 else centred @ self.matrix

    def scaled(self, factor: float) -> "Metric":
        return replace(self, matrix=self.matrix * factor)

    def pull_back(self, X: np.ndarray, by_z: np.ndarray) -> np.ndarray:
        """Gradients (n, k, p) at X, from those by z."""
        by_x = by_z @ self.full.T
        if self.warp is None:
            return by_x
        return by_x * warps.by_coordinate(X - self.origin, self.warp)[:, None]

    @property
    def full(self) -> np.ndarray:
        return np.diag(self.matrix) if self.matrix.ndim == 1 else self.matrix


class Distances:
    """stretch · ‖z − c‖² to fixed points c, as one product of augmented rows."""

    def __init__(self, C: np.ndarray, stretch: float = 1.0, exact_near_zero: bool = False) -> None:
        norms = np.einsum("ij,ij->i", C, C)
        self._C = C
        self._stretch = stretch
        self._augmented = stretch * np.column_stack([-2 * C, norms, np.ones(len(C))])
        self._near = stretch * (norms.max() + 1e-300) if exact_near_zero else None

    def __call__(
        self, Z: np.ndarray, out: np.ndarray | None = None, then: Overwrite | None = None
    ) -> np.ndarray:
        """Shape (r, n), in the precision of `out`. `then` gets each strip while it is in cache."""
        out = np.empty((len(self._C), len(Z))) if out is None else out
        points = self._augmented.astype(out.dtype, copy=False)
        columns = _augment(Z, out.dtype)
        for rows in tiles(len(out), max(16, _STRIP_CELLS // max(1, len(Z)))):
            u = np.matmul(points[rows], columns, out=out[rows])
            if self._near is not None:
                limit = self._near * (1e-9 if out.dtype == np.float64 else 1e-5)
                if u.min(initial=np.inf) < limit:
                    j, i = np.divmod(np.flatnonzero(u < limit), len(Z))
                    u[j, i] = self._stretch * np.square(Z[i] - self._C[rows][j]).sum(axis=1)
            if then is not None:
                then(u)
        return out

    def by_row(self, Z: np.ndarray) -> np.ndarray:
        """Shape (n, r), for comparing each row's distances. Rounding may leave one below zero."""
        return _augment(Z, np.dtype(float)).T @ self._augmented.T


def _augment(Z: np.ndarray, dtype: np.dtype) -> np.ndarray:
    columns = np.empty((Z.shape[1] + 2, len(Z)), dtype)
    columns[:-2] = Z.T
    columns[-2] = 1
    columns[-1] = np.einsum("ij,ij->i", Z, Z)
    return columns


@dataclass(frozen=True)
class Basis:
    """Matrices here have one row per function and one column per point, so Φᵀ is what is built."""

    kernel: Kernel
    metric: Metric
    centers: np.ndarray  # (r, p), in the inputs' units
    trend: Trend

    @cached_property
    def size(self) -> int:
        """r + q."""
        return len(self.centers) + self.trend(self.centers[:1]).shape[1]

    @cached_property
    def peak(self) -> float:
        """Γ(0)."""
        return float(self.kernel._evaluate(np.zeros(1))[0])

    @cached_property
    def _distances(self) -> Distances:
        return Distances(self.metric(self.centers), self.kernel._stretch, self.kernel._takes_root)

    def radial(self, X: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Φᵀ, shape (r, n)."""
        if not has_own_distance(self.kernel):
            return self._distances(self.metric(X), out, self.kernel._evaluate)
        d = own_distance(self.kernel, self.centers, X) * self.metric.matrix[0]
        return self.kernel._evaluate(np.multiply(self.kernel._stretch, d * d, out=out))

    def correlation(self, X: np.ndarray) -> np.ndarray:
        """Γ between every pair of rows."""
        return replace(self, centers=X).radial(X)

    def design(self, X: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """[Φ H]ᵀ, shape (r + q, n)."""
        r = len(self.centers)
        D = np.empty((self.size, len(X))) if out is None else out
        self.radial(X, D[:r])
        D[r:] = self.trend(X).T
        return D

    def evaluate(self, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """[Φ H] · weights, shape (n, k)."""
        result = np.empty((len(X), weights.shape[1]))
        for rows in tiles(len(X), max(64, TILE_CELLS // self.size)):
            result[rows] = self.design(X[rows]).T @ weights
        return result

    def gradient(self, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of `evaluate`, shape (n, k, p)."""
        r = len(self.centers)
        if has_own_distance(self.kernel):
            raise InputError(
                f"gradient needs the Euclidean distance, and {kernel_name(self.kernel)} has its "
                "own, whose derivative is unknown. Take finite differences of predict."
            )
        W = weights[:r]
        C = self.metric(self.centers)
        moments = (W[:, :, None] * C[:, None, :]).reshape(r, -1)
        result = self.trend.gradient(X, weights[r:])
        for rows in tiles(len(X), max(64, CACHE_CELLS // r)):
            u = self._distances(self.metric(X[rows]))
            slope = self.kernel._slope(u, self.kernel._evaluate(u.copy())).T  # (n, r)
            by_z = (slope @ W)[:, :, None] * self.metric(X[rows])[:, None, :]
            by_z -= (slope @ moments).reshape(by_z.shape)
            result[rows] += self.metric.pull_back(X[rows], 2 * by_z)
        return result


def own_distance(kernel: Kernel, A: np.ndarray, B: np.ndarray) -> np.ndarray:
    d = np.asarray(kernel.distance(A, B), dtype=float)
    if d.shape != (len(A), len(B)) or not np.all(d >= 0):
        raise InputError(
            f"{kernel_name(kernel)}.distance(A, B) must return non-negative numbers of shape "
            f"{(len(A), len(B))}; it gave shape {d.shape} with least value {d.min()}. "
            "Return every pair's distance, and clip the arguments of roots and arc cosines."
        )
    return d
