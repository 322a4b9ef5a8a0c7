"""Principal components of wide outputs, from products with their covariance C."""

import numpy as np

AUTO_ABOVE = 64  # outputs; fewer are modelled one by one
AUTO_FRACTION = 1 - 1e-8  # of the variance: more lowers the truncation error, and adds components
AUTO_MOST = 64  # more keep finer detail, and each is one more output to fit and to store
MOST = 512  # the same bound, when the user gives the count or the fraction
_SPARE = 16  # further directions: more make the last components truer, and widen each pass


def starting_subspace(sample: np.ndarray, wanted: int | float | str, seed: int) -> np.ndarray:
    """Orthonormal columns: the sample's leading directions, and random ones if it has too few."""
    n, k = sample.shape
    wide = n < k
    variances, vectors = np.linalg.eigh(sample @ sample.T if wide else sample.T @ sample)
    variances, vectors = np.maximum(variances[::-1], 0), vectors[:, ::-1]
    count = _count(variances, variances.sum(), wanted)
    size = min(k, count + _SPARE + (count if isinstance(wanted, float) else 0))
    Q = np.random.default_rng(seed).standard_normal((k, size))
    known = min(size, np.count_nonzero(variances > 1e-12 * variances[0]))
    Q[:, :known] = sample.T @ vectors[:, :known] if wide else vectors[:, :known]
    return np.linalg.qr(Q)[0]


def principal(
    Q: np.ndarray, CQ: np.ndarray, diagonal: np.ndarray, n: int, wanted: int | float | str
) -> tuple[np.ndarray, np.ndarray]:
    """The components, each as long as its spread, and the variance they leave in each cell.

    The Nyström form CQ (QᵀCQ)⁻¹ QᵀC never exceeds C, so the truncation error is not understated.
    """
    values, vectors = np.linalg.eigh(Q.T @ CQ)
    if values[-1] <= 0:  # every run gave the same field
        return Q.T[:1] * 1e-100, np.zeros(len(Q))
    kept = values > 1e-13 * values[-1]
    V, spreads, _ = np.linalg.svd(CQ @ vectors[:, kept] / np.sqrt(values[kept]), False)
    c = _count(spreads**2, diagonal.sum(), wanted)
    V = V[:, :c] * np.sign(V[np.abs(V[:, :c]).argmax(axis=0), np.arange(c)])
    components = np.ascontiguousarray((V * spreads[:c]).T)
    left_out = np.maximum(diagonal - np.square(components).sum(axis=0), 0)
    # Components fit the runs they came from better than they will fit new ones.
    return components, left_out * (n + c) / max(n - c, 1)


def _count(variances: np.ndarray, total: float, wanted: int | float | str) -> int:
    if isinstance(wanted, int):
        return min(wanted, len(variances))
    fraction, most = (AUTO_FRACTION, AUTO_MOST) if isinstance(wanted, str) else (wanted, MOST)
    enough = int(np.searchsorted(np.cumsum(variances), fraction * total)) + 1
    return min(enough, most, len(variances))
