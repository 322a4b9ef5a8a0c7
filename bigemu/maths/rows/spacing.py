"""Tell from the spacing of rows whether they form a lattice, curves, or sets of near-copies."""

import numpy as np

from bigemu.maths.basis import tiles

FEWEST_ROWS = 16  # fewer rows show no pattern
# The number of rows whose neighbours are examined, and of the neighbours of each. More probes
# steady the shares below, and more neighbours find larger sets of copies.
PROBES, _NEIGHBOURS = 256, 64
# Rows are near-copies if the next row is this many times further away, and that is so for this
# share of the rows. Less of either finds looser or rarer copies, and more that are only chance.
_COPY_RATIO, _COPIED_SHARE = 30.0, 0.05
_STRAIGHT = 0.98  # the cosine above which three points count as lying on a line


def standardised(Z: np.ndarray) -> np.ndarray:
    return (Z - Z.mean(axis=0)) / (Z.std(axis=0) + 1e-300)


def nearest_offsets(U: np.ndarray) -> np.ndarray:
    """Return the vectors (probes, neighbours, p) from some rows to their nearest, in order."""
    count = min(_NEIGHBOURS, len(U) - 1)
    probes = np.random.default_rng(0).permutation(len(U))[:PROBES]
    norms = np.vecdot(U, U)
    found = []
    for rows in (probes[tile] for tile in tiles(len(probes), 16)):
        squared = norms - 2 * U[rows] @ U.T
        squared[np.arange(len(rows)), rows] = np.inf
        found.append(U[np.argpartition(squared, count - 1)[:, :count]] - U[rows, None])
    offsets = np.concatenate(found)
    order = np.argsort(np.vecdot(offsets, offsets), axis=1, kind="stable")
    return np.take_along_axis(offsets, order[:, :, None], axis=1)


def is_one_curve(U: np.ndarray) -> bool:
    """Return whether all the coordinates are smooth functions of one of them."""
    U = U[: 4 * PROBES]
    apart = np.abs(U - np.random.default_rng(0).permutation(U)).mean(axis=0)
    along = (np.abs(np.diff(U[np.argsort(u)], axis=0)).mean(axis=0) for u in U.T[:_NEIGHBOURS])
    limit = min(0.55, 8 / len(U) + 0.03)  # a few points on a curve lie further apart than many
    return any((steps <= limit * apart).all() for steps in along)


def is_lattice(offsets: np.ndarray) -> bool:
    """Return whether the mirror image of the nearest neighbour is mostly a neighbour too."""
    sums = offsets[:, 1:] + offsets[:, :1]
    mirrored = np.vecdot(sums, sums).min(axis=1) < 0.01 * np.vecdot(offsets[:, 0], offsets[:, 0])
    return bool(mirrored.mean() > 0.5)


def are_on_curves(offsets: np.ndarray) -> bool:
    """Return whether most rows lie in line with their two nearest neighbours, along no one axis."""
    first, second = offsets[:, 0], offsets[:, 1]
    lengths = np.sqrt(np.vecdot(first, first) * np.vecdot(second, second))
    in_line = np.abs(np.vecdot(first, second)) > _STRAIGHT * lengths
    return bool(np.mean(in_line & (np.count_nonzero(first, axis=1) > 1)) > 0.5)


def cells_of_copies(Z: np.ndarray, dimensions: int) -> np.ndarray:
    """Return the sides of a cell that holds a row's near-copies, or nothing if rows have none.

    The rows are distinct and in random order, and vary continuously in this many dimensions.
    """
    U = standardised(Z)
    least_share = max(_COPIED_SHARE, 5 * _COPY_RATIO ** -max(dimensions, 1))
    while len(U) >= FEWEST_ROWS:
        offsets = nearest_offsets(U)
        distances = np.sqrt(np.vecdot(offsets, offsets)) + 1e-300
        is_gap = distances[:, 1:] > _COPY_RATIO * distances[:, :-1]
        if is_gap.any(axis=1).mean() >= least_share:
            return np.quantile(distances[:, 1:][is_gap], 0.25) / 3 * Z.std(axis=0)
        # A row may have more copies than neighbours were examined, and has fewer in a subsample.
        U = U[: len(U) // (_NEIGHBOURS // 2)]
        least_share = 0.8
    return np.empty(0)
