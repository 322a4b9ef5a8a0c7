"""Observations in a table: a column for each output, or a row for each."""

from typing import Any, NamedTuple

import numpy as np

from bigemu.analysis.columns import output_columns
from bigemu.data.readers.catalog import Variable
from bigemu.data.schema import Quantity, Schema
from bigemu.data.selection.ids import blocks, id_word
from bigemu.data.sources import catalogs_of
from bigemu.data.spelling import find, fold, listing
from bigemu.errors import InputError, warn

_STD = ("std", "observedstd", "sd", "sigma", "error", "uncertainty")
_VALUE = ("value", "observed", "observation", "mean")


class ObservedTable(NamedTuple):
    values: dict[str, Any]  # by output
    std: dict[str, Any]  # of those for which it has one


def read_table(source: Any, schema: Schema, storage_options: Any = None) -> ObservedTable:
    catalog, *others = catalogs_of(source, storage_options)[0]
    columns = {name: v for name, v in catalog.variables.items() if v.shape}
    if others:
        raise InputError(f"Observations take one table, and this is {len(others) + 1}. Join them.")
    for v in columns.values():
        if v.kind == "text" and _is_output(schema, str(_values(v)[0])):
            return _by_row(v, columns, catalog.title)
    values = {name: _values(v) for name, v in columns.items() if _is_output(schema, name)}
    if not values:
        raise InputError(
            f"A table of observations names outputs in its header, or in a column. {catalog.title} "
            f"has {listing(columns)}, and the outputs are "
            f"{listing(q.name for q in schema.outputs)}."
        )
    errors = {name: find(f"{name}_std", columns) for name in values}
    axes = [_checked_axes(q, columns) for q in schema.outputs if find(q.name, values)]
    known = {*values, *errors.values(), *(name for names in axes for name in names)}
    unused = [n for n, v in columns.items() if n not in known and v.kind == "number"]
    if unused := [name for name in unused if id_word(name) is None]:
        warn(f"In {catalog.title}, {listing(unused)} names no output, and is not used.")
    std = {name: _values(columns[own]) for name, own in errors.items() if own}
    return ObservedTable(values, std)


def _by_row(names: Variable, columns: dict[str, Variable], title: str) -> ObservedTable:
    numbers = {fold(name): v for name, v in columns.items() if v.kind == "number"}
    std = next((numbers.pop(word) for word in _STD if word in numbers), None)
    value = next((numbers[word] for word in _VALUE if word in numbers), None)
    if value is None and len(numbers) != 1:
        raise InputError(
            f"With a row for each output, {title} needs a column `value`, and may have one `std`. "
            f"It has {listing(columns)}."
        )
    outputs = list(map(str, _values(names)))
    if len(set(outputs)) < len(outputs):
        raise InputError(f"{title} lists an output more than once. Keep one row for each.")
    values = dict(zip(outputs, _values(value or next(iter(numbers.values()))), strict=True))
    return ObservedTable(
        values, {} if std is None else dict(zip(outputs, _values(std), strict=True))
    )


def _checked_axes(field: Quantity, columns: dict[str, Variable]) -> list[str]:
    """The table's columns for a field's coordinates, which must be the model's."""
    found = []
    for axis in field.coords:
        if (name := find(axis.dim, columns)) and not isinstance(axis.values[0], str):
            own, wanted = np.ravel(_values(columns[name])), np.array(axis.values, float)
            if own.shape != wanted.shape or not np.allclose(
                own, wanted, 1e-6, 1e-6 * np.ptp(wanted)
            ):
                raise InputError(
                    f"The observed {field.name!r} must lie on the model's {len(wanted):,} values "
                    f"of {name!r}, {wanted[0]:g} to {wanted[-1]:g}. Give a row for each, with NaN "
                    "where nothing was observed."
                )
            found.append(name)
    return found


def _values(v: Variable) -> np.ndarray:
    return np.concatenate([*blocks(v)]).reshape(v.shape)


def _is_output(schema: Schema, name: str) -> bool:
    try:
        return len(output_columns(schema, name)) > 0
    except InputError:
        return False
