"""Expand paths, globs, folders and URLs, and open a catalog for each store or file found."""

import difflib
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from bigemu.data import storage
from bigemu.data.locations import Location
from bigemu.data.readers import patterns, registry
from bigemu.data.readers.arrays import zarr_store
from bigemu.data.readers.catalog import Catalog
from bigemu.data.readers.path_fields import (
    FIELD,
    as_glob,
    fields_in,
    with_fields,
    with_partition_keys,
)
from bigemu.data.readers.stored import BeingWrittenError, NoRowsError, reading
from bigemu.data.readers.tables import TextArray, text_catalog
from bigemu.data.retries import is_refusal, retrying
from bigemu.data.spelling import listing
from bigemu.errors import InputError, NotFoundError

# A folder is searched to this depth. A deeper search would find more nested data, and list more
# folders to do so.
_FOLDER_DEPTH = 4
# From this many files on, a text file that looks like an earlier one reuses its layout. That is
# quicker, but skips the search for a footer of totals.
_MANY_FILES = 200
LEFT_FOR_NOW = "Left out for now, as it may still be being written"


class _EmptyFolderError(InputError, NotFoundError):
    """A folder holds no data. It is a `NotFoundError`, so an update treats the source as gone."""


class _Found(NamedTuple):
    """One store or file that a path, glob or template led to."""

    place: Location
    is_store: bool
    below: str  # its path relative to the folder that was given
    fields: dict[str, str]


def is_path(source: Any) -> bool:
    """Return whether `source` is one path or URL, or a list of them."""
    items = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(item, str | os.PathLike | Location) for item in items)


def locate(source: Any, storage_options: dict[str, Any] | None) -> list[Location]:
    items = source if isinstance(source, list | tuple) else [source]
    return [Location.parse(item, storage_options) for item in items]


def open_all(given: list[Location], growing: bool = False) -> tuple[list[Catalog], tuple[str, ...]]:
    """Return a catalog for each store or file, in order, and notes on what was left out."""
    notes: list[str] = []
    found: dict[str, _Found] = {}
    for location in given:
        for item in retrying(partial(_find, location, notes)):
            key = os.path.realpath(item.place.path) if item.place.is_local else item.place.url
            if found.setdefault(key, item) is not item:
                notes.append(f"{item.place.display} was given twice, and is read once.")
    opener = _opener(len(found))
    empty = []

    def attempt(item: _Found) -> Catalog | None:
        try:
            catalog = retrying(
                partial(zarr_store.open_store if item.is_store else opener, item.place)
            )
        except (InputError, BeingWrittenError) as error:
            if item.place in given or not (growing or isinstance(error, NoRowsError)):
                raise
            if growing:
                notes.append(f"{LEFT_FOR_NOW}: {error}")
            else:
                empty.append(str(error))
            return None
        return with_fields(with_partition_keys(catalog, item.below), item.fields)

    on_disk = all(location.is_local for location in given)
    catalogs = list((map if on_disk else storage.side_by_side)(attempt, found.values()))
    if not any(catalogs):
        raise InputError(" ".join(notes + empty[:1]))
    if empty:
        notes.append(f"{len(empty):,} file(s) with no rows are left out. The first is {empty[0]}")
    return [catalog for catalog in catalogs if catalog], tuple(notes)


def _opener(count: int) -> Callable[[Location], Catalog]:
    """Return a function that opens each of `count` files, reusing layouts if there are many."""
    if count < _MANY_FILES:
        return registry.open_file
    from bigemu.data.readers.text.siblings import Siblings

    siblings = Siblings()

    def open_file(location: Location) -> Catalog:
        if table := siblings.open(location):
            return text_catalog(location, table)
        catalog = registry.open_file(location)
        for variable in list(catalog.variables.values())[:1]:
            if isinstance(variable.array, TextArray):
                siblings.remember(variable.array.table)
        return catalog

    return open_file


def _find(location: Location, notes: list[str]) -> list[_Found]:
    """Return the stores and files that one location stands for.

    Braces mark the fields of a template, unless a path with those braces really exists.
    """
    with reading(location.display):
        is_template = FIELD.search(location.path) and not storage.exists(location)
    pattern = replace(location, url=as_glob(location.url)) if is_template else location
    found = []
    for place, store in _expand(pattern, notes):
        fields = fields_in(location.path, place.path) if is_template else {}
        if fields is not None:
            found.append(_Found(place, store, _path_below(pattern, place), fields))
    if not found:
        raise NotFoundError(f"{location.display} matches nothing. Check the path.")
    return found


def _path_below(given: Location, place: Location) -> str:
    """Return `place` relative to the given folder, or to that above a glob's first wildcard."""
    is_inside = f"{place.path}/".startswith(f"{given.path}/")
    return place.path.removeprefix((given if is_inside else patterns.fixed_part(given)).path)


