"""Principal components of wide outputs, from products with their covariance C."""

import numpy as np

AUTO_ABOVE = 64  # outputs; fewer are modelled one by one
# The least share of the variance that is kept, and the most, if its components are this far above
# the noise. More lowers the truncation error, and adds components.
_AUTO_FRACTIONS, _ABOVE_NOISE = (0.9999, 1 - 1e-8), 10
AUTO_MOST = 64  # more keep finer detail, and each is one more output to fit and to store
MOST = 512  # the same bound, when the user gives the count or the fraction
_SPARE = 16  # further directions: more make the last components truer, and widen each pass


def starting_subspace(sample: np.ndarray, wanted: int | float | str, seed: int) -> np.ndarray:
    """Orthonormal columns: the sample's leading directions, and random ones if it has too few."""
    n, k = sample.shape
    wide = n < k
    variances, vectors = np.linalg.eigh(sample @ sample.T if wide else sample.T @ sample)
    variances = np.maximum(variances[::-1], 0)
    vectors = vectors[:, ::-1]
    count = _count(variances, variances.sum(), wanted, noise=0.0)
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
    # Noise fills every direction, so the faintest of those that the runs could span measures it.
    faintest = spreads[-1] ** 2 if len(spreads) >= min(Q.shape[1], n - 1) else 0.0
    c = _count(spreads**2, diagonal.sum(), wanted, noise=faintest)
    V = V[:, :c] * np.sign(V[np.abs(V[:, :c]).argmax(axis=0), np.arange(c)])
    components = np.ascontiguousarray((V * spreads[:c]).T)
    left_out = np.maximum(diagonal - np.square(components).sum(axis=0), 0)
    # Components fit the runs they came from better than they will fit new ones.
    return components, left_out * (n + c) / max(n - c, 1)


def _count(variances: np.ndarray, total: float, wanted: int | float | str, noise: float) -> int:
    if isinstance(wanted, int):
        return min(wanted, len(variances))

    def holding(fraction: float) -> int:
        return min(int(np.searchsorted(np.cumsum(variances), fraction * total)) + 1, len(variances))

    if not isinstance(wanted, str):
        return min(holding(wanted), MOST)
    clear = int(np.count_nonzero(variances > _ABOVE_NOISE * noise))
    least, most = map(holding, _AUTO_FRACTIONS)
    return min(max(least, min(clear, most)), AUTO_MOST)
