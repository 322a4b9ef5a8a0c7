"""Format and parse the names by which users refer to batches of rows: PATH or PATH:START-STOP."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from bigemu import text
from bigemu.data.dataset import Dataset
from bigemu.data.locations import Location
from bigemu.errors import InputError
from bigemu.training.ledger.ranges import Range, merged
from bigemu.updates.sources import covers

_IN_MEMORY = "data"
_ROWS = re.compile(r"(.+):(\d+)-(\d+)", re.DOTALL)
# The most batches that a message names. More are more informative, and harder to read.
_SHOWN = 4


def names(data: Dataset, ranges: Mapping[int, Sequence[Sequence[int]]]) -> list[str]:
    """Return the batch names of ranges of rows, which are listed by part index."""
    found = []
    for index in sorted(ranges):
        part = data.parts[index]
        title = part.location or _IN_MEMORY
        own = merged(ranges[index])
        found += [title] if own == [(0, part.n_rows)] else [f"{title}:{a}-{b}" for a, b in own]
    return found


def listed(items: Sequence[str]) -> str:
    return text.listed(items, _SHOWN)


def path_of(batch: str) -> str:
    return match[1] if (match := _ROWS.fullmatch(batch)) else batch


def reaches(batch: str, data: Dataset) -> bool:
    """Return whether the path of `batch` leads to any part of `data`."""
    try:
        return bool(_parts_at(path_of(batch), data))
    except InputError:
        return False


def as_flags(batches: Sequence[str]) -> str:
    return " ".join(f"--exclude {shlex.quote(batch)}" for batch in dict.fromkeys(batches))


def given(exclude: Any) -> list[str]:
    """Check the `exclude` argument, and return it as a list of batch names."""
    items = [exclude] if isinstance(exclude, str | os.PathLike) else list(exclude or ())
    for item in items:
        if not isinstance(item, str | os.PathLike):
            raise InputError(f"exclude takes PATH or PATH:START-STOP, not {item!r}.")
    return list(map(os.fsdecode, items))


def parse(exclude: Any, data: Dataset) -> dict[int, list[Range]]:
    """Return the ranges of rows that `exclude` names, by part index."""
    ranges: dict[int, list[Range]] = defaultdict(list)
    for batch in given(exclude):
        match = _ROWS.fullmatch(batch)
        indices = _parts_at(path_of(batch), data)
        if match and len(indices) > 1:
            raise InputError(f"Rows are counted within one store, and {batch} names several.")
        for index in indices:
            n_rows = data.parts[index].n_rows
            start, stop = (int(match[2]), int(match[3])) if match else (0, n_rows)
            if match and not start < stop <= n_rows:
                raise InputError(
                    f"Cannot exclude {batch}: rows count from 0, STOP is the first row that is "
                    f"kept, and there are {n_rows:,} rows."
                )
            ranges[index].append((start, stop))
    return ranges


def _parts_at(path: str, data: Dataset) -> list[int]:
    full = Location.parse(path).display
    titles = [p.location or _IN_MEMORY for p in data.parts]
    found = [index for index, title in enumerate(titles) if title == path or covers(full, title)]
    if not found:
        raise InputError(
            f"Cannot exclude {full}: it is not among the stores being read, which are "
            f"{listed(titles)}. If it was given to an update that was turned down, the model "
            "does not know it, and there is nothing to exclude."
        )
    return found
