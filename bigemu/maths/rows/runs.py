"""Find from a sample whether rows are steps of runs, or near-copies of each other.

A model predicts a held-out row far too well if it was trained on the row's neighbours in the same
run. Everything here reads the inputs alone. Full and masked grids are not runs: a new cell of a
grid has its neighbours among the training rows too.
"""

import numpy as np

from bigemu.maths.basis import Distances, tiles
from bigemu.maths.rows import grouping
from bigemu.maths.rows.grouping import Grouping
from bigemu.maths.rows.reservoir import hash_rows

# The sample is cut to this many rows and values. More find runs among more rows, and take longer.
_MOST_ROWS, _MOST_VALUES = 2**17, 2**22
_FEWEST_ROWS = 16
# Values count as repeated if this share of the rows has a partner. Less finds runs of which fewer
# steps were sampled, and takes more coincidences of rounding for runs.
_REPEATED_SHARE = 0.6
# An input varies within the runs if there are this many times fewer settings without it.
_FEWER_SETTINGS = 1.5
_FEWEST_SETTINGS = 5  # fewer distinct values are flags or labels, and cannot describe runs
# A single input must have more values than this to define runs. Fewer are the levels of a sweep.
_MOST_LEVELS = 16
# Among values drawn at random, the lesser of two adjacent gaps is a third of the greater in the
# median. On a lattice, even a stretched one, it is nearly all of it. This lies between.
_EVEN_GAPS = 0.48
# The number of rows whose neighbours are examined, and of the neighbours of each. More probes
# steady the shares below, and more neighbours find larger sets of copies.
_PROBES, _NEIGHBOURS = 256, 64
# Rows are near-copies if the next row is this many times further away, and that is so for this
# share of the rows. Less of either finds looser or rarer copies, and more that are only chance.
_COPY_RATIO, _COPIED_SHARE = 30.0, 0.05
# A coordinate changes smoothly in row order if its typical step is under this share of the typical
# distance between two rows. More finds runs with coarser steps, and more that are only sorted rows.
# The second share applies if most rows are nearer to the next or the last row than to any other.
_SMOOTH_STEP, _COARSE_STEP = 0.25, 0.6
# The limits on `Grouping.ratio`. Lower finds more starts, and cuts more runs at a sudden event.
_JUMP_RATIOS = (2.0, 4.0)
_STRAIGHT = 0.98  # the cosine above which three points count as lying on a line
_STRETCHES = 200  # a run that is too long is cut so that the data has about this many stretches


