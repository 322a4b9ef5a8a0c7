"""Find the inputs that take a few levels, and judge a mixture between those levels.

Along lines through some rows, its values in the middle of each gap are compared with what its own
values on the levels imply.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.mixture import Mixture
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.sweeps import Sweep, between_levels

_MOST_LEVELS = 256  # more check finer grids, at two predictions a level on every line
_FEW_LEVELS = 16  # a sweep of more is forgotten if its doubt is under _SLIGHT of the squared error
_SLIGHT = 0.01
_ON_LEVELS = 0.9  # of the rows: with fewer, the held-out rows do see what lies between
_SEARCHED_ROWS = 2**15  # more find rarer levels, and take longer to sort
_POINTS, _MOST_LINES = 4096, 256  # on the lines along one input: more steady its doubt
# A length scale is at least this share of the closest levels' distance. Far below that the
# likelihood is flat, and tuning never finds its way back. More would tie independent levels.
_SHORTEST_SCALE = 0.7
# An input is interpolated if the networks stray from the interpolant by this share of what straight
# lines would, and by more than a negligible error. Less is safer, and slows more models.
_STRAYING, _NEGLIGIBLE = 0.5, 1e-4
_MOST_CORNERS = 1024  # evaluations for one point: beyond, further inputs only get wider intervals
_BOLD_CURVE = 0.25  # of a line's range: a curve that leaves the chord by this much is halved
_MOST_NODES = 10  # of a polynomial: more vouch for more digits, on a fine sweep
# A polynomial's error is at least these multiples of its next correction and of the last two, since
# the next may be unknown, or vanish by symmetry. More cover more often, by wider intervals.
_CORRECTIONS = 2.0, 1.0, 0.3


def finest_metric(X: np.ndarray) -> np.ndarray:
    """For each coordinate, the most that one over its length scale may be."""
    rows = X[:_SEARCHED_ROWS]
    found = (_levels(column, np.arange(len(rows)), np.empty(0)) for column in rows.T)
    gaps = [np.inf if levels is None else 1 / np.diff(levels).min() for levels in found]
    return np.array(gaps) / _SHORTEST_SCALE


def grouped_across_levels(rows: HashedRows) -> HashedRows:
    """Rows that differ only in inputs of few levels get one split key, unless they have groups.

    Where the same runs were made at each level, one left out alone is too easy to predict.
    """
    counts = np.array([len(np.unique(column)) for column in rows.X.T])
    many = counts > _FEW_LEVELS
    grouped = len(np.unique(rows.split_keys)) < len(np.unique(rows.X, axis=0))
    if grouped or many.all() or many.sum() < 2:
        return rows
    _, first, labels = np.unique(rows.X[:, many], axis=0, return_index=True, return_inverse=True)
    if len(first) >= 2 * counts.max():  # those inputs are a grid themselves
        return rows
    return replace(rows, split_keys=rows.split_keys[first][labels])


def check_sweeps(
    mixture: Mixture,
    rows: HashedRows,
    importance: np.ndarray,
    missed: np.ndarray,
    earlier: Sequence[Sweep],
    may_interpolate: bool,
    ordered: np.ndarray,
) -> tuple[Sweep, ...]:
    """`missed` is each output's held-out squared error. `earlier` may know further levels.

    Only the `ordered` coordinates have anything between their levels.
    """
    rows = rows[:_SEARCHED_ROWS]
    known = {sweep.coordinate: sweep.levels for sweep in earlier}
    checks = []
    for j in np.flatnonzero(ordered).tolist():
        if (
            levels := _levels(rows.X[:, j], rows.split_keys, known.get(j, np.empty(0)))
        ) is not None:
            checks.append(_Transects.through(mixture, rows.X, j, levels))
    # An output is judged alone, unless it is a faint component of a field.
    floor = missed + _NEGLIGIBLE**2 * importance.max() / importance
    allowed = floor + _STRAYING**2 * sum(lines.bending() for lines in checks)
    excess = [float((lines.straying() * lines.loses() / allowed).max()) for lines in checks]
    corners = 1
    chosen = set[int]()
    for i in np.argsort(excess)[::-1].tolist() if may_interpolate else ():
        if excess[i] > 1 and corners * checks[i].sweep.width <= _MOST_CORNERS:
            corners = corners * checks[i].sweep.width
            chosen = chosen | {i}
    sweeps = [lines.judged(i in chosen) for i, lines in enumerate(checks)]
    if chosen and _are_contradicted(sweeps, mixture, rows, floor):
        sweeps = [lines.judged(False) for lines in checks]
    return tuple(
        sweep
        for sweep in sweeps
        if sweep.interpolated
        or len(sweep.levels) <= _FEW_LEVELS
        or np.any(sweep.mean_gap_variance > _SLIGHT * missed)
    )


def _levels(column: np.ndarray, split_keys: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The values that rows on both sides of a split can share, if they are few and nearly all."""
    values, first, labels = np.unique(column, return_index=True, return_inverse=True)
    levels = np.union1d(known, values[labels[split_keys != split_keys[first][labels]]])
    if not 2 <= len(levels) <= _MOST_LEVELS or np.isin(column, levels).mean() < _ON_LEVELS:
        return None
    # Values such as 0.3 and 0.1 + 0.2, or a float32 beside its float64, are one level.
    rounding = 1e-6 * np.clip(np.abs(levels[1:]), 1e-7 * np.ptp(levels), np.ptp(levels))
    return levels[np.r_[True, np.diff(levels) > rounding]]


