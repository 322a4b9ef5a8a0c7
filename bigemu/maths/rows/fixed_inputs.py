"""Find the inputs that keep one value through each run, and tell them from the axes of a grid."""

import numpy as np

from bigemu.maths.rows.reservoir import hash_rows
from bigemu.maths.rows.spacing import (
    is_lattice,
    is_one_curve,
    nearest_offsets,
    standardised,
)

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
# If the typical row shares its value with this many times the rows that the typical value has, the
# input is no parameter. The coordinates of a grid that is regular only in part are like that.
_UNEVEN_SIZES = 5


def is_repeated(Z: np.ndarray) -> bool:
    """Return whether most rows equal another. One value that many share, such as 0, is no run."""
    sizes = np.unique(hash_rows(Z, 0), return_counts=True)[1]
    shared = sizes[sizes > 1].sum()
    if len(sizes) > _MOST_LEVELS and sizes.max() > len(Z) / 4:
        shared -= sizes.max()
    return bool(shared >= _REPEATED_SHARE * len(Z))


def fixed_inputs(V: np.ndarray, repeated: list[int], numbers: list[int]) -> list[int]:
    """Return the inputs that keep one value through each run, or none if there are no such runs.

    V has a column for each input. `repeated` lists those whose values recur, and `numbers` those
    that are not labels.
    """
    single = [j for j in repeated if j in numbers]
    return _scattered_settings(V, repeated, numbers) or _scattered_input(V, single)


def _count(Z: np.ndarray) -> int:
    """Return the number of distinct rows."""
    return len(np.unique(hash_rows(Z, 0)))


def _scattered_settings(V: np.ndarray, repeated: list[int], numbers: list[int]) -> list[int]:
    """Return two or more inputs whose values recur together, and form no grid."""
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
    if len(columns) < 2 or not is_repeated(V[:, columns]):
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
    U = np.random.default_rng(0).permutation(standardised(settings))
    if len(U) < 8:  # so few points lie on some curve by chance, unless they all keep one order
        steps = np.diff(settings, axis=0)
        return bool(((steps > 0).all(axis=0) | (steps < 0).all(axis=0)).all())
    return is_one_curve(U) or is_lattice(nearest_offsets(U)) or _is_ring(U)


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
        values, sizes = np.unique(Z[:, j], return_counts=True)
        if np.median(np.repeat(sizes, sizes)) > _UNEVEN_SIZES * np.median(sizes):
            continue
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
