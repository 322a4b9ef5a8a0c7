"""Choose which variables of a catalog are the inputs, outputs, weights and groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.readers.memory import complex_error
from bigemu.data.readers.workbooks import as_times
from bigemu.data.schema import Axis, Schema
from bigemu.data.selection.defaults import (
    conventional,
    inputs_for,
    named_index,
    suggest,
    unnamed_if_bare,
)
from bigemu.data.selection.ids import RunId
from bigemu.data.selection.markers import NaValues
from bigemu.data.selection.names import (
    Names,
    data_variables,
    overlap,
    resolve,
    resolve_one,
    seen_from,
)
from bigemu.data.spelling import MissingVariableError, find, is_placeholder, listing
from bigemu.errors import InputError

# As the value of `groups`, this groups the rows that have the same per-run inputs.
BY_RUN = "(run)"


@dataclass(frozen=True)
class ReadRequest:
    """The options for opening a source: the arguments of `open_source`, once checked."""

    inputs: Names = None
    outputs: Names = None
    groups: str | None = None
    weights: str | None = None
    unwritten: str = "auto"
    na_values: NaValues = None
    run_id: RunId = None
    row_dims: tuple[str, ...] = ()
    growing: bool = False  # a writer may be at work: arrays may differ in length
    like: Schema | None = None
    with_outputs: bool = True

    @property
    def names(self) -> list[str]:
        """Every input and output that is asked for, by the user or by the model."""
        modelled = tuple(q.name for q in self.like.inputs) if self.like else ()
        return [*(self.inputs or modelled), *self.output_names]

    @property
    def output_names(self) -> tuple[str, ...]:
        wanted = self.like.outputs if self.like and self.with_outputs else ()
        return self.outputs or tuple(q.name for q in wanted)


class FieldAxis(NamedTuple):
    """The coordinate column, such as time, along which a run's rows make a field."""

    column: Variable
    axis: Axis  # the values that the column must have
    check: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Roles:
    """The variables chosen as the inputs, outputs, weights and groups."""

    inputs: Sequence[Variable]
    outputs: Sequence[Variable]
    weights: Variable | None = None
    groups: Variable | None = None
    flat: bool | None = None  # None leaves it to the outputs' shape
    notes: tuple[str, ...] = ()
    axis: FieldAxis | None = None

    @property
    def roles(self) -> list[tuple[str, Variable]]:
        """Each variable, with the field of `Rows` that it goes to."""
        labels = [("weights", self.weights), ("groups", self.groups)]
        return [
            *(("X", v) for v in self.inputs),
            *(("Y", v) for v in self.outputs),
            *((role, v) for role, v in labels if v is not None),
        ]

    def check_kinds(self, title: str) -> None:
        for role, v in self.roles:
            if v.kind == "repeated" and v.coordinate:
                raise InputError(
                    f"The groups of {title} differ in their dimension {v.name!r}. Name the one to "
                    f"use by its path, as in 'group/{v.name}'."
                )
            if v.kind == "repeated":
                raise InputError(f"{title} has several columns called {v.name!r}. Rename them.")
            if v.kind == "complex":
                raise complex_error(f"{v.name!r} in {title}")
            if v.kind == "text" and role != "groups" and (role != "X" or v.shape[1:]):
                raise InputError(
                    f"Outputs, weights and arrays of inputs must be numbers, but {v.name!r} in "
                    f"{title} holds text, or no values. Leave it out, encode it as numbers, or "
                    "use it for `groups`."
                )


def choose(catalog: Catalog, request: ReadRequest) -> Roles:
    """Choose a catalog's variables by the request's names, or the model's, or by default."""
    modelled = [q.name for q in request.like.outputs] if request.like else []
    catalog = seen_from(catalog, request.outputs or modelled)
    own = catalog.roles if request.with_outputs else {}
    weights = resolve_one(catalog, request.weights or own.get("weights"), "weights")
    grouping = None if request.groups == BY_RUN else request.groups
    groups = resolve_one(catalog, grouping or own.get("groups"), "groups")
    notes: tuple[str, ...] = ()
    if request.inputs is not None:
        inputs = unnamed_if_bare(resolve(catalog, request.inputs))
        outputs = _outputs(catalog, request, inputs)
    elif request.like:
        inputs = inputs_like(catalog, request.like)
        outputs = _outputs(catalog, request, inputs)
    else:
        inputs = conventional(catalog, "inputs")
        outputs = _outputs(catalog, request, ())
        if not inputs or overlap(inputs, outputs):
            used = [*outputs, *(v for v in (weights, groups) if v is not None)]
            inputs = inputs_for(catalog, outputs, used, request.row_dims)
            if request.outputs is None or not inputs:
                raise _unchosen(catalog)
            notes = (f"No inputs were named, so they are {listing(v.name for v in inputs)}.",)
    labelled = [q.name for q in request.like.inputs if q.text] if request.like else []
    inputs = [v if find(v.name, labelled) else as_times(v) for v in inputs]
    outputs = list(map(as_times, outputs))
    as_stored = [v.name for v in outputs] == list(own.get("outputs", ()))
    return Roles(
        inputs, outputs, weights, groups, flat=own.get("flat") if as_stored else None, notes=notes
    )


def _outputs(catalog: Catalog, request: ReadRequest, inputs: Sequence[Variable]) -> list[Variable]:
    if request.outputs is not None:
        return resolve(catalog, request.outputs)
    if not request.with_outputs:
        return []
    if request.like:
        return matching(catalog, [q.name for q in request.like.outputs], "outputs")
    return [v for v in conventional(catalog, "outputs") if not overlap([v], inputs)]


def matching(catalog: Catalog, names: Sequence[str], role: str) -> list[Variable]:
    """Return the variables that have a model's `names`.

    If those are not found, and either side has no real names, return the conventional X or y, to be
    matched by position.
    """
    try:
        return unnamed_if_bare(resolve(catalog, names))
    except InputError:
        fallback = conventional(catalog, role)
        if fallback and (all(map(is_placeholder, names)) or not any(v.named for v in fallback)):
            return fallback
        raise


def inputs_like(catalog: Catalog, like: Schema) -> list[Variable]:
    """Return the variables that serve as the inputs of the schema `like`."""
    data = data_variables(catalog)
    in_files = [v for v in data if v.columns is not None]  # leaves out partition keys
    for columns in (data, in_files, in_files + named_index(catalog)):
        table = len(columns) == len(like.input_names) and all(len(v.shape) == 1 for v in columns)
        is_matrix = any(v.name == "X" and v.columns is None for v in data)
        if table and not like.named and not is_matrix:
            return columns  # a table of just as many columns as the model's unnamed inputs
    try:
        return matching(catalog, [q.name for q in like.inputs], "inputs")
    except MissingVariableError as error:
        if all(name in catalog.variables for name in like.input_names):  # as bigemu writes them
            return [catalog.variables[name] for name in like.input_names]
        if like.named:
            raise
        raise MissingVariableError(
            f"{error} The model's {len(like.input_names)} inputs have no names, so give just "
            "those columns, or choose them in order with open_data(source, inputs)."
        ) from None


def _unchosen(catalog: Catalog) -> InputError:
    inputs, outputs = suggest(catalog)
    example = f", as in --inputs {','.join(inputs[:12])} --outputs {','.join(outputs[:12])}"
    return MissingVariableError(
        f"{catalog.title} has no pair of arrays 'X' and 'y'. Present: "
        f"{listing(catalog.variables)}. "
        f"Name the inputs and outputs{example if inputs and example.isprintable() else ''}."
    )
