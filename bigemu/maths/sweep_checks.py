"""Find the inputs that were swept over a few levels, and check predictions between the levels.

The mixture is evaluated along lines that pass through some rows, parallel to the swept input. Its
value in the middle of each gap between levels is compared with polynomial interpolation of its own
values on the levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.mixture import Mixture
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.sweeps import Sweep, between_levels

# The most levels in a sweep. More would check finer grids, at two predictions a level on every
# line.
_MOST_LEVELS = 256
# A sweep with more than _FEW_LEVELS levels is discarded if it is not interpolated and its gap
# variance is under _SLIGHT times the held-out squared error.
_FEW_LEVELS = 16
_SLIGHT = 0.01
# The share of the rows that must lie on the levels. With fewer, the held-out rows do test what lies
# between them.
_ON_LEVELS = 0.9
# The rows that are searched for levels. More find rarer levels, and take longer to sort.
_SEARCHED_ROWS = 2**15
# The most points, and the most lines, that are evaluated on one input's levels. More make its gap
# variance steadier.
_POINTS, _MOST_LINES = 4096, 256
# A length scale is at least this share of the distance between the closest levels. Far below that
# the likelihood is flat, and tuning never finds its way back. More would force a correlation
# between independent levels.
_SHORTEST_SCALE = 0.7
# An input is interpolated if the networks stray from the cubic interpolant by this share of what
# straight lines would, and by more than a negligible error. Less is safer, and slows more models.
_STRAYING, _NEGLIGIBLE = 0.5, 1e-4
# The most evaluations of the mixture for one interpolated point. Beyond it, further inputs only get
# wider intervals.
_MOST_CORNERS = 1024
# A cubic that leaves its chord by this share of a line's range is pulled halfway back to the chord.
_BOLD_CURVE = 0.25
# The most levels that a reference polynomial passes through. More confirm more digits, on a fine
# sweep.
_MOST_NODES = 10
# A correction is the change in a polynomial's value when it passes through one more level. Its
# error is taken to be at least these multiples of its next correction and of its last two, since
# the next may be unknown, or vanish by symmetry. Larger ones cover more often, by wider intervals.
_CORRECTIONS = 2.0, 1.0, 0.3


def finest_metric(X: np.ndarray) -> np.ndarray:
    """Return the upper bound on each coordinate's inverse length scale: infinite unless swept."""
    rows = X[:_SEARCHED_ROWS]
    found = (_levels(column, np.arange(len(rows)), np.empty(0)) for column in rows.T)
    gaps = [np.inf if levels is None else 1 / np.diff(levels).min() for levels in found]
    return np.array(gaps) / _SHORTEST_SCALE


def check_sweeps(
    mixture: Mixture,
    rows: HashedRows,
    importance: np.ndarray,
    missed: np.ndarray,
    earlier: Sequence[Sweep],
    may_interpolate: bool,
    ordered: np.ndarray,
) -> tuple[Sweep, ...]:
    """Return a `Sweep` for each swept input that needs added variance or interpolation.

    `missed` is each output's held-out mean squared error. `earlier` holds the sweeps of a previous
    fit, which may know further levels. Only the coordinates in the mask `ordered` are checked,
    since the others have nothing between their levels.
    """
    rows = rows[:_SEARCHED_ROWS]
    known = {sweep.coordinate: sweep.levels for sweep in earlier}
    checks = []
    for j in np.flatnonzero(ordered).tolist():
        if (
            levels := _levels(rows.X[:, j], rows.split_keys, known.get(j, np.empty(0)))
        ) is not None:
            checks.append(_Transects.through(mixture, rows.X, j, levels))
    # Each output is checked on its own scale, unless it is a faint principal component of a field.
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
    """Return a column's levels, or None if there are too many or too few rows lie on them.

    A level is a value that is `known`, or that occurs under several split keys, so that training
    rows and held-out rows can share it.
    """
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
    """Return whether rows between the levels show something that interpolation would erase."""
    off = [~np.isin(rows.X[:, s.coordinate], s.levels) for s in sweeps if s.interpolated]
    between = rows[np.any(off, axis=0)][:_MOST_LINES]
    squares = np.square(between.N - between_levels(mixture, sweeps).mean(between.X))
    expected = floor + sum(sweep.variance(between.X) for sweep in sweeps)
    return bool(np.any(squares.sum(axis=0) > 9 * expected.sum(axis=0)))


