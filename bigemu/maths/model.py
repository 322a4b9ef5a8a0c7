"""A fitted model, which predicts in the user's units for rows in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigemu.maths.basis import CACHE_CELLS, tiles
from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.output_maps import Normal, OutputTransform
from bigemu.maths.columns.readout import Readout
from bigemu.maths.kernels import has_own_distance
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Terms
from bigemu.maths.sweeps import Interpolated, Sweep, between_levels
from bigemu.maths.trends import UserFunctions
from bigemu.maths.uncertainty.distribution import Distribution, ShapedOutput
from bigemu.maths.uncertainty.error_model import ErrorModel
from bigemu.maths.uncertainty.predictive import Predictive
from bigemu.maths.uncertainty.region import Region
from bigemu.maths.uncertainty.shapes import SHAPED_ROWS, Shape
from bigemu.maths.uncertainty.widths import Widths

# The input and output values in one batch of predictions. Larger batches spread the cost of a call,
# and take more memory.
_BATCH_CELLS = 2**21
# With weights above this size, rounding shows in the fourth digit of a finite difference over 1e-8.
_LARGE_WEIGHT = 1e4
# The spacing of the lattice in `_steady_mean`, as a share of an input's range. A finer one is more
# exact, but more often gives the two points of a finite difference different nodes.
_LATTICE = 2.0**-15


@dataclass(frozen=True)
class Model:
    """All that a prediction needs: the column maps, the networks and the error model.

    X is in the user's units, and Z is in the model's coordinates. `mean`, `gradient` and
    `is_outside` each return a tuple of one array.
    """

    transform: InputTransform
    coding: Coding
    mixture: Mixture
    region: Region
    error_model: ErrorModel
    variance: str  # "calibrated", "cluster" or "posterior"
    dof: int | None  # the degrees of freedom of the posterior's Student-t; None if σ² was given
    sweeps: tuple[Sweep, ...] = ()
    shapes: tuple[Shape, ...] = ()  # of the outputs whose distribution is not the simple one

    @cached_property
    def surface(self) -> Mixture | Interpolated:
        """The predictor of the modelled outputs: the mixture, perhaps interpolated along sweeps."""
        return between_levels(self.mixture, self.sweeps)

    @property
    def live(self) -> np.ndarray:
        """A mask of the user's outputs that are modelled. The others are predicted as NaN."""
        return self.coding.live

    @property
    def output_transform(self) -> OutputTransform:
        return self.readout.transform

    @cached_property
    def readout(self) -> Readout:
        return Readout(self.transform, self.coding, self.error_model.local_errors.mean_squares)

    def mean(self, X: np.ndarray) -> tuple[np.ndarray]:
        return (self._outputs(X, self._modelled_mean),)

    def location(self, Z: np.ndarray) -> np.ndarray:
        """Return the mean on the outputs' mapped scale."""
        return self.readout.location(Z, self._modelled_mean(Z))

    def mapped_moments(self, Z: np.ndarray, noise: bool) -> Normal:
        terms = self.surface.terms(Z)
        variance = self.modelled_variance(Z, terms, noise)
        return Normal(self.readout.location(Z, terms.mean), self.readout.variance(Z, variance))

    @property
    def fidelities(self) -> list[tuple["Model", np.ndarray]]:
        """This model and each cheaper one beneath it, with the factors (k,) on their outputs."""
        found = [(self, np.ones(len(self.live)))]
        while (baseline := found[-1][0].coding.baseline) is not None:
            found.append((baseline.model, found[-1][1] * baseline.factors))
        return found

    def as_cheap(self) -> "Model":
        """Return this model as it serves in a baseline, where its variance is always calibrated."""
        return replace(self, variance="calibrated", error_model=self.error_model.with_misfit())

    def quick_mean(self, X: np.ndarray) -> np.ndarray:
        """Return `mean`, without the care for finite differences that a lone row otherwise gets."""
        return self._outputs(X, self.surface.mean)

    def predictive(self, X: np.ndarray, noise: bool = True) -> Predictive:
        """Return the moments of a new run, or without `noise` those of the function."""
        mapped = Normal(*self._rowwise(X, lambda _, Z: self.mapped_moments(Z, noise)))
        with np.errstate(invalid="ignore"):  # an infinite input gives NaN
            return Predictive.of(self.readout, X, mapped)

    def distribution(
        self, X: np.ndarray, moments: Predictive | None = None, folds: np.ndarray | None = None
    ) -> Distribution:
        """Return the distribution of a new run. Outside the training region it is the simple one.

        `moments` stand in for the model's own, and `folds` are as in `Shape.histograms`.
        """
        moments = self.predictive(X) if moments is None else moments
        shaped = []
        if self.shapes:
            Z = self.transform(X)
            is_inside = ~self.is_outside(X)[0]
            for shape in self.shapes:
                rows = np.flatnonzero(is_inside & shape.serves(Z))
                found = shape.histograms(
                    Z[rows], moments[rows], folds if folds is None else folds[rows]
                )
                shaped.append(ShapedOutput(rows, shape.column, found))
        return Distribution(moments, self.widths, tuple(shaped))

    def of_distribution(
        self, X: np.ndarray, ask: Callable[[Distribution, slice], Sequence[np.ndarray]]
    ) -> tuple[np.ndarray, ...]:
        """Return what `ask` makes of the distribution at X, which it gets some rows at a time."""
        pieces = list(tiles(len(X), self.distribution_rows)) or [slice(0, 0)]
        found = [ask(self.distribution(X[rows]), rows) for rows in pieces]
        return tuple(found[0] if len(found) == 1 else map(np.concatenate, zip(*found, strict=True)))

    @property
    def distribution_rows(self) -> int:
        """The most rows whose distribution should be held at once."""
        return SHAPED_ROWS if self.shapes else _BATCH_CELLS

    def is_outside(self, X: np.ndarray) -> tuple[np.ndarray]:
        """Return whether each row is outside the training region, or has a missing input."""

        def remoteness(_: np.ndarray, Z: np.ndarray) -> tuple[np.ndarray]:
            return (np.sum([model.remoteness(Z) for model, _ in self.fidelities], axis=0),)

        return (self._rowwise(X, remoteness)[0] != 0,)

    def remoteness(self, Z: np.ndarray) -> np.ndarray:
        """Return `Region.outside` at Z, computed in tiles to bound the memory."""
        parts = [Z[rows] for rows in self._cell_tiles(Z)] or [Z]
        squared = self.region.squared_distances
        return np.concatenate([self.region.outside(z, squared(z)) for z in parts])

    def gradient(self, X: np.ndarray) -> tuple[np.ndarray]:
        """Return the gradient of the mean with respect to the user's inputs, shape (n, k, p)."""
        coding = self.coding
        readout = self.readout
        is_plain = coding.physics.is_empty and not readout.transform.maps

        def differentiate(X: np.ndarray, Z: np.ndarray) -> tuple[np.ndarray]:
            slopes = self._mapped_slopes(Z).transpose(0, 2, 1)
            if (stepping := coding.physics.stepping) is not None:
                slopes[:, stepping.outputs, readout.state_coordinates] += 1
            slopes = self.transform.pull_back(X, slopes)
            if is_plain and coding.transform.floors is None:
                return (slopes,)
            return (readout.gradient(X, readout.location(Z, self.surface.mean(Z)), slopes),)

        return self._rowwise(X, differentiate)

    @cached_property
    def widths(self) -> Widths:
        """The half-widths of the simple distribution's intervals, in stds of the mapped outputs."""
        if self.variance != "calibrated":
            return Widths.of_student(None if self.variance == "cluster" else self.dof)
        found = self.error_model.widths
        if self.coding.components is not None:
            return found
        return Widths.of_table(found.levels, self.coding.fill(found.table))

    def modelled_variance(self, Z: np.ndarray, terms: Terms, noise: bool) -> np.ndarray:
        """Return the variance of the standardised outputs at Z, given the `terms` there."""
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
            variance[rows] = error_model.variance(
                Z[rows], own, error_model.local_errors.near(squared), noise
            )
            # Held-out rows say nothing of what lies beyond them, so there the prior takes over.
            outside = self.region.outside(Z[rows], squared)[:, None]
            variance[rows] += outside**2 * np.maximum(latent[rows], 1)
        for sweep in self.sweeps:
            variance += sweep.variance(Z)
        return variance

    def _outputs(self, X: np.ndarray, mean: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        readout = self.readout
        return self._rowwise(X, lambda X, Z: (readout.outputs(X, readout.location(Z, mean(Z))),))[0]

    def _mapped_slopes(self, Z: np.ndarray) -> np.ndarray:
        """Return the gradient of the mapped outputs by the coordinates, shape (n, w, k)."""
        slopes = self.coding.change(self.surface.gradient(Z).transpose(0, 2, 1))
        if (baseline := self.coding.baseline) is not None:
            slopes += baseline.scaled(baseline.model._mapped_slopes(Z))
        return slopes

    def _modelled_mean(self, Z: np.ndarray) -> np.ndarray:
        return self._steady_mean(Z) if len(Z) == 1 and self._is_jittery else self.surface.mean(Z)

    def _steady_mean(self, Z: np.ndarray) -> np.ndarray:
        """Return the mean in a way that keeps rounding noise out of finite differences.

        Large weights cancel, and the resulting noise would drown an optimiser's differences. So
        close points share the value at the nearest node of a fine lattice, with the same rounding
        error. Each adds the change from that node, integrating the gradient by the midpoint rule.
        """
        step = _LATTICE * (self.region.high - self.region.low)
        node = np.where(step > 0, np.round(Z / np.where(step > 0, step, 1)) * step, Z)
        change = np.vecdot(self.surface.gradient((node + Z) / 2), (Z - node)[:, None])
        return self.surface.mean(node) + change

    @cached_property
    def _is_jittery(self) -> bool:
        """Whether the weights are large enough to need `_steady_mean`, and the model allows it."""
        networks = self.mixture.networks
        patches = self.mixture.patches
        basis = networks[0].basis
        if has_own_distance(basis.kernel) or isinstance(basis.trend.functions, UserFunctions):
            return False  # their gradients are unknown, or are finite differences themselves
        networks += () if patches is None else patches.networks
        return any(np.abs(network.weights).max() > _LARGE_WEIGHT for network in networks)

    def _cell_tiles(self, Z: np.ndarray) -> list[slice]:
        """Return slices of rows whose distances to all the region's cells fit in cache."""
        return list(tiles(len(Z), 2 * CACHE_CELLS // len(self.region.cells)))

    def _rowwise(self, X: np.ndarray, function: Callable[..., tuple]) -> tuple:
        """Apply `function` to X and its coordinates in bounded batches. Unusable rows get NaN."""
        Z = self.transform(X)
        size = max(1, _BATCH_CELLS // (len(self.coding.live) + Z.shape[1]))
        if len(Z) <= size and np.isfinite(Z).all():
            return function(X, Z)
        results: list[np.ndarray] = []
        for tile in tiles(len(Z), size):
            usable = np.isfinite(Z[tile]).all(axis=1)
            rows = slice(None) if usable.all() else usable
            values = function(X[tile][rows], Z[tile][rows])
            results = results or [np.full((len(Z), *v.shape[1:]), np.nan) for v in values]
            for result, value in zip(results, values, strict=True):
                result[tile][rows] = value
        return tuple(results)
