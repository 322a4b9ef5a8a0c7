"""The sufficient statistics of a network's least-squares problem, and their square-root form.

`Sums` holds the normal equations that a pass over the data adds up, in whatever coordinates its
`GramAccumulator` chose. `Factor` is the same information as a triangular R with RᵀR = DᵀD, for the
design matrix D = [Φ H] of m = r + q columns. A factor does not square the condition number and does
not depend on those coordinates, so it is what gets solved, merged and stored.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpstrf

from bigemu.maths.basis import TILE_CELLS, Basis, tiles
from bigemu.maths.fast import blas

PRECISIONS = ("float32", "float64", "exact")  # cheapest first
# This many tiles are added in single precision before they join the double-precision total.
_FLOAT32_TILES = 4


@dataclass(frozen=True)
class Sums:
    """The weighted normal equations of some rows. Those of disjoint sets of rows can be added."""

    gram: np.ndarray  # the packed lower triangle of the Gram matrix DᵀD
    cross: np.ndarray  # (m, k) DᵀN
    squares: np.ndarray  # (k,) the diagonal of NᵀN
    count: int  # the number of rows
    weight: float  # their total weight

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.gram + other.gram,
            self.cross + other.cross,
            self.squares + other.squares,
            self.count + other.count,
            self.weight + other.weight,
        )


@dataclass(frozen=True)
class Factor:
    """A least-squares problem in QR form: ‖D w − N‖² = ‖R w − z‖² + remainder, for every w."""

    triangle: np.ndarray  # the packed Rᵀ
    z: np.ndarray  # (m, k)
    remainder: np.ndarray  # (k,)
    count: int
    weight: float

    @property
    def R(self) -> np.ndarray:
        return blas.unpack(self.triangle).T

    @staticmethod
    def empty(m: int, k: int) -> "Factor":
        return Factor(np.zeros(m * (m + 1) // 2), np.zeros((m, k)), np.zeros(k), 0, 0.0)

    @staticmethod
    def of(D: np.ndarray, N: np.ndarray, rest: np.ndarray, count: int, weight: float) -> "Factor":
        """Reduce any number of equations D w ≈ N to m, by QR. `rest` is added to the remainder."""
        m = D.shape[1]
        R = blas.triangle(np.hstack([D, N]))
        top = np.zeros((m, R.shape[1]))
        top[: len(R)] = R[:m]
        remainder = rest + np.square(R[m:, m:]).sum(axis=0)
        return Factor(blas.pack(top[:, :m].T), top[:, m:].copy(), remainder, count, weight)

    def with_rows(self, D: np.ndarray, N: np.ndarray, weights: np.ndarray, count: int) -> "Factor":
        """Return this factor with more rows, by a QR update. For a few, that beats summing them."""
        root = np.sqrt(weights)[:, None]
        weight = self.weight + float(weights.sum())
        D = np.vstack([self.R, root * D])
        N = np.vstack([self.z, root * N])
        return Factor.of(D, N, self.remainder, self.count + count, weight)

    def __add__(self, other: "Factor") -> "Factor":
        if not (self.count and other.count):
            return self if self.count else other
        return Factor.of(
            np.vstack([self.R, other.R]),
            np.vstack([self.z, other.z]),
            self.remainder + other.remainder,
            self.count + other.count,
            self.weight + other.weight,
        )


@dataclass(frozen=True)
class GramAccumulator:
    """A function that sums rows into the normal equations of one basis, at one precision.

    At the "exact" precision the design is whitened first, so that forming its Gram matrix does not
    square a large condition number.
    """

    basis: Basis
    precision: str
    order: np.ndarray  # the permutation of the centres that is used while summing
    whitener: np.ndarray | None  # a packed triangular matrix, applied to each row of D

    @staticmethod
    def create(basis: Basis, precision: str) -> "GramAccumulator":
        if precision == "exact":
            return GramAccumulator(basis, precision, *_whitener(basis))
        return GramAccumulator(basis, precision, np.arange(len(basis.centers)), None)

    @cached_property
    def _ordered(self) -> Basis:
        return replace(self.basis, centers=self.basis.centers[self.order])

    def __call__(self, X: np.ndarray, N: np.ndarray, weights: np.ndarray | None = None) -> Sums:
        """Return the sums over these rows, building Φ only one tile at a time."""
        m = self.basis.size
        dtype = np.float32 if self.precision == "float32" else np.float64
        whitener = None if self.whitener is None else blas.unpack(self.whitener)
        root = None if weights is None else np.sqrt(weights)
        N = N if root is None else N * root[:, None]
        size = max(512, TILE_CELLS // m) * (2 if dtype is np.float32 else 1)
        buffer = np.empty(m * min(size, len(X)), dtype)
        gram = np.zeros((m, m))
        recent = np.zeros((m, m), dtype)
        cross = np.zeros((m, N.shape[1]))
        for index, rows in enumerate(tiles(len(X), size), start=1):
            D = self._ordered.design(X[rows], buffer[: m * (rows.stop - rows.start)].reshape(m, -1))
            if dtype is np.float32:
                D += 1e-15  # beneath rounding, and keeps slow subnormal numbers out of the product
            if whitener is not None:
                blas.multiply_lower(whitener, D)
            if root is not None:
                D *= root[rows]
            blas.add_gram(recent, D)
            cross += D @ N[rows].astype(dtype, copy=False)
            if dtype is np.float32 and index % _FLOAT32_TILES == 0:
                gram += recent
                recent[:] = 0
        weight = float(len(X) if weights is None else weights.sum())
        packed = blas.pack((gram + recent).T)
        return Sums(packed, cross, np.einsum("ij,ij->j", N, N), len(X), weight)

    def factor(self, sums: Sums) -> Factor:
        """Convert sums to a factor by pivoted Cholesky, dropping directions lost in rounding."""
        G = blas.unpack(sums.gram)
        scale = np.sqrt(G.diagonal())
        scale[scale == 0] = 1
        eps = np.finfo(np.float32 if self.precision == "float32" else np.float64).eps
        L, pivots, rank, _ = dpstrf(G / np.outer(scale, scale), tol=16 * float(eps), lower=True)
        order = pivots - 1
        L = np.tril(L)[:, :rank] * scale[order, None]
        z = blas.solve_lower(L[:rank], sums.cross[order[:rank]]) if rank else sums.cross[:0]
        root = L[np.argsort(order)]  # (m, rank), with root rootᵀ = G
        if self.whitener is not None and rank:
            root = blas.solve_lower(blas.unpack(self.whitener), root)
        root[self.order] = root[: len(self.order)].copy()
        remainder = np.maximum(sums.squares - np.square(z).sum(axis=0), 0)
        return Factor.of(root.T, z, remainder, sums.count, sums.weight)

    def reduce(self, X: np.ndarray, N: np.ndarray, weights: np.ndarray | None = None) -> Factor:
        """Sum these rows and return their factor."""
        return self.factor(self(X, N, weights))


def sums_bytes(m: int, k: int) -> int:
    """Return the size in bytes of the `Sums` for m functions and k outputs."""
    return m * (4 * m + 8 * k)


def _whitener(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return an order for the centres, and a packed triangular matrix that whitens the design.

    The matrix makes the functions orthonormal over the centres, and so nearly orthonormal over the
    rows. It also serves kernels that are not positive definite, and whitens the trend along with
    them. The order comes from a pivoted QR; without it, multiplying by the inverse loses several
    digits.
    """
    D = basis.design(basis.centers).T
    r = len(basis.centers)
    order = blas.pivot_order(D[:, :r])
    D[:, :r] = D[:, order]
    norms = np.linalg.norm(D, axis=0)
    floor = 1e-11 * np.where(norms > 0, norms, 1)
    R = blas.triangle(np.vstack([D, np.diag(floor)]))
    return order, blas.pack(blas.invert_lower(R.T))