@dataclass(frozen=True)
class _Transects:
    """A mixture's mean on lines along one coordinate: on its levels, and midway between them.

    Values have the shape (levels or gaps, lines, k).
    """

    sweep: Sweep
    on_levels: np.ndarray
    in_gaps: np.ndarray

    @staticmethod
    def through(mixture: Mixture, X: np.ndarray, j: int, levels: np.ndarray) -> "_Transects":
        """Evaluate the mixture on lines along coordinate j through the first rows of X."""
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
        """Return each gap's `Sweep.curving`, which is lower where a cubic is implausible.

        Beside a narrow gap with a steep rise, a cubic would swing beyond all the values.
        """
        levels = self.sweep.levels
        swing = _mean_squares(self.curved - self.straight).sum(axis=1)
        extent = np.square(_BOLD_CURVE * np.ptp(self.on_levels, axis=0)).mean(axis=0).sum()
        slopes = np.diff(self.on_levels, axis=0) / np.diff(levels)[:, None, None]
        bends = np.diff(slopes, axis=0) / (levels[2:] - levels[:-2])[:, None, None]
        sizes = np.sqrt(_mean_squares(bends).sum(axis=1)) + 1e-100
        # How alike the second differences at a gap's two ends are, where both are known.
        alike = np.ones(len(swing))
        alike[1:-1] = 4 * sizes[1:] * sizes[:-1] / np.square(sizes[1:] + sizes[:-1])
        return alike / (1 + swing / (extent + 1e-300))

    @property
    def straight(self) -> np.ndarray:
        """The linear interpolant in the middle of each gap."""
        return _middles(self.on_levels)

    @property
    def curved(self) -> np.ndarray:
        """The sweep's cubic interpolant in the middle of each gap."""
        levels = self.sweep.levels
        stencil = replace(self.sweep, coordinate=0).curves(_middles(levels)[:, None])
        near = self.on_levels[np.searchsorted(levels, stencil.levels)]
        return np.einsum("gw,gwlk->glk", stencil.weights, near)

    def bending(self) -> np.ndarray:
        """Return each output's mean squared difference between the cubic and straight lines."""
        return self._over_gaps(self.curved - self.straight)

    def straying(self) -> np.ndarray:
        """Return each output's mean squared difference between the mixture and the cubic."""
        return self._over_gaps(self.in_gaps - self.curved)

    def loses(self) -> np.ndarray:
        """Return for each output whether higher polynomials favour the cubic over the mixture."""
        return self.judged(False).mean_gap_variance > self.judged(True).mean_gap_variance

    def judged(self, interpolated: bool) -> Sweep:
        """Return the sweep with the cubic's gap variance if `interpolated`, else the mixture's."""
        given = self.curved if interpolated else self.in_gaps
        gap_variance = np.array(
            [self._gap_variance(gap, values) for gap, values in enumerate(given)]
        )
        return replace(self.sweep, gap_variance=gap_variance, interpolated=interpolated)

    def _gap_variance(self, gap: int, given: np.ndarray) -> np.ndarray:
        """Estimate each output's squared error in `given`, the values in the middle of a gap.

        Neville's algorithm gives the polynomials through ever more of the nearest levels. The
        estimate is the least, over those, of the squared distance from the polynomial plus that
        polynomial's own squared error.
        """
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
        """Return each output's mean square over lines and gaps, weighting gaps by their width."""
        return np.average(_mean_squares(differences), axis=0, weights=np.diff(self.sweep.levels))


def _middles(values: np.ndarray) -> np.ndarray:
    return (values[:-1] + values[1:]) / 2


def _mean_squares(values: np.ndarray) -> np.ndarray:
    return np.square(values).mean(axis=1)
