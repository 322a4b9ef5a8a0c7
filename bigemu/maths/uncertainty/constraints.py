"""Detect equations that the training inputs obey, such as fractions that sum to one.

They are polynomials of degree one or two, in the user's inputs before any map, that hardly vary
over the rows. Distances from them are in standard deviations of the inputs.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from bigemu.maths.clusters import distinct
from bigemu.maths.columns.coding import spread_of
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.trends import polynomial

# The distinct rows that are searched. More find a constraint among more inputs, and take longer.
_ROWS = 4096
# The most inputs for which quadratic terms are tried. Their count grows as the square of this.
_QUADRATIC_INPUTS = 16
# A polynomial whose standard deviation is below this may be a constraint. More would mistake
# correlations for constraints.
_THIN = 0.02
# The least tolerance of a constraint, so that fractions rounded to three places still sum to one.
_LEAST_REACH = 0.01
# With the columns shuffled, a typical row must break a constraint by this many times as much as the
# worst real row does. Less finds more constraints by chance.
_CONTRAST = 4
# The tolerance is this many times the worst row's distance. Less flags more points that are like
# the training rows.
_MARGIN = 2.0
# The distance beyond the tolerance over which the std rises to the prior's.
_RAMP = 0.5
# The distinct rows needed for each term of a polynomial. Fewer rows than terms always obey some
# equation by chance.
_ROWS_PER_TERM = 1.5
# In a one-at-a-time design, an input leaves its baseline in under this share of the rows.
_MOST_MOVED = 0.7
# Such a design has no row that moves two inputs, where chance would give at least this many. A
# lower limit recognises smaller designs, and takes more sparse inputs for one.
_FEWEST_CHANCE_PAIRS = 0.6


@dataclass(frozen=True)
class Constraints:
    """A set of c polynomials in the standardised inputs that are near zero on the training rows."""

    transform: InputTransform
    origin: np.ndarray  # (inputs,)
    spread: np.ndarray
    degree: int
    coefficients: np.ndarray  # (terms, c), for the terms that `polynomial` returns
    reach: np.ndarray  # (c,) the tolerance: how far from zero each may be

    @staticmethod
    def find(transform: InputTransform, Z: np.ndarray) -> "Constraints | None":
        """Return the constraints that the rows of Z obey, or None if there are none."""
        X = _measured(transform, distinct(Z, _ROWS))
        origin = X.mean(axis=0)
        spread = spread_of(X)
        U = (X - origin) / spread
        varying = np.ptp(X, axis=0) > 0
        degree = 1
        found = _equations(U, 1, varying)
        if 1 < len(origin) <= _QUADRATIC_INPUTS:
            # One input is left out for each linear equation, or its multiples would be found too.
            varying[qr(found[1:].T, pivoting=True)[2][: found.shape[1]]] = False
            if (curved := _equations(U, 2, varying)).size:
                flat = np.pad(found, ((0, len(curved) - len(found)), (0, 0)))
                degree = 2
                found = np.hstack([flat, curved])
        if not found.size:
            return None
        reach = np.full(found.shape[1], _LEAST_REACH)
        return Constraints(transform, origin, spread, degree, found, reach=reach).grown(Z)

    @staticmethod
    def of_one_at_a_time(transform: InputTransform, Z: np.ndarray) -> "Constraints | None":
        """Return the constraints of a design that moves one input at a time from a baseline.

        With the baseline as the origin, the product of any two such inputs is zero. The result is
        None for any other design.
        """
        X = _measured(transform, distinct(Z, _ROWS))
        tallies = [np.unique(column, return_counts=True) for column in X.T]
        baseline = np.array([values[counts.argmax()] for values, counts in tallies])
        is_flag = np.array([np.isin(values, (0, 1)).all() for values, _ in tallies])
        moved = baseline != X
        shares = moved.mean(axis=0)
        inputs = np.flatnonzero((shares > 0) & (shares < _MOST_MOVED) & ~is_flag)
        moves = moved[:, inputs].sum(axis=1)
        by_chance = len(X) * (shares[inputs].sum() ** 2 - np.square(shares[inputs]).sum()) / 2
        if by_chance < _FEWEST_CHANCE_PAIRS or (moves > 1).any() or (moves == 1).mean() < 0.5:
            return None
        # The terms are 1, each input and then each product, so a few inputs must stand for many.
        left, right = np.triu_indices(X.shape[1])
        is_watched = np.isin(np.arange(X.shape[1]), inputs[:_QUADRATIC_INPUTS])
        pairs = np.flatnonzero((left < right) & is_watched[left] & is_watched[right])
        coefficients = np.zeros((1 + X.shape[1] + len(left), len(pairs)))
        coefficients[1 + X.shape[1] + pairs, np.arange(len(pairs))] = 1
        spread = np.where(shares > 0, np.ptp(X, axis=0) / np.sqrt(12), 1)
        reach = np.full(len(pairs), _LEAST_REACH)
        return Constraints(transform, baseline, spread, 2, coefficients, reach=reach).grown(Z)

    def grown(self, Z: np.ndarray) -> "Constraints":
        """Return the constraints with their tolerances widened to admit these rows too."""
        parts = np.array_split(Z, len(Z) // _ROWS + 1)
        furthest = np.max([self._distances(z).max(axis=0, initial=0) for z in parts], axis=0)
        return replace(self, reach=np.maximum(self.reach, _MARGIN * furthest))

    def beyond(self, Z: np.ndarray) -> np.ndarray:
        """Return each point's worst violation: above 0 past a tolerance, and 1 or more far out."""
        return (self._distances(Z) - self.reach).max(axis=1) / _RAMP

    def _distances(self, Z: np.ndarray) -> np.ndarray:
        U = np.clip((_measured(self.transform, Z) - self.origin) / self.spread, -1e100, 1e100)
        return np.abs(_terms(U, self.degree) @ self.coefficients)


