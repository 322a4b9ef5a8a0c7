"""The paths that a glob stands for.

The globs of fsspec and of the standard library skip a folder that may not be read without a word.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from bigemu.data import storage
from bigemu.data.locations import Location

WILDCARDS = re.compile(r"[*?\[]")
MOST_LEVELS = 32  # that ** stands for: more follows a loop of links for longer


def fixed_part(pattern: Location) -> Location:
    """The folder above the first wildcard."""
    prefix = WILDCARDS.split(pattern.path)[0].rpartition("/")[0]
    return replace(
        pattern, url=pattern.url[: pattern.url.rindex(pattern.path[len(prefix) :])] or "/"
    )


def matches(pattern: Location) -> Iterator[Location]:
    """A name that exists as written is taken literally. A last ** gives only its folder."""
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
    """Sorts job_2 before job_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]
