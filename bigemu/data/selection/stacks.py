"""Concatenate the rows of stores that hold the same variables."""

from collections.abc import Sequence
from dataclasses import replace

from bigemu.data.blocks import Part
from bigemu.data.dataset import Dataset
from bigemu.data.readers import times
from bigemu.data.schema import Quantity, Schema
from bigemu.data.selection.alignment import conform
from bigemu.data.selection.part import ArrayPart
from bigemu.data.spelling import fold
from bigemu.errors import InputError

# At most this many notes are kept. More would tell of more stores, and bury the first notes.
_MAX_NOTES = 12


def stack(pieces: Sequence[Dataset], like: Schema | None, outputs: bool) -> Dataset:
    """Concatenate data sets, in the columns and units of `like`, or else of the first."""
    first = pieces[0]
    reference = like or _with_stated_units(pieces)
    other = "the model"
    parts: list[Part] = []
    for piece in pieces:
        if like is None:
            other = _first_to_state(pieces, piece)
            _check_calendars(piece, reference, other)
        _check_roles(first, piece)
        parts += conform(piece, reference, outputs=outputs, other=other).parts
    schema = conform(first, reference, outputs=outputs, other=other).schema
    notes = _distinct_notes(pieces)
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"{len(notes) - _MAX_NOTES:,} more notes like these are not shown."]
    return Dataset(schema, tuple(parts), tuple(notes), offered=first.offered)


def _distinct_notes(pieces: Sequence[Dataset]) -> list[str]:
    """Return the notes, with one that many files share given once, with a count."""
    alike: dict[str, dict[str, None]] = {}
    for piece in pieces:
        for note in piece.notes:
            alike.setdefault(note.removeprefix(f"{_title(piece)}: "), {})[note] = None
    return [
        first + (f" (and in {len(others):,} more)" if others else "")
        for first, *others in alike.values()
    ]


def _title(piece: Dataset) -> str:
    return piece.parts[0].location or "the data"


def _first_to_state(pieces: Sequence[Dataset], piece: Dataset) -> str:
    """Return the store to compare `piece` with in an error: the first, or the first with units."""
    stating = (
        p for p in pieces[:100] if any(q.units for q in (*p.schema.inputs, *p.schema.outputs))
    )
    wanted = any(q.units for q in (*piece.schema.inputs, *piece.schema.outputs))
    return _title(next(stating, pieces[0]) if wanted else pieces[0])


def _with_stated_units(pieces: Sequence[Dataset]) -> Schema:
    """Return the first schema, with missing units taken from the next store that states them."""
    stated: dict[str, Quantity] = {}
    for piece in pieces:
        for q in (*piece.schema.inputs, *piece.schema.outputs):
            if q.units and not q.calendar:
                stated.setdefault(fold(q.name), q)

    texts = {fold(q.name) for piece in pieces for q in piece.schema.inputs if q.text}

    def filled(quantities: Sequence[Quantity]) -> tuple[Quantity, ...]:
        return tuple(
            replace(
                q, units=q.units or stated.get(fold(q.name), q).units, text=fold(q.name) in texts
            )
            for q in quantities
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
        return {source.role for source, _ in part.sources} - {"X", "check"}

    if differ := extras(first) ^ extras(piece):
        what = " and ".join(sorted(differ)).replace("Y", "outputs")
        raise InputError(
            f"Only one of {_title(first)} and {_title(piece)} has {what}. "
            "Every store must hold the same variables."
        )
