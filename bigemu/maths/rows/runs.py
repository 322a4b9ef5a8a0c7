"""Find from a sample whether rows are steps of runs, or near-copies of each other.

A model predicts a held-out row far too well if it was trained on the row's neighbours in the same
run. Everything here reads the inputs alone. Full and masked grids are not runs: a new cell of a
grid has its neighbours among the training rows too.
"""

import numpy as np

from bigemu.maths.basis import Distances, tiles
from bigemu.maths.columns.input_maps import Categorical, InputTransform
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
_FEWEST_SETTINGS = 4  # an input with fewer values is a flag, which says little of runs by itself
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
# distance between two rows. More finds runs with coarser steps, and takes in more noisy inputs.
_SMOOTH_STEP = 0.6
_STEP_UNIT = 0.25  # a step under this share of that distance never begins a run
# Rows form chains if this share are nearest to the row a fixed number of places away, and if the
# eighth nearest row is this many times as far as the second. On a line it is 4, and on a plane 2.
_CHAINED_SHARE, _THINNESS = 0.6, 2.5
# The limits on `Grouping.ratio`. Lower finds more starts, and cuts more runs at a sudden event.
_JUMP_RATIOS = (2.0, 4.0)
_STRAIGHT = 0.98  # the cosine above which three points count as lying on a line
_ONWARD = 0.8  # likewise, for a step to count as going on from the one before
_STRETCHES = 200  # a run that is too long is cut so that the data has about this many stretches