def find_grouping(
    sample: np.ndarray, head: np.ndarray, n_rows: int, is_label: np.ndarray, fewest_runs: int
) -> Grouping:
    """Return the rule that keeps the rows of a run together.

    `sample` holds coordinates in random order, and `head` those of the first rows in stored order.
    `is_label` marks the coordinates of categorical inputs. If there are under `fewest_runs` runs,
    too much would be held out, and the result is IN_DOUBT.
    """
    Z = sample[: min(_MOST_ROWS, _MOST_VALUES // sample.shape[1])]
    Z = Z[np.sort(np.unique(hash_rows(Z, 0), return_index=True)[1])]
    varying = np.flatnonzero((np.ptp(Z, axis=0) > 0) & ~is_label)
    if len(Z) < _FEWEST_ROWS or not len(varying):
        return Grouping()
    repeated = [j for j in varying.tolist() if _is_repeated(Z[:, [j]])]
    if columns := _scattered_settings(Z, repeated) or _scattered_input(Z, repeated):
        if _count(Z[:, columns]) < fewest_runs:
            return Grouping(grouping.IN_DOUBT)
        return Grouping(grouping.SAME_INPUTS, np.array(columns))

    spread = Z[:, varying].std(axis=0)
    U = (Z[:, varying] - Z[:, varying].mean(axis=0)) / spread
    offsets = _nearest_offsets(U)
    free = np.setdiff1d(varying, repeated)
    may_be_runs = len(varying) > 1 and len(free) > 0 and not _is_one_curve(U)
    if may_be_runs and (found := _consecutive(Z, head, varying, n_rows)):
        return found
    if cell := _cell_of_copies(offsets):
        return Grouping(grouping.NEAR_COPIES, varying, cell * spread)
    return Grouping(grouping.IN_DOUBT if may_be_runs and _are_on_curves(offsets) else grouping.ROWS)


def _count(Z: np.ndarray) -> int:
    """Return the number of distinct rows."""
    return len(np.unique(hash_rows(Z, 0)))


def _is_repeated(Z: np.ndarray) -> bool:
    """Return whether most rows equal another. One value that many share, such as 0, is no run."""
    sizes = np.unique(hash_rows(Z, 0), return_counts=True)[1]
    shared = sizes[sizes > 1].sum()
    if len(sizes) > _MOST_LEVELS and sizes.max() > len(Z) / 4:
        shared -= sizes.max()
    return bool(shared >= _REPEATED_SHARE * len(Z))


def _scattered_settings(Z: np.ndarray, repeated: list[int]) -> list[int]:
    """Return two or more coordinates whose values recur together, and form no grid."""
    hashes = {j: hash_rows(Z[:, [j]], j) for j in repeated}
    while len(hashes) > 1:
        total = np.sum(list(hashes.values()), axis=0)
        without = {j: len(np.unique(total - own)) for j, own in hashes.items()}
        crossed = min(without, key=without.__getitem__)
        if _FEWER_SETTINGS * without[crossed] > len(np.unique(total)):
            break
        del hashes[crossed]
    columns = list(hashes)
    rich = [j for j in columns if _count(Z[:, [j]]) >= _FEWEST_SETTINGS]
    if len(rich) < 2 or not _is_repeated(Z[:, columns]):
        return []
    settings = np.unique(Z[:, rich], axis=0)
    U = (settings - settings.mean(axis=0)) / settings.std(axis=0)
    is_grid = _is_factorial(settings) or _is_one_curve(U) or _is_lattice(_nearest_offsets(U))
    return [] if is_grid else columns


def _scattered_input(Z: np.ndarray, repeated: list[int]) -> list[int]:
    """Return one coordinate whose values were drawn at random, each for many rows."""
    scattered = {}
    for j in repeated:
        values = np.unique(Z[:, j])
        gaps = np.diff(values)
        ratios = np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1])
        if len(values) > _MOST_LEVELS and np.median(ratios) < _EVEN_GAPS:
            scattered[j] = len(values)
    if not scattered:
        return []
    best = max(scattered, key=scattered.__getitem__)
    # It may only be a function of a grid's axes, as a height is of a latitude and a longitude.
    axes = [
        j for j in repeated if j not in scattered and _count(Z[:, [j, best]]) == scattered[best]
    ]
    return [] if axes and _count(Z[:, axes]) >= 0.9 * scattered[best] else [best]


def _is_factorial(settings: np.ndarray) -> bool:
    """Return whether a few coordinates with few levels tell all these distinct settings apart."""
    counts = np.array([len(np.unique(column)) for column in settings.T])
    order = np.argsort(counts, kind="stable")
    return any(
        np.prod(counts[order[:size]], dtype=float) <= 3 * len(settings)
        and _count(settings[:, order[:size]]) == len(settings)
        for size in range(2, len(order) + 1)
    )


def _is_one_curve(U: np.ndarray) -> bool:
    """Return whether all the coordinates are smooth functions of one of them."""
    U = U[: 4 * _PROBES]
    apart = np.abs(U - np.random.default_rng(0).permutation(U)).mean(axis=0)
    along = (np.abs(np.diff(U[np.argsort(u)], axis=0)).mean(axis=0) for u in U.T[:_NEIGHBOURS])
    limit = min(0.55, 8 / len(U) + 0.03)  # a few points on a curve lie further apart than many
    return any((steps <= limit * apart).all() for steps in along)


