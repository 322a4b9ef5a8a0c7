"""Find the linear laws that some rows obey, as the null space of their standardised outputs.

The outputs of a smooth field nearly obey many equations too, but its singular values fall steadily.
A law stands apart, below a gap that is far wider than any above it.
"""

import numpy as np
from scipy.linalg import null_space, qr
from scipy.stats import rankdata

from bigemu.maths.basis import tiles
from bigemu.maths.clusters import distinct, nearest
from bigemu.maths.physics.laws import Laws

# The most inputs and outputs, together, among which laws are sought. The cost is their square.
MOST_COLUMNS = 1024
# The most laws, and their greatest share of the outputs. More than that describe a field of low
# rank, and not what it conserves.
_MOST_LAWS, _MOST_SHARE = 16, 0.5
# The limits on a law's root mean square residual and on its largest, in standard deviations of its
# terms. Looser limits would take a close approximation for a law.
_MOST_RESIDUAL, MOST_WORST_RESIDUAL = 1e-4, 1e-3
# The limit for the total of a field's cells, which has no gap to vouch for it.
_MOST_TOTAL_RESIDUAL = 1e-6
# A residual may be over this share of its own row's terms in only this share of the rows, unless it
# is as small as a solver's rounding can be. Looser limits let a law spoil small values.
_MOST_OWN_SHARE, _SOLVER_ROUNDING = 0.01, 1e-8
# The gap above the laws' singular values is at least this factor, and this many times any gap
# before it. Lower factors mistake more smooth fields for laws.
_LEAST_GAP, _GAP_CONTRAST = 100, 10
# The distinct rows that are needed for each term of a law, and beside those. With fewer rows than
# terms, some equation always holds by chance.
_ROWS_PER_TERM, _SPARE_ROWS = 2, 8
# The most values that are searched. More notice a rarer row that breaks a law, and take longer.
MOST_VALUES = 2**22
# The most inputs of few levels that are tested for making laws by chance. Each costs a search.
_MOST_SWEPT = 4
# A law's residual is rounding, which differs between neighbouring rows. An equation whose residuals
# are correlated by this much is a smooth approximation, unless they are a solver's rounding. More
# rows lie closer together, and take longer to search.
_ALIKE, _NEIGHBOUR_ROWS = 0.5, 2048
# Directions in which the inputs vary less than this are constraints on them, and explain nothing.
_INPUT_RANK = 1e-9


def find_laws(
    X: np.ndarray,
    Y: np.ndarray,
    rounding: np.ndarray | float = 0.0,
    variables: np.ndarray | None = None,
) -> Laws | None:
    """Return the laws that these rows obey, or None.

    `rounding` is the error with which each output is known, if that is more than its own last
    digit. An output that is constant, or NaN, takes no part. `variables` numbers the variable that
    each output is a cell of.
    """
    p = X.shape[1]
    spread = Y.std(axis=0)
    columns = np.flatnonzero(spread > 1e-13 * np.abs(Y[0]) + 4 * rounding)
    if not len(columns):
        return None
    scale = np.hypot(spread, 10 * rounding / _MOST_RESIDUAL)[columns]
    x_scale = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
    U = (X - X.mean(axis=0)) / x_scale
    V = (Y[:, columns] - Y[:, columns].mean(axis=0)) / scale
    found = _standardised_laws(U, V)
    if len(found) and _rest_on_few_levels(U, V, len(found)):
        return None
    if not len(found) and variables is not None:
        found = _totals(U, V, scale, variables[columns])
    if not len(found):
        return None
    residuals = np.hstack([U, V]) @ found.T
    typical = residuals.std(axis=0) + 1e-16
    found[np.abs(found) < 0.1 * typical[:, None]] = 0
    of_inputs = found[:, :p] / x_scale
    of_outputs = found[:, p:] / scale
    totals = X @ of_inputs.T + Y[:, columns] @ of_outputs.T
    # A constant that is only rounding would build up over the steps of a rollout.
    constants = np.where(np.abs(totals.mean(axis=0)) > typical, -totals.mean(axis=0), 0)
    reach = np.abs(totals + constants).max(axis=0)
    used = of_outputs.any(axis=0)
    laws = Laws(columns[used], of_outputs[:, used], of_inputs, constants, reach)
    is_smooth = (typical > _SOLVER_ROUNDING) & _are_alike_at_neighbours(
        np.hstack([U, V]), residuals
    )
    is_coarse = _miss_small_rows(laws, X, Y, np.broadcast_to(rounding, Y.shape[1]))
    return laws.only((reach < MOST_WORST_RESIDUAL) & ~is_smooth & ~is_coarse)


