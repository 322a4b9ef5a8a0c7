"""Principal components (PCA) of many outputs, from products with their covariance matrix C."""

import numpy as np

# Components are tried by default above this many outputs. Fewer are modelled one by one.
AUTO_ABOVE = 64
# By default the components keep at least the first share of the variance. They keep up to the
# second, as long as their variances are _ABOVE_NOISE times the noise. Keeping more lowers the
# truncation error, and adds components.
_AUTO_FRACTIONS, _ABOVE_NOISE = (0.9999, 1 - 1e-8), 10
# The most components, and the most by default for more outputs than that. More keep finer detail,
# and each is one more output to fit and to store.
MOST, AUTO_MOST = 512, 64
# Components are lossless if they miss under this share of any output's standard deviation. A higher
# share uses them more often, and may set the least error that a learned trend can reach.
_LOSSLESS = 3e-4
# The oversampling: extra directions in the subspace. More make the last components more accurate,
# and widen the products of each pass over the data.
_SPARE = 16


def starting_subspace(sample: np.ndarray, wanted: int | float | str, seed: int) -> np.ndarray:
    """Return orthonormal columns from which to start subspace iteration.

    They are the sample's leading principal directions, and random ones if it has too few. `wanted`
    is `n_components`: a count, a fraction of the variance, or "auto".
    """
    n, k = sample.shape
    wide = n < k
    variances, vectors = np.linalg.eigh(sample @ sample.T if wide else sample.T @ sample)
    variances = np.maximum(variances[::-1], 0)
    vectors = vectors[:, ::-1]
    count = _count(variances, variances.sum(), wanted, k, noise=0.0)
    size = min(k, count + _SPARE + (count if isinstance(wanted, float) else 0))
    Q = np.random.default_rng(seed).standard_normal((k, size))
    known = min(size, np.count_nonzero(variances > 1e-12 * variances[0]))
    Q[:, :known] = sample.T @ vectors[:, :known] if wide else vectors[:, :known]
    return np.linalg.qr(Q)[0]


def principal(
    Q: np.ndarray, CQ: np.ndarray, diagonal: np.ndarray, n: int, wanted: int | float | str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the components, scaled by their stds, and the variance they leave in each output.

    `Q` is an orthonormal subspace, `CQ` its product with C, `diagonal` the diagonal of C, and `n`
    the number of runs. The Nyström approximation CQ (QᵀCQ)⁻¹ QᵀC never exceeds C, so the truncation
    error is not understated.
    """
    values, vectors = np.linalg.eigh(Q.T @ CQ)
    if values[-1] <= 0:  # every run gave the same field
        return Q.T[:1] * 1e-100, np.zeros(len(Q))
    kept = values > 1e-13 * values[-1]
    V, spreads, _ = np.linalg.svd(CQ @ vectors[:, kept] / np.sqrt(values[kept]), False)
    # Noise fills every direction that the runs could span, so a faint one measures it. Of many, the
    # very last are much fainter than the noise.
    rank = min(Q.shape[1], n - 1, AUTO_MOST + _SPARE)
    faintest = spreads[max(rank, 1) - 1] ** 2 if len(spreads) >= rank else 0.0
    c = _count(spreads**2, diagonal.sum(), wanted, len(Q), noise=faintest)
    V = V[:, :c] * np.sign(V[np.abs(V[:, :c]).argmax(axis=0), np.arange(c)])
    components = np.ascontiguousarray((V * spreads[:c]).T)
    left_out = np.maximum(diagonal - np.square(components).sum(axis=0), 0)
    # Components fit the runs they came from better than they will fit new ones.
    return components, left_out * (n + c) / max(n - c, 1)


def are_lossless(sample: np.ndarray) -> bool:
    """Return whether a few components hold all of every one of these centred and scaled outputs."""
    k = sample.shape[1]
    variances, vectors = np.linalg.eigh(sample.T @ sample)
    shares = np.square(vectors) * np.maximum(variances, 0)
    missed = shares[:, : k - min(AUTO_MOST, k // 2)].sum(axis=1)
    return bool((missed <= _LOSSLESS**2 * shares.sum(axis=1) + 1e-14 * variances[-1]).all())


def _count(
    variances: np.ndarray, total: float, wanted: int | float | str, k: int, noise: float
) -> int:
    """Return how many components of k outputs to keep, given their descending `variances`."""
    if isinstance(wanted, int):
        return min(wanted, len(variances))

    def holding(fraction: float) -> int:
        return min(int(np.searchsorted(np.cumsum(variances), fraction * total)) + 1, len(variances))

    if not isinstance(wanted, str):
        return min(holding(wanted), MOST)
    clear = int(np.count_nonzero(variances > _ABOVE_NOISE * noise))
    least, most = map(holding, _AUTO_FRACTIONS)
    return min(max(least, min(clear, most)), AUTO_MOST if k > MOST else k)
