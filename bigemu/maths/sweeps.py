"""Inputs that were swept over a few levels, and predictions between those levels.

Held-out rows share the levels, so they say nothing of the error between them. `sweep_checks`
estimates that error, and returns a `Sweep` for each such input.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly
from scipy.sparse import csr_array

from bigemu.maths.basis import tiles
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Terms

# The array elements in one batch of interpolation. Larger batches spread the cost of a call, and
# take more memory.
_BATCH_CELLS = 2**20


class Stencil(NamedTuple):
    """The levels of one coordinate, and their weights, that interpolate at each of n points."""

    coordinate: int
    levels: np.ndarray  # (n, width)
    weights: np.ndarray


@dataclass(frozen=True)
class Sweep:
    """One swept input: its levels, its interpolant, and the variance in the gaps between levels."""

    coordinate: int
    levels: np.ndarray  # (L,) ascending
    curving: np.ndarray  # (L − 1,) the interpolant's form in each gap: 0 for a line, 1 for a cubic
    gap_variance: np.ndarray  # (L − 1, k) the variance to add in the middle of each gap
    interpolated: bool  # whether the networks are evaluated only on the levels

    @property
    def width(self) -> int:
        """The number of levels in a stencil of the cubic interpolant."""
        return min(4, len(self.levels))

    @property
    def mean_gap_variance(self) -> np.ndarray:
        """The added variance averaged over the input's whole range, shape (k,)."""
        return 8 / 15 * np.average(self.gap_variance, axis=0, weights=np.diff(self.levels))

    def variance(self, Z: np.ndarray) -> np.ndarray:
        """Return the variance (n, k) to add at Z: zero on a level, and greatest mid-gap."""
        gap, along = self._locate(Z)
        return np.square(4 * along * (1 - along))[:, None] * self.gap_variance[gap]

    def lines(self, Z: np.ndarray) -> Stencil:
        """Return the linear stencil, whose weights are never negative, as variances require."""
        gap, along = self._locate(Z)
        ends = self.levels[gap[:, None] + [0, 1]]
        return Stencil(self.coordinate, ends, np.column_stack([1 - along, along]))

    def curves(self, Z: np.ndarray, slope: bool = False) -> Stencil:
        """Return the cubic stencil, or with `slope` its derivative. It extrapolates linearly."""
        z = Z[:, self.coordinate]
        gap = self._locate(Z)[0]
        within = np.clip(z, self.levels[0], self.levels[-1])
        weights = self.cardinals(within, nu=1)
        if not slope:
            weights = self.cardinals(within) + (z - within)[:, None] * weights
        near = self.near(gap)
        return Stencil(self.coordinate, self.levels[near], np.take_along_axis(weights, near, 1))

    def near(self, gaps: np.ndarray) -> np.ndarray:
        """Return the indices of the levels in the stencil of each gap, shape (n, width)."""
        return np.clip(gaps - 1, 0, len(self.levels) - self.width)[:, None] + np.arange(self.width)

    @cached_property
    def cardinals(self) -> PPoly:
        """The cardinal splines: for each level, the interpolant of one there and zero elsewhere."""
        units = np.eye(len(self.levels))
        slopes = np.gradient(units, self.levels, axis=0, edge_order=1 if len(units) < 3 else 2)
        cubics = CubicHermiteSpline(self.levels, units, slopes).c
        lines = np.zeros_like(cubics)
        lines[2] = np.diff(units, axis=0) / np.diff(self.levels)[:, None]
        lines[3] = units[:-1]
        return PPoly(lines + self.curving[:, None] * (cubics - lines), self.levels)

    def _locate(self, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gap that each point is in, and the share of the way across that it lies."""
        place = np.interp(Z[:, self.coordinate], self.levels, np.arange(len(self.levels)))
        gap = np.minimum(place.astype(int), len(self.levels) - 2)
        return gap, place - gap


@dataclass(frozen=True)
class Interpolated:
    """A mixture that is evaluated only on the levels of some inputs, and interpolated between."""

    mixture: Mixture
    sweeps: tuple[Sweep, ...]

    def mean(self, Z: np.ndarray) -> np.ndarray:
        return self._blended(self.mixture.mean, Z, self._curves)

    def terms(self, Z: np.ndarray) -> Terms:
        def by_row(points: np.ndarray) -> np.ndarray:
            return np.stack(self.mixture.terms(points)[1:], axis=1)

        variances = self._blended(by_row, Z, lambda z: [sweep.lines(z) for sweep in self.sweeps])
        return Terms(self.mean(Z), *variances.transpose(1, 0, 2))

    def gradient(self, Z: np.ndarray) -> np.ndarray:
        total = self._blended(self.mixture.gradient, Z, self._curves)
        for sweep in self.sweeps:
            slopes = partial(self._curves, along=sweep)
            total[:, :, sweep.coordinate] = self._blended(self.mixture.mean, Z, slopes)
        return total

    def _curves(self, Z: np.ndarray, along: Sweep | None = None) -> list[Stencil]:
        return [sweep.curves(Z, slope=sweep is along) for sweep in self.sweeps]

    def _blended(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        Z: np.ndarray,
        stencils: Callable[[np.ndarray], list[Stencil]],
    ) -> np.ndarray:
        """Interpolate `function` at Z with the tensor product of the stencils, in batches."""
        corners = prod(sweep.width for sweep in self.sweeps)
        levels = max(len(sweep.levels) for sweep in self.sweeps)
        cells = corners * (Z.shape[1] + self.mixture.width) + levels
        parts = []
        for rows in tiles(len(Z), _BATCH_CELLS // cells):
            points, blend = _corners(Z[rows], stencils(Z[rows]))
            values = function(points)
            flat = blend @ values.reshape(len(points), prod(values.shape[1:]))
            parts.append(flat.reshape(-1, *values.shape[1:]))
        return np.concatenate(parts) if parts else function(Z)


def between_levels(mixture: Mixture, sweeps: Sequence[Sweep]) -> Mixture | Interpolated:
    """Return the mixture, wrapped in `Interpolated` if any of the sweeps asks for that."""
    interpolated = tuple(sweep for sweep in sweeps if sweep.interpolated)
    return Interpolated(mixture, interpolated) if interpolated else mixture


def _corners(Z: np.ndarray, stencils: list[Stencil]) -> tuple[np.ndarray, csr_array]:
    """Return the points on the levels that have weight, and the matrix that blends their values."""
    points = Z
    owners = np.arange(len(Z))
    weights = np.ones(len(Z))
    for stencil in stencils:
        kept, level = np.nonzero(np.abs(stencil.weights[owners]) > 1e-14)
        points = points[kept]
        owners = owners[kept]
        points[:, stencil.coordinate] = stencil.levels[owners, level]
        weights = weights[kept] * stencil.weights[owners, level]
    return points, csr_array((weights, (owners, np.arange(len(owners)))), (len(Z), len(owners)))
