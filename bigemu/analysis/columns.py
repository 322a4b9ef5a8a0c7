"""Helpers that the analyses share: look up columns by name, and predict only some outputs.

An output is "live" if it had a value in some training row, so that the model predicts it. A "field"
is an output that is an array, and its "cells" are the elements, one column each.
"""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from bigemu.data.schema import Quantity, Schema
from bigemu.data.spelling import listing, unknown_name
from bigemu.emulator import Emulator
from bigemu.errors import InputError, InputTypeError
from bigemu.maths.columns.coding import Coding
from bigemu.maths.joined import AnyModel, JoinedModel
from bigemu.maths.model import Model
from bigemu.maths.physics.rules import Physics
from bigemu.store.members import Members


def fit_of(emu: Any) -> Members:
    """Return the fits behind an emulator, after checking that it is a fitted `Emulator`."""
    if not isinstance(emu, Emulator):
        raise InputTypeError(
            f"The first argument must be a fitted Emulator, not a {type(emu).__name__}. "
            "Open a saved model with bigemu.load."
        )
    return emu._members


def input_columns(schema: Schema, name: str | int) -> np.ndarray:
    """Return the input columns that a name or a position selects. An array's name selects all."""
    return _columns(schema, name, 0)


def output_columns(schema: Schema, name: str | int) -> np.ndarray:
    return _columns(schema, name, 1)


def one_input(schema: Schema, name: str | int) -> int:
    return _one(input_columns(schema, name), schema.input_names, "input")


def one_output(schema: Schema, name: str | int | None) -> int:
    names = schema.output_names
    columns = np.arange(len(names)) if name is None else output_columns(schema, name)
    return _one(columns, names, "output")


def _one(columns: np.ndarray, names: Any, role: str) -> int:
    if len(columns) > 1:
        some = listing(names[i] for i in columns[:4])
        raise InputError(f"Choose one {role} of these {len(columns):,}, such as {some}.")
    return int(columns[0])


def _columns(schema: Schema, name: str | int, side: int) -> np.ndarray:
    role = ("inputs", "outputs")[side]
    names = (schema.input_names, schema.output_names)[side]
    if isinstance(name, Integral):
        if not 0 <= int(name) < len(names):
            raise InputError(f"The {role} are numbered 0 to {len(names) - 1}; there is no {name}.")
        return np.array([int(name)])
    try:
        columns = np.flatnonzero(schema.columns(str(name))[side])
    except InputError:
        columns = np.arange(0)
    if not len(columns):
        # Searching more than 1,000 names for a near miss would give better hints, but a slower
        # error.
        shown = names if len(names) <= 1000 else [q.name for q in schema.outputs]
        raise unknown_name(str(name), shown, f"the model's {role}")
    return columns


def quantities(schema: Schema) -> Iterator[tuple[Quantity, slice]]:
    """Yield each named output, with the slice of the columns that it fills."""
    start = 0
    for quantity in schema.outputs:
        yield quantity, slice(start, start + quantity.size)
        start += quantity.size


def quantity_at(schema: Schema, columns: np.ndarray) -> Quantity:
    """Return the named output that fills these columns.

    If they are only part of one output, or span several, return a flat stand-in of their size.
    """
    for quantity, cells in quantities(schema):
        if cells.start <= columns[0] and columns[-1] < cells.stop:
            if len(columns) == quantity.size:
                return quantity
            return replace(quantity, shape=(len(columns),), dims=(), coords=())
    return Quantity("", (len(columns),))


def narrowed(coding: Coding, columns: np.ndarray) -> tuple[Coding, Any]:
    """Restrict an output coding to these live outputs. It loses any state, laws and baseline.

    Returns the new coding, and an index of the modelled (standardised) columns that it decodes.
    """
    kept = (np.cumsum(coding.live) - 1)[columns]
    bounds = coding.physics.bounds
    narrow = replace(
        coding,
        transform=coding.transform.take(columns),
        live=coding.live[columns],
        shift=coding.shift[kept],
        scale=coding.scale[kept],
        physics=Physics(bounds and bounds.take(columns)),
        baseline=None,
    )
    if coding.components is None or coding.truncation is None:
        return narrow, kept
    components = coding.components[:, kept]
    truncation = coding.truncation[kept]
    return replace(narrow, components=components, truncation=truncation), slice(None)


def predictor_of(model: AnyModel, columns: np.ndarray) -> tuple[AnyModel, Any]:
    """Return a model that predicts these outputs, and their index among that model's outputs.

    The model is cut down where possible, so that a few cells do not cost as much as a whole field.
    """
    if isinstance(model, JoinedModel):
        needed = tuple(member for member in model.models if member.live[columns].any())
        return (JoinedModel(needed), columns) if needed[1:] else predictor_of(needed[0], columns)
    return narrowed_model(model, columns)


def narrowed_model(model: Model, columns: np.ndarray) -> tuple[Model, Any]:
    """Return what `predictor_of` does, for one member's model."""
    if model.coding.components is None or model.coding.reads_inputs:
        return model, columns
    return replace(model, coding=narrowed(model.coding, columns)[0]), slice(None)


def seconds_per_point(members: Members, with_std: bool) -> float:
    """Estimate the time of one prediction. A higher estimate makes more and smaller tasks."""
    models = (model for fitted in members for model, _ in fitted.model.fidelities)
    sizes = [len(network.basis.centers) for model in models for network in model.mixture.networks]
    return 1e-6 + sum(4e-9 * r + (1e-10 * r * r if with_std else 0) for r in sizes)
