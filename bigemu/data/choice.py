"""Which variables of a catalog are the inputs, the outputs, the weights and the groups."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bigemu.data.arrays import Catalog, Variable
from bigemu.data.formats.memory import complex_error
from bigemu.data.names import find, listing, split_index, unknown_name
from bigemu.data.schema import Schema
from bigemu.errors import InputError, InputTypeError

Names = tuple[str, ...] | None


@dataclass(frozen=True)
class Request:
    inputs: Names = None
    outputs: Names = None
    groups: str | None = None
    weights: str | None = None
    unwritten: str = "auto"
    growing: bool = False  # a writer may be at work: arrays may differ in length
    like: Schema | None = None
    with_outputs: bool = True


@dataclass(frozen=True)
class Choice:
    inputs: Sequence[Variable]
    outputs: Sequence[Variable]
    weights: Variable | None = None
    groups: Variable | None = None
    flat: bool | None = None  # None leaves it to the outputs' shape
    notes: tuple[str, ...] = ()


def as_names(names: Any, argument: str) -> Names:
    if names is None:
        return None
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in listed:
        if not (isinstance(name, str) or hasattr(name, "__fspath__") or type(name) is int):
            if not (hasattr(name, "__index__") and getattr(name, "ndim", 1) == 0):
                kind = type(name).__name__
                raise InputTypeError(f"{argument} takes names or column numbers, not {kind}.")
    return tuple(map(str, listed))


def choose(catalog: Catalog, request: Request) -> Choice:
    weights, groups = (
        _single(catalog, getattr(request, role) or catalog.roles.get(role), role)
        for role in ("weights", "groups")
    )
    like, notes = request.like, ()
    outputs: list[Variable] = []
    if request.outputs is not None:
        outputs = resolve(catalog, request.outputs)
    elif request.with_outputs and like:
        outputs = matching(catalog, [q.name for q in like.outputs], "outputs")
    elif request.with_outputs:
        outputs = [v for v in _default(catalog, "outputs") if v.name not in (request.inputs or ())]
    if request.inputs is not None:
        inputs = resolve(catalog, request.inputs)
    elif like:
        inputs = inputs_like(catalog, like)
    elif not (inputs := _default(catalog, "inputs")) or _overlap(inputs, outputs):
        used = [*outputs, *filter(None, (weights, groups))]
        if request.outputs is None or not (inputs := inputs_for(catalog, outputs, used)):
            raise _unchosen(catalog)
        notes = (f"No inputs were named, so they are {listing(v.name for v in inputs)}.",)
    own = [v.name for v in outputs] == list(catalog.roles.get("outputs", ()))
    return Choice(
        inputs, outputs, weights, groups, catalog.roles.get("flat") if own else None, notes
    )


def resolve(catalog: Catalog, names: Sequence[str]) -> list[Variable]:
    return [variable for name in names for variable in _lookup(catalog, name)]


def _lookup(catalog: Catalog, name: str) -> list[Variable]:
    if name in catalog.variables:
        return [catalog.variables[name]]
    if name in catalog.aliases:
        return [catalog.variables[member] for member in catalog.aliases[name]]
    if name in catalog.parameters:
        return [catalog.parameters[name]]
    if (found := find(name.lstrip("/"), catalog.variables)) is not None:
        return [catalog.variables[found]]
    base, index = split_index(name)
    if len(index) == 1 and (found := find(base, catalog.variables)) is not None:
        return [_column(catalog.variables[found], index[0])]
    if "X" in catalog.variables and (span := re.fullmatch(r"([0-9]{1,7})(?::([0-9]{1,7}))?", name)):
        numbers = range(int(span[1]), int(span[2] or int(span[1]) + 1))
        return resolve(catalog, [f"X[{number}]" for number in numbers])
    members = [v for v in data_variables(catalog) if v.name.startswith(f"{name.strip('/')}/")]
    if members:
        return members
    if "," in name:
        return resolve(catalog, [part.strip() for part in name.split(",")])
    raise unknown_name(name, catalog.variables, catalog.title, " ".join(catalog.notes[:3]))


def _column(variable: Variable, index: int) -> Variable:
    name, shape = f"{variable.name}[{index}]", variable.shape
    if len(shape) != 2 or index >= shape[1]:
        raise InputError(
            f"There is no column {name}: {variable.name!r} has shape {shape}. "
            "Columns of a 2-D array count from 0."
        )
    column = index if variable.columns is None else variable.columns[index]
    return replace(variable, name=name, columns=range(column, column + 1), cells=None, named=False)


def _single(catalog: Catalog, name: str | None, role: str) -> Variable | None:
    if name is None:
        return None
    variables = _lookup(catalog, name)
    if len(variables) != 1:
        raise InputError(f"{role} must name one variable, but {name!r} names {len(variables)}.")
    return variables[0]


def _default(catalog: Catalog, role: str) -> list[Variable]:
    """The source's own choice, or arrays X and y, at the top or in the only group that has them."""
    if role in catalog.roles:
        return resolve(catalog, catalog.roles[role])
    variables = catalog.variables
    for wanted in ("X", "x") if role == "inputs" else ("y", "Y"):
        found = [v for name, v in variables.items() if name.rpartition("/")[2] == wanted]
        found = [variables[wanted]] if wanted in variables else found
        if len(found) == 1 and not found[0].coordinate:
            # In a table of x, y, z and more, those letters are no convention.
            matrix = any(
                n.rpartition("/")[2] in ("X", "x") and len(v.shape) > 1
                for n, v in variables.items()
            )
            if (
                matrix
                or len(data_variables(catalog)) <= 2
                or ("X" in variables and found[0].columns is None)
            ):
                return found
    return []


