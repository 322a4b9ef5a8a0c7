"""The half-widths of a symmetric distribution's central intervals, and their levels."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

# Beyond the highest level that the rows can resolve, widths grow like those of Student's t with
# this many degrees of freedom. Fewer make rare errors larger.
_TAIL_DOF = 4


@dataclass(frozen=True)
class Widths:
    """Half-widths in stds: from a table up to its last level, and then from Student's t.

    The last axis is the outputs', or has one entry for them all.
    """

    levels: np.ndarray  # (l,) rising from zero
    table: np.ndarray  # (l, k)
    dof: int | None  # None for a normal distribution
    scale: np.ndarray  # (k,) the factor on t

    @staticmethod
    def of_table(levels: np.ndarray, table: np.ndarray) -> "Widths":
        return Widths(levels, table, _TAIL_DOF, table[-1] / _of_t(_TAIL_DOF, levels[-1]))

    @staticmethod
    def of_student(dof: int | None) -> "Widths":
        """Return the widths of Student's t, whose scale parameter is smaller than its std."""
        scale = 1.0 if dof is None else np.sqrt(max(dof - 2, 1) / dof)
        return Widths(np.zeros(1), np.zeros((1, 1)), dof, np.array([scale]))

    def at(self, level: float | np.ndarray) -> np.ndarray:
        """Return the half-widths at one level, or at a level for each of (n, k) values."""
        if isinstance(level, np.ndarray) and level.ndim:
            found = self._interpolated(level, self.levels[:, None], self.table)
            beyond = level >= self.levels[-1]
            found[beyond] = self._scales(beyond) * _of_t(self.dof, level[beyond])
            return found
        if level >= self.levels[-1]:
            return self.scale * _of_t(self.dof, level)
        upper = int(np.searchsorted(self.levels, level, side="right"))
        along = (level - self.levels[upper - 1]) / (self.levels[upper] - self.levels[upper - 1])
        return (1 - along) * self.table[upper - 1] + along * self.table[upper]

    def level_of(self, widths: np.ndarray) -> np.ndarray:
        """Return the highest level whose half-width is within each of these (n, k)."""
        found = self._interpolated(widths, self.table, self.levels[:, None])
        beyond = widths >= self.table[-1]
        with np.errstate(over="ignore"):
            t = widths[beyond] / np.maximum(self._scales(beyond), 1e-300)
        tail = 2 * (ndtr(t) if self.dof is None else stdtr(self.dof, t)) - 1
        found[beyond] = np.maximum(tail, self.levels[-1])
        return found

    def _scales(self, chosen: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.scale, chosen.shape)[chosen]

    def _interpolated(self, values: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        if self.table.shape[1] == 1:
            return np.interp(values, xs[:, 0], ys[:, 0])
        xs, ys = np.broadcast_arrays(xs, ys)
        return np.column_stack(list(map(np.interp, values.T, xs.T, ys.T)))


def _of_t(dof: int | None, level: float | np.ndarray) -> np.ndarray:
    probability = np.minimum((1 + level) / 2, 1 - 2**-53)
    return ndtri(probability) if dof is None else stdtrit(dof, probability)
