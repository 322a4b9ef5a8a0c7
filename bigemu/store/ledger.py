"""The ledger: where a model's rows came from, and exactly which it has absorbed (trained on)."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# The states of a segment: trained on, dropped for NaN that may yet be filled in, excluded by the
# user, or a copy of absorbed rows. Rows in any state but the first are skipped until they change.
ABSORBED, INCOMPLETE, EXCLUDED, COPY = range(4)

Recipe = dict[str, Any]  # the arguments of `open_data`; its "source" is a list of paths


class Segment(NamedTuple):
    """A range of consecutive written rows. `content` is the sum of their hashes, modulo 2⁶⁴."""

    start: int
    stop: int
    content: int
    state: int = ABSORBED


class Stamp(NamedTuple):
    """A digest of the times or ETags of the files behind some rows, taken before reading them."""

    start: int
    stop: int
    token: int  # 0 matches nothing


@dataclass(frozen=True)
class LedgerEntry:
    """The ledger's record of one store, file or table."""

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
    """How to open a model's sources again, and which rows were read from each of their parts."""

    sources: tuple[Recipe, ...] = ()
    entries: tuple[LedgerEntry, ...] = ()

    @property
    def paths(self) -> list[str]:
        return [path for recipe in self.sources for path in recipe["source"]]


def ledger_arrays(ledger: Ledger) -> dict[str, np.ndarray]:
    """Encode a ledger as the arrays that a model stores."""
    names = {"sources": ledger.sources, "locations": [entry.location for entry in ledger.entries]}
    segments = [
        (i, *segment) for i, entry in enumerate(ledger.entries) for segment in entry.segments
    ]
    stamps = [(i, *stamp) for i, entry in enumerate(ledger.entries) for stamp in entry.stamps]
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