def _expand(location: Location, notes: list[str]) -> list[tuple[Location, bool]]:
    """Return each source under `location`, and whether it is a Zarr store rather than a file."""
    with reading(location.display):
        if is_store(location):
            if own_kind(location) == "model":
                raise InputError(f"{location.display} is a bigemu model, where data was expected.")
            return [(location, True)]
        if storage.is_file(location):
            return [(location, False)]
        if storage.is_folder(location):
            if found := _choose(list(_search(location, _FOLDER_DEPTH)), location, notes):
                return found
            raise _EmptyFolderError(
                f"{location.display} holds no Zarr store, and no file ending in "
                f"{', '.join(registry.suffixes())}. It holds "
                f"{listing(storage.names_in(location), 8)}. Name the files."
            )
        if patterns.WILDCARDS.search(location.path) and (found := _glob(location, notes)):
            return found
    verb = "matches nothing" if re.search(r"[*?]", location.path) else "does not exist"
    raise NotFoundError(f"{location.display} {verb}.{_near(location)} Check the path.")


def _near(location: Location) -> str:
    folder, name = os.path.split(location.path)
    names = os.listdir(folder) if location.is_local and os.path.isdir(folder) else []
    # A similarity cutoff under 0.75 would catch worse typos, and suggest unrelated files.
    near = difflib.get_close_matches(name, names, 1, 0.75)
    return f" Did you mean {near[0]!r}?" if near else ""


def _glob(location: Location, notes: list[str]) -> list[tuple[Location, bool]]:
    found: list[tuple[Location, bool]] = []
    levels = patterns.MOST_LEVELS if location.path.endswith("**") else _FOLDER_DEPTH
    for child in sorted(patterns.matches(location), key=lambda match: patterns.natural(match.path)):
        if found and child.path.startswith(f"{found[-1][0].path}/"):
            continue  # it is inside a store that has been taken whole
        if is_store(child):
            if own_kind(child) in (None, "data"):
                found.append((child, True))
        elif storage.is_folder(child):
            inside = _choose(list(_search(child, levels)), child, notes)
            if not inside:
                notes.append(f"{child.display} holds no data, and is left out.")
            found += inside
        else:
            found.append((child, False))
    return found


def _search(folder: Location, levels: int) -> Iterator[tuple[Location, bool]]:
    with reading(folder.display):
        entries = storage.entries_in(folder)
    for name in sorted(entries, key=patterns.natural):
        if name.startswith((".", "_")):
            continue
        child = folder.child(name)
        if not entries[name]:
            if name.lower().endswith(registry.suffixes()) and not name.lower().startswith("readme"):
                yield child, False
        elif is_store(child):
            if own_kind(child) in (None, "data"):
                yield child, True
        elif levels > 1:
            yield from _search(child, levels - 1)


def _choose(
    found: list[tuple[Location, bool]], folder: Location, notes: list[str]
) -> list[tuple[Location, bool]]:
    """Choose which of the stores and files found in a folder to read.

    A store that bigemu converted is taken for a copy if other data is beside it. Files of a
    fallback format give way to other data, and text files beside binary ones are taken for logs. A
    table named `design.*` is kept beside the runs that it describes, whatever its format.
    """
    originals = [(path, store) for path, store in found if not store or own_kind(path) is None]
    found = _prefer(originals, found, f"converted store(s) in {folder.display}", notes)
    designs = [item for item in found if _is_design(item[0], folder)]
    rest = [item for item in found if item not in designs]
    usual = [item for item in rest if not registry.is_fallback(item[0].path)]
    rest = _prefer(usual, rest, f"HDF5, MATLAB or other file(s) in {folder.display}", notes)
    binary = [item for item in rest if item[1] or not registry.is_named_as_text(item[0].path)]
    kept = {path.url for path, _ in designs}
    kept |= {
        path.url for path, _ in _prefer(binary, rest, f"text file(s) in {folder.display}", notes)
    }
    return [item for item in found if item[0].url in kept]


def _is_design(place: Location, folder: Location) -> bool:
    return bool(re.fullmatch(r"/design\.\w+", place.path.removeprefix(folder.path), re.IGNORECASE))


def _prefer(some: list[Any], everything: list[Any], others: str, notes: list[str]) -> list[Any]:
    """Return `some`, with a note on what that leaves out, or `everything` if `some` is empty."""
    if 0 < len(some) < len(everything):
        notes.append(
            f"{len(everything) - len(some):,} {others} are left out, as the folder also holds "
            "other data. Name them to use them."
        )
    return some or everything


def is_store(location: Location) -> bool:
    """Return whether `location` is a Zarr store.

    A server that forbids listing also denies access to absent files. So a denial is raised only if
    no metadata file is found and `location` is not a file itself.
    """
    refusal = None
    with reading(location.display):
        for marker in zarr_store.MARKERS:
            try:
                if storage.is_file(location.child(marker)):
                    return True
            except Exception as error:
                if not is_refusal(error):
                    raise
                refusal = error
        if refusal is not None and not storage.is_file(location):
            raise refusal
    return False


def own_kind(location: Location) -> str | None:
    """Return "model", "predictions" or "data" if bigemu wrote the store, and otherwise None."""
    try:
        attrs = zarr_store.root_attributes(location) or {}
    except InputError:
        return None  # opening the store will report the damage
    own = attrs.get(zarr_store.OWN)
    if isinstance(own, dict):
        return own.get("kind")
    return "model" if attrs.get("format") == "bigemu-model" else None
