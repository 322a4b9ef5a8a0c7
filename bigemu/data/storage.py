"""Inspect, list, copy and remove paths, without globbing and without hiding errors.

fsspec's `rm` and `copy` read [ ] * ? as a pattern, and its `exists`, `isfile` and `isdir` answer
False to any error. So the rest of bigemu calls none of them: see tests/test_source.py.
"""

import os
import shutil
import stat
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from bigemu.data.locations import Location
from bigemu.data.retries import patiently

# This many requests to a remote store are made at once. More would hide more of its latency.
_CONNECTIONS = 16


def details(location: Location) -> dict[str, Any] | None:
    """Return a path's "type" and other metadata, or None only if it truly does not exist."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if not location.is_local:
            return patiently(lambda: location.fs.info(location.path))
        found = os.stat(location.path)
        kind = "directory" if stat.S_ISDIR(found.st_mode) else "file"
        return {"type": kind, "size": found.st_size, "mtime": found.st_mtime_ns}
    return None


def exists(location: Location) -> bool:
    return details(location) is not None


def is_file(location: Location) -> bool:
    return (found := details(location)) is not None and found["type"] != "directory"


def is_folder(location: Location) -> bool:
    return (found := details(location)) is not None and found["type"] == "directory"


def entries_in(folder: Location) -> dict[str, bool]:
    """Map each name in a folder to whether it is a folder. A missing folder has no entries."""
    try:
        if folder.is_local:
            with os.scandir(folder.path) as found:
                return {entry.name: entry.is_dir() for entry in found}
        listed = patiently(lambda: folder.fs.ls(folder.path, detail=True))
    except (FileNotFoundError, NotADirectoryError):
        return {}
    inside = {entry["name"].rstrip("/"): entry["type"] == "directory" for entry in listed}
    inside.pop(folder.path.rstrip("/"), None)
    return {path.rpartition("/")[2]: is_dir for path, is_dir in inside.items()}


def names_in(folder: Location) -> list[str]:
    return sorted(entries_in(folder))


def files_under(folder: Location) -> list[str]:
    """Return the paths, relative to `folder`, of all the files beneath it."""
    # An object store lists all the files at once. On other file systems fsspec walks the folders,
    # and by default ignores errors.
    strictly = {} if folder.fs.async_impl else {"on_error": "raise"}
    try:
        paths = patiently(lambda: folder.fs.find(folder.path, **strictly))
    except (FileNotFoundError, NotADirectoryError):
        return []
    prefix = f"{folder.path.rstrip('/')}/"
    return [path.removeprefix(prefix) for path in paths if path.startswith(prefix)]


def remove(target: Location) -> None:
    """Remove a file, or a folder with all that it holds, if it exists."""
    with suppress(FileNotFoundError):
        if target.is_local:
            is_tree = os.path.isdir(target.path) and not os.path.islink(target.path)
            (shutil.rmtree if is_tree else os.remove)(target.path)
        elif is_file(target):
            target.fs.rm_file(target.path)
        else:
            side_by_side(lambda name: _remove_file(target.child(name)), files_under(target))
            _remove_empty_folders(target)


def _remove_file(file: Location) -> None:
    with suppress(FileNotFoundError):
        patiently(lambda: file.fs.rm_file(file.path))


def _remove_empty_folders(folder: Location) -> None:
    """Remove the empty folders that deleting files leaves, except in an object store."""
    if is_folder(folder):
        for name in names_in(folder):
            _remove_empty_folders(folder.child(name))
        with suppress(OSError, ValueError):
            folder.fs.rmdir(folder.path)


def copy_file(source: Location, target: Location) -> None:
    """Copy a file within one file system."""
    patiently(lambda: source.fs.cp_file(source.path, target.path))


def side_by_side(action: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Map `action` over `items` in threads, for remote requests, which mostly wait."""
    with ThreadPoolExecutor(_CONNECTIONS) as pool:
        return list(pool.map(action, items))
