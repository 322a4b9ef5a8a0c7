"""Decide which parts of a model lower its error enough to be worth their size."""

from dataclasses import replace

import numpy as np

from bigemu.maths.basis import Basis
from bigemu.maths.gains import Gain, is_beyond_chance
from bigemu.maths.network import Network
from bigemu.maths.patches import Patches
from bigemu.maths.rows.sample import Sample
from bigemu.maths.sums import Factor

# Patches are clearly worth their size if they leave under this share of the RMSE, or of the median
# error. Higher shares buy slighter gains with models that are ten times larger and slower.
CLEAR_RMSE, CLEAR_MEDIAN = 0.75, 0.5
# The RMSE may rise by this factor in return for a clearly lower median error.
_HARMLESS = 1.03
# Patches are dropped until the RMSE or the median error has risen by this factor.
_RMSE_SLACK, _MEDIAN_SLACK = 1.01, 1.15


def fits_only_noise(network: Network, held: Sample, importance: np.ndarray) -> bool:
    """Return whether the network predicts the held-out rows worse than the outputs' mean, zero.

    It must be no better on any output, and worse beyond chance when they are pooled.
    """
    if not len(held):
        return False
    errors = held.N - network.mean(held.X)
    on_each = (held.weights @ np.square(errors) >= held.weights @ np.square(held.N)).all()
    return bool(on_each) and is_beyond_chance(errors, held.N, held.weights, importance)


def is_clear_gain(before: Gain, after: Gain) -> bool:
    """Return whether `after` has a clearly lower RMSE, or a clearly lower median at little cost."""
    sharper = after.median_error < CLEAR_MEDIAN * before.median_error
    return after.error < CLEAR_RMSE * before.error or (
        sharper and after.error < _HARMLESS * before.error
    )


def is_promising(before: Gain, after: Gain) -> bool:
    """Return whether a pilot of the patches shows a clearly lower RMSE or median error.

    Unlike `is_clear_gain`, it accepts a higher RMSE: a pilot's few rows say little about an RMSE
    that rare errors decide.
    """
    sharper = after.median_error < CLEAR_MEDIAN * before.median_error
    return sharper or after.error < CLEAR_RMSE * before.error


def shares_for_median(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a blend of 1 for each output whose median error patches clearly lower, and else 0.

    Its RMSE must also hardly rise. `before` and `after` are held-out errors without and with
    patches.
    """
    sharper = np.median(np.abs(after), axis=0) < CLEAR_MEDIAN * np.median(np.abs(before), axis=0)
    harmless = weights @ np.square(after) < _HARMLESS**2 * (weights @ np.square(before))
    return (sharper & harmless).astype(float)


def needless_patches(
    patches: Patches, factors: list[Factor], residual: Sample, importance: np.ndarray
) -> list[int]:
    """Return the indices of the patches that can be dropped with almost no rise in the error.

    Patches are ranked by what they gain on their own training rows, since each has too few held-out
    rows to rank it by. The least useful are dropped until the error on `residual`, the global
    network's held-out residual, has risen too far.
    """
    pairs = zip(factors, patches.networks, strict=True)
    before, after = np.transpose([_squares(f, network) @ importance for f, network in pairs])
    gains = np.maximum(before - after, 0)
    digits = np.log(np.maximum(before / (after + 1e-300), 1))
    worth = gains / (gains.sum() + 1e-300) + digits / (digits.sum() + 1e-300)
    parts = {
        index: (
            rows,
            shares[:, None] * patches.blend * patches.networks[index].mean(residual.X[rows]),
        )
        for index, rows, shares in patches.router.route(residual.X)
    }
    errors = residual.N.copy()
    for rows, part in parts.values():
        errors[rows] -= part
    whole = Gain.of("", errors, residual.weights, importance)
    needless = []
    for index in np.argsort(worth, kind="stable")[:-1].tolist():
        if index in parts:
            rows, part = parts[index]
            errors[rows] += part
        left = Gain.of("", errors, residual.weights, importance)
        if left.error > _RMSE_SLACK * whole.error:
            break
        if left.median_error > _MEDIAN_SLACK * whole.median_error:
            break
        needless.append(index)
    return needless


def _squares(factor: Factor, network: Network) -> np.ndarray:
    """Return the sums of squared errors on a patch's rows without it and with it, shape (2, k)."""
    return np.array(
        [np.square(factor.z).sum(axis=0) + factor.remainder, network.noise * factor.weight]
    )


def stripped(network: Network, factor: Factor) -> tuple[Basis, Factor]:
    """Return the basis and the factor of a patch cut down to one centre and its trend.

    Such a patch takes next to no room, and still gives an estimate of its local error.
    """
    basis = network.basis
    kept = [0, *range(len(basis.centers), basis.size)]
    small = Factor.of(factor.R[:, kept], factor.z, factor.remainder, factor.count, factor.weight)
    return replace(basis, centers=basis.centers[:1]), small
