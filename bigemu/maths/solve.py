"""Solve the regularised least-squares problem: minimise ‖ΦW + Hβ − N‖² + λ·penalty(W).

One SVD gives the solution and the marginal likelihood (the evidence) for every λ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from bigemu.maths.basis import Basis
from bigemu.maths.cholesky import EPS, require_covariance, stable_cholesky
from bigemu.maths.fast import blas
from bigemu.maths.kernels import is_covariance
from bigemu.maths.network import Network
from bigemu.maths.sums import Factor
from bigemu.maths.trends import polynomial

# A ridge on W of this size, relative to Φ's columns, keeps a streamed solve from depending on
# digits that change with the order of summation.
_DAMPING = 1e-11
# This nugget stands for so much noise that the kernels get no weight, and only the trend is left.
SILENCING_NUGGET = 1e12


@dataclass(frozen=True)
class Prior:
    """The Gaussian prior on the weights, and any of its hyperparameters that are fixed."""

    kind: str = "kernel"  # the penalty: "kernel" for WᵀAW, "weights" for WᵀW
    nugget: float | np.ndarray | None = None  # λ; None to maximise the marginal likelihood
    signal: np.ndarray | None = None  # (k,) σ²; None to estimate it


@dataclass(frozen=True)
class Decomposition:
    """The SVD of the whitened design with the trend projected out. It does not depend on N.

    With Φ so projected, Φ · modes = left · diag(√strengths), apart from the damping. See `Network`
    for the fields that it shares.
    """

    basis: Basis
    modes: np.ndarray  # (r, j)
    strengths: np.ndarray  # (j,)
    undamped: np.ndarray  # (j,) the share of each strength that is from the rows, not the damping
    left: np.ndarray  # (equations, j), with zero columns for modes that no row constrains
    trend_left: np.ndarray  # (equations, q) an orthonormal basis of H, padded with zeros
    trend_root: np.ndarray  # (q, q)
    trend_modes: np.ndarray  # (q, j)

    @property
    def trend_rank(self) -> int:
        return int(self.trend_root.any(axis=0).sum())


def solve(basis: Basis, factor: Factor, prior: Prior) -> Network:
    """Return the network that solves the least-squares problem held in `factor`."""
    parts = decompose(basis, factor.R, prior.kind, _DAMPING)
    return finish(
        parts,
        factor.z,
        rest=factor.remainder,
        count=factor.count,
        weight=factor.weight,
        prior=prior,
    )


def decompose(basis: Basis, D: np.ndarray, kind: str, damping: float = 0.0) -> Decomposition:
    """Decompose `D`, which is the design matrix [Φ H] or any matrix with the same DᵀD."""
    r = len(basis.centers)
    Phi = D[:, :r]
    H = D[:, r:]
    trend_left, trend_root = _orthonormalise(H)
    explained = trend_left.T @ Phi
    root = _PriorRoot.of(basis, kind)
    B = root.after(Phi - trend_left @ explained)
    # Project the trend out again, since `root` magnifies what rounding left of it.
    B -= trend_left @ (trend_left.T @ B)
    left, singular, right = np.linalg.svd(B, full_matrices=False)
    modes = root.before(right.T)
    # A mode counts as seen by the rows if its singular value stands clear of the rounding in Φ,
    # which the mode's own norm magnifies.
    size = np.linalg.norm(Phi) * np.linalg.norm(modes, axis=0)
    seen = singular > 2 * EPS * size
    strengths = np.where(seen, singular**2 + (damping * size) ** 2 / r, 0)
    undamped = np.divide(singular**2, strengths, np.ones_like(size), where=seen)
    trend_modes = trend_root @ (explained @ modes)
    return Decomposition(
        basis,
        modes,
        strengths,
        undamped,
        left=left * seen,
        trend_left=trend_left,
        trend_root=trend_root,
        trend_modes=trend_modes,
    )


def finish(
    parts: Decomposition, z: np.ndarray, rest: np.ndarray, count: int, weight: float, prior: Prior
) -> Network:
    """Return the network for the right-hand sides z, estimating λ and σ² unless they are given.

    `rest` is each output's sum of squares outside z, which no weights can fit. `count` and `weight`
    are the number of rows and their total weight.
    """
    s = parts.strengths[:, None]
    on_trend = parts.trend_left.T @ z
    detrended = z - parts.trend_left @ on_trend
    on_modes = parts.left.T @ detrended
    unfitted = detrended - parts.left @ on_modes
    # Sums cannot resolve a squared error beneath this share of NᵀN.
    floor = 1e-14 * (np.square(z).sum(axis=0) + rest) if count > len(z) else 0.0
    rest = np.maximum(rest + np.square(unfitted).sum(axis=0), floor + 1e-200)
    rest += (1 - parts.undamped) @ np.square(on_modes)
    on_modes *= np.sqrt(parts.undamped)[:, None]
    dof = max(count - parts.trend_rank, 1)
    if prior.nugget is None:
        nugget = best_nugget(parts.strengths, np.square(on_modes), rest, dof, prior.signal)
    else:
        nugget = np.full(z.shape[1], prior.nugget, float)
    inverse = np.divide(1, s + nugget, np.zeros_like(on_modes), where=s > 0)
    v = np.sqrt(s) * inverse * on_modes  # (j, k)
    signal = prior.signal
    if signal is None:
        signal = (np.square(on_modes) * inverse).sum(axis=0)
        if not nugget.any():  # without noise, only the seen modes inform σ²
            signal = signal / max(np.count_nonzero(s) - 2, 1)
        else:  # eq 6, with its n − q − 2
            signal = (signal + rest / nugget) / max(dof - 2, 1)
    weights = np.vstack([parts.modes @ v, parts.trend_root @ on_trend - parts.trend_modes @ v])
    return Network(
        parts.basis,
        weights,
        modes=np.ascontiguousarray(parts.modes),
        strengths=parts.strengths,
        trend_modes=parts.trend_modes,
        trend_root=parts.trend_root,
        nugget=nugget,
        signal=signal,
        penalty=np.square(v).sum(axis=0),
        mean_weight=weight / count if count else 1.0,
        prior=prior.kind,
    )


def best_nugget(
    s: np.ndarray, squares: np.ndarray, rest: np.ndarray, dof: int, signal: np.ndarray | None = None
) -> np.ndarray:
    """Return each output's λ of greatest marginal likelihood, from a grid of 20 steps a decade.

    `s` (j,) holds the eigenvalues, `squares` (j, k) the squared projections of the outputs on the
    modes, and `rest` (k,) the sum of squares outside them. σ² is profiled out unless `signal` gives
    it.
    """
    top = int(np.ceil(20 * np.log10(s.max(initial=0) or 1.0)))
    # The grid reaches from 22 decades under the largest s to 4 over it. A finer one comes closer to
    # the best λ, and each value costs a sum over the modes.
    ladder = 10 ** (np.arange(top - 20 * 22, top + 20 * 4) / 20)[:, None]
    misfit = rest + (ladder / (s + ladder)) @ squares  # (g, k)
    complexity = np.log1p(s / ladder).sum(axis=1, keepdims=True)
    if signal is None:
        cost = dof * np.log(misfit) + complexity
    else:
        cost = misfit / (ladder * signal) + dof * np.log(ladder) + complexity
    # Among values of λ that the likelihood cannot tell apart, the largest is the most stable.
    good = cost <= cost.min(axis=0) + 1e-3
    return ladder[len(ladder) - 1 - good[::-1].argmax(axis=0), 0]


@dataclass(frozen=True)
class _PriorRoot:
    """The square root Z L⁻ᵀ of the weights' prior covariance, which maps white noise to weights.

    It is applied by triangular substitution, which leaves far less rounding in the strong modes
    than a product with the inverse does.
    """

    L: np.ndarray
    Z: np.ndarray | None = None  # spans the weights that obey the side conditions

    @staticmethod
    def of(basis: Basis, kind: str) -> "_PriorRoot":
        centers = basis.centers
        trend = basis.trend
        if kind == "weights":
            return _PriorRoot(np.eye(len(centers)))
        if is_covariance(basis.kernel):
            return _PriorRoot(require_covariance(basis))
        Z = null_space(polynomial(centers, basis.kernel._tail_degree, trend.origin, trend.spread).T)
        return _PriorRoot(stable_cholesky(Z.T @ basis.radial(centers) @ Z), Z)

    def after(self, Phi: np.ndarray) -> np.ndarray:
        """Return Φ Z L⁻ᵀ."""
        return blas.solve_lower(self.L, (Phi if self.Z is None else Phi @ self.Z).T).T

    def before(self, V: np.ndarray) -> np.ndarray:
        """Return Z L⁻ᵀ V."""
        W = blas.solve_lower(self.L, V, transposed=True)
        return W if self.Z is None else self.Z @ W


def _orthonormalise(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis Q = H G of H's columns, and G. Past H's rank, both are zero."""
    q = H.shape[1]
    norms = np.linalg.norm(H, axis=0)
    norms[norms == 0] = 1
    _, singular, right = np.linalg.svd(H / norms, full_matrices=False)
    rank = np.count_nonzero(singular > 1e-9)
    G = np.zeros((q, q))
    G[:, :rank] = right[:rank].T / singular[:rank] / norms[:, None]
    return H @ G, G
