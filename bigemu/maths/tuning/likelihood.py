"""The exact and the low-rank GP marginal likelihoods that tuning maximises, with gradients.

Both return −log p per row, up to a constant, so values compare across kernels. σ² is profiled out,
unless `unit_signal` says that it is known and that the outputs have been divided by σ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bigemu.maths.basis import Distances, tiles
from bigemu.maths.cholesky import stable_cholesky
from bigemu.maths.fast import blas
from bigemu.maths.kernels import Kernel
from bigemu.maths.rows.sample import Mapper, Sample, serial
from bigemu.maths.solve import best_nugget

# The likelihood often creeps up for ever as ℓ and σ² grow together, giving huge weights that
# cancel. So σ² beyond the first constant times the outputs' variance is penalised, with the second
# as the weight. The penalty is mild, and still allows a large σ² that clearly fits better.
_PLAUSIBLE_SIGNAL, _SIGNAL_PENALTY = 100.0, 0.005


class Exact(NamedTuple):
    """The cost that `exact` computes, and its gradients."""

    cost: float
    by_squared: list[np.ndarray]  # for each block, the gradient by its squared distances
    by_log_nugget: float


def exact(
    kernel: Kernel,
    squared: Sequence[np.ndarray],
    blocks: Sequence[Sample],
    nugget: float,
    unit_signal: bool = False,
) -> Exact:
    """Return the cost of exact GPs on independent blocks of rows that share their parameters.

    `squared` holds each block's matrix of squared distances, measured in length scales.
    """
    n = sum(map(len, blocks))
    k = blocks[0].N.shape[1]
    size = sum(block.weights @ np.square(block.N) for block in blocks) / n
    quadratic = np.full(k, 1e-200)
    log_det = 0.0
    solved = []
    for d2, block in zip(squared, blocks, strict=True):
        u = d2 * kernel._stretch
        K = kernel._evaluate(u.copy())
        slope = kernel._slope(u, K)
        K.flat[:: len(K) + 1] += nugget / block.weights
        L = np.linalg.cholesky(K)
        precision = blas.invert_from_cholesky(L)
        alpha = precision @ block.N
        quadratic += np.square(blas.solve_lower(L, block.N)).sum(axis=0)
        log_det += 2 * np.log(L.diagonal()).sum()
        solved.append((precision, alpha, slope))
    if unit_signal:
        cost, pull = _over_outputs(quadratic / (2 * n))
    else:
        excess = _excess(quadratic / n, size)
        cost, shares = _over_outputs(np.log(quadratic / n) / 2 + _SIGNAL_PENALTY * excess**2)
        pull = n * shares / quadratic * (1 + 4 * _SIGNAL_PENALTY * excess)
    by_log_nugget = 0.0
    for (G, alpha, slope), block in zip(solved, blocks, strict=True):
        G -= np.dot(alpha * pull, alpha.T)  # 2n times the gradient by K
        by_log_nugget += nugget * (G.diagonal() / block.weights).sum() / (2 * n)
        G *= slope
        G *= 1 / (2 * n)
    return Exact(cost + log_det / (2 * n), [G for G, _, _ in solved], by_log_nugget)


def _over_outputs(costs: np.ndarray) -> tuple[float, np.ndarray]:
    """Combine the outputs' costs into one, and return it with each one's share of its gradient.

    A cost is about the logarithm of an error, so a plain mean would give up one output altogether
    for more digits in the rest. This averages the errors' square roots instead.
    """
    return 2 * float(logsumexp(costs / 2) - np.log(len(costs))), softmax(costs / 2)


def _excess(signal: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """Return how far log σ² lies above its plausible limit, or zero if it does not."""
    return np.maximum(np.log(signal / (_PLAUSIBLE_SIGNAL * (variance + 1e-200))), 0)


class LowRank(NamedTuple):
    """The cost that `low_rank` computes, and its gradients."""

    cost: float
    by_rows: np.ndarray  # (n, p) the gradient by the rows' coordinates
    by_centers: np.ndarray  # (r, p)


def low_rank(
    kernel: Kernel,
    Z: np.ndarray,
    C: np.ndarray,
    sample: Sample,
    nugget: float | None,
    mapper: Mapper = serial,
    with_gradient: bool = True,
    unit_signal: bool = False,
) -> LowRank:
    """Return the cost of the network's own model, N ~ Normal(0, σ²(ΦA⁻¹Φᵀ + λI)).

    This is the subset-of-regressors marginal likelihood, at each output's best λ unless `nugget`
    gives it. Z and C are the rows and the centres, measured in length scales. Without a gradient,
    the cost is a score for choosing among kernel widths, and includes the penalty on σ².

    docs/likelihood.md derives each step, and the equation numbers here are that page's.
    """
    n, k = sample.N.shape
    r = len(C)
    distances = Distances(C, kernel._stretch, kernel._takes_root)
    root = np.sqrt(sample.weights)
    N = sample.N * root[:, None]  # (n, k); Φ's rows are weighted alike
    u_centers = distances(C)
    A = kernel._evaluate(u_centers.copy())  # (r, r)
    whitener = blas.invert_lower(stable_cholesky(A, 1e-14))  # L⁻¹, with LLᵀ = A

    def forward(shard: slice) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        """Return ΨΨᵀ (r, r) and ΨN (r, k) over some rows, and the tiles that `backward` needs."""
        G = np.zeros((r, r))
        cross = np.zeros((r, k))
        kept = []
        for rows in tiles(shard.stop - shard.start, 256):
            rows = slice(shard.start + rows.start, shard.start + rows.stop)
            u = distances(Z[rows])
            Psi = kernel._evaluate(u.copy())  # (r, tile)
            slope = kernel._slope(u, Psi) if with_gradient else None  # Γ′
            Psi *= root[rows]  # now Φᵀ
            blas.add_gram(G, blas.multiply_lower(whitener, Psi))  # and now, in place, Ψ = L⁻¹Φᵀ
            cross += Psi @ N[rows]
            kept.append((rows, Psi, slope))
        return G, cross, kept

    # More shards keep more threads busy, and each holds its own r × r sum.
    shards = mapper(forward, tiles(n, max(2048, -(-n // 8))))
    s, V = np.linalg.eigh(sum(shard[0].T for shard in shards))  # (r,), (r, r): eq L1
    s = np.maximum(s, s[-1] * 1e-16 + 1e-100)
    b = V.T @ sum(shard[1] for shard in shards)  # (r, k), eq L1
    total = np.square(N).sum(axis=0)  # (k,) NᵀN
    # What no weights can fit, kept above what rounding can resolve.
    rest = np.maximum(total - (b * b / s[:, None]).sum(axis=0), 1e-13 * total + 1e-200)
    if nugget is None:
        lam = best_nugget(s, b * b / s[:, None], rest, n, np.ones(k) if unit_signal else None)
    else:
        lam = np.full(k, nugget)
    lam = np.maximum(lam, s[0] * 1e-6 + s[-1] * 1e-16)
    inverse = 1 / (s[:, None] + lam)  # (r, k)
    misfit = rest + (b * b * inverse * lam / s[:, None]).sum(axis=0)  # (k,) eq L2
    noise = lam if unit_signal else misfit / n  # (k,) σ²λ
    complexities = np.log1p(s[:, None] / lam).sum(axis=0) / n
    costs = (np.log(noise) + (misfit / n / noise - 1) + complexities) / 2  # (k,) eq L3
    if not with_gradient:
        excess = 0.0 if unit_signal else _excess(misfit / (n * lam), total / n)
        return LowRank(_over_outputs(costs + _SIGNAL_PENALTY * excess**2)[0], Z[:0], C[:0])

    cost, shares = _over_outputs(costs)  # eq L4
    T = whitener.T @ V  # (r, r), with TTᵀ = A⁻¹
    v = b * inverse  # (r, k)
    white, W = V @ v, T @ v  # (r, k) each: LᵀW, and the weights of eq L5
    complexity = (T * (inverse @ shares / n)) @ V.T  # (r, r) T diag(g) Vᵀ
    pull = W * (shares / (n * lam if unit_signal else misfit))  # (r, k) P of eq L6

    def backward(shard: tuple[np.ndarray, np.ndarray, list[Any]]) -> tuple[Any, np.ndarray]:
        """Return the gradient through Φ, by these rows (rows, p) and by the centres (r, p)."""
        by_rows = []
        by_centers = np.zeros_like(C)
        for rows, Psi, slope in shard[2]:
            E = complexity @ Psi
            E -= np.dot(pull, N[rows].T - white.T @ Psi)  # (r, tile) the gradient by Φᵀ, eq L7
            E *= slope
            E *= 2 * root[rows]  # E of eq L9
            by_rows.append(E.sum(axis=0)[:, None] * Z[rows] - E.T @ C)
            by_centers += E.sum(axis=1)[:, None] * C - E @ Z[rows]
        return np.vstack(by_rows), by_centers

    by_rows, by_centers = zip(*mapper(backward, shards), strict=True)
    by_A = (pull * lam) @ W.T - (T * (s * (inverse @ shares) / n)) @ T.T  # (r, r) eq L8
    E = 2 * by_A * kernel._slope(u_centers, A)  # F of eq L9
    np.fill_diagonal(E, 0)
    return LowRank(cost, np.vstack(by_rows), sum(by_centers) + E.sum(axis=1)[:, None] * C - E @ C)
