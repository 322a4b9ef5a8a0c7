"""Open a model's sources again, together with any that an update is given."""

import os
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

from bigemu.data import as_dataset, open_source, sources
from bigemu.data.binding import UnevenLengthsError
from bigemu.data.blocks import Part
from bigemu.data.conform import conform
from bigemu.data.dataset import Dataset
from bigemu.data.locations import Location
from bigemu.data.schema import Schema
from bigemu.errors import BigemuError, InputError, NotFoundError
from bigemu.store.ledger import Ledger, Recipe

Options = Mapping[str, Any] | None
_PAUSES = (0.02, 0.03, 0.05) * 20


@dataclass(frozen=True)
class Opened:
    data: Dataset  # every part once
    places: tuple[str | None, ...]  # of each part; None if it cannot be opened again
    given: frozenset[int]  # the parts that this update was pointed to
    remembered: tuple[Recipe, ...]
    added: tuple[Recipe, ...]
    missing: tuple[str, ...] = ()  # remembered paths that hold nothing now
    given_paths: frozenset[str] = frozenset()  # never forgotten

    @property
    def sources(self) -> tuple[Recipe, ...]:
        return self.remembered + self.added

    def forgetting(self, paths: Collection[str]) -> "Opened":
        """Without these remembered paths, and the parts that only they lead to."""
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
            replace(self.data, parts=tuple(self.data.parts[index] for index in kept)),
            tuple(self.places[index] for index in kept),
            frozenset(new for new, old in enumerate(kept) if old in self.given),
            remembered,
            self.added,
            tuple(path for path in self.missing if path not in paths),
            self.given_paths,
        )


def recipe_of(data: Dataset) -> Recipe | None:
    if data.recipe is None or data.only is not None:
        return None
    source = data.recipe["source"]
    return {**data.recipe, "source": [source] if isinstance(source, str) else list(source)}


def options_of(data: Any) -> dict[str, Any] | None:
    """The storage options with which `data` was opened, if it is open and had any."""
    source = getattr(data.reopen, "args", [None])[0] if isinstance(data, Dataset) else None
    places = source if isinstance(source, list) else []
    found = (place.storage_options for place in places if isinstance(place, Location))
    return next(filter(None, found), None)


def covers(path: str, place: str) -> bool:
    """Whether a source's path, folder or glob leads to the part at `place`."""
    return any(
        f"{file}/".startswith(f"{path}/")
        or (any(c in path for c in "*?[") and fnmatchcase(f"{file}/", _pattern(path)))
        for file in (place, *place.split(" + "))
    )


def between_appends(opener: Callable[[], Dataset]) -> Dataset:
    """`opener()`, tried for two seconds if a store has one array longer than another.

    That is how a store looks in the middle of an append. If it lasts, it is an error in the data.
    """
    for pause in _PAUSES:
        with suppress(UnevenLengthsError):
            return opener()
        time.sleep(pause)
    return opener()


def open_sources(ledger: Ledger, schema: Schema, data: Any, options: Options) -> Opened:
    given = None if data is None else _open_given(data, ledger, schema, options)
    recipe = given and recipe_of(given)
    again = recipe["source"] if recipe else []
    pieces, missing = [], []
    for remembered in _less(ledger.sources, again):
        found, absent = _open_remembered(remembered, schema, options)
        pieces += found
        missing += absent
    if given is None and not pieces:
        raise _nothing_to_read(ledger)

    # Parts keep the place that they had, so that rows are read in the same order every time.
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
    notes = [note for piece in [*pieces, *filter(None, [given])] for note in piece.notes]
    return Opened(
        Dataset(schema, tuple(part for part, _, _ in parts.values()), tuple(dict.fromkeys(notes))),
        tuple(place for _, place, _ in parts.values()),
        frozenset(index for index, entry in enumerate(parts.values()) if entry[2]),
        ledger.sources if unchanged else _less(ledger.sources, again),
        () if unchanged else added,
        tuple(missing),
        frozenset(again),
    )


def _open_given(data: Any, ledger: Ledger, schema: Schema, options: Options) -> Dataset:
    """Paths are read as the model's own source was: the same names, groups and weights."""
    if isinstance(data, Dataset):
        return as_dataset(data, like=schema) if data.n_rows else conform(data, schema)
    if isinstance(data, tuple) and len(data) == 2 and not sources.is_path(data):
        raise InputError(
            "update takes one source that holds inputs and outputs. For arrays, pass "
            "{'X': X, 'y': y}, or use partial_fit(X, y)."
        )
    arguments = dict(ledger.sources[-1]) if ledger.sources else {}
    if sources.is_path(data):
        paths = [place.display for place in sources.locate(data, None)]
        arguments = next((r for r in ledger.sources if paths[0] in r["source"]), arguments)
    arguments = {**arguments, "source": data}
    try:
        return _open(arguments, schema, options)
    except InputError:
        if not (arguments.get("inputs") or arguments.get("outputs")):
            raise
        return _open({**arguments, "inputs": None, "outputs": None}, schema, options)


def _open_remembered(
    recipe: Recipe, schema: Schema, options: Options
) -> tuple[list[Dataset], list[str]]:
    """What it holds, and those of its paths that have gone."""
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
        sources.open_all([Location.parse(path, options)], growing=True)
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
    gone = set(paths)
    rest = ({**r, "source": [p for p in r["source"] if p not in gone]} for r in recipes)
    return tuple(recipe for recipe in rest if recipe["source"])


def _key(part: Part) -> str:
    place = part.location or ""
    return place if "://" in place else os.path.realpath(place)


def _pattern(path: str) -> str:
    return path.replace("**/", "*") + "/*"
