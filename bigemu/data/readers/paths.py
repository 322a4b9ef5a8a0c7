"""From paths, globs, folders and URLs to the catalog of each store or file."""

import difflib
import glob
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from bigemu.data.locations import Location, redact
from bigemu.data.readers import registry, zarr_store
from bigemu.data.readers.catalog import Catalog
from bigemu.data.readers.stored import reading
from bigemu.data.spelling import listing
from bigemu.errors import BigemuError, InputError, NotFoundError, RunError

_FOLDER_DEPTH = 4  # deeper finds more nested data, and lists more folders to do so
LEFT_FOR_NOW = "Left out for now, as it may still be being written"


class _EmptyFolderError(InputError, NotFoundError):
    """To an update, this is a source that has gone."""


def is_path(source: Any) -> bool:
    """Whether `source` is one path or URL, or a list of them."""
    items = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(item, str | os.PathLike | Location) for item in items)


def locate(source: Any, storage_options: dict[str, Any] | None) -> list[Location]:
    items = source if isinstance(source, list | tuple) else [source]
    return [Location.parse(item, storage_options) for item in items]


def open_all(given: list[Location], growing: bool = False) -> tuple[list[Catalog], tuple[str, ...]]:
    """One catalog for each store or file, in the order given, and notes on what was left out."""
    try:
        return _open_all(given, growing)
    except BigemuError:
        raise
    except OSError as error:
        raise RunError(f"{redact(str(error))} Check the storage, then run this again.") from None


def _open_all(given: list[Location], growing: bool) -> tuple[list[Catalog], tuple[str, ...]]:
    notes: list[str] = []
    found: dict[str, tuple[Location, bool]] = {}
    for location in given:
        with reading(location.display):
            for place, store in _expand(location, notes):
                key = os.path.realpath(place.path) if place.is_local else place.url
                if key in found:
                    notes.append(f"{place.display} was given twice, and is read once.")
                found.setdefault(key, (place, store))

    def attempt(item: tuple[Location, bool]) -> Catalog | None:
        try:
            return zarr_store.open_store(item[0]) if item[1] else registry.open_file(item[0])
        except InputError as error:
            if not growing or item[0] in given:
                raise
            notes.append(f"{LEFT_FOR_NOW}: {error}")
            return None

    if all(location.is_local for location in given):
        catalogs = list(map(attempt, found.values()))
    else:
        # More threads hide more of a remote store's delay, and open more connections.
        with ThreadPoolExecutor(16) as pool:
            catalogs = list(pool.map(attempt, found.values()))
    if not any(catalogs):
        raise InputError(" ".join(notes))
    return [catalog for catalog in catalogs if catalog], tuple(notes)


def _expand(location: Location, notes: list[str]) -> list[tuple[Location, bool]]:
    """Each source under `location`, and whether it is a Zarr store rather than a file."""
    fs, path = location.fs, location.path
    if is_store(location):
        if own_kind(location) == "model":
            raise InputError(f"{location.display} is a bigemu model, where data was expected.")
        return [(location, True)]
    if fs.isfile(path):
        return [(location, False)]
    if fs.isdir(path):
        found = _choose(list(_search(location, 1)), location, notes)
        if not found:
            names = sorted(
                name.rstrip("/").rpartition("/")[2] for name in fs.ls(path, detail=False)
            )
            raise _EmptyFolderError(
                f"{location.display} holds no Zarr store, and no file ending in "
                f"{', '.join(registry.suffixes())}. It holds {listing(names, 8)}. Name the files."
            )
        return found
    if re.search(r"[*?\[]", path) and (found := _glob(location, notes)):
        return found
    verb = "matches nothing" if re.search(r"[*?]", path) else "does not exist"
    raise NotFoundError(f"{location.display} {verb}.{_near(location)} Check the path.")


def _near(location: Location) -> str:
    folder, name = os.path.split(location.path)
    names = os.listdir(folder) if location.is_local and os.path.isdir(folder) else []
    # A likeness under 0.75 would catch worse typos, and suggest unrelated files.
    near = difflib.get_close_matches(name, names, 1, 0.75)
    return f" Did you mean {near[0]!r}?" if near else ""


def _glob(location: Location, notes: list[str]) -> list[tuple[Location, bool]]:
    found: list[tuple[Location, bool]] = []
    pattern = location.path
    prefix = re.split(r"[*?\[]", pattern)[0].rpartition("/")[0]
    base = replace(location, url=location.url[: location.url.rindex(pattern[len(prefix) :])] or "/")
    hidden = re.compile(r"/\." if "/." not in pattern[len(prefix) :] else "$^")
    # The standard library's glob, unlike fsspec's, does not walk into every store.
    matches = glob.glob(pattern, recursive=True) if location.is_local else location.fs.glob(pattern)
    for match in sorted(matches, key=_natural):
        rest = match[len(prefix) :]
        if hidden.search(rest) or (found and match.startswith(f"{found[-1][0].path}/")):
            continue
        child = base.child(rest.strip("/"))
        if is_store(child):
            if own_kind(child) in (None, "data"):
                found.append((child, True))
        elif child.fs.isdir(child.path):
            inside = _choose(list(_search(child, 1)), child, notes)
            if not inside:
                notes.append(f"{child.display} holds no data, and is left out.")
            found += inside
        else:
            found.append((child, False))
    return found


def _search(folder: Location, depth: int) -> Iterator[tuple[Location, bool]]:
    entries = folder.fs.ls(folder.path, detail=True)
    for entry in sorted(entries, key=lambda entry: _natural(entry["name"])):
        name = entry["name"].rstrip("/").rpartition("/")[2]
        if name.startswith((".", "_")) or entry["name"].rstrip("/") == folder.path:
            continue
        child = folder.child(name)
        if entry["type"] != "directory" and not (child.is_local and os.path.isdir(child.path)):
            if name.lower().endswith(registry.suffixes()) and not name.lower().startswith("readme"):
                yield child, False
        elif is_store(child):
            if own_kind(child) in (None, "data"):
                yield child, True
        elif depth < _FOLDER_DEPTH:
            yield from _search(child, depth + 1)


def _choose(
    found: list[tuple[Location, bool]], folder: Location, notes: list[str]
) -> list[tuple[Location, bool]]:
    """A converted store beside other data is taken for a copy, and text beside binary for logs."""
    originals = [(path, store) for path, store in found if not store or own_kind(path) is None]
    found = _prefer(originals, found, f"converted store(s) in {folder.display}", notes)
    binary = [item for item in found if item[1] or not registry.is_named_as_text(item[0].path)]
    return _prefer(binary, found, f"text file(s) in {folder.display}", notes)


def _prefer(some: list[Any], everything: list[Any], others: str, notes: list[str]) -> list[Any]:
    if 0 < len(some) < len(everything):
        notes.append(
            f"{len(everything) - len(some):,} {others} are left out, as the folder also holds "
            "other data. Name them to use them."
        )
    return some or everything


def _natural(name: str) -> list[Any]:
    """Sorts job_2 before job_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def is_store(location: Location) -> bool:
    exists = os.path.isfile if location.is_local else location.fs.isfile
    return any(exists(location.child(marker).path) for marker in zarr_store.MARKERS)


def own_kind(location: Location) -> str | None:
    """Whether bigemu wrote the store as a "model", as "predictions" or as "data"."""
    try:
        attrs = zarr_store.root_attributes(location) or {}
    except InputError:
        return None  # opening it names the damage
    own = attrs.get(zarr_store.OWN)
    if isinstance(own, dict):
        return own.get("kind")
    return "model" if attrs.get("format") == "bigemu-model" else None
