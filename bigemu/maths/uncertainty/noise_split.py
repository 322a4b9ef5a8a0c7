"""Tell the emulator's own error from the simulator's noise.

Close rows share their misfit but not their noise, as in the nugget of a variogram. Each estimate
here is zero unless it is beyond chance: a misfit of a hundredth of the noise's variance would
already outweigh the posterior's, in a fit of many rows.
"""

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.clusters import nearest
from bigemu.maths.rows.sample import Sample

# A neighbour is found for each of _PROBES rows, and the closest _CLOSE_PAIRS pairs are compared.
# More probes find closer pairs, and each costs a distance to every other row. More pairs steady the
# estimate, but lie further apart, where misfit passes for noise.
_PROBES, _CLOSE_PAIRS = 4096, 400
# A slight but smooth misfit shows only in the mean of several neighbours, which are sought among a
# limited number of rows. More of either see a slighter misfit, and take longer.
_NEIGHBOURS, _SEARCHED_ROWS = 16, 16_384
# The standard errors by which an estimate must pass zero, and by which one of over a half must.
# Fewer see a slighter misfit, and more often see one in noise.
_STANDARD_ERRORS, _STANDARD_ERRORS_IF_LARGE = 3.5, 1.5


def shared_between_neighbours(points: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the share (k,) of each output's squared error that nearby points have in common."""
    probes = min(_PROBES, len(points) // 2)
    if probes == 0:
        return np.ones(errors.shape[1])
    partners, squared = nearest(points[:probes], points[probes:])
    close = np.argsort(squared, kind="stable")[:_CLOSE_PAIRS]
    a, b = errors[close], errors[probes + partners[close]]
    found = _share(a * b, (a * a + b * b) / 2)
    if found.all() or probes <= _NEIGHBOURS:
        return found
    others = points[probes:][:_SEARCHED_ROWS]
    norms = np.vecdot(others, others) / 2
    around = np.empty((probes, errors.shape[1]))
    for rows in tiles(probes, 64):
        distances = norms - points[:probes][rows] @ others.T
        near = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
        around[rows] = errors[probes + near].mean(axis=1)
    return np.maximum(found, _share(errors[:probes] * around, np.square(errors[:probes])))


def _share(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the ratio of the sums, or zero if chance could explain the first.

    The test is normalised by the products themselves, so it holds for noise of uneven size.
    """
    total = products.sum(axis=0)
    share = np.minimum(total / (squares.sum(axis=0) + 1e-300), 1)
    wanted = np.where(share > 0.5, _STANDARD_ERRORS_IF_LARGE, _STANDARD_ERRORS)
    return np.where(total > wanted * np.linalg.norm(products, axis=0), share, 0)


def overfitted_share(seen: Sample, unseen: Sample) -> np.ndarray:
    """Return the share (k,) of the squared error on unseen rows that comes of fitting others.

    N holds the errors. A model that has fitted its rows' noise has errors that are too small on
    them and too large on others, and the noise's variance lies at about the geometric mean.
    """

    def mean_and_doubt(errors: Sample) -> tuple[np.ndarray, np.ndarray]:
        shares = errors.weights / errors.weights.sum()
        mean = shares @ np.square(errors.N) + 1e-300
        return mean, np.square(shares) @ np.square(np.square(errors.N) / mean - 1)

    (before, first), (after, second) = mean_and_doubt(seen), mean_and_doubt(unseen)
    is_clear = np.log(after / before) > _STANDARD_ERRORS * np.sqrt(first + second)
    return np.where(is_clear, 1 - np.sqrt(before / after), 0)
