"""Open a model's sources again, together with any that an update is given."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

from bigemu.data.arguments import as_dataset
from bigemu.data.blocks import Part
from bigemu.data.dataset import Dataset
from bigemu.data.locations import Location
from bigemu.data.readers import paths
from bigemu.data.readers.path_fields import as_glob
from bigemu.data.schema import Schema
from bigemu.data.selection.alignment import conform
from bigemu.data.sources import open_source, recipe_of
from bigemu.errors import BigemuError, InputError, NotFoundError
from bigemu.store.ledger import Ledger, Recipe

Options = Mapping[str, Any] | None


@dataclass(frozen=True)
class Opened:
    """The data that an update has opened, and the sources that it came from.

    `remembered` are the sources from the model's ledger, and `added` those that this update adds.
    """

    data: Dataset  # every part once
    places: tuple[str | None, ...]  # each part's location; None if it cannot be opened again
    given: frozenset[int]  # the indices of the parts that this update was given
    remembered: tuple[Recipe, ...]
    added: tuple[Recipe, ...]
    missing: tuple[str, ...] = ()  # remembered paths that hold nothing now
    given_paths: frozenset[str] = frozenset()  # paths given now, which are never forgotten

    @property
    def sources(self) -> tuple[Recipe, ...]:
        return self.remembered + self.added

    def forgetting(self, paths: Collection[str]) -> "Opened":
        """Return a copy without these remembered paths, and the parts that only they lead to."""
        if not (paths := set(paths) - self.given_paths):
            return self
        remembered = _less(self.remembered, paths)
        others = [path for recipe in remembered for path in recipe["source"]]
        kept = [
            index
            for index, place in enumerate(self.places)
            if index in self.given or (place and any(covers(path, place) for path in others))
        ]
        return Opened(
            data=replace(self.data, parts=tuple(self.data.parts[index] for index in kept)),
            places=tuple(self.places[index] for index in kept),
            given=frozenset(new for new, old in enumerate(kept) if old in self.given),
            remembered=remembered,
            added=self.added,
            missing=tuple(path for path in self.missing if path not in paths),
            given_paths=self.given_paths,
        )


def covers(path: str, place: str) -> bool:
    """Whether a source's path, folder or glob leads to the part at `place`."""
    glob = as_glob(path)
    return any(
        f"{file}/".startswith(f"{path}/")
        or (any(c in glob for c in "*?[") and fnmatchcase(f"{file}/", _pattern(glob)))
        for file in (place, *place.split(" + "))
    )


def open_sources(ledger: Ledger, schema: Schema, data: Any, options: Options) -> Opened:
    """Open the sources that the ledger remembers, and `data` if given, with each part once."""
    given = None if data is None else open_given(data, ledger, schema, options)
    recipe = recipe_of(given) if given else None
    again = recipe["source"] if recipe else []
    pieces = []
    missing = []
    for remembered in _less(ledger.sources, again):
        found, absent = _open_remembered(remembered, schema, options)
        pieces += found
        missing += absent
    if given is None and not pieces:
        raise _nothing_to_read(ledger)

    # Parts keep their position in the list, so that rows are read in the same order every time.
    parts: dict[Any, tuple[Part, str | None, bool]] = {}
    for piece in pieces:
        for part in piece.parts:
            parts.setdefault(_key(part), (part, part.location, False))
    read_already = set(parts)
    for part in given.parts if given else ():
        key = _key(part) if recipe else id(part)
        place = parts[key][1] if key in parts else part.location
        parts[key] = (part, place if recipe else None, True)
    plain = {part.location for part in given.parts if _key(part) in read_already} if given else ()
    added = _less([recipe], plain) if recipe else ()
    unchanged = all(r in ledger.sources for r in added) and not set(again) & set(plain)
    if given:
        pieces.append(given)
    notes = tuple(dict.fromkeys(note for piece in pieces for note in piece.notes))
    return Opened(
        data=Dataset(schema, tuple(part for part, _, _ in parts.values()), notes),
        places=tuple(place for _, place, _ in parts.values()),
        given=frozenset(index for index, entry in enumerate(parts.values()) if entry[2]),
        remembered=ledger.sources if unchanged else _less(ledger.sources, again),
        added=() if unchanged else added,
        missing=tuple(missing),
        given_paths=frozenset(again),
    )


def open_given(
    data: Any, ledger: Ledger, schema: Schema, options: Options, row_dims: Sequence[str] = ()
) -> Dataset:
    """Open the data given to an update as the model's own source was opened.

    It is read with the same names, groups and weights. Unless `row_dims` is given, its rows lie as
    they did in that source, or else along whatever dimensions are not within the model's rows.
    """
    if isinstance(data, Dataset):
        return as_dataset(data, like=schema) if data.n_rows else conform(data, schema)
    if isinstance(data, tuple) and len(data) == 2 and not paths.is_path(data):
        raise InputError(
            "update takes one source that holds inputs and outputs. For arrays, pass "
            "{'X': X, 'y': y}, or use partial_fit(X, y)."
        )
    arguments = dict(ledger.sources[-1]) if ledger.sources else {}
    if paths.is_path(data):
        first = paths.locate(data, None)[0].display
        arguments = next((r for r in ledger.sources if first in r["source"]), arguments)
    arguments = {**arguments, "source": data}
    if row_dims:
        arguments["row_dims"] = list(row_dims)
    elif "row_dims" in arguments:
        with suppress(InputError):
            return _open(arguments, schema, options)
        del arguments["row_dims"]
    try:
        return _open(arguments, schema, options)
    except InputError:
        if not (arguments.get("inputs") or arguments.get("outputs")):
            raise
        return _open({**arguments, "inputs": None, "outputs": None}, schema, options)


def _open_remembered(
    recipe: Recipe, schema: Schema, options: Options
) -> tuple[list[Dataset], list[str]]:
    """Open a remembered source, and return its data and those of its paths that have gone."""
    try:
        return [_open(recipe, schema, options)], []
    except NotFoundError:
        missing = [path for path in recipe["source"] if _is_gone(path, options)]
        if not missing:
            raise
        return [_open(rest, schema, options) for rest in _less([recipe], missing)], missing


def _open(arguments: Mapping[str, Any], schema: Schema, options: Options) -> Dataset:
    return open_source(**arguments, storage_options=dict(options or {}), like=schema, growing=True)


def _is_gone(path: str, options: Options) -> bool:
    try:
        paths.open_all([Location.parse(path, options)], growing=True)
    except BigemuError as error:
        return isinstance(error, NotFoundError)
    return False


def _nothing_to_read(ledger: Ledger) -> BigemuError:
    if not ledger.sources:
        return InputError(
            "This model was fitted on data in memory, so it has no source to look at. "
            "Give the update the new data."
        )
    return NotFoundError(
        f"The model's source, {ledger.paths[0]}, cannot be found. If the data has moved, give its "
        "new path: `bigemu update MODEL NEW_PATH`. Its rows will not be counted again."
    )


def _less(recipes: Sequence[Recipe], paths: Iterable[str | None]) -> tuple[Recipe, ...]:
    """Return `recipes` without `paths`, dropping any recipe that has no path left."""
    gone = set(paths)
    rest = ({**r, "source": [p for p in r["source"] if p not in gone]} for r in recipes)
    return tuple(recipe for recipe in rest if recipe["source"])


def _key(part: Part) -> str:
    place = part.location or ""
    return place if "://" in place else os.path.realpath(place)


def _pattern(path: str) -> str:
    return path.replace("**/", "*") + "/*"
