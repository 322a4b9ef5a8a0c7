"""Decide which outputs keep the soft powers that were proposed for them, and which get a floor."""

from functools import partial

import numpy as np

from bigemu.maths.columns.powers import SoftPower
from bigemu.maths.rows.sample import Sample

# An output of one sign spans decades if its large values are this many times its knee. Its small
# values then matter too, and the RMSE is blind to them.
_DECADES = 30
# Such outputs keep their maps if their relative errors, at this quantile, fall by _CLEAR_GAIN times
# the factor by which their RMSE rises, and that factor is under _MOST_LOSS. Looser limits give up
# more of the large values' accuracy for that of the small ones.
_RELATIVE_QUANTILE, _CLEAR_GAIN, _MOST_LOSS = 0.95, 5.0, 4.0
# Through a curved map, noise leaves the prediction short of the mean. Errors count as noise if the
# two fits' are correlated by this much, and the shortfall may then be this share of the values.
_NOISE_CORRELATION, _MOST_SHORTFALL = 0.8, 0.002
# An output crowds against zero if this share of its values, and this many, are within _NEAR
# standard deviations of it. With fewer, it may only be chance that none is negative.
_CROWD_SHARE, _LEAST_CROWD, _NEAR = 0.01, 6, 0.2


def crowds_zero(Y: np.ndarray) -> np.ndarray:
    """Return whether each column has so many values near zero that it would show any below it."""
    Y = Y[: max(64, 2**22 // Y.shape[1])]
    counts = np.count_nonzero(_NEAR * Y.std(axis=0) >= Y, axis=0)
    return (counts >= max(_LEAST_CROWD, _CROWD_SHARE * len(Y))) & Y.any(axis=0)


def prefers_maps(
    truth: Sample,
    predictions: tuple[np.ndarray, np.ndarray],
    power: SoftPower,
    owners: np.ndarray,
    gain: float,
) -> np.ndarray:
    """Return whether each quantity is predicted better with its map.

    `predictions` are those of a fit without the maps and of one with them, in the user's units.
    `owners` numbers the quantity of each column. A map must cut the RMSE to the share `gain`,
    unless the output spans decades.
    """
    Y = truth.N

    def by_owner(values: np.ndarray) -> np.ndarray:
        return np.bincount(owners, values) / np.bincount(owners)

    plain, mapped = (_log_errors(truth, predicted) for predicted in predictions)
    loss, relative_loss = map(by_owner, mapped - plain)
    # The outputs shared one short fit, so each one's own figures owe much to chance.
    is_better = (loss + np.median(loss)) / 2 < np.log(gain)
    is_one_signed = (Y >= 0).all(axis=0) | (Y <= 0).all(axis=0)
    is_large = np.quantile(np.abs(Y), 0.98, axis=0) > _DECADES * power.knee
    if (spans := by_owner(is_one_signed & is_large) >= 0.5).any():
        cost, benefit = loss[spans].mean(), -relative_loss[spans].mean()
        is_affordable = np.maximum(loss, cost) < np.log(_MOST_LOSS)
        is_better |= spans & is_affordable & (benefit > cost + np.log(_CLEAR_GAIN))
    correlation, shortfall = map(by_owner, _signs_of_noise(truth, predictions, power))
    # Noise is seldom in a few of many outputs, and chance often makes it seem so.
    correlation = (correlation + np.median(correlation)) / 2
    return is_better & ~((correlation > _NOISE_CORRELATION) & (shortfall > _MOST_SHORTFALL))


def _log_errors(truth: Sample, predicted: np.ndarray) -> np.ndarray:
    """Return the logarithms of each output's RMSE, and of a high quantile of its relative error."""
    errors = np.abs(truth.N - predicted)
    relative = np.divide(errors, np.abs(truth.N), np.zeros_like(errors), where=truth.N != 0)
    rmse = np.sqrt(np.average(np.square(errors), axis=0, weights=truth.weights))
    return np.log(np.array([rmse, np.quantile(relative, _RELATIVE_QUANTILE, axis=0)]) + 1e-300)


def _signs_of_noise(
    truth: Sample, predictions: tuple[np.ndarray, np.ndarray], power: SoftPower
) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation of the two fits' errors, and the mapped fit's shortfall of the mean.

    The shortfall is a share of the values' mean size. It is found by mirroring each error on the
    mapped scale, which is steadier than the mean of the errors themselves.
    """
    mean = partial(np.average, axis=0, weights=truth.weights)
    Y = truth.N
    size = mean(np.abs(Y)) + 1e-300
    plain, mapped = ((Y - predicted) / size for predicted in predictions)
    correlation = mean(plain * mapped) / (np.sqrt(mean(plain**2) * mean(mapped**2)) + 1e-300)
    mirrored = power.inverse(2 * power.forward(predictions[1]) - power.forward(Y))
    return correlation, np.abs(mean((Y + mirrored) / 2 - predictions[1])) / size
