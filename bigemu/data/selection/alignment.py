"""Convert data to match a schema, with the same columns in the same order and units."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.data.readers import times
from bigemu.data.schema import Quantity, Schema
from bigemu.data.selection.categories import Spelling
from bigemu.data.selection.part import ArrayPart
from bigemu.data.selection.row_assembly import ColumnSource, Transposition
from bigemu.data.spelling import find, is_placeholder, listing, unknown_name
from bigemu.errors import InputError

_SAME_UNITS = {
    spelling: group[0]
    for group in [
        ("degrees_north", "degree_north", "degrees_N", "degree_N", "degreesN", "degreeN"),
        ("degrees_east", "degree_east", "degrees_E", "degree_E", "degreesE", "degreeE"),
        ("K", "kelvin", "Kelvin", "degK"),
        ("degC", "°C", "celsius", "Celsius", "degree_Celsius", "degrees_C"),
        ("m", "metre", "metres", "meter", "meters"),
        ("%", "percent"),
        ("1", "-"),
    ]
    for spelling in group
}


class Step(NamedTuple):
    """The way to make one wanted quantity from the data."""

    origin: int  # its index among the quantities of the data
    convert: Callable[[np.ndarray], np.ndarray] | None = None  # any conversion of its units
    transposition: Transposition | None = None


@dataclass(frozen=True)
class _Then:
    """The composition of two conversions: `first`, and then `second`."""

    first: Any
    second: Any

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.second(self.first(values))


def conform(
    data: Dataset, like: Schema, *, outputs: bool = True, other: str = "the model"
) -> Dataset:
    """Return `data` converted to the schema `like`, or to only its inputs if not `outputs`.

    `other` is what error messages call `like`.
    """
    own = data.schema
    target = like if outputs else like.with_outputs((), like.flat)
    if own == target:
        return data
    if like.text_columns and len(own.inputs) < len(like.inputs):
        data = _column_by_column(data)
        own = data.schema
    if like.text_columns and len(like.inputs) < len(own.inputs) == len(like.input_names):
        # Labels are matched one quantity at a time, so the wanted arrays are split as the data is.
        split = replace(like, inputs=_cells_of(like.inputs))
        if not own.named or set(own.input_names) == set(like.input_names):
            return replace(conform(data, split, outputs=outputs, other=other), schema=target)
    title = (data.parts[0].location if data.parts else None) or "the data"
    match = partial(_match, title=title, other=other, by_dims=bool(like.row_dims))
    steps = match(own.inputs, like.inputs, own.named and like.named, role="input")
    if outputs:
        named = _are_named(own.outputs) and _are_named(like.outputs)
        found = match(own.outputs, like.outputs, named, role="output")
        steps += [step._replace(origin=len(own.inputs) + step.origin) for step in found]
    count = len(own.inputs) + len(own.outputs)
    starts = [0, *accumulate(q.size for q in like.inputs)]
    spellings = {
        starts.index(j): Spelling(like.input_names[j], cast(Any, like.labels_of(j)))
        for j in like.text_columns
    }
    # Text can stand for a number only if it is true or false, as in the CSV of a boolean column.
    truths = {
        place: _truth(own.inputs[index].name, title, other)
        for place, (index, *_) in enumerate(steps)
        if index < len(own.inputs) and own.inputs[index].text and place not in spellings
    }
    spellings |= truths
    if steps == list(map(Step, range(count))) and not spellings:
        return replace(data, schema=target)
    parts = []
    for part in data.parts:
        assert isinstance(part, ArrayPart)
        sources = []
        for place, (index, convert, transposition) in enumerate(steps):
            source, array = part.sources[index]
            if transposition is not None:
                source = replace(source, transpositions=(*source.transpositions, transposition))
            if place in spellings:
                source = replace(source, spelling=spellings[place])
            elif convert is not None:
                source = replace(
                    source, convert=_Then(source.convert, convert) if source.convert else convert
                )
            sources.append((source, array))
        parts.append(part.with_sources([*sources, *(part.sources[count:] if outputs else ())]))
    if truths and parts:
        parts[0].read(0, min(1, parts[0].n_rows))  # refuse other text now, not part way through
    return replace(data, schema=target, parts=tuple(parts))


def _truth(name: str, title: str, other: str) -> Spelling:
    refusal = f"{name!r} holds text in {title}, and numbers in {other}. Make them agree."
    return Spelling(name, ("false", "true"), refusal=refusal)


def with_raw_labels(data: Dataset) -> Dataset:
    """Return `data` with each text input in `Rows.carried`, for the pass that lists labels."""
    parts = []
    for part in data.parts:
        assert isinstance(part, ArrayPart)
        sources = list(part.sources)
        carried = []
        for index, q in enumerate(data.schema.inputs):
            if q.text:
                source, array = sources[index]
                sources[index] = (replace(source, spelling=Spelling(q.name, listing=True)), array)
                carried.append((ColumnSource("carried", source.axes, source.columns), array))
        parts.append(part.with_sources([*sources, *carried]))
    return replace(data, parts=tuple(parts))


def _column_by_column(data: Dataset) -> Dataset:
    """Split a matrix of inputs into its columns, so that one of them can be read as labels."""
    schema = data.schema
    first = data.schema.inputs[0]
    if len(schema.inputs) > 1 or len(first.shape) != 1:
        return data
    parts = []
    for part in data.parts:
        assert isinstance(part, ArrayPart)
        (source, array), *others = part.sources
        columns = [replace(source, columns=(j,)) for j in source.columns or range(first.size)]
        parts.append(part.with_sources([*((column, array) for column in columns), *others]))
    inputs = tuple(map(Quantity, schema.input_names))
    return replace(data, schema=replace(schema, inputs=inputs), parts=tuple(parts))


def _cells_of(quantities: Sequence[Quantity]) -> tuple[Quantity, ...]:
    return tuple(
        replace(q, name=q.cell_name(cell), shape=(), dims=(), coords=())
        for q in quantities
        for cell in range(q.size)
    )


def _are_named(quantities: Sequence[Quantity]) -> bool:
    return not all(is_placeholder(q.name) for q in quantities)


def _match(
    have: Sequence[Quantity],
    want: Sequence[Quantity],
    named: bool,
    role: str,
    title: str,
    other: str,
    by_dims: bool,
) -> list[Step]:
    """Match the quantities in `have` to those in `want`, by name or else by position.

    `by_dims` says that the dimensions within a row are matched by name too, in any order.
    """
    places = {q.name: index for index, q in enumerate(have)}
    found = [find(q.name, places) for q in want]
    if len(set(found)) < len(found):  # the one column "t" cannot stand for both "t" and "T"
        found = [q.name if q.name in places else None for q in want]
    if None in found and named and not _are_cells_of(have, want):
        missing = want[found.index(None)].name
        remedy = f"The {role}s of {other} are {listing(q.name for q in want)}."
        raise unknown_name(missing, places, f"the {role}s of {title}", remedy)
    by_name = None not in found
    order = [places[name or ""] for name in found] if by_name else list(range(len(have)))
    picked = [have[index] for index in order]
    transpositions: list[Transposition | None] = [None] * len(picked)
    if by_name and by_dims:
        for i, wanted in enumerate(want):
            picked[i], transpositions[i] = _transposed_like(picked[i], wanted)
            if named:
                _check_dims(picked[i], wanted, title, other)
    count = sum(q.size for q in picked)
    expected = sum(q.size for q in want)
    if count != expected and other == "the model" and role == "input":
        raise wrong_width(count, want)
    if count != expected:
        raise InputError(
            f"{title} has {count:,} {role} column(s), but {other} has {expected:,}. "
            "They must agree."
        )
    if not by_name and [q.size for q in picked] != [q.size for q in want]:
        if any(q.calendar or q.text for q in picked) or any(q.text for q in want):
            raise InputError(
                f"Dates and labels in {title} are matched by name. Name them as {other} does."
            )
        return list(map(Step, order))
    for q, wanted in zip(picked, want, strict=True):
        _check_cells(q, wanted, title, other)
    return [
        Step(i, conversion(have[i], wanted, title, other), transposition)
        for i, wanted, transposition in zip(order, want, transpositions, strict=True)
    ]


def _transposed_like(have: Quantity, want: Quantity) -> tuple[Quantity, Transposition | None]:
    """Return `have` with its dimensions in the order of `want`, and any change that this takes."""
    if have.dims == want.dims or sorted(have.dims) != sorted(want.dims):
        return have, None
    axes = tuple(map(have.dims.index, want.dims))
    shape = tuple(have.shape[axis] for axis in axes)
    return replace(have, shape=shape, dims=want.dims), Transposition(have.shape, axes)


def _check_dims(have: Quantity, want: Quantity, title: str, other: str) -> None:
    """Check that a variable has the same cells in each row, along dimensions of the same names."""
    if have.size == want.size and not (have.dims and want.dims and have.dims != want.dims):
        return

    def cells(q: Quantity) -> str:
        if q.dims:
            return f"the cells ({', '.join(map('{}: {}'.format, q.dims, q.shape))})"
        return f"the shape {q.shape}" if q.shape else "one value"

    raise InputError(
        f"A row of {have.name!r} has {cells(have)} in {title}, but {cells(want)} in {other}. "
        "Give it the same dimensions in both, and open both with row_dims (--row-dims)."
    )


def _are_cells_of(have: Sequence[Quantity], want: Sequence[Quantity]) -> bool:
    """Return whether `have` is the cells of `want`, named as in a table that bigemu writes."""
    cells = (q.cell_name(i) for q in want for i in range(q.size))
    return len(have) == sum(q.size for q in want) and [q.name for q in have] == list(cells)


def wrong_width(count: int, want: Sequence[Quantity]) -> InputError:
    expected = sum(q.size for q in want)
    return InputError(
        f"X has {count} features, but Emulator is expecting {expected} features as input. "
        f"Pass the columns it was fitted with: {listing(q.name for q in want)}."
    )


def _check_cells(have: Quantity, want: Quantity, title: str, other: str) -> None:
    """Check that two fields have one layout and grid, as their cells are matched by position."""
    shapes = [tuple(n for n in q.shape if n > 1) for q in (have, want)]
    reshaped = have.size != want.size or (shapes[0] != shapes[1] and min(map(len, shapes)) > 1)
    if reshaped or (have.dims != want.dims and set(have.dims) == set(want.dims)):
        raise InputError(
            f"{have.name!r} has shape {have.shape} along {have.dims} in {title}, but {want.shape} "
            f"along {want.dims} in {other}. Store it the same way in both."
        )
    axes = {axis.dim: axis for axis in want.coords}
    for axis in have.coords:
        if (wanted := axes.get(axis.dim)) is None:
            continue
        values = np.array(axis.values)
        expected = np.array(wanted.values)
        if "U" in (values.dtype.kind, expected.dtype.kind):
            same = axis.values == wanted.values
        else:
            convert = times.converter((axis.units, axis.calendar), (wanted.units, wanted.calendar))
            values = convert(values.astype(float)) if convert else values
            # The tolerance allows for single precision. A much larger one would pass a shifted
            # grid.
            slack = 1e-4 * np.ptp(expected) / len(expected)
            same = values.shape == expected.shape and np.allclose(values, expected, 2e-7, slack)
        if not same:
            raise InputError(
                f"The coordinate {axis.dim!r} of {have.name!r} differs between {title} and "
                f"{other}. Put both on one grid, or name {axis.dim!r} as an input."
            )


def conversion(have: Quantity, want: Quantity, title: str, other: str) -> Any:
    """Return a function from the units of `have` to those of `want`; None if none is needed.

    Only times are converted. Any other difference in units is an error.
    """
    if (have.units, have.calendar) == (want.units, want.calendar) or have.units is None:
        return None
    if want.units is None and have.calendar is None:
        return None
    convert = times.converter((have.units, have.calendar), (want.units, want.calendar))
    if convert is not None:
        return None if convert == times.Rescale(1.0) else convert
    if want.units is None or _plain(have.units) != _plain(want.units):
        theirs = f"in {want.units!r}" if want.units else "a plain number"
        raise InputError(
            f"Units must agree, but {have.name!r} is in {have.units!r} in {title} and {theirs} "
            f"in {other}. Convert one of them, or correct its `units`."
        )
    return None


def _plain(units: str) -> str:
    """Normalise units, so that spellings such as "m/s", "m s-1" and "m s**-1" compare equal."""
    units = re.sub(r"\*\*|\^", "", units.strip("[] "))
    units = re.sub(r"/\s*([A-Za-z]+)(\d*)", lambda m: f" {m[1]}-{m[2] or 1}", units)
    return " ".join(_SAME_UNITS.get(word, word) for word in units.split())
