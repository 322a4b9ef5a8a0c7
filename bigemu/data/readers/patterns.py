"""Expand a glob into the paths that it matches.

The globs of fsspec and of the standard library are not used, because they silently skip a folder
that may not be read.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from bigemu.data import storage
from bigemu.data.locations import Location

WILDCARDS = re.compile(r"[*?\[]")
# The wildcard ** matches at most this many levels of folders. More would follow a loop of symbolic
# links for longer.
MOST_LEVELS = 32


def fixed_part(pattern: Location) -> Location:
    """Return the folder above the first wildcard."""
    prefix = WILDCARDS.split(pattern.path)[0].rpartition("/")[0]
    return replace(
        pattern, url=pattern.url[: pattern.url.rindex(pattern.path[len(prefix) :])] or "/"
    )


def matches(pattern: Location) -> Iterator[Location]:
    """Yield the paths that match a glob.

    If an entry's name is exactly a component of the pattern, wildcards and all, only that entry
    matches. A final ** gives only its folder, not the contents.
    """
    base = fixed_part(pattern)
    return _beneath(base, pattern.path.removeprefix(base.path).strip("/").split("/"), 0)


def _beneath(folder: Location, parts: Sequence[str], depth: int) -> Iterator[Location]:
    if not parts:
        yield folder
        return
    part, *rest = parts
    if not WILDCARDS.search(part):
        if rest or storage.exists(folder.child(part)):
            yield from _beneath(folder.child(part), rest, depth)
        return
    entries = storage.entries_in(folder)
    names = [n for n in entries if part[0] == "." or not n.startswith(".")]
    if part == "**":
        yield from _beneath(folder, rest, depth)
        for name in names if rest and depth < MOST_LEVELS else ():
            if entries[name]:
                yield from _beneath(folder.child(name), parts, depth + 1)
        return
    for name in [part] if part in entries else [n for n in names if fnmatchcase(n, part)]:
        if entries[name] or not rest:
            yield from _beneath(folder.child(name), rest, depth)


def natural(name: str) -> list[Any]:
    """Return a key for natural sorting, which puts job_2 before job_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]
