"""Compare the sources with the ledger, to find the rows that are new, rewritten or removed."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bigemu.data.blocks import Part
from bigemu.data.dataset import Dataset
from bigemu.data.readers.paths import LEFT_FOR_NOW
from bigemu.data.selection.part import ArrayPart
from bigemu.errors import InputError, RunError
from bigemu.store.ledger import (
    ABSORBED,
    COPY,
    EXCLUDED,
    INCOMPLETE,
    Ledger,
    LedgerEntry,
    Segment,
    Stamp,
)
from bigemu.training.ledger import stamps
from bigemu.training.ledger.ranges import Range, clipped, merged, size, within, without
from bigemu.updates import batches
from bigemu.updates.contents import Contents, read_contents, recognise
from bigemu.updates.sources import Opened, covers


@dataclass(frozen=True)
class PartChanges:
    """How one part (a store, file or table) differs from its entry in the ledger."""

    stamps: list[Stamp]  # covering all its rows, and taken before any was read
    segments: list[Segment]  # those that are unchanged, and those newly excluded
    new: list[Range]  # the rows to survey, which may include unwritten ones
    rewritten: list[Segment]  # absorbed, and not there any more
    withdrawn: list[Segment]  # absorbed, and now to be excluded
    reopened: int  # rows that were counted as dropped, and are to be read again
    excluded: int  # rows that this update sets aside


@dataclass(frozen=True)
class Changes:
    """How all the opened sources differ from the ledger."""

    opened: Opened
    findings: list[PartChanges]  # one for each part
    absent: list[LedgerEntry]  # absorbed from somewhere that is not open now
    moved: list[str]  # the new locations of known rows
    has_unplaced_parts: bool  # whether some part's location is not in the ledger

    @cached_property
    def new_ranges(self) -> dict[int, list[Range]]:
        return {index: found.new for index, found in enumerate(self.findings) if found.new}

    @property
    def new_data(self) -> Dataset:
        return stamps.only(self.opened.data, self.new_ranges)

    @property
    def n_unsourced(self) -> int:
        """The number of absorbed rows that have no source for a refit to read them from."""
        return sum(entry.n_absorbed for entry in self.absent if entry.location is None)

    def standing(self, state: int, places: Collection[str | None]) -> dict[int, list[Segment]]:
        """Return the valid segments in `state`, by part index, for the parts at `places`."""
        return {
            index: [segment for segment in found.segments if segment.state == state]
            for index, found in enumerate(self.findings)
            if (place := self.opened.places[index]) and place in places
        }

    @cached_property
    def losses(self) -> list[str]:
        """Messages that say which absorbed rows are in the model's sums but not its sources."""
        data = self.opened.data
        reasons = []
        for field, verb in (("rewritten", "rewritten or removed"), ("withdrawn", "excluded")):
            lost = {
                i: segments for i, f in enumerate(self.findings) if (segments := getattr(f, field))
            }
            if lost:
                where = batches.listed(batches.names(data, lost))
                reasons.append(f"Absorbed rows have been {verb}, within {where}.")
        if gone := [entry for entry in self.absent if entry.location]:
            where = batches.listed([str(entry.location) for entry in gone])
            count = sum(entry.n_absorbed for entry in gone)
            reasons.append(f"{count:,} absorbed rows have been removed, with {where}.")
        return reasons

    def all_data(self) -> Dataset:
        """Return the rows that a refit reads: all but the excluded rows and the copies."""
        ranges = {i: without(f.stamps, self._set_aside(f)) for i, f in enumerate(self.findings)}
        return stamps.only(self.opened.data, ranges)

    def ledger_after_adding(self, read: Mapping[int, list[Segment]]) -> Ledger:
        """Return the ledger for a model to which the segments in `read` have been added.

        Rewritten or removed rows are still in the model's sums, so they stay listed. Their stamps
        are voided, so that the next update checks them again.
        """
        entries = []
        for index, found in enumerate(self.findings):
            lost = merged(found.rewritten)
            own = [s._replace(token=0) if clipped(s, lost) else s for s in found.stamps]
            segments = sorted([*found.segments, *found.rewritten, *read.get(index, ())])
            entries.append(LedgerEntry(self.opened.places[index], tuple(segments), tuple(own)))
        return _ledger(self.opened, [*entries, *self.absent])

    def ledger_after_refit(self, read: Mapping[int, list[Segment]]) -> Ledger:
        """Return the ledger for a model that was fitted afresh on the segments in `read`."""
        entries = [
            LedgerEntry(
                place, tuple(sorted([*self._set_aside(f), *read.get(i, ())])), tuple(f.stamps)
            )
            for i, (place, f) in enumerate(zip(self.opened.places, self.findings, strict=True))
        ]
        opened = self.opened.forgetting(self.opened.missing if self.opened.given else ())
        return _ledger(opened, entries)

    def _set_aside(self, found: PartChanges) -> list[Segment]:
        """Return the segments that a refit skips: exclusions, and copies of intact segments.

        A copy whose original has gone is read like any other rows.
        """
        return [
            segment
            for segment in found.segments
            if segment.state == EXCLUDED
            or (segment.state == COPY and segment.content in self._intact)
        ]

    @cached_property
    def _intact(self) -> set[int]:
        """The content hashes of the absorbed segments that are still in the sources."""
        segments = (segment for f in self.findings for segment in (*f.segments, *f.withdrawn))
        return {segment.content for segment in segments if segment.state == ABSORBED}


