"""Read the known values of some inputs, at which each measurement was made."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bigemu.analysis.box import position_of_label
from bigemu.analysis.columns import input_columns
from bigemu.analysis.inverse.observed_cells import in_units, values_of
from bigemu.analysis.inverse.observed_tables import input_names_in, is_output, is_table, one_table
from bigemu.data.readers.labelled import aligned
from bigemu.data.spelling import find, listing
from bigemu.errors import InputError
from bigemu.store.members import Members


class Conditions(NamedTuple):
    """Some of the inputs, and their values in each measurement or in all of them."""

    columns: np.ndarray
    values: np.ndarray  # (measurements or 1, columns), with text labels as their indices

    @staticmethod
    def of(members: Members, given: Any, observed: Any) -> "Conditions":
        """Read a dict, a table, or the names of columns in the table `observed`."""
        found = Conditions._read(
            members, aligned(given, observed, ("conditions", "observed")), observed
        )
        if len(found.columns) and is_table(observed):
            names = input_names_in(one_table(observed).variables, members.schema)
            for name in names:
                columns = input_columns(members.schema, name)
                places = np.flatnonzero(np.isin(found.columns, columns))
                if len(places) == 1 == len(columns) and not is_output(members.schema, name):
                    _check_agree(
                        name,
                        found.values[:, places],
                        Conditions._read(members, [name], observed).values,
                    )
        return found

    @staticmethod
    def _read(members: Members, given: Any, observed: Any) -> "Conditions":
        schema = members.schema
        by_column: dict[int, np.ndarray] = {}
        for name, values in _by_name(members, given, observed).items():
            columns = input_columns(schema, name).tolist()
            rows = np.atleast_1d(np.asarray(values, object))
            rows = rows[:, None] if rows.ndim == 1 and len(columns) == 1 else np.atleast_2d(rows)
            if rows.shape[1:] != (len(columns),) or by_column.keys() & columns:
                raise InputError(
                    f"conditions must name {name!r} once, with a row of {len(columns)} value(s) "
                    f"for each measurement. It has the shape {np.shape(values)}."
                )
            by_column |= {
                j: _numbers(members, j, own) for j, own in zip(columns, rows.T, strict=True)
            }
        if len(lengths := set(map(len, by_column.values())) - {1}) > 1 or 0 in lengths:
            raise InputError(
                f"conditions need one row for each measurement, and their inputs have "
                f"{listing(map(str, sorted(lengths)))} values."
            )
        values = np.array(np.broadcast_arrays(*by_column.values())).T if by_column else [[]]
        return Conditions(np.array(list(by_column), int), np.array(values, float))


def _check_agree(name: str, given: np.ndarray, stated: np.ndarray) -> None:
    if len(given) in (1, len(stated)) and not np.allclose(given, stated, 1e-6, 0):
        raise InputError(
            f"conditions and the table of observations give {name!r} different values. Leave it "
            f"out of the table, or pass conditions=[{name!r}]."
        )


def _by_name(members: Members, given: Any, observed: Any) -> Mapping[Any, Any]:
    if given is None or isinstance(given, Mapping):
        return given or {}
    schema = members.schema
    if isinstance(given, str) and input_names_in([given], schema):
        given = [given]
    are_names = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    if not is_table(observed if are_names else given):
        raise InputError(
            "conditions must be a dict such as {'mach': [0.6, 0.7]}, a table of inputs, or the "
            f"names of such columns in a table of observations. It is {repr(given)[:80]}."
        )
    table = one_table(observed if are_names else given)
    names = given if are_names else input_names_in(table.variables, schema)
    if not names or not all(find(name, table.variables) for name in names):
        raise InputError(
            f"{table.title} must have a column for each condition, among the inputs "
            f"{listing(names or schema.input_names, 8)}. It has {listing(table.variables, 8)}."
        )
    quantities = [quantity for quantity in schema.inputs for _ in range(quantity.size)]
    found = {}
    for name in names:
        v = table.variables[find(name, table.variables) or name]
        wanted = quantities[input_columns(schema, name)[0]]
        found[name] = in_units(values_of(v), v.units, v.calendar, wanted)
    return found


def _numbers(members: Members, column: int, values: np.ndarray) -> np.ndarray:
    schema = members.schema
    X = np.tile(members.inputs.low, (len(values), 1))
    try:
        X[:, column] = [position_of_label(schema, column, value) for value in values]
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        X[:, column] = np.nan
    is_bad = members.model.transform.refused(X)[:, column] | ~np.isfinite(X[:, column])
    if is_bad.any():
        raise InputError(
            f"A condition must be a value that its input can take, and "
            f"{schema.input_names[column]!r} has {values[is_bad][0]!r}. Mend or drop that row."
        )
    return X[:, column]