def _are_contradicted(
    sweeps: list[Sweep], mixture: Mixture, rows: HashedRows, floor: np.ndarray
) -> bool:
    """Whether rows between the levels show something there that interpolation would erase."""
    off = [~np.isin(rows.X[:, s.coordinate], s.levels) for s in sweeps if s.interpolated]
    between = rows[np.any(off, axis=0)][:_MOST_LINES]
    squares = np.square(between.N - between_levels(mixture, sweeps).mean(between.X))
    expected = floor + sum(sweep.variance(between.X) for sweep in sweeps)
    return bool(np.any(squares.sum(axis=0) > 9 * expected.sum(axis=0)))


@dataclass(frozen=True)
class _Transects:
    """A mixture along one coordinate. Values have the shape (levels or gaps, lines, k)."""

    sweep: Sweep
    on_levels: np.ndarray
    in_gaps: np.ndarray

    @staticmethod
    def through(mixture: Mixture, X: np.ndarray, j: int, levels: np.ndarray) -> "_Transects":
        starts = X[: min(_MOST_LINES, _POINTS // len(levels))]

        def at(values: np.ndarray) -> np.ndarray:
            points = np.tile(starts, (len(values), 1))
            points[:, j] = np.repeat(values, len(starts))
            return mixture.mean(points).reshape(len(values), len(starts), -1)

        gaps = len(levels) - 1
        on_levels = at(levels)
        cubic = Sweep(j, levels, np.ones(gaps), np.zeros((gaps, mixture.width)), False)
        lines = _Transects(cubic, on_levels, at(_middles(levels)))
        return replace(lines, sweep=replace(cubic, curving=lines._credible_curving()))

    def _credible_curving(self) -> np.ndarray:
        """Beside a narrow gap with a steep rise, a cubic would swing beyond all the values."""
        levels = self.sweep.levels
        swing = _mean_squares(self.curved - self.straight).sum(axis=1)
        extent = np.square(_BOLD_CURVE * np.ptp(self.on_levels, axis=0)).mean(axis=0).sum()
        slopes = np.diff(self.on_levels, axis=0) / np.diff(levels)[:, None, None]
        bends = np.diff(slopes, axis=0) / (levels[2:] - levels[:-2])[:, None, None]
        sizes = np.sqrt(_mean_squares(bends).sum(axis=1)) + 1e-100
        alike = np.ones(len(swing))  # the bends at a gap's two ends, where both are known
        alike[1:-1] = 4 * sizes[1:] * sizes[:-1] / np.square(sizes[1:] + sizes[:-1])
        return alike / (1 + swing / (extent + 1e-300))

    @property
    def straight(self) -> np.ndarray:
        return _middles(self.on_levels)

    @property
    def curved(self) -> np.ndarray:
        levels = self.sweep.levels
        stencil = replace(self.sweep, coordinate=0).curves(_middles(levels)[:, None])
        near = self.on_levels[np.searchsorted(levels, stencil.levels)]
        return np.einsum("gw,gwlk->glk", stencil.weights, near)

    def bending(self) -> np.ndarray:
        """For each output, the squared error that straight lines would have."""
        return self._over_gaps(self.curved - self.straight)

    def straying(self) -> np.ndarray:
        return self._over_gaps(self.in_gaps - self.curved)

    def loses(self) -> np.ndarray:
        """For each output, whether polynomials of higher degree side with the interpolant."""
        return self.judged(False).mean_gap_variance > self.judged(True).mean_gap_variance

    def judged(self, interpolated: bool) -> Sweep:
        given = self.curved if interpolated else self.in_gaps
        gap_variance = np.array(
            [self._gap_variance(gap, values) for gap, values in enumerate(given)]
        )
        return replace(self.sweep, gap_variance=gap_variance, interpolated=interpolated)

    def _gap_variance(self, gap: int, given: np.ndarray) -> np.ndarray:
        """The least, over polynomials through ever more levels, of the distance from one plus its
        own error. Neville's scheme gives them all."""
        distances = self.sweep.levels - self.sweep.levels[gap : gap + 2].mean()
        nearest = np.argsort(np.abs(distances), kind="stable")[:_MOST_NODES]
        x = distances[nearest, None, None]
        table = self.on_levels[nearest]
        values = [table[0]]
        for step in range(1, len(x)):
            table = (x[step:] * table[:-1] - x[:-step] * table[1:]) / (x[step:] - x[:-step])
            values.append(table[0])
        corrections = np.pad(_mean_squares(np.diff(values, axis=0)), ((1, 1), (0, 0)))
        recent = np.array([corrections[2:], corrections[1:-1], corrections[:-2]])
        own = (np.square(_CORRECTIONS)[:, None, None] * recent).max(axis=0)
        return (_mean_squares(given - np.array(values[1:])) + np.minimum(own, 1)).min(axis=0)

    def _over_gaps(self, differences: np.ndarray) -> np.ndarray:
        return np.average(_mean_squares(differences), axis=0, weights=np.diff(self.sweep.levels))


def _middles(values: np.ndarray) -> np.ndarray:
    return (values[:-1] + values[1:]) / 2


def _mean_squares(values: np.ndarray) -> np.ndarray:
    return np.square(values).mean(axis=1)
