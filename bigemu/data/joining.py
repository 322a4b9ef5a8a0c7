"""Several stores or files as one data set: side by side, or one after another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigemu.data import times
from bigemu.data.arrays import Catalog, Variable
from bigemu.data.choice import Request, data_variables
from bigemu.data.conform import conform
from bigemu.data.dataset import Dataset
from bigemu.data.names import fold
from bigemu.data.part import ArrayPart
from bigemu.data.schema import Quantity, Schema
from bigemu.errors import InputError

_MAX_NOTES = 12


def stem(catalog: Catalog) -> str:
    name = catalog.title.rpartition("/")[2]
    return name.rpartition(".")[0] or name


def arrange(catalogs: list[Catalog], request: Request) -> list[Catalog]:
    """Join files that hold different columns of the same rows. Any others follow one another."""
    kinds: dict[frozenset[str], list[Catalog]] = {}
    for catalog in catalogs:
        kinds.setdefault(_signature(catalog), []).append(catalog)
    asked = [*(request.inputs or ()), *(request.outputs or ())]
    if request.like:
        asked += [q.name for q in (*request.like.inputs, *request.like.outputs)]
    if len(catalogs) == 1:
        return catalogs
    handles = {handle for c in catalogs for handle in _handles(c)} - set(catalogs[0].variables)
    by_file = any(n in handles or n.partition("/")[0] in handles for n in asked)
    bare = len(catalogs) == 2 and sorted(stem(c).lower() for c in catalogs) == ["x", "y"]
    disjoint = len(kinds) > 1 and sum(map(len, kinds)) == len(frozenset().union(*kinds))
    counts = {len(members) for members in kinds.values()}
    if disjoint and len(counts) == 1 and (counts != {1} or not by_file):
        return [side_by_side(job) for job in zip(*kinds.values(), strict=True)]
    if by_file or bare or (disjoint and 1 in counts and len({_length(c) for c in catalogs}) == 1):
        return [side_by_side(catalogs)]
    return catalogs


def _signature(catalog: Catalog) -> frozenset[str]:
    return frozenset(fold(v.name) if v.named else f"{v.shape[1:]}" for v in data_variables(catalog))


def _length(catalog: Catalog) -> tuple[int, ...]:
    return max((v.shape[:1] for v in data_variables(catalog)), default=())


def _handles(catalog: Catalog) -> set[str]:
    """The names by which a whole file may be asked for."""
    return {catalog.title, catalog.title.rpartition("/")[2], stem(catalog)}


def side_by_side(catalogs: Sequence[Catalog]) -> Catalog:
    """A name that several files use is prefixed with each file's own: ``left/V1``."""
    joined = Catalog(" + ".join(c.title for c in catalogs), {})
    owners: dict[str, list[Variable]] = {}
    for catalog in catalogs:
        for name, v in catalog.variables.items():
            owners.setdefault(name, []).append(v)
    stems = [stem(c) for c in catalogs]
    if len(set(stems)) < len(stems):
        stems = ["/".join(c.title.split("/")[-2:]) for c in catalogs]
    whole = []
    for catalog, prefix in zip(catalogs, stems, strict=True):
        names = []
        for name, v in catalog.variables.items():
            if v.coordinate and len(owners[name]) > 1:
                _check_same(owners[name][0], v, joined.title)
            elif not v.named:
                name = (
                    prefix if prefix in ("X", "y") or len(catalogs) > 2 else ("X", "y")[bool(whole)]
                )
                name = prefix if prefix.lower() in ("x", "y") else name
            elif len(owners[name]) > 1:
                name = f"{prefix}/{name}"
            joined.variables.setdefault(name, replace(v, name=name))
            names += [name] if v.kind != "text" and not v.coordinate else []
        joined.aliases |= dict.fromkeys(_handles(catalog), tuple(names))
        joined.parameters |= catalog.parameters
        joined.notes += catalog.notes
        whole.append(tuple(names))
    for name in [name for name in joined.aliases if joined.aliases[name] == (name,)]:
        del joined.aliases[name]
    joined.roles["files"] = whole
    return joined


