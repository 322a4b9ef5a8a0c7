"""Basis functions: r radial kernels in a metric plus a trend, giving Φ, A and their gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.columns import warps
from bigemu.maths.kernels import Kernel, has_own_distance, kernel_name
from bigemu.maths.trends import Trend

# Sizes of work arrays, in elements. Elementwise work on this many stays in a core's own cache.
CACHE_CELLS = 2**16
# Work on this many elements lasts long enough that threads seldom wait for the GIL.
TILE_CELLS = 2**19
# A strip of a distance matrix has this many elements, as a compromise between those two.
_STRIP_CELLS = 2**18
Overwrite = Callable[[np.ndarray], np.ndarray]


def tiles(n: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of at most `size` items that cover `range(n)`."""
    if 0 < n <= size:
        return iter((slice(0, n),))
    size = max(1, size)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


@dataclass(frozen=True)
class Metric:
    """A map to coordinates z = (x − origin) · matrix, in which one unit is one length scale."""

    origin: np.ndarray  # (p,); centring first keeps ‖z‖² − 2z·c + ‖c‖² from cancelling
    matrix: np.ndarray  # (p,) inverse length scales, or (p, p) for a full linear map
    warp: np.ndarray | None = None  # (p,) input warping of x − origin, applied first: see `warps`

    def __call__(self, X: np.ndarray) -> np.ndarray:
        centred = X - self.origin
        if self.warp is not None:
            centred = warps.warped(centred, self.warp)
        return centred * self.matrix if self.matrix.ndim == 1 else centred @ self.matrix

    def scaled(self, factor: float) -> "Metric":
        """Return this metric with its distances multiplied by `factor`."""
        return replace(self, matrix=self.matrix * factor)

    def pull_back(self, X: np.ndarray, by_z: np.ndarray) -> np.ndarray:
        """Convert gradients with respect to z into gradients with respect to x, shape (n, k, p)."""
        by_x = by_z @ self.full.T
        if self.warp is None:
            return by_x
        return by_x * warps.by_coordinate(X - self.origin, self.warp)[:, None]

    @property
    def full(self) -> np.ndarray:
        """The matrix in (p, p) form, even if it is stored as a diagonal."""
        return np.diag(self.matrix) if self.matrix.ndim == 1 else self.matrix


class Distances:
    """Scaled squared distances, stretch · ‖z − c‖², to fixed points c, by one matrix product.

    The product expands the square as ‖z‖² − 2z·c + ‖c‖², which cancels for close pairs. With
    `exact_near_zero`, calling the object recomputes those pairs from their differences.
    """

    def __init__(self, C: np.ndarray, stretch: float = 1.0, exact_near_zero: bool = False) -> None:
        norms = np.einsum("ij,ij->i", C, C)
        self._C = C
        self._stretch = stretch
        self._augmented = stretch * np.column_stack([-2 * C, norms, np.ones(len(C))])
        self._near = stretch * (norms.max() + 1e-300) if exact_near_zero else None

    def __call__(
        self, Z: np.ndarray, out: np.ndarray | None = None, then: Overwrite | None = None
    ) -> np.ndarray:
        """Return the distances to the rows of Z, shape (r, n), in the precision of `out`.

        `then` may overwrite each strip of the result while that strip is still in cache.
        """
        out = np.empty((len(self._C), len(Z))) if out is None else out
        points = self._augmented.astype(out.dtype, copy=False)
        columns = _augment(Z, out.dtype)
        for rows in tiles(len(out), max(16, _STRIP_CELLS // max(1, len(Z)))):
            u = np.matmul(points[rows], columns, out=out[rows])
            if self._near is not None:
                limit = self._near * (1e-9 if out.dtype == np.float64 else 1e-5)
                if not u.min(initial=np.inf) >= limit:  # a huge row makes the minimum NaN
                    j, i = np.divmod(np.flatnonzero(u < limit), len(Z))
                    u[j, i] = self._stretch * np.square(Z[i] - self._C[rows][j]).sum(axis=1)
            if then is not None:
                then(u)
        return out

    def by_row(self, Z: np.ndarray) -> np.ndarray:
        """Return the distances with shape (n, r), for comparing those of each row.

        Rounding may leave one below zero.
        """
        return _augment(Z, np.dtype(float)).T @ self._augmented.T


def _augment(Z: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the columns [z, 1, ‖z‖²], shape (p + 2, n)."""
    columns = np.empty((Z.shape[1] + 2, len(Z)), dtype)
    columns[:-2] = Z.T
    columns[-2] = 1
    columns[-1] = np.einsum("ij,ij->i", Z, Z)
    return columns


@dataclass(frozen=True)
class Basis:
    """The r radial functions and q trend functions whose weighted sum is a network's mean.

    Matrices here have one row for each function and one column for each point, so it is Φᵀ that is
    built.
    """

    kernel: Kernel
    metric: Metric
    centers: np.ndarray  # (r, p), in the model's coordinates: after the input maps, before `metric`
    trend: Trend

    @cached_property
    def size(self) -> int:
        """The number of functions, r + q."""
        return len(self.centers) + self.trend(self.centers[:1]).shape[1]

    @cached_property
    def peak(self) -> float:
        """The kernel's value at zero distance, Γ(0)."""
        return float(self.kernel._evaluate(np.zeros(1))[0])

    @cached_property
    def _distances(self) -> Distances:
        return Distances(self.metric(self.centers), self.kernel._stretch, self.kernel._takes_root)

    def radial(self, X: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return Φᵀ, the kernel between the centres and the rows of X, shape (r, n)."""
        if not has_own_distance(self.kernel):
            return self._distances(self.metric(X), out, self.kernel._evaluate)
        d = own_distance(self.kernel, self.centers, X) * self.metric.matrix[0]
        return self.kernel._evaluate(np.multiply(self.kernel._stretch, d * d, out=out))

    def correlation(self, X: np.ndarray) -> np.ndarray:
        """Return the kernel Γ between every pair of rows of X, shape (n, n)."""
        return replace(self, centers=X).radial(X)

    def design(self, X: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the transposed design matrix [Φ H]ᵀ, shape (r + q, n)."""
        r = len(self.centers)
        D = np.empty((self.size, len(X))) if out is None else out
        self.radial(X, D[:r])
        D[r:] = self.trend(X).T
        return D

    def evaluate(self, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return [Φ H] · weights, shape (n, k)."""
        result = np.empty((len(X), weights.shape[1]))
        for rows in tiles(len(X), max(64, TILE_CELLS // self.size)):
            result[rows] = self.design(X[rows]).T @ weights
        return result

    def gradient(self, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of `evaluate` with respect to X, shape (n, k, p)."""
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
    """Call a user-defined `kernel.distance`, and check its result's shape and sign."""
    d = np.asarray(kernel.distance(A, B), dtype=float)
    if d.shape != (len(A), len(B)) or not np.all(d >= 0):
        raise InputError(
            f"{kernel_name(kernel)}.distance(A, B) must return non-negative numbers of shape "
            f"{(len(A), len(B))}; it gave shape {d.shape} with least value {d.min()}. "
            "Return every pair's distance, and clip the arguments of roots and arc cosines."
        )
    return d
