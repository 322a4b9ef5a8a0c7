"""Where a model's rows came from, and exactly which of them it has absorbed."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# What became of a run. Rows in any state but the first are passed over until they change.
ABSORBED, INCOMPLETE, EXCLUDED, COPY = range(4)

Recipe = dict[str, Any]  # the arguments of `open_data`; its "source" is a list of paths


class Segment(NamedTuple):
    """Consecutive written rows. `content` is the sum of their hashes, modulo 2⁶⁴."""

    start: int
    stop: int
    content: int
    state: int = ABSORBED


class Stamp(NamedTuple):
    """A digest of the times or ETags of the files behind some rows, from before they were read."""

    start: int
    stop: int
    token: int  # 0 matches nothing


@dataclass(frozen=True)
class LedgerEntry:
    """What is known of one store, file or table."""

    location: str | None  # None if it cannot be opened again
    segments: tuple[Segment, ...] = ()  # in order
    stamps: tuple[Stamp, ...] = ()  # in order, and over all its rows, written or not

    @property
    def absorbed(self) -> list[Segment]:
        return [segment for segment in self.segments if segment.state == ABSORBED]

    @property
    def n_absorbed(self) -> int:
        return sum(segment.stop - segment.start for segment in self.absorbed)


@dataclass(frozen=True)
class Ledger:
    sources: tuple[Recipe, ...] = ()
    entries: tuple[LedgerEntry, ...] = ()

    @property
    def paths(self) -> list[str]:
        return [path for recipe in self.sources for path in recipe["source"]]


def ledger_arrays(ledger: Ledger) -> dict[str, np.ndarray]:
    names = {"sources": ledger.sources, "locations": [h.location for h in ledger.entries]}
    segments = [(i, *segment) for i, h in enumerate(ledger.entries) for segment in h.segments]
    stamps = [(i, *stamp) for i, h in enumerate(ledger.entries) for stamp in h.stamps]
    return {
        "ledger/names": np.frombuffer(json.dumps(names).encode(), np.uint8),
        "ledger/runs": np.array(segments, np.uint64).reshape(-1, 5),
        "ledger/stamps": np.array(stamps, np.uint64).reshape(-1, 4),
    }


def read_ledger(arrays: Mapping[str, np.ndarray]) -> Ledger:
    names = json.loads(arrays["ledger/names"].tobytes())

    def grouped(name: str, kind: type) -> list[tuple]:
        groups: list[list] = [[] for _ in names["locations"]]
        for index, *fields in arrays[name].tolist():
            groups[index].append(kind(*fields))
        return list(map(tuple, groups))

    segments = grouped("ledger/runs", Segment)
    stamps = grouped("ledger/stamps", Stamp)
    return Ledger(
        tuple(names["sources"]), tuple(map(LedgerEntry, names["locations"], segments, stamps))
    )