def _check_same(first: Variable, second: Variable, title: str) -> None:
    """Files are joined by position, which is right only if their coordinates are the same."""
    if first is second or first.kind != "number" or second.kind != "number":
        return
    same = (first.shape, first.units, first.calendar) == (
        second.shape,
        second.units,
        second.calendar,
    )
    if not same or not np.array_equal(
        *(v.array.read(v.array.whole).values for v in (first, second)), equal_nan=True
    ):
        raise InputError(
            f"The coordinate {first.name!r} differs between the files {title}, so their cells "
            "cannot be paired. Put them on one grid."
        )


def stack(pieces: Sequence[Dataset], like: Schema | None, outputs: bool) -> Dataset:
    """One after another, in the columns and units of `like`, or else of the first."""
    first = pieces[0]
    reference, other = like or _with_stated_units(pieces), "the model"
    parts = []
    for piece in pieces:
        if like is None:
            other = _first_to_state(pieces, piece)
            _check_calendars(piece, reference, other)
        _check_roles(first, piece)
        parts += conform(piece, reference, outputs=outputs, other=other).parts
    schema = conform(first, reference, outputs=outputs, other=other).schema
    notes = list(dict.fromkeys(note for piece in pieces for note in piece.notes))
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"{len(notes) - _MAX_NOTES:,} more notes like these are not shown."]
    return Dataset(schema, tuple(parts), tuple(notes), offered=first.offered)


def _title(piece: Dataset) -> str:
    return piece.parts[0].location or "the data"


def _first_to_state(pieces: Sequence[Dataset], piece: Dataset) -> str:
    """The store to name in an error: the first, unless that states no units."""
    stating = (
        p for p in pieces[:100] if any(q.units for q in (*p.schema.inputs, *p.schema.outputs))
    )
    wanted = any(q.units for q in (*piece.schema.inputs, *piece.schema.outputs))
    return _title(next(stating, pieces[0]) if wanted else pieces[0])


def _with_stated_units(pieces: Sequence[Dataset]) -> Schema:
    """The first schema, with any units that it leaves unsaid taken from the next to state them."""
    stated: dict[str, Quantity] = {}
    for piece in pieces:
        for q in (*piece.schema.inputs, *piece.schema.outputs):
            if q.units and not q.calendar:
                stated.setdefault(fold(q.name), q)

    def filled(quantities: Sequence[Quantity]) -> tuple[Quantity, ...]:
        return tuple(
            replace(q, units=q.units or stated.get(fold(q.name), q).units) for q in quantities
        )

    schema = pieces[0].schema
    if len(pieces) == 1:
        return schema
    return replace(schema, inputs=filled(schema.inputs), outputs=filled(schema.outputs))


def _check_calendars(piece: Dataset, reference: Schema, other: str) -> None:
    for q, wanted in zip(piece.schema.inputs, reference.inputs, strict=False):
        if fold(q.name) == fold(wanted.name) and not times.same_days(q.calendar, wanted.calendar):
            raise InputError(
                f"{q.name!r} has the calendar {q.calendar} in {_title(piece)} and "
                f"{wanted.calendar} in {other}. Convert them to one calendar."
            )


def _check_roles(first: Dataset, piece: Dataset) -> None:
    def extras(data: Dataset) -> set[str]:
        part = data.parts[0]
        assert isinstance(part, ArrayPart)
        return {feed.role for feed in part.feeds} - {"X"}

    if differ := extras(first) ^ extras(piece):
        what = " and ".join(sorted(differ)).replace("Y", "outputs")
        raise InputError(
            f"Only one of {_title(first)} and {_title(piece)} has {what}. "
            "Every store must hold the same variables."
        )