def find_changes(opened: Opened, ledger: Ledger, exclude: Any) -> Changes:
    """Compare the opened sources with the ledger, and apply the user's exclusions.

    This reads only the known rows whose stamps have changed, the rows to exclude, and the first
    rows of unknown parts.
    """
    opened, known, absent, moved = _match(opened, ledger)
    data = opened.data
    to_exclude = batches.parse(exclude, opened.data)
    _check_readable(absent, opened)
    entries = [
        _renumbered(known.get(i, LedgerEntry(None)), part) for i, part in enumerate(data.parts)
    ]
    clean, fresh = _stamp(data, entries)
    doubted = []
    ranges = {}
    edges = {}
    for index, entry in enumerate(entries):
        unsure = without([(0, 2**63)], clean[index])
        doubted.append([segment for segment in entry.segments if clipped(segment, unsure)])
        to_read = [*doubted[index], *to_exclude.get(index, ())]
        ranges[index] = within(sorted(clean[index] + fresh[index]), to_read)
        marked = [*entry.segments, *to_read] if to_read else []
        edges[index] = np.unique([edge for r in marked for edge in r[:2]]).astype(np.int64)
    contents = read_contents("check absorbed rows", data, ranges, edges)
    unwanted = [merged(to_exclude.get(i, ())) for i in range(len(entries))]
    findings = [
        _judge(entries[i], doubted[i], contents[i], clean[i], fresh[i], unwanted=unwanted[i])
        for i in range(len(entries))
    ]
    has_new_places = not set(opened.places) <= {
        old.location for old in ledger.entries if old.location
    }
    return Changes(opened, findings, absent, moved, has_new_places)


def _match(
    opened: Opened, ledger: Ledger
) -> tuple[Opened, dict[int, LedgerEntry], list[LedgerEntry], list[str]]:
    """Pair each part with a ledger entry, by location or, failing that, by content.

    Returns the sources without any that are superseded, the entry of each known part, the entries
    whose absorbed rows are in no part, and the new locations of parts that have moved. A part whose
    entry belongs to another part is a copy, and its segments are marked as such.
    """
    entries = ledger.entries
    number_at = {entry.location: number for number, entry in enumerate(entries) if entry.location}
    unplaced = [i for i, place in enumerate(opened.places) if place not in number_at]
    twins = recognise(opened.data, unplaced, entries)
    pointed_to = {n for i in opened.given if opened.places[i] for n in twins.get(i, ())}
    _check_not_older(opened, twins, entries)
    by_part = {id(opened.data.parts[index]): numbers for index, numbers in twins.items()}
    opened = opened.forgetting(_superseded(opened, entries, pointed_to))

    owner = {i: number_at[place] for i, place in enumerate(opened.places) if place in number_at}
    known = {i: entries[n] for i, n in owner.items()}
    claimed = set(owner.values())
    moved: list[str] = []
    for index, part in enumerate(opened.data.parts):
        if numbers := by_part.get(id(part)):
            free = [number for number in numbers if number not in claimed]
            twin = entries[(free or numbers)[0]]
            segments = twin.segments
            if free:
                claimed.add(free[0])
                if place := opened.places[index]:
                    moved.append(place)
            else:
                segments = tuple(
                    segment._replace(state=COPY) if segment.state == ABSORBED else segment
                    for segment in segments
                )
            known[index] = replace(twin, segments=segments)
    absent = [
        entry for number, entry in enumerate(entries) if number not in claimed and entry.absorbed
    ]
    return opened, known, absent, moved


def _check_not_older(
    opened: Opened, twins: Mapping[int, list[int]], entries: tuple[LedgerEntry, ...]
) -> None:
    """Refuse an older snapshot, which must not replace the store that it was copied from."""
    for index in opened.given & twins.keys():
        part = opened.data.parts[index]
        originals = [entries[n] for n in twins[index]]
        longer = [entry.location for entry in originals if entry.absorbed[-1].stop > part.n_rows]
        if len(longer) == len(originals) and longer[0] and longer[0] in opened.places:
            raise InputError(
                f"{part.location or 'This data'} is an older copy of {longer[0]}, with fewer rows "
                "than the model has learnt from there. Leave it out, or remove the other first."
            )


