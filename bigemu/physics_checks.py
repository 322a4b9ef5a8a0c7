"""Validation of the arguments that declare physics: `output_bounds`, `state` and `dt`."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from bigemu.data.schema import Schema
from bigemu.errors import InputError
from bigemu.maths.columns import components
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.physics.bounds import LEAST_POSITIVE, Bounds
from bigemu.maths.physics.rules import Physics
from bigemu.maths.physics.stepping import Stepping
from bigemu.maths.settings import ColumnTransforms
from bigemu.text import count

_INPUTS, _OUTPUTS = 0, 1


class DeclaredPhysics:
    """The checks of those three arguments, against the data's columns and each other."""

    def __init__(self, given: Mapping[str, Any], schema: Schema) -> None:
        self._schema = schema
        self._names = schema.input_names, schema.output_names
        self._bounds = given["output_bounds"]
        self._state = given["state"]
        self._dt = given["dt"]

    def physics(self, transforms: ColumnTransforms) -> Physics:
        of_inputs, of_outputs = self._checked_bounds()
        stepping = self._stepping(of_inputs, of_outputs, transforms.inputs)
        is_state = np.isin(np.arange(len(of_inputs.low)), stepping.inputs if stepping else ())
        for column in np.flatnonzero(of_inputs.are_set & ~is_state)[:1]:
            raise InputError(
                f"output_bounds takes outputs, and inputs that are in `state`. "
                f"{self._names[_INPUTS][column]!r} is neither. Leave it out."
            )
        if stepping is not None:
            self._check_maps(stepping, transforms)
        return Physics(of_outputs if of_outputs.are_set.any() else None, stepping)

    def bounds_by_name(self) -> dict[str, list[float | None]] | None:
        """Return `output_bounds` as JSON can hold it, with None for an infinity."""
        if self._bounds is None:
            return None
        return {
            self._name(name, _OUTPUTS): [
                end if np.isfinite(end) else None for end in _checked_pair(name, pair)
            ]
            for name, pair in self._bound_items()
        }

    def state_by_name(self) -> dict[str, str] | None:
        """Return `state` with a name in place of each position."""
        if self._state is None:
            return None
        pairs = self._state_items()
        return {self._name(own, _INPUTS): self._name(output, _OUTPUTS) for own, output in pairs}

    def _bound_items(self) -> list[tuple[Any, Any]]:
        if not isinstance(self._bounds, Mapping | None):
            raise InputError(
                "output_bounds must give each output's low and high, as in {'fraction': (0, 1)}, "
                f"not {self._bounds!r}."
            )
        return list((self._bounds or {}).items())

    def _state_items(self) -> list[tuple[Any, Any]]:
        if not (isinstance(self._state, Mapping) and self._state):
            raise InputError(
                "state must name the output that advances each input, as in {'kelvin': 'heating'}, "
                f"not {self._state!r}."
            )
        return list(self._state.items())

    def _name(self, name: Any, side: int) -> str:
        """Return a name as it is, or the name of the column at a position."""
        names = self._names[side]
        is_position = isinstance(name, Integral) and not isinstance(name, bool)
        return names[int(name)] if is_position and 0 <= int(name) < len(names) else str(name)

    def _checked_bounds(self) -> tuple[Bounds, Bounds]:
        """Return the bounds of the inputs and of the outputs. Where names overlap, all apply."""
        found = Bounds.none(len(self._names[_INPUTS])), Bounds.none(len(self._names[_OUTPUTS]))
        for name, pair in self._bound_items():
            low, high = _checked_pair(name, pair)
            masks = self._schema.columns(self._name(name, _OUTPUTS))
            for bounds, own, names in zip(found, masks, self._names, strict=True):
                bounds.low[own] = np.maximum(bounds.low[own], low)
                bounds.high[own] = np.minimum(bounds.high[own], high)
                for column in np.flatnonzero(bounds.low >= bounds.high)[:1]:
                    raise InputError(
                        f"The entries of output_bounds leave no room for {names[column]!r}. "
                        "Widen one of them."
                    )
        return found

    def _stepping(
        self, of_inputs: Bounds, of_outputs: Bounds, maps: InputTransform
    ) -> Stepping | None:
        dt = self._dt
        if dt is not None and (
            isinstance(dt, bool) or not isinstance(dt, Real) or not 0 < float(dt) < np.inf
        ):
            raise InputError(f"dt must be None or a number above zero, not {dt!r}.")
        if self._state is None:
            if dt is not None:
                raise InputError(f"dt={dt!r} is the step of a `state`, and none is given. Add it.")
            return None
        if (k := len(of_outputs.low)) > components.MOST:
            raise InputError(
                f"A model with `state` has at most {components.MOST:,} outputs, and this data has "
                f"{k:,}. Step a reduced state, or make each cell of the grid a row."
            )
        pairs = np.hstack([self._columns_of(*names) for names in self._state_items()])
        for columns, names in zip(pairs, self._names, strict=True):
            for column in np.flatnonzero(np.bincount(columns) > 1)[:1]:
                raise InputError(f"{names[column]!r} is in `state` twice. Keep one entry.")
        inputs, outputs = pairs[:, np.argsort(pairs[_INPUTS])]
        low, high = of_inputs.take(inputs)
        is_logged = np.array([maps.scale_of(j) == "log" for j in inputs.tolist()])
        low = np.where(is_logged, np.maximum(low, LEAST_POSITIVE), low)
        if dt is None:  # a bound on the next value is one on the state
            low = np.maximum(low, of_outputs.low[outputs])
            high = np.minimum(high, of_outputs.high[outputs])
        unfloored = np.zeros(len(inputs), bool)
        return Stepping(
            inputs, outputs, None if dt is None else float(dt), low, high, is_floored=unfloored
        )

    def _columns_of(self, own: Any, output: Any) -> np.ndarray:
        """Return the columns (2, cells) of one entry of `state`."""
        found = []
        for side, name in enumerate((own, output)):
            found.append(np.flatnonzero(self._schema.columns(self._name(name, side))[side]))
            if not len(found[side]):
                raise InputError(
                    f"`state` goes from an input to the output that advances it, and {name!r} is "
                    f"not an {('input', 'output')[side]}. Swap the two, or correct the name."
                )
        if len(found[_INPUTS]) != len(found[_OUTPUTS]):
            raise InputError(
                f"In `state`, {own!r} has {count(len(found[_INPUTS]), 'value')} and {output!r} has "
                f"{len(found[_OUTPUTS]):,}. They must match: name single cells, as in 'X[0]'."
            )
        return np.array(found)

    def _check_maps(self, stepping: Stepping, transforms: ColumnTransforms) -> None:
        for column, output in zip(stepping.inputs.tolist(), stepping.outputs.tolist(), strict=True):
            name = self._names[_INPUTS][column]
            if not transforms.inputs.ordered[column]:
                raise InputError(
                    f"A state must lie along a line, and {name!r} is in "
                    f"`{transforms.inputs.scale_of(column)}`. Leave it out of one of the two. An "
                    "angle can be stepped as its cosine and its sine."
                )
            if transforms.outputs.scale_of(output):
                raise InputError(
                    f"{self._names[_OUTPUTS][output]!r} advances a state, and so takes its scale "
                    f"from {name!r}. Name only that in `log`."
                )


def _checked_pair(name: Any, pair: Any) -> tuple[float, float]:
    """Return the two ends of one entry of `output_bounds`, with an infinity for None."""
    ends = list(pair) if isinstance(pair, tuple | list | np.ndarray) and np.ndim(pair) == 1 else []
    if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
        low = -np.inf if ends[0] is None else float(ends[0])
        high = np.inf if ends[1] is None else float(ends[1])
        if low < high:
            return low, high
    raise InputError(
        f"The bounds of {name!r} must be (low, high) with low below high, not {pair!r}. Give None "
        "for an end that has no bound."
    )
