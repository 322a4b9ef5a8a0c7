"""Find runs whose every input moves, from the paths that rows trace in their stored order."""

import numpy as np

from bigemu.maths.basis import Distances
from bigemu.maths.rows import grouping
from bigemu.maths.rows.grouping import Grouping
from bigemu.maths.rows.spacing import (
    FEWEST_ROWS,
    PROBES,
    standardised,
)

# A coordinate changes smoothly in row order if its typical step is under this share of the typical
# distance between two rows. More finds runs with coarser steps, and takes in more noisy inputs.
_SMOOTH_STEP = 0.6
_STEP_UNIT = 0.25  # a step under this share of that distance never begins a run
# Rows form chains if this share are nearest to the row a fixed number of places away, and if the
# eighth nearest row is this many times as far as the second. On a line it is 4, and on a plane 2.
_CHAINED_SHARE, _THINNESS = 0.6, 2.5
# The limits on `Grouping.ratio`. Lower finds more starts, and cuts more runs at a sudden event.
_JUMP_RATIOS = (2.0, 4.0)
_ONWARD = 0.8  # the cosine above which a step counts as going on from the one before
_STRETCHES = 200  # a run that is too long is cut so that the data has about this many stretches


def rule_for_paths(
    Z: np.ndarray, head: np.ndarray, varying: np.ndarray, n_rows: int, fewest_runs: int
) -> Grouping | None:
    """Return the rule for runs whose every input moves, if the first rows are steps of them."""
    if len(head) < FEWEST_ROWS:
        return None
    apart = np.abs(Z - np.roll(Z, 1, axis=0))[:, varying]
    usual = np.median(apart, axis=0)
    scale = apart.mean(axis=0)
    typical = np.median(np.abs(np.diff(head[:, varying], axis=0)), axis=0)
    is_smooth = typical < _SMOOTH_STEP * usual
    columns = varying[is_smooth]
    path = head[:, columns] / scale[is_smooth]
    is_moving = np.count_nonzero(typical[is_smooth]) > 1
    if not (is_moving and (_keeps_direction(path) or lag_of_chains(path) == 1)):
        return None
    units = _STEP_UNIT * scale[is_smooth]
    relative_step = np.mean(typical[is_smooth] / usual[is_smooth]) + 1e-9
    ratio = float(np.clip(relative_step**-0.5, *_JUMP_RATIOS))
    starts = np.flatnonzero(grouping.jumps(head[:, columns] / units, ratio))
    run_rows = len(head) // len(starts) if len(starts) > 1 else 0
    length = max(n_rows // _STRETCHES, 16 * run_rows or 64)
    if n_rows < fewest_runs * (run_rows or length):
        return Grouping(grouping.IN_DOUBT)
    return Grouping(grouping.CONSECUTIVE, columns, units, length, ratio)


def lag_of_chains(U: np.ndarray) -> int:
    """Return how many rows apart the steps of a chain are stored, or 0 if there are no chains."""
    if len(U) < FEWEST_ROWS:
        return 0
    lags, squared = _nearest_lags(standardised(U))
    lag = int(np.bincount(lags[:, 0]).argmax())
    is_thin = np.median(squared[:, 7] - _THINNESS**2 * squared[:, 1]) > 0
    return lag if np.mean(lags[:, 0] == lag) > _CHAINED_SHARE and is_thin else 0


def is_scanned_grid(head: np.ndarray) -> bool:
    """Return whether rows lie next to the following row, and also to the one a line further on."""
    if len(head) < FEWEST_ROWS:
        return False
    lags = _nearest_lags(standardised(head))[0]
    line = np.bincount(lags[lags > 8], minlength=10)[9:].argmax() + 9
    return all((lags == lag).any(axis=1).mean() > _CHAINED_SHARE for lag in (1, line))


def _keeps_direction(U: np.ndarray) -> bool:
    """Return whether most steps between consecutive rows go much the same way as the last."""
    steps = np.diff(U, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    return bool(
        np.mean(np.vecdot(steps[1:], steps[:-1]) > _ONWARD * lengths[1:] * lengths[:-1]) > 0.5
    )


def _nearest_lags(U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lags from some rows to their eight nearest, and the squared distances."""
    probes = np.random.default_rng(0).permutation(len(U))[:PROBES]
    squared = Distances(U).by_row(U[probes])
    squared[np.arange(len(probes)), probes] = np.inf
    nearest = np.argsort(squared, axis=1, kind="stable")[:, :8]
    return np.abs(nearest - probes[:, None]), np.take_along_axis(squared, nearest, axis=1)