def find_grouping(
    sample: np.ndarray, head: np.ndarray, n_rows: int, transform: InputTransform, fewest_runs: int
) -> Grouping:
    """Return the rule that keeps the rows of a run together.

    `sample` holds coordinates in random order, and `head` those of the first rows in stored order.
    If there are under `fewest_runs` runs, too much would be held out, and the result is IN_DOUBT.
    """
    Z = _distinct(sample[: min(_MOST_ROWS, _MOST_VALUES // sample.shape[1])])
    if len(Z) < _FEWEST_ROWS:
        return Grouping()
    V = _one_column_each(Z, transform)
    varying = np.flatnonzero(np.ptp(V, axis=0) > 0).tolist()
    numbers = [j for j in varying if not isinstance(transform.maps.get(j), Categorical)]
    if not numbers:
        return Grouping()

    def coordinates(inputs: list[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(transform.sources, inputs) & (np.ptp(Z, axis=0) > 0))

    repeated = [j for j in varying if _is_repeated(V[:, [j]])]
    if fixed := (
        _scattered_settings(V, repeated, numbers)
        or _scattered_input(V, [j for j in repeated if j in numbers])
    ):
        columns = coordinates(fixed)
        settings = np.random.default_rng(0).permutation(np.unique(Z[:, columns], axis=0))
        if len(settings) < fewest_runs:
            return Grouping(grouping.IN_DOUBT)
        return Grouping(grouping.SAME_INPUTS, columns, _cells_of_copies(settings, len(fixed)))

    n_free = len(set(numbers) - set(repeated))
    U = _standardised(V[:, numbers])
    head = _distinct(head)
    may_be_runs = len(numbers) > 1 and n_free > 0 and not _is_one_curve(U)
    may_be_runs = may_be_runs and not _is_scanned_grid(head[:, coordinates(numbers)])
    if may_be_runs and (found := _consecutive(Z, head, coordinates(numbers), n_rows, fewest_runs)):
        return found
    columns = coordinates(varying)
    if len(cells := _cells_of_copies(Z[:, columns], n_free)):
        return Grouping(grouping.NEAR_COPIES, columns, cells)
    # Runs that are shuffled, or stored time by time, cannot be told apart within a block.
    in_doubt = may_be_runs and (
        _are_on_curves(_nearest_offsets(U)) or _lag_of_chains(head[:, coordinates(numbers)]) > 1
    )
    return Grouping(grouping.IN_DOUBT if in_doubt else grouping.ROWS)


def _one_column_each(Z: np.ndarray, transform: InputTransform) -> np.ndarray:
    """Return a column for each input: its coordinate, or its own value if it has several."""
    V = np.array(transform.inverse(Z))
    is_single = np.bincount(transform.sources)[transform.sources] == 1
    V[:, transform.sources[is_single]] = Z[:, is_single]
    return V


def _distinct(Z: np.ndarray) -> np.ndarray:
    """Return the first of each set of equal rows, in their order."""
    return Z[np.sort(np.unique(hash_rows(Z, 0), return_index=True)[1])] if len(Z) else Z


def _standardised(Z: np.ndarray) -> np.ndarray:
    return (Z - Z.mean(axis=0)) / (Z.std(axis=0) + 1e-300)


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


def _scattered_settings(V: np.ndarray, repeated: list[int], numbers: list[int]) -> list[int]:
    """Return two or more inputs whose values recur together, and form no grid.

    `numbers` lists the inputs that are not labels.
    """
    counts = {j: _count(V[:, [j]]) for j in repeated}
    rich = [j for j in repeated if j in numbers and counts[j] >= _FEWEST_SETTINGS]
    # Parameters that were drawn at random all divide the rows into the same sets.
    alike: dict[bytes, list[int]] = {}
    for j in rich:
        _, first, labels = np.unique(V[:, j], return_index=True, return_inverse=True)
        alike.setdefault(hash_rows(first[labels][None].astype(float), 0).tobytes(), []).append(j)
    for columns in sorted(alike.values(), key=len, reverse=True):
        if len(columns) > 1 and not _is_regular(V[:, columns]):
            return columns

    columns = _without_crossed(V, repeated)
    if len(columns) < 2 or not _is_repeated(V[:, columns]):
        return []
    if len(own := [j for j in columns if j in rich]) > 1:
        return [] if _is_regular(V[:, own]) else columns
    # Labels and flags describe runs only if few of their combinations occur, each with the same
    # steps. Flags that encode one label have no more combinations than columns.
    settings = np.unique(V[:, columns], axis=0)
    has_steps = len(columns) < len(repeated) and set(numbers) <= set(repeated)
    is_sparse = len(settings) > len(columns) + 1 and not _is_factorial(settings)
    return columns if has_steps and is_sparse else []


def _without_crossed(V: np.ndarray, repeated: list[int]) -> list[int]:
    """Drop each input that varies while the others stay the same, as time does within a run."""
    hashes = {j: hash_rows(V[:, [j]], j) for j in repeated}
    while len(hashes) > 1:
        total = np.sum(list(hashes.values()), axis=0)
        without = {j: len(np.unique(total - own)) for j, own in hashes.items()}
        crossed = min(without, key=without.__getitem__)
        if _FEWER_SETTINGS * without[crossed] > len(np.unique(total)):
            break
        del hashes[crossed]
    return list(hashes)


def _is_regular(V: np.ndarray) -> bool:
    """Return whether the distinct rows form a grid, or lie along one curve."""
    settings = np.unique(V, axis=0)
    if _is_factorial(settings):
        return True
    U = np.random.default_rng(0).permutation(_standardised(settings))
    if len(U) < 8:  # so few points lie on some curve by chance, unless they all keep one order
        steps = np.diff(settings, axis=0)
        return bool(((steps > 0).all(axis=0) | (steps < 0).all(axis=0)).all())
    return _is_one_curve(U) or _is_lattice(_nearest_offsets(U)) or _is_ring(U)


def _is_ring(U: np.ndarray) -> bool:
    """Return whether two coordinates obey a quadratic equation, as a sine and a cosine do."""
    if U.shape[1] != 2:
        return False
    terms = np.column_stack([np.ones(len(U)), U, U**2, U.prod(axis=1)])
    singular = np.linalg.svd(terms, compute_uv=False)
    return bool(singular[-1] < 1e-3 * singular[0])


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


def _cells_of_copies(Z: np.ndarray, dimensions: int) -> np.ndarray:
    """Return the sides of a cell that holds a row's near-copies, or nothing if rows have none.

    The rows are distinct and in random order, and vary continuously in this many dimensions.
    """
    U = _standardised(Z)
    least_share = max(_COPIED_SHARE, 5 * _COPY_RATIO ** -max(dimensions, 1))
    while len(U) >= _FEWEST_ROWS:
        offsets = _nearest_offsets(U)
        distances = np.sqrt(np.vecdot(offsets, offsets)) + 1e-300
        is_gap = distances[:, 1:] > _COPY_RATIO * distances[:, :-1]
        if is_gap.any(axis=1).mean() >= least_share:
            return np.quantile(distances[:, 1:][is_gap], 0.25) / 3 * Z.std(axis=0)
        # A row may have more copies than neighbours were examined, and has fewer in a subsample.
        U = U[: len(U) // (_NEIGHBOURS // 2)]
        least_share = 0.8
    return np.empty(0)


def _consecutive(
    Z: np.ndarray, head: np.ndarray, varying: np.ndarray, n_rows: int, fewest_runs: int
) -> Grouping | None:
    """Return the rule for runs whose every input moves, if the first rows are steps of them."""
    if len(head) < _FEWEST_ROWS:
        return None
    apart = np.abs(Z - np.roll(Z, 1, axis=0))[:, varying]
    usual = np.median(apart, axis=0)
    scale = apart.mean(axis=0)
    typical = np.median(np.abs(np.diff(head[:, varying], axis=0)), axis=0)
    is_smooth = typical < _SMOOTH_STEP * usual
    columns = varying[is_smooth]
    path = head[:, columns] / scale[is_smooth]
    is_moving = np.count_nonzero(typical[is_smooth]) > 1
    if not (is_moving and (_keeps_direction(path) or _lag_of_chains(path) == 1)):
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


def _keeps_direction(U: np.ndarray) -> bool:
    """Return whether most steps between consecutive rows go much the same way as the last."""
    steps = np.diff(U, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    return bool(
        np.mean(np.vecdot(steps[1:], steps[:-1]) > _ONWARD * lengths[1:] * lengths[:-1]) > 0.5
    )


def _nearest_lags(U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lags from some rows to their eight nearest, and the squared distances."""
    probes = np.random.default_rng(0).permutation(len(U))[:_PROBES]
    squared = Distances(U).by_row(U[probes])
    squared[np.arange(len(probes)), probes] = np.inf
    nearest = np.argsort(squared, axis=1, kind="stable")[:, :8]
    return np.abs(nearest - probes[:, None]), np.take_along_axis(squared, nearest, axis=1)


def _lag_of_chains(U: np.ndarray) -> int:
    """Return how many rows apart the steps of a chain are stored, or 0 if there are no chains."""
    if len(U) < _FEWEST_ROWS:
        return 0
    lags, squared = _nearest_lags(_standardised(U))
    lag = int(np.bincount(lags[:, 0]).argmax())
    is_thin = np.median(squared[:, 7] - _THINNESS**2 * squared[:, 1]) > 0
    return lag if np.mean(lags[:, 0] == lag) > _CHAINED_SHARE and is_thin else 0


def _is_scanned_grid(head: np.ndarray) -> bool:
    """Return whether rows lie next to the following row, and also to the one a line further on."""
    if len(head) < _FEWEST_ROWS:
        return False
    lags = _nearest_lags(_standardised(head))[0]
    line = np.bincount(lags[lags > 8], minlength=10)[9:].argmax() + 9
    return all((lags == lag).any(axis=1).mean() > _CHAINED_SHARE for lag in (1, line))