def _superseded(opened: Opened, entries: tuple[LedgerEntry, ...], pointed_to: set[int]) -> set[str]:
    """Return the remembered paths whose absorbed rows have all been given again elsewhere."""
    if not pointed_to:
        return set()
    places = {
        n: entry.location for n, entry in enumerate(entries) if entry.location and entry.absorbed
    }
    found = [place for number, place in places.items() if number in pointed_to]
    others = [place for number, place in places.items() if number not in pointed_to]
    exact = set(found)
    return {
        path
        for recipe in opened.remembered
        for path in recipe["source"]
        if path in exact
        or (any(covers(path, p) for p in found) and not any(covers(path, p) for p in others))
    }


def _check_readable(absent: list[LedgerEntry], opened: Opened) -> None:
    """Raise if a file with absorbed rows still exists but could not be opened.

    Its rows must not be taken for removed.
    """
    notes = opened.data.notes
    paths = [p for recipe in opened.sources for p in recipe["source"]]
    for place in filter(None, (entry.location for entry in absent)):
        why = [note for note in notes if note.startswith(LEFT_FOR_NOW) and place in note]
        if why or (os.path.isfile(place) and any(covers(path, place) for path in paths)):
            raise RunError(
                f"{place} holds absorbed rows, and cannot be read now. Run the update again once "
                f"it can, or remove it. {' '.join(why or notes)}".rstrip()
            )


def _renumbered(entry: LedgerEntry, part: Part) -> LedgerEntry:
    """Return `entry` with its row numbers adjusted for an append to a tiled grid.

    A grid's rows are numbered tile by tile. An append lengthens the tiles at its end, and so shifts
    the rows of all those tiles but the first.
    """
    if not isinstance(part, ArrayPart) or part.tiling.in_c_order or not entry.stamps:
        return entry
    tiling = part.tiling
    cells = math.prod(part.tiling.shape[1:])
    length = entry.stamps[-1].stop // cells
    before = length % tiling.tile[0]
    if not before or length >= tiling.shape[0]:
        return entry
    base = (length - before) * cells
    after = min(tiling.tile[0], tiling.shape[0] - length + before)
    first = replace(tiling, shape=(1, *tiling.shape[1:]))
    ends = np.cumsum([0, *(math.prod(s.stop - s.start for s in tile) for tile in first.tiles())])

    def moved(segment: Segment) -> Segment:
        tile = max(0, int(np.searchsorted(base + before * ends, segment.start, "right")) - 1)
        shift = int(ends[tile]) * (after - before)
        return segment._replace(start=segment.start + shift, stop=segment.stop + shift)

    kept = tuple(stamp for stamp in entry.stamps if stamp.stop <= base)
    return LedgerEntry(entry.location, tuple(map(moved, entry.segments)), kept)


def _stamp(
    data: Dataset, entries: list[LedgerEntry]
) -> tuple[dict[int, list[Stamp]], dict[int, list[Stamp]]]:
    """Return, by part, the stamps that have not changed and fresh ones for all the other rows."""
    old = {
        index: [s for s in entry.stamps if s.token and s.stop <= data.parts[index].n_rows]
        for index, entry in enumerate(entries)
    }
    now = stamps.take(data, old)
    total = data.n_rows
    clean = {index: sorted(set(old[index]) & set(now[index])) for index in old}
    rest = {i: without(stamps.cuts(data, p, total), clean[i]) for i, p in enumerate(data.parts)}
    return clean, stamps.take(data, rest)


def _judge(
    entry: LedgerEntry,
    doubted: list[Segment],
    contents: Contents,
    clean: list[Stamp],
    fresh: list[Stamp],
    unwanted: list[Range],
) -> PartChanges:
    """Work out the changes to one part.

    `doubted` are the segments whose stamps have changed, and `contents` has their rows' present
    hashes. `clean` and `fresh` are as `_stamp` returns them, and `unwanted` is what to exclude.
    """
    failed = [
        segment for segment, there in zip(doubted, contents.hold(doubted), strict=True) if not there
    ]
    standing = sorted(set(entry.segments) - set(failed))
    excluded = contents.segments(without(unwanted, (r for r in standing if r.state)), EXCLUDED)
    bounds = merged(excluded)
    withdrawn = [
        segment for segment in standing if segment.state == ABSORBED and clipped(segment, bounds)
    ]
    segments = sorted({*standing, *excluded} - set(withdrawn))
    rewritten = [segment for segment in failed if segment.state == ABSORBED]
    everywhere = sorted(clean + fresh)
    new = without(within(everywhere, [*fresh, *failed]), [*segments, *rewritten, *withdrawn])
    reopened = size(segment for segment in failed if segment.state == INCOMPLETE)
    return PartChanges(
        stamps=everywhere,
        segments=segments,
        new=new,
        rewritten=rewritten,
        withdrawn=withdrawn,
        reopened=reopened,
        excluded=size(excluded),
    )


def _ledger(opened: Opened, entries: list[LedgerEntry]) -> Ledger:
    """Build a ledger. An entry with no location is kept only for its absorbed rows, unstamped."""
    kept = (
        entry if entry.location else replace(entry, stamps=())
        for entry in entries
        if entry.location or entry.absorbed
    )
    return Ledger(opened.sources, tuple(kept))
