"""A fitted model: predictions in the user's units, for rows in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from bigemu.maths.basis import CACHE_CELLS, tiles
from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.kernels import has_own_distance
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Terms
from bigemu.maths.sweeps import Interpolated, Sweep, between_levels
from bigemu.maths.trends import UserFunctions
from bigemu.maths.uncertainty.error_model import ErrorModel
from bigemu.maths.uncertainty.predictive import Predictive
from bigemu.maths.uncertainty.region import Region

_BATCH_CELLS = 2**21  # larger batches spread the cost of a call, and hold more in memory
_LARGE_WEIGHT = 1e4  # beyond it, rounding shows in the fourth digit of a difference over 1e-8
_LATTICE = 2.0**-15  # of an input's range: finer is more exact, and more often splits a difference


@dataclass(frozen=True)
class Model:
    transform: InputTransform
    coding: Coding
    mixture: Mixture
    region: Region
    error_model: ErrorModel
    variance: str  # "calibrated", "cluster" or "posterior"
    dof: int | None  # of the posterior's Student-t; None when σ² was given
    sweeps: tuple[Sweep, ...] = ()

    @cached_property
    def surface(self) -> Mixture | Interpolated:
        """What predicts the modelled outputs."""
        return between_levels(self.mixture, self.sweeps)

    @property
    def live(self) -> np.ndarray:
        return self.coding.live

    @property
    def output_transform(self) -> OutputTransform:
        return self.coding.transform

    def mean(self, X: np.ndarray) -> tuple[np.ndarray]:
        mean = self._steady_mean if len(X) == 1 and self._is_jittery else self.surface.mean
        return self._rowwise(X, lambda Z: (self.coding.decode(mean(Z)),))

    def predictive(self, X: np.ndarray, noise: bool = True) -> Predictive:
        """Return the distribution of a new run, or without `noise` that of the function."""
        mean, variance = self._rowwise(X, lambda Z: self._mapped_moments(Z, noise))
        return Predictive(mean, variance, self.coding.transform, self.multiplier)

    def is_outside(self, X: np.ndarray) -> tuple[np.ndarray]:
        """A row with a missing input lies in no region."""
        return (self._rowwise(X, lambda Z: (self.remoteness(Z),))[0] != 0,)

    def remoteness(self, Z: np.ndarray) -> np.ndarray:
        """`Region.outside`, in bounded memory."""
        parts = [Z[rows] for rows in self._cell_tiles(Z)] or [Z]
        squared = self.region.squared_distances
        return np.concatenate([self.region.outside(z, squared(z)) for z in parts])

    def gradient(self, X: np.ndarray) -> tuple[np.ndarray]:
        """Shape (n, k, p)."""
        coding = self.coding

        def differentiate(Z: np.ndarray) -> tuple[np.ndarray]:
            slopes = coding.change(self.surface.gradient(Z).transpose(0, 2, 1)).transpose(0, 2, 1)
            if coding.transform.maps:
                mean = coding.mapped(self.surface.mean(Z))
                slopes = slopes * coding.transform.slope(mean)[:, :, None]
            return (self.transform.pull_back(self.transform.inverse(Z), slopes),)

        return self._rowwise(X, differentiate)

    def multiplier(self, level: float) -> np.ndarray:
        """Half the width of an interval, in stds of the mapped outputs."""
        if self.variance == "calibrated":
            found = self.error_model.multiplier(level)
            return found if self.coding.components is not None else self.coding.fill(found)
        if self.variance == "cluster" or self.dof is None:
            return np.array(ndtri((1 + level) / 2))
        # The std is the t distribution's own, so its scale is smaller.
        scale = np.sqrt(max(self.dof - 2, 1) / self.dof)
        return np.array(stdtrit(self.dof, (1 + level) / 2) * scale)

    def modelled_variance(self, Z: np.ndarray, terms: Terms, noise: bool) -> np.ndarray:
        """Of the standardised outputs, at points in the model's coordinates."""
        if self.variance == "cluster":
            return terms.cluster_gp
        latent = terms.cluster + terms.posterior
        if self.variance == "posterior":
            return latent + terms.noise if noise else latent
        variance = np.empty_like(latent)
        error_model = self.error_model
        for rows in self._cell_tiles(Z):
            squared = self.region.squared_distances(Z[rows])
            own = Terms(*(term[rows] for term in terms))
            variance[rows] = error_model.variance(Z[rows], own, squared, noise)
            # Held-out rows say nothing of what lies beyond them, so there the prior takes over.
            outside = self.region.outside(Z[rows], squared)[:, None]
            variance[rows] += outside**2 * np.maximum(latent[rows], 1)
        for sweep in self.sweeps:
            variance += sweep.variance(Z)
        return variance

    def _steady_mean(self, Z: np.ndarray) -> np.ndarray:
        """For an optimiser's finite differences, which the rounding of large weights would drown.

        Close points share the value at the nearest node of a fine lattice, rounding and all. Each
        adds the change from there, by the midpoint rule.
        """
        step = _LATTICE * (self.region.high - self.region.low)
        node = np.where(step > 0, np.round(Z / np.where(step > 0, step, 1)) * step, Z)
        change = np.vecdot(self.surface.gradient((node + Z) / 2), (Z - node)[:, None])
        return self.surface.mean(node) + change

    @cached_property
    def _is_jittery(self) -> bool:
        networks = self.mixture.networks
        patches = self.mixture.patches
        basis = networks[0].basis
        if has_own_distance(basis.kernel) or isinstance(basis.trend.functions, UserFunctions):
            return False  # their gradients are unknown, or differences themselves
        networks += () if patches is None else patches.networks
        return any(np.abs(network.weights).max() > _LARGE_WEIGHT for network in networks)

    def _cell_tiles(self, Z: np.ndarray) -> list[slice]:
        return list(tiles(len(Z), 2 * CACHE_CELLS // len(self.region.cells)))

    def _mapped_moments(self, Z: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        terms = self.surface.terms(Z)
        variance = self.modelled_variance(Z, terms, noise)
        return self.coding.mapped(terms.mean), self.coding.variance(variance)

    def _rowwise(self, X: np.ndarray, function: Callable[[np.ndarray], tuple]) -> tuple:
        """Apply `function` to the usable rows in bounded batches; the others get NaN in place."""
        Z = self.transform(X)
        size = max(1, _BATCH_CELLS // (len(self.coding.live) + Z.shape[1]))
        if len(Z) <= size and np.isfinite(Z).all():
            return function(Z)
        results: list[np.ndarray] = []
        for tile in tiles(len(Z), size):
            usable = np.isfinite(Z[tile]).all(axis=1)
            rows = slice(None) if usable.all() else usable
            values = function(Z[tile][rows])
            results = results or [np.full((len(Z), *v.shape[1:]), np.nan) for v in values]
            for result, value in zip(results, values, strict=True):
                result[tile][rows] = value
        return tuple(results)
