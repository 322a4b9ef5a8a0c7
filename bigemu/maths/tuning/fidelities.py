"""Estimate how much of a cheap model's prediction belongs in each output of a dear simulator."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import stdtrit

from bigemu.maths.basis import Basis
from bigemu.maths.columns.coding import spread_of
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.settings import Settings
from bigemu.maths.trends import Trend
from bigemu.maths.tuning.selection import detrended, informative, make_trend, starting_parameters

# The most rows that are used, and the fewest. More steady the factors, and cost their cube.
_ROWS, _FEWEST_ROWS = 500, 30
# The chance that a cheap output which is unrelated to the dear one gets a factor all the same.
_FALSE_ALARMS = 0.002
# The same for a second test, whose kernel is tuned on the differences and so favours a factor.
_FALSE_ALARMS_ON_DIFFERENCES = 1e-5
# The times that the kernel is tuned again, on what the latest factors leave of the outputs.
_RETUNINGS = 2
# The tuned outputs, spread over all of them. More give further ones a say in the kernel.
_TUNED_OUTPUTS = 64


def cheap_factors(
    rows: Sample, cheap: np.ndarray, settings: Settings, mapper: Mapper
) -> np.ndarray:
    """Return the factor on each column of `cheap`, which holds the cheap outputs at the rows.

    It is the generalised least-squares estimate under a GP for the difference. It is zero unless it
    is significant under the GP that suits the dear outputs alone, or highly so under the other.
    """
    scale = spread_of(rows.N)
    # On more rows, a GP could do without the cheap model where a small network cannot.
    count = int(np.clip(settings.asked_centers or _ROWS, _FEWEST_ROWS, _ROWS))
    rows = replace(rows, N=rows.N / scale)[:count]
    cheap = cheap[:count] / scale
    settings = replace(settings, signal_variance=None)
    trend = make_trend(rows.X, settings)
    dof = len(rows) - trend(rows.X[:1]).shape[1] - 1
    if dof < 1:
        return np.zeros(len(scale))

    def estimate(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return new factors, and the share of each output's misfit that they explain."""
        differences = replace(rows, N=rows.N - factors * cheap)
        whitening = _whitening(differences, trend, settings, mapper)
        y, g = (
            whitening @ (values - values[0] * (trend.degree >= 0)) for values in (rows.N, cheap)
        )
        products = np.vecdot(y.T, g.T)
        found = products / (np.vecdot(g.T, g.T) + 1e-300)
        return found, found * products / (np.vecdot(y.T, y.T) + 1e-300)

    def is_significant(explained: np.ndarray, false_alarms: float) -> np.ndarray:
        t = stdtrit(dof, 1 - false_alarms / 2)
        return explained > t * t / (t * t + dof)

    factors, explained = estimate(np.zeros(len(scale)))
    is_related = is_significant(explained, _FALSE_ALARMS)
    if not is_related.all():
        again, explained = estimate(estimate(factors)[0])
        factors = np.where(is_related, factors, again)
        is_related |= is_significant(explained, _FALSE_ALARMS_ON_DIFFERENCES)
    for _ in range(_RETUNINGS if is_related.any() else 0):
        factors = estimate(factors * is_related)[0]
    return factors * is_related


def _whitening(rows: Sample, trend: Trend, settings: Settings, mapper: Mapper) -> np.ndarray:
    """Return the matrix that whitens values at the rows, and projects out the trend.

    The covariance is that of an exact GP, tuned on the rows' outputs.
    """
    some = rows.N[:, :: -(-rows.N.shape[1] // _TUNED_OUTPUTS)]
    rows = informative(detrended(replace(rows, N=some / spread_of(some)), trend))
    best = min(starting_parameters(rows, trend, settings, mapper), key=lambda found: found.cost)
    covariance = Basis(best.kernel, best.metric, rows.X, trend).radial(rows.X)
    covariance += np.diag(max(best.nugget, 1e-10) / rows.weights)
    inverse = solve_triangular(cholesky(covariance, lower=True), np.eye(len(rows)), lower=True)
    on_trend = np.linalg.qr(inverse @ trend(rows.X))[0]
    return inverse - on_trend @ (on_trend.T @ inverse)
