"""Distributions whose cumulative probability is linear between knots, and the choice of those."""

from dataclasses import dataclass

import numpy as np

# The bins for n rows: this multiple of √n, within these limits. More resolve narrower peaks, and
# each has fewer rows to learn from.
_BINS_PER_ROOT, _FEWEST_BINS, _MOST_BINS = 0.8, 16, 128
# A value is an atom, with a bin of its own, if it has this share of an average bin's weight and at
# least this many rows. Lower limits make more bins.
_ATOM_SHARE, _ATOM_ROWS = 0.25, 5
# An open end is cut into this many pieces, each half as likely as the one before. More reach rarer
# values, and slow every quantile.
_TAIL_PIECES = 12


@dataclass(frozen=True)
class Histograms:
    """One distribution for each of n rows. A knot that occurs twice is an atom."""

    knots: np.ndarray  # (n, m), which never fall along a row
    cumulative: np.ndarray  # (n, m), from 0 to 1
    is_whole: bool  # whether a value is then rounded up to a whole number

    def quantile(self, probabilities: float | np.ndarray) -> np.ndarray:
        probabilities = np.broadcast_to(probabilities, len(self.knots))
        passed = (self.cumulative < probabilities[:, None]).sum(axis=1)
        found = _along(self.cumulative, self.knots, probabilities, passed)
        return np.ceil(found) + 0.0 if self.is_whole else found

    def at_most(self, y: np.ndarray) -> np.ndarray:
        y = np.floor(y) if self.is_whole else y
        return self._chance(y, self.knots <= y[:, None])

    def below(self, y: np.ndarray) -> np.ndarray:
        if self.is_whole:
            return self.at_most(np.ceil(y) - 1)
        return self._chance(y, self.knots < y[:, None])

    def _chance(self, y: np.ndarray, is_passed: np.ndarray) -> np.ndarray:
        found = _along(self.knots, self.cumulative, y, is_passed.sum(axis=1))
        return np.where(np.isnan(y), np.nan, found)


def _along(xs: np.ndarray, ys: np.ndarray, x: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """Interpolate in each row, given how many of its `xs` lie before its x."""
    rows = np.arange(len(x))
    left, right = np.maximum(passed - 1, 0), np.minimum(passed, xs.shape[1] - 1)
    x0, x1, y0, y1 = xs[rows, left], xs[rows, right], ys[rows, left], ys[rows, right]
    share = np.divide(x - x0, x1 - x0, np.zeros(len(x)), where=x1 > x0)
    return np.minimum(y0 + share * (y1 - y0), y1)


@dataclass(frozen=True)
class Bins:
    """The classes into which one quantity's values are sorted, and how each spreads its chance.

    A bin is an atom, the stretch between two knots, or an open end with an exponential tail.
    """

    knots: np.ndarray  # (m,)
    owners: np.ndarray  # (m − 1,) the bin of each piece between two knots
    shares: np.ndarray  # (m − 1,) each piece's share of its bin's chance

    @staticmethod
    def of(values: np.ndarray, weights: np.ndarray, is_whole: bool) -> tuple["Bins", np.ndarray]:
        """Return bins that lie closer in the tails, and the bin of each value."""
        count = int(np.clip(_BINS_PER_ROOT * len(values) ** 0.5, _FEWEST_BINS, _MOST_BINS))
        unique, index, rows = np.unique(values, return_inverse=True, return_counts=True)
        masses = np.bincount(index, weights) / weights.sum()
        levels = (1 - np.cos(np.pi * np.arange(1, count) / count)) / 2
        is_atom = (masses >= _ATOM_SHARE / count) & (rows >= _ATOM_ROWS)
        chosen = np.unique(np.searchsorted(np.cumsum(masses), levels).clip(0, len(unique) - 1))
        if is_atom.sum() <= count:
            chosen = np.union1d(chosen, np.flatnonzero(is_atom))
        edges = unique[chosen]
        # Each edge has two classes: the values up to it, and then the edge itself if it is an atom.
        place = np.searchsorted(edges, values)
        classes = 2 * place + (np.isin(index, chosen) & is_atom[index])
        used, labels = np.unique(classes, return_inverse=True)

        inner = np.column_stack([edges - (is_whole & is_atom[chosen]), edges]).ravel()
        own = np.arange(1, len(inner))
        halvings = np.arange(1, _TAIL_PIECES + 1)
        tail = 0.5 ** np.minimum(halvings, _TAIL_PIECES - 1)

        def reach(excess: np.ndarray) -> np.ndarray:
            return np.log(2) * halvings * (excess.mean() if len(excess) else 0)

        low = inner[0] - reach(edges[0] - values[classes == 0])[::-1]
        high = inner[-1] + reach(values[place == len(edges)] - edges[-1])
        knots = np.r_[low, inner, high]
        # A tail does not cross zero if no value has.
        knots = np.maximum(knots, -int(is_whole)) if unique[0] >= 0 else knots
        knots = np.minimum(knots, 0) if unique[-1] <= 0 else knots
        pieces = np.r_[0 * halvings, own, 0 * halvings + len(inner)]
        shares = np.r_[tail[::-1], np.ones(len(own)), tail] * np.isin(pieces, used)
        owners = np.searchsorted(used, pieces).clip(0, len(used) - 1)
        is_kept = (shares > 0) | (np.diff(knots) > 0)
        return Bins(np.r_[knots[0], knots[1:][is_kept]], owners[is_kept], shares[is_kept]), labels

    def cumulative(self, chances: np.ndarray) -> np.ndarray:
        """Return the cumulative probability (n, m) at the knots, given each bin's (n, bins)."""
        found = np.zeros((len(chances), len(self.knots)))
        np.cumsum(chances[:, self.owners] * self.shares, axis=1, out=found[:, 1:])
        return found / found[:, -1:]


def snapped(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Undo the rounding that standardising has left in outputs, so that equal ones are equal.

    A value that is within rounding of an end of its output's range, of a short decimal or of a
    single-precision number becomes that number.
    """
    size = np.maximum(np.maximum(np.abs(low), np.abs(high)), 1e-280)
    unit = 10.0 ** np.maximum(9 - np.ceil(np.log10(size)), 0)
    # A positive output may be on a log scale, where small values keep all their digits.
    slack = 1e-14 * np.where(low > 0, np.minimum(size, 1e5 * np.abs(values)), size)
    with np.errstate(over="ignore", invalid="ignore"):
        singles = values.astype(np.float32).astype(float)
        found = values
        for near in (singles, np.round(values * unit) / unit + 0.0, low, high):
            found = np.where(np.abs(near - values) <= slack, near, found)
    return found