def _overlap(first: Sequence[Variable], second: Sequence[Variable]) -> bool:
    return any(
        (a.array is b.array and None in (a.columns, b.columns)) or _shared(a, b)
        for a in first
        for b in second
    )


def _shared(a: Variable, b: Variable) -> bool:
    return a.array is b.array and not set(a.columns or ()).isdisjoint(b.columns or ())


def data_variables(catalog: Catalog) -> list[Variable]:
    return [v for v in catalog.variables.values() if v.kind != "text" and not v.coordinate]


def matching(catalog: Catalog, names: Sequence[str], role: str) -> list[Variable]:
    """A model's variables by name, or else an unnamed array to be matched by position."""
    try:
        return resolve(catalog, names)
    except InputError:
        fallback = _default(catalog, role)
        unnamed = all(split_index(name)[0] in ("X", "y") for name in names)
        if fallback and (unnamed or not any(is_named(v) for v in fallback)):
            return fallback
        raise


def inputs_like(catalog: Catalog, like: Schema) -> list[Variable]:
    names = [q.name for q in like.inputs]
    columns = [v for v in data_variables(catalog) if len(v.shape) == 1]
    if not like.named and len(columns) == len(like.input_names) == len(data_variables(catalog)):
        if names == ["X"] or not set(names) <= set(catalog.variables):
            return (
                resolve(catalog, like.input_names)
                if set(like.input_names) <= set(catalog.variables)
                else columns
            )
    return matching(catalog, names, "inputs")


def is_named(variable: Variable) -> bool:
    """A matrix called X says nothing of what its columns are."""
    return (
        variable.named
        and not (
            variable.name in ("X", "x", "y", "Y")
            and len(variable.shape) > 1
            and not variable.coordinate
        )
        and not (
            variable.name in ("y", "Y")
            and variable.columns is None
            and not variable.coordinate
            and variable.dims is None
        )
    )


def inputs_for(
    catalog: Catalog, outputs: Sequence[Variable], used: Sequence[Variable]
) -> list[Variable]:
    """For a table, every other numeric column. For a grid, the coordinates that span it."""
    if not outputs:
        return []
    dims = outputs[0].dims
    if dims is not None and len(outputs[0].axes) > 1:
        return _spanning(catalog, outputs[0].axes)
    free = []
    for variable in data_variables(catalog):
        if not _overlap([variable], used):
            free.append(variable)
        elif len(variable.shape) == 2 and not variable.named:
            columns = (_column(variable, index) for index in range(variable.shape[1]))
            free += [column for column in columns if not _overlap([column], used)]
    axis = outputs[0].axes[:1]
    free = [v for v in free if v.axes[:1] in (axis, ())]
    return free or (_spanning(catalog, outputs[0].axes) if dims else [])


def _spanning(catalog: Catalog, dims: Sequence[str]) -> list[Variable]:
    """For each dimension: 2-D coordinates, or else per-run parameters, or else its own coordinate."""
    numeric = [v for v in catalog.variables.values() if v.kind == "number" and v.dims]
    chosen: dict[str, Variable] = {}
    for dim in dims:
        along = [v for v in numeric if dim in v.axes and set(v.axes) <= set(dims)]
        own = [v for v in along if v.name.rpartition("/")[2] == dim]
        curved = [v for v in along if v.coordinate and len(v.axes) > 1]
        settings = [v for v in along if v.axes == (dim,) and v not in own]
        counts = not own or (
            own[0].units in (None, "1") and own[0].dtype.startswith(("int", "uint"))
        )
        best = (curved or settings if counts else own) or own or _lookup(catalog, dim)
        chosen |= {v.name: v for v in best if v.kind == "number"}
    return list(chosen.values())


def suggest(catalog: Catalog) -> tuple[list[str], list[str]]:
    """A likely choice of inputs and outputs, for the user to check."""
    inputs, outputs = _default(catalog, "inputs"), _default(catalog, "outputs")
    candidates = [v for v in data_variables(catalog) if v.kind == "number" and v.shape]
    if not (inputs and outputs) and candidates:
        largest = max(candidates, key=lambda v: (len(v.shape), v.size))
        if largest.dims and len(largest.axes) > 1:
            outputs = [v for v in candidates if v.dims == largest.dims]
        elif len(candidates) == 1 and len(largest.shape) == 2 and largest.shape[1] > 1:
            outputs = [_column(largest, largest.shape[1] - 1)]
        else:
            outputs = outputs or candidates[-1:]
        inputs = inputs_for(catalog, outputs, outputs)
    return [v.name for v in inputs], [v.name for v in outputs]


def _unchosen(catalog: Catalog) -> InputError:
    inputs, outputs = suggest(catalog)
    example = f", as in --inputs {','.join(inputs[:12])} --outputs {','.join(outputs[:12])}"
    return InputError(
        f"{catalog.title} has no arrays 'X' and 'y'. Present: {listing(catalog.variables)}. "
        f"Name the inputs and outputs{example if inputs and example.isprintable() else ''}."
    )


def check_kinds(choice: Choice, title: str) -> None:
    for variable in [*choice.inputs, *choice.outputs, *filter(None, [choice.weights])]:
        name = f"{variable.name!r} in {title}"
        if variable.kind == "complex":
            raise complex_error(name)
        if variable.kind == "text":
            raise InputError(
                f"Inputs, outputs and weights must be numbers, but {name} holds text. "
                "Leave it out, encode it as numbers, or use it for `groups`."
            )
    for variable in [
        *choice.inputs,
        *choice.outputs,
        *filter(None, [choice.weights, choice.groups]),
    ]:
        if variable.kind == "repeated":
            raise InputError(f"{title} has several columns called {variable.name!r}. Rename them.")