def _standardised_laws(U: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Return the laws (l, p + k) of standardised inputs U and outputs V.

    Those of the outputs alone are found first. They then hold for any inputs, even for ones that
    break an equation which all the training inputs obeyed.
    """
    p = U.shape[1]
    k = V.shape[1]
    R = np.empty((0, p + k))  # its columns have the inner products of the rows' centred columns
    middle = np.r_[U.mean(axis=0), V.mean(axis=0)]
    for rows in tiles(len(U), 2**13):
        centred = np.hstack([U[rows], V[rows]]) - middle
        R = qr(np.vstack([R, centred / np.sqrt(len(U))]), mode="r")[0][: p + k]
    n_rows = len(distinct(V, _ROWS_PER_TERM * (p + k) + _SPARE_ROWS))
    most = min(_MOST_LAWS, max(2, int(_MOST_SHARE * k)))
    if n_rows < _ROWS_PER_TERM * k + _SPARE_ROWS:
        return np.empty((0, p + k))
    alone = _reduced(_null_directions(R[:, p:], most))
    laws = np.hstack([np.zeros((len(alone), p)), alone])
    if n_rows < _ROWS_PER_TERM * (p + k) + _SPARE_ROWS:
        return laws
    others = null_space(alone) if len(alone) else np.eye(k)
    slopes = np.linalg.lstsq(R[:, :p], R[:, p:], rcond=_INPUT_RANK)[0]
    unexplained = (R[:, p:] - R[:, :p] @ slopes) @ others
    joint = _null_directions(unexplained, most - len(alone)) @ others.T
    if len(alone):  # so that each law names as few outputs as it can
        pivots = qr(alone, pivoting=True)[2][: len(alone)]
        joint = joint - joint[:, pivots] @ np.linalg.solve(alone[:, pivots], alone)
    joint = _reduced(joint)
    return np.vstack([laws, np.hstack([-joint @ slopes.T, joint])])


def _totals(U: np.ndarray, V: np.ndarray, scale: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Return a law (p + k) for each variable whose cells have a total that the inputs fix.

    That is the one law which needs no gap, and so can be told from the smoothness of a field.
    """
    numbers, counts = np.unique(variables, return_counts=True)
    found = []
    for number in numbers[counts > 1][:_MOST_LAWS]:
        weights = scale * (variables == number) / np.linalg.norm(scale[variables == number])
        total = V @ weights
        slopes = np.zeros(U.shape[1])
        if total.std() > _MOST_TOTAL_RESIDUAL:
            slopes = np.linalg.lstsq(U, total, rcond=_INPUT_RANK)[0]
        needed = _ROWS_PER_TERM * (1 + int(np.count_nonzero(slopes))) + _SPARE_ROWS
        if (total - U @ slopes).std() < _MOST_TOTAL_RESIDUAL and len(distinct(V, needed)) == needed:
            found.append(np.r_[-slopes, weights])
    return np.array(found)


def _null_directions(R: np.ndarray, most: int) -> np.ndarray:
    """Return the right singular vectors that lie below an outstanding gap, if they are few."""
    _, singular, directions = np.linalg.svd(R, full_matrices=False)
    singular = np.maximum(singular, 1e-15)
    gaps = np.r_[1, singular[:-1]] / singular
    widest_before = np.maximum.accumulate(np.r_[1, gaps[:-1]])
    stands_out = (gaps > _LEAST_GAP) & (gaps > _GAP_CONTRAST * widest_before)
    first = np.flatnonzero(stands_out & (singular < _MOST_RESIDUAL))[:1]
    found = directions[first[0] :] if len(first) else directions[:0]
    return found if len(found) <= most else found[:0]


def _reduced(laws: np.ndarray) -> np.ndarray:
    """Combine the laws so that each has an output which no other has, and a length of one."""
    if not len(laws):
        return laws
    pivots = np.sort(qr(laws, pivoting=True)[2][: len(laws)])
    laws = np.linalg.solve(laws[:, pivots], laws)
    return laws / np.linalg.norm(laws, axis=1, keepdims=True)


def _miss_small_rows(laws: Laws, X: np.ndarray, Y: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return, for each equation, whether it fails in the rows whose own terms are small.

    Where outputs span decades, the largest rows alone set the standard deviations.
    """
    sizes = np.abs(laws.of_outputs)
    terms = np.abs(Y[:, laws.columns]) @ sizes.T + np.abs(X) @ np.abs(laws.of_inputs).T
    allowed = _MOST_OWN_SHARE * (terms + np.abs(laws.constants))
    # A change has the rounding of what it is a change in. An output of one sign is seldom a change.
    is_signed = (Y.min(axis=0) <= 0) & (Y.max(axis=0) >= 0)
    allowed += _SOLVER_ROUNDING * (sizes @ is_signed[laws.columns] > 0)
    misses = np.abs(laws.residuals(X, Y)) > allowed + 4 * sizes @ rounding[laws.columns]
    return misses.mean(axis=0) > _MOST_OWN_SHARE


def _are_alike_at_neighbours(V: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return, for each equation, whether rows with nearly the same values V have like residuals."""
    rows = np.sort(np.unique(V[:_NEIGHBOUR_ROWS], axis=0, return_index=True)[1])
    ranks = rankdata(V[rows], axis=0) / len(rows)
    own = residuals[rows[::2]]
    others = residuals[rows[1::2][nearest(ranks[::2], ranks[1::2])[0]]]
    return (own * others).sum(axis=0) > _ALIKE * (own * own + others * others).sum(axis=0) / 2


def _rest_on_few_levels(U: np.ndarray, V: np.ndarray, n_laws: int) -> bool:
    """Return whether the laws may hold only because an input takes too few values.

    Many rows of a few runs can still span too little. Leaving out one level then adds more laws.
    """
    few = V.shape[1] + 1
    swept = [u for u in U.T if 2 < len(np.unique(u[: 64 * few])) <= few]
    for u in swept[:_MOST_SWEPT]:
        levels, counts = np.unique(u, return_counts=True)
        others = u != levels[counts.argmin()]
        if len(_standardised_laws(U[others], V[others])) != n_laws:
            return True
    return False
