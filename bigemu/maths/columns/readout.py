"""Convert between a row's outputs and its modelled values, by the rules of physics too.

For an output that advances a state, what is modelled is the change in the state's own coordinate.
So a fraction that is mapped by a root has its change learnt in the root's units. For an output
with a baseline from a cheaper model, what is modelled is the difference from that.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.input_maps import InputTransform, Log, Power
from bigemu.maths.columns.output_maps import LogOutput, OutputTransform
from bigemu.maths.physics.bounds import LEAST_POSITIVE, Bounds, Frame


@dataclass(frozen=True)
class Readout:
    """A model's input maps and output coding, which together give the outputs in the user's units.

    Arrays have a row for each point. X holds the user's inputs, and Z their coordinates.
    """

    inputs: InputTransform
    coding: Coding
    # The mean squared error of each modelled output. It shares out the corrections for the laws.
    squared_errors: np.ndarray | float = 1.0

    @cached_property
    def transform(self) -> OutputTransform:
        """The maps of the outputs' levels. The next value of a state has the map of its input."""
        transform = self.coding.transform
        if (stepping := self.coding.physics.stepping) is None:
            return transform
        pairs = zip(stepping.inputs.tolist(), stepping.outputs.tolist(), strict=True)
        maps = {output: self.inputs.maps.get(column) for column, output in pairs}
        powers = {j: own.power for j, own in maps.items() if isinstance(own, Power)}
        is_logged = np.array([isinstance(maps.get(j), Log) for j in range(transform.n_outputs)])
        logs = ((LogOutput(), is_logged),) if is_logged.any() else ()
        plain = replace(transform.declared, floors=transform.floors)
        return replace(plain, maps=plain.maps + logs).with_powers(transform.chosen | powers)

    @cached_property
    def state_coordinates(self) -> np.ndarray:
        """The coordinate of each state variable."""
        stepping = self.coding.physics.stepping
        return np.searchsorted(self.inputs.sources, [] if stepping is None else stepping.inputs)

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds that hold in every row: the user's, floors, and those of a log scale."""
        low, high = self.coding.physics.bounds or Bounds.none(len(self.coding.live))
        floors = self.coding.transform.floors
        for own, mask in self.coding.transform.maps if self.coding.physics.laws else ():
            low = np.where(mask & isinstance(own, LogOutput), np.maximum(low, LEAST_POSITIVE), low)
        return Bounds(low if floors is None else np.maximum(low, floors), high)

    @cached_property
    def units(self) -> np.ndarray:
        """For each output, the change in its level that a change of one in it makes."""
        units = np.ones(len(self.coding.live))
        if (stepping := self.coding.physics.stepping) is not None:
            units[stepping.outputs] = stepping.dt or 1
        return units

    @cached_property
    def typical_errors(self) -> np.ndarray:
        """Each output's RMSE on its mapped scale, over its unit."""
        squares = np.broadcast_to(self.squared_errors, self.coding.n_modelled)
        return np.sqrt(self.coding.variance(squares + 1e-32)) / self.units

    def frame(self, X: np.ndarray) -> Frame:
        shared = self._shared_frame
        if (stepping := self.coding.physics.stepping) is None:
            return Frame._make(np.broadcast_to(shared, (4, len(X), shared.shape[2])))
        frame = Frame._make(shared.repeat(len(X), axis=1))
        own = stepping.outputs
        state = X[:, stepping.inputs]
        if stepping.dt is not None:
            frame.offset[:, own] = state
        given = self.bounds.take(own)
        frame.low[:, own], frame.high[:, own] = map(given.clipped, stepping.limits(state))
        return frame

    def levels(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return Y, with the next state in place of any rates of change."""
        stepping = self.coding.physics.stepping
        if stepping is None or stepping.dt is None:
            return Y
        levels = Y.copy()
        levels[:, stepping.outputs] = stepping.next_state(X, Y)
        return levels

    def modelled(self, Z: np.ndarray, location: np.ndarray) -> np.ndarray:
        """Return N, given the levels on their mapped scale. This undoes `location`."""
        return self.coding.encode(self.difference(Z, location))

    def difference(self, Z: np.ndarray, location: np.ndarray) -> np.ndarray:
        """Return the levels on their mapped scale, less any present state or baseline."""
        return self._shifted(location, Z, -1)

    def location(self, Z: np.ndarray, N: np.ndarray) -> np.ndarray:
        """Return the levels, on their mapped scale, that the modelled values N stand for."""
        return self._shifted(self.coding.mapped(N), Z, 1)

    def variance(self, Z: np.ndarray, of_modelled: np.ndarray) -> np.ndarray:
        """Return the variance of `location`, given that of N."""
        variance = self.coding.variance(of_modelled)
        baseline = self.coding.baseline
        return variance if baseline is None else variance + baseline.variance(Z)

    def recoded(self, source: "Readout", Z: np.ndarray, N: np.ndarray) -> np.ndarray:
        """Convert another model's modelled outputs, at its coordinates Z, to this one's.

        An output that the source lacks is given this model's mean.
        """
        location = source.location(Z, N)
        if source.transform.chosen != self.transform.chosen:
            location = self.transform.from_declared(source.transform.to_declared(location))
        if self.coding.physics.stepping is not None:
            Z = self.inputs.from_declared(source.inputs.to_declared(Z).copy())
        return self.modelled(
            Z, np.where(source.coding.live, location, self.coding.fill(self.coding.shift))
        )

    def outputs(self, X: np.ndarray, location: np.ndarray) -> np.ndarray:
        """Return the prediction at this location, which keeps every bound and every law."""
        levels = self.transform.inverse(location)
        if self.coding.physics.is_empty:
            return levels
        frame = self.frame(X)
        Y = frame.outputs(levels)
        if (laws := self.coding.physics.laws) is not None:
            own = laws.columns
            leeway = (self.typical_errors * self.transform.slope(location))[:, own]
            Y[:, own] = laws.kept_by(X, Y[:, own], leeway, frame.limits.take(own))[0]
        return Y

    def unconstrained(self, X: np.ndarray, location: np.ndarray) -> np.ndarray:
        """Return the outputs at this location, with no regard for the user's bounds or the laws."""
        levels = self.transform.inverse(location)
        if self.coding.physics.stepping is None:
            return levels
        frame = self.frame(X)
        return (levels - frame.offset) / frame.unit

    def predicted(self, Z: np.ndarray, N: np.ndarray) -> np.ndarray:
        """Return `outputs` for rows that are known only in the model's units."""
        return self.outputs(self._inputs_at(Z), self.location(Z, N))

    def observed(self, Z: np.ndarray, N: np.ndarray) -> np.ndarray:
        """Return the outputs that training rows had, given those rows in the model's units."""
        return self.unconstrained(self._inputs_at(Z), self.location(Z, N))

    def gradient(self, X: np.ndarray, location: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the gradient (n, k, p) of `outputs`, given that of `location`."""
        stepping = self.coding.physics.stepping
        frame = self.frame(X)
        stretch = self.transform.slope(location) / self.units
        of_offset = np.zeros(slopes.shape[1:])
        if stepping is not None and stepping.dt is not None:
            of_offset[stepping.outputs, stepping.inputs] = -1 / stepping.dt

        def holding(is_held: np.ndarray, Y: np.ndarray, free: np.ndarray) -> np.ndarray:
            """Return `free`, but with the gradient of its limit for an output that one holds."""
            is_fixed = (self.bounds.low == Y) | (self.bounds.high == Y)
            return np.where(is_held[:, :, None], of_offset * ~is_fixed[:, :, None], free)

        Y = frame.outputs(self.transform.inverse(location))
        is_held = (frame.low == Y) | (frame.high == Y)
        found = holding(is_held, Y, stretch[:, :, None] * slopes + of_offset)
        if (laws := self.coding.physics.laws) is None:
            return found
        own = laws.columns
        leeway = (self.typical_errors * self.units * stretch)[:, own]
        kept = Y.copy()
        kept[:, own], leeway = laws.kept_by(X, Y[:, own], leeway, frame.limits.take(own))
        # A correction is in proportion to the squared leeway, which moves with the location too.
        found += (2 * (kept - Y) * self.transform.bend(location))[:, :, None] * slopes
        is_held = np.zeros_like(is_held)
        is_held[:, own] = leeway == 0
        found = holding(is_held, kept, found)
        found[:, own] = laws.corrected_slopes(found[:, own], leeway)
        return found

    @cached_property
    def _shared_frame(self) -> np.ndarray:
        """The fields (4, 1, k) of the frame that every row has, before any state moves it."""
        return np.array([0 * self.units, self.units, *self.bounds])[:, None]

    def _inputs_at(self, Z: np.ndarray) -> np.ndarray:
        return self.inputs.inverse(Z) if self.coding.physics.reads_inputs else Z

    def _shifted(self, mapped: np.ndarray, Z: np.ndarray, sign: int) -> np.ndarray:
        if (baseline := self.coding.baseline) is not None:
            return mapped + sign * baseline.location(Z)
        if (stepping := self.coding.physics.stepping) is None:
            return mapped
        mapped = mapped.copy()
        mapped[..., stepping.outputs] += sign * Z[:, self.state_coordinates]
        return mapped