def _measured(transform: InputTransform, Z: np.ndarray) -> np.ndarray:
    """Return the user's inputs, with zero for periodic and categorical ones, which are ignored."""
    return np.where(transform.ordered, transform.inverse(Z), 0)


def _terms(U: np.ndarray, degree: int) -> np.ndarray:
    return polynomial(U, degree, np.zeros(1), np.ones(1))


def _equations(U: np.ndarray, degree: int, allowed: np.ndarray) -> np.ndarray:
    """Return the coefficients (terms, c) of the near-zero polynomials in the `allowed` inputs."""
    F = _terms(U, degree)
    p = U.shape[1]
    # The power of each input in each term.
    powers = np.log2(_terms(1 + np.eye(p), degree)).T
    two_valued = np.array([len(np.unique(column)) < 3 for column in U.T])
    used = ~powers[:, ~allowed].any(axis=1) & ~(powers[:, two_valued] > 1).any(axis=1)
    used[0] = False
    none = np.zeros((F.shape[1], 0))
    if not used.any() or len(U) < _ROWS_PER_TERM * used.sum() + 2:
        return none
    middle = F[:, used].mean(axis=0)
    _, singular, right = np.linalg.svd(F[:, used] - middle, full_matrices=False)
    thin = right[singular < _THIN * np.sqrt(len(U))].T
    # Skewed inputs make many polynomials small. Only a true constraint grows once the columns are
    # shuffled independently.
    shuffled = _terms(np.random.default_rng(0).permuted(U, axis=0), degree)
    own, chance = (np.abs((terms[:, used] - middle) @ thin) for terms in (F, shuffled))
    furthest = np.maximum(own.max(axis=0), _LEAST_REACH)
    thin = thin[:, np.median(chance, axis=0) > _CONTRAST * furthest]
    found = np.zeros((F.shape[1], thin.shape[1]))
    found[used] = thin
    found[0] = -middle @ thin
    # A run may give many rows, so count only those that differ in the inputs involved.
    involved = powers[used][np.linalg.norm(thin, axis=1) > 0.05].any(axis=0)
    terms = np.sum(used & ~powers[:, ~involved].any(axis=1))
    enough = len(np.unique(U[:, involved], axis=0)) >= _ROWS_PER_TERM * terms + 2
    return found if enough else none
