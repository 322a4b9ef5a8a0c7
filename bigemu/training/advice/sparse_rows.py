"""Estimate how much of a model's error on new runs will come from where the rows are sparse.

Long-tailed inputs put a few new runs far from every training row. They can decide the RMSE, and a
tenth of the rows, held out, seldom includes any of them.
"""

import numpy as np

from bigemu.maths.basis import Distances, tiles
from bigemu.maths.model import Model
from bigemu.maths.rows.reservoir import HashedRows

# A row is isolated if its _NEIGHBOURS-th nearest row is _ISOLATED times as far as is typical. The
# corners of an evenly filled box reach about twice.
_NEIGHBOURS, _ISOLATED = 8, 3.0
# The number of outermost rows that are examined, and of those that give the typical distance. Each
# costs its distance to every row.
_EXAMINED = 512
# Only this many of the most isolated rows count. The held-out rows include some of any more.
_UNSEEN = 20


def error_at_isolated_rows(model: Model, sample: HashedRows) -> float:
    """Return the RMSE that new runs like the isolated ones add, in standard deviations.

    `sample` holds all the training rows, and one stands for each run. A new run is taken to lie as
    far beyond an isolated one as that lies from its nearest neighbour, and to err as the model
    expects.
    """
    Z = sample.X[np.sort(np.unique(sample.split_keys, return_index=True)[1])]
    spread = Z.std(axis=0)
    is_ordered = model.transform.ordered[model.transform.sources]
    U = ((Z - Z.mean(axis=0)) / np.where(spread > 0, spread, np.inf))[:, is_ordered]
    if len(Z) <= 4 * _NEIGHBOURS or not U.any():
        return 0.0
    outermost = np.argsort(-np.abs(U).max(axis=1), kind="stable")[:_EXAMINED]
    examined = np.r_[outermost, np.arange(len(outermost))]
    distances = Distances(U)
    nearest = np.empty(len(examined), int)
    reach = np.empty(len(examined))
    for tile in tiles(len(examined), 8):
        squared = distances.by_row(U[examined[tile]])
        squared[np.arange(len(squared)), examined[tile]] = np.inf
        nearest[tile] = squared.argmin(axis=1)
        reach[tile] = np.partition(squared, _NEIGHBOURS - 1, axis=1)[:, _NEIGHBOURS - 1]
    outer, typical = np.split(reach, 2)
    isolated = np.flatnonzero(outer > _ISOLATED**2 * np.median(typical))
    isolated = isolated[np.argsort(-outer[isolated], kind="stable")[:_UNSEEN]]
    if not len(isolated) or np.median(typical) <= 1e-12:
        return 0.0
    rows = Z[outermost[isolated]]
    probes = rows + is_ordered * (rows - Z[nearest[isolated]])
    variance = model.modelled_variance(probes, model.surface.terms(probes), noise=True)
    return float(np.sqrt(variance.sum(axis=0) @ model.coding.importance / len(Z)))