def _nearest_offsets(U: np.ndarray) -> np.ndarray:
    """Return the vectors (probes, neighbours, p) from some rows to their nearest, in order."""
    count = min(_NEIGHBOURS, len(U) - 1)
    probes = np.random.default_rng(0).permutation(len(U))[:_PROBES]
    norms = np.vecdot(U, U)
    found = []
    for rows in (probes[tile] for tile in tiles(len(probes), 16)):
        squared = norms - 2 * U[rows] @ U.T
        squared[np.arange(len(rows)), rows] = np.inf
        found.append(U[np.argpartition(squared, count - 1)[:, :count]] - U[rows, None])
    offsets = np.concatenate(found)
    order = np.argsort(np.vecdot(offsets, offsets), axis=1, kind="stable")
    return np.take_along_axis(offsets, order[:, :, None], axis=1)


def _is_lattice(offsets: np.ndarray) -> bool:
    """Return whether the mirror image of the nearest neighbour is mostly a neighbour too."""
    sums = offsets[:, 1:] + offsets[:, :1]
    mirrored = np.vecdot(sums, sums).min(axis=1) < 0.01 * np.vecdot(offsets[:, 0], offsets[:, 0])
    return bool(mirrored.mean() > 0.5)


def _are_on_curves(offsets: np.ndarray) -> bool:
    """Return whether most rows lie in line with their two nearest neighbours, along no one axis."""
    first, second = offsets[:, 0], offsets[:, 1]
    lengths = np.sqrt(np.vecdot(first, first) * np.vecdot(second, second))
    in_line = np.abs(np.vecdot(first, second)) > _STRAIGHT * lengths
    return bool(np.mean(in_line & (np.count_nonzero(first, axis=1) > 1)) > 0.5)


def _cell_of_copies(offsets: np.ndarray) -> float | None:
    """Return a cell size that holds a row's near-copies and little else, if rows have any."""
    distances = np.sqrt(np.vecdot(offsets, offsets)) + 1e-300
    is_gap = distances[:, 1:] > _COPY_RATIO * distances[:, :-1]
    by_chance = _COPY_RATIO ** -offsets.shape[2]
    if is_gap.any(axis=1).mean() < max(_COPIED_SHARE, 5 * by_chance):
        return None
    return float(np.quantile(distances[:, 1:][is_gap], 0.25)) / 3


def _consecutive(
    Z: np.ndarray, head: np.ndarray, varying: np.ndarray, n_rows: int
) -> Grouping | None:
    """Return the rule for runs that are stored step by step, if the first rows are such steps."""
    if len(head) < _FEWEST_ROWS:
        return None
    apart = np.abs(Z - np.roll(Z, 1, axis=0))[:, varying]
    steps = np.abs(np.diff(head[:, varying], axis=0))
    steps = steps[steps.any(axis=1)]  # replicates say nothing about order
    if len(steps) < _FEWEST_ROWS or np.median(np.count_nonzero(steps, axis=1)) < 2:
        return None
    usual = np.median(apart, axis=0)
    typical = np.median(steps, axis=0)
    is_chain = _is_chain(head[: 2 * _PROBES, varying] / apart.mean(axis=0))
    is_smooth = typical < (_COARSE_STEP if is_chain else _SMOOTH_STEP) * usual
    if is_smooth.sum() < max(2, 0.75 * np.count_nonzero(usual)):
        return None
    columns = varying[is_smooth]
    units = _SMOOTH_STEP * apart.mean(axis=0)[is_smooth]
    relative_step = np.mean(typical[is_smooth] / usual[is_smooth]) + 1e-9
    ratio = float(np.clip(relative_step**-0.5, *_JUMP_RATIOS))
    starts = np.flatnonzero(grouping.jumps(head[:, columns] / units, ratio))
    run_rows = len(head) // len(starts) if len(starts) > 1 else 1
    length = max(n_rows // _STRETCHES, 16 * run_rows if run_rows > 1 else 64)
    return Grouping(grouping.CONSECUTIVE, columns, units, length, ratio)


def _is_chain(U: np.ndarray) -> bool:
    """Return whether most rows' nearest neighbour is the row before or the row after."""
    squared = Distances(U)(U) + np.diag(np.full(len(U), np.inf))
    return bool(np.mean(np.abs(squared.argmin(axis=1) - np.arange(len(U))) == 1) > 0.6)
