"""Decide which outputs keep the soft powers that were proposed for them, and which get a floor."""

import numpy as np

from bigemu.maths.columns.powers import SoftPower
from bigemu.maths.rows.sample import Sample

# An output of one sign spans decades if its large values are this many times its knee. Its small
# values then matter too, and the RMSE is blind to them.
_DECADES = 30
# Such an output keeps its map if the error on the mapped scale falls by this many times the factor
# by which the RMSE rises, and that factor is under _MOST_LOSS. Looser limits give up more of the
# large values' accuracy for that of the small ones.
_CLEAR_GAIN, _MOST_LOSS = 2.0, 4.0
# Through a curved map, noise leaves the prediction short of the mean. Errors count as noise if the
# two fits' are correlated by this much, and the shortfall may then be this share of the values.
_NOISE_CORRELATION, _MOST_SHORTFALL = 0.8, 0.002
# An output crowds against zero if this share of its values, and this many, are within _NEAR
# standard deviations of it. With fewer, it may only be chance that none is negative.
_CROWD_SHARE, _LEAST_CROWD, _NEAR = 0.01, 6, 0.2


def crowds_zero(Y: np.ndarray) -> np.ndarray:
    """Return whether each column has so many values near zero that it would show any below it."""
    Y = Y[: max(64, 2**22 // Y.shape[1])]
    counts = np.count_nonzero(Y <= _NEAR * Y.std(axis=0), axis=0)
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
    is_one_signed = (Y >= 0).all(axis=0) | (Y <= 0).all(axis=0)
    plain, mapped = (np.where(is_one_signed & (p * Y.sum(axis=0) < 0), 0, p) for p in predictions)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=truth.weights)

    def by_owner(values: np.ndarray) -> np.ndarray:
        return np.bincount(owners, values) / np.bincount(owners)

    def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """Return each quantity's ratio of RMSEs, moved halfway to that of all of them.

        The outputs shared one short fit, so each one's own ratio owes much to chance.
        """
        logs = (np.log(mean(above**2) + 1e-300) - np.log(mean(below**2) + 1e-300)) / 2
        return np.exp((by_owner(logs) + np.median(logs)) / 2)

    T = power.forward(Y)
    missed_plain, missed = ((T - power.forward(p)) * (Y != 0) for p in (plain, mapped))
    loss = ratio(Y - mapped, Y - plain)
    spans = is_one_signed & (np.quantile(np.abs(Y), 0.98, axis=0) > _DECADES * power.knee)
    helps_small = (ratio(missed_plain, missed) > _CLEAR_GAIN * loss) & (loss < _MOST_LOSS)
    is_better = (loss < gain) | ((by_owner(spans) >= 0.5) & helps_small)

    size = mean(np.abs(Y)) + 1e-300
    errors_plain, errors = (Y - plain) / size, (Y - mapped) / size
    shared = mean(errors_plain * errors) / (
        np.sqrt(mean(errors_plain**2) * mean(errors**2)) + 1e-300
    )
    mirrored = power.inverse(2 * power.forward(mapped) - T)
    shortfall = np.abs(mean((Y + mirrored) / 2 - mapped)) / size
    is_noisy = (by_owner(shared) > _NOISE_CORRELATION) & (by_owner(shortfall) > _MOST_SHORTFALL)
    import os

    if os.environ.get("DEBUG"):
        np.set_printoptions(precision=2, suppress=True, linewidth=200)
        for n, v in dict(
            loss=loss,
            G=ratio(missed_plain, missed),
            spans=by_owner(spans),
            shared=by_owner(shared),
            short=100 * by_owner(shortfall),
            kept=1.0 * (is_better & ~is_noisy),
        ).items():
            print(
                n, len(v), np.quantile(v, [0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1]), v.mean()
            )
    return is_better & ~is_noisy
