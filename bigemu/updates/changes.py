"""Compare the sources with the ledger: which rows are new, and which are no longer as they were."""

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
from bigemu.store.ledger import ABSORBED, COPY, EXCLUDED, INCOMPLETE, Holding, Ledger, Run, Stamp
from bigemu.training import stamps
from bigemu.training.ranges import Range, clipped, merged, size, within, without
from bigemu.updates import batches
from bigemu.updates.contents import Contents, read_contents, recognise
from bigemu.updates.sources import Opened, covers


@dataclass(frozen=True)
class PartChanges:
    """How one part stands."""

    stamps: list[Stamp]  # over all its rows, from before any was read
    runs: list[Run]  # those that still stand
    new: list[Range]  # may include holes
    rewritten: list[Run]  # absorbed, and not there any more
    withdrawn: list[Run]  # absorbed, and now to be excluded
    reopened: int  # rows that were counted as dropped, and are to be read again
    excluded: int  # rows that this update sets aside


@dataclass(frozen=True)
class Changes:
    opened: Opened
    findings: list[PartChanges]  # one for each part
    absent: list[Holding]  # absorbed from somewhere that is not open now
    moved: list[str]  # the new places of known rows
    strangers: bool  # whether some part is in a new place, though it may start with known rows

    @cached_property
    def new_ranges(self) -> dict[int, list[Range]]:
        return {index: found.new for index, found in enumerate(self.findings) if found.new}

    @property
    def new_data(self) -> Dataset:
        return stamps.only(self.opened.data, self.new_ranges)

    @property
    def n_unsourced(self) -> int:
        """Rows that a refit could not read again."""
        return sum(holding.n_absorbed for holding in self.absent if holding.location is None)

    def standing(self, state: int, places: Collection[str | None]) -> dict[int, list[Run]]:
        """The runs in this state that are as they were, in the parts at these places."""
        return {
            index: [run for run in found.runs if run.state == state]
            for index, found in enumerate(self.findings)
            if (place := self.opened.places[index]) and place in places
        }

    @cached_property
    def losses(self) -> list[str]:
        """Why the model's sums no longer describe its sources."""
        data, reasons = self.opened.data, []
        for field, verb in (("rewritten", "rewritten or removed"), ("withdrawn", "excluded")):
            lost = {i: runs for i, f in enumerate(self.findings) if (runs := getattr(f, field))}
            if lost:
                where = batches.listed(batches.names(data, lost))
                reasons.append(f"Absorbed rows have been {verb}, within {where}.")
        if gone := [holding for holding in self.absent if holding.location]:
            where = batches.listed([str(holding.location) for holding in gone])
            count = sum(holding.n_absorbed for holding in gone)
            reasons.append(f"{count:,} absorbed rows have been removed, with {where}.")
        return reasons

    def all_data(self) -> Dataset:
        """What a refit reads."""
        ranges = {i: without(f.stamps, self._set_aside(f)) for i, f in enumerate(self.findings)}
        return stamps.only(self.opened.data, ranges)

    def ledger_after_adding(self, read: Mapping[int, list[Run]]) -> Ledger:
        """Lost rows are still in the sums, so they stay listed, with no stamp to vouch for them."""
        holdings = []
        for index, found in enumerate(self.findings):
            lost = merged(found.rewritten)
            own = [s._replace(token=0) if clipped(s, lost) else s for s in found.stamps]
            runs = sorted([*found.runs, *found.rewritten, *read.get(index, ())])
            holdings.append(Holding(self.opened.places[index], tuple(runs), tuple(own)))
        return _ledger(self.opened, [*holdings, *self.absent])

    def ledger_after_refit(self, read: Mapping[int, list[Run]]) -> Ledger:
        holdings = [
            Holding(place, tuple(sorted([*self._set_aside(f), *read.get(i, ())])), tuple(f.stamps))
            for i, (place, f) in enumerate(zip(self.opened.places, self.findings, strict=True))
        ]
        opened = self.opened.forgetting(self.opened.missing if self.opened.given else ())
        return _ledger(opened, holdings)

    def _set_aside(self, found: PartChanges) -> list[Run]:
        """A copy counts once its original has gone."""
        return [
            run
            for run in found.runs
            if run.state == EXCLUDED or (run.state == COPY and run.content in self._intact)
        ]

    @cached_property
    def _intact(self) -> set[int]:
        runs = (run for f in self.findings for run in (*f.runs, *f.withdrawn))
        return {run.content for run in runs if run.state == ABSORBED}


def find_changes(opened: Opened, ledger: Ledger, exclude: Any) -> Changes:
    """Reads only the rows whose stamps have changed, and the first rows of unknown parts."""
    opened, known, absent, moved = _match(opened, ledger)
    data, wanted = opened.data, batches.parse(exclude, opened.data)
    _check_readable(absent, opened)
    held = [_renumbered(known.get(i, Holding(None)), part) for i, part in enumerate(data.parts)]
    clean, fresh = _stamp(data, held)
    doubted, ranges, edges = [], {}, {}
    for index, holding in enumerate(held):
        unsure = without([(0, 2**63)], clean[index])
        doubted.append([run for run in holding.runs if clipped(run, unsure)])
        to_read = [*doubted[index], *wanted.get(index, ())]
        ranges[index] = within(sorted(clean[index] + fresh[index]), to_read)
        marked = [*holding.runs, *to_read] if to_read else []
        edges[index] = np.unique([edge for r in marked for edge in r[:2]]).astype(np.int64)
    contents = read_contents("check absorbed rows", data, ranges, edges)
    unwanted = [merged(wanted.get(i, ())) for i in range(len(held))]
    findings = [
        _judge(held[i], doubted[i], contents[i], clean[i], fresh[i], unwanted=unwanted[i])
        for i in range(len(held))
    ]
    strangers = not set(opened.places) <= {h.location for h in ledger.holdings if h.location}
    return Changes(opened, findings, absent, moved, strangers)


def _match(
    opened: Opened, ledger: Ledger
) -> tuple[Opened, dict[int, Holding], list[Holding], list[str]]:
    """Pair parts with holdings: by place, and failing that by content."""
    holdings = ledger.holdings
    number_at = {h.location: number for number, h in enumerate(holdings) if h.location}
    strangers = [i for i, place in enumerate(opened.places) if place not in number_at]
    twins = recognise(opened.data, strangers, holdings)
    pointed_to = {n for i in opened.given if opened.places[i] for n in twins.get(i, ())}
    _check_not_older(opened, twins, holdings)
    by_part = {id(opened.data.parts[index]): numbers for index, numbers in twins.items()}
    opened = opened.forgetting(_superseded(opened, holdings, pointed_to))

    owner = {i: number_at[place] for i, place in enumerate(opened.places) if place in number_at}
    known, claimed = {i: holdings[n] for i, n in owner.items()}, set(owner.values())
    moved: list[str] = []
    for index, part in enumerate(opened.data.parts):
        if numbers := by_part.get(id(part)):
            free = [number for number in numbers if number not in claimed]
            twin = holdings[(free or numbers)[0]]
            runs = twin.runs
            if free:
                claimed.add(free[0])
                if place := opened.places[index]:
                    moved.append(place)
            else:
                runs = tuple(r._replace(state=COPY) if r.state == ABSORBED else r for r in runs)
            known[index] = replace(twin, runs=runs)
    absent = [h for number, h in enumerate(holdings) if number not in claimed and h.absorbed]
    return opened, known, absent, moved


def _check_not_older(
    opened: Opened, twins: Mapping[int, list[int]], holdings: tuple[Holding, ...]
) -> None:
    """A snapshot must not take the place of the store that it was copied from."""
    for index in opened.given & twins.keys():
        part, originals = opened.data.parts[index], [holdings[n] for n in twins[index]]
        longer = [h.location for h in originals if h.absorbed[-1].stop > part.n_rows]
        if len(longer) == len(originals) and longer[0] and longer[0] in opened.places:
            raise InputError(
                f"{part.location or 'This data'} is an older copy of {longer[0]}, with fewer rows "
                "than the model has learnt from there. Leave it out, or remove the other first."
            )


def _superseded(opened: Opened, holdings: tuple[Holding, ...], pointed_to: set[int]) -> set[str]:
    """The remembered paths of which everything absorbed has been given again, elsewhere."""
    if not pointed_to:
        return set()
    places = {n: h.location for n, h in enumerate(holdings) if h.location and h.absorbed}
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


def _check_readable(absent: list[Holding], opened: Opened) -> None:
    """What is still there, but was not opened, has not been removed."""
    notes, paths = opened.data.notes, [p for recipe in opened.sources for p in recipe["source"]]
    for place in filter(None, (holding.location for holding in absent)):
        why = [note for note in notes if note.startswith(LEFT_FOR_NOW) and place in note]
        if why or (os.path.isfile(place) and any(covers(path, place) for path in paths)):
            raise RunError(
                f"{place} holds absorbed rows, and cannot be read now. Run the update again once "
                f"it can, or remove it. {' '.join(why or notes)}".rstrip()
            )


def _renumbered(holding: Holding, part: Part) -> Holding:
    """A grid is numbered tile by tile, so an append to its last tiles moves all but the first."""
    if not isinstance(part, ArrayPart) or part.tiling.in_c_order or not holding.stamps:
        return holding
    tiling, cells = part.tiling, math.prod(part.tiling.shape[1:])
    length = holding.stamps[-1].stop // cells
    before = length % tiling.tile[0]
    if not before or length >= tiling.shape[0]:
        return holding
    base, after = (length - before) * cells, min(tiling.tile[0], tiling.shape[0] - length + before)
    first = replace(tiling, shape=(1, *tiling.shape[1:]))
    ends = np.cumsum([0, *(math.prod(s.stop - s.start for s in tile) for tile in first.tiles())])

    def moved(run: Run) -> Run:
        tile = max(0, int(np.searchsorted(base + before * ends, run.start, "right")) - 1)
        shift = int(ends[tile]) * (after - before)
        return run._replace(start=run.start + shift, stop=run.stop + shift)

    kept = tuple(stamp for stamp in holding.stamps if stamp.stop <= base)
    return Holding(holding.location, tuple(map(moved, holding.runs)), kept)


def _stamp(
    data: Dataset, held: list[Holding]
) -> tuple[dict[int, list[Stamp]], dict[int, list[Stamp]]]:
    """The stamps that have not changed, and fresh ones for all the other rows."""
    old = {
        index: [s for s in holding.stamps if s.token and s.stop <= data.parts[index].n_rows]
        for index, holding in enumerate(held)
    }
    now, total = stamps.take(data, old), data.n_rows
    clean = {index: sorted(set(old[index]) & set(now[index])) for index in old}
    rest = {i: without(stamps.cuts(data, p, total), clean[i]) for i, p in enumerate(data.parts)}
    return clean, stamps.take(data, rest)


def _judge(
    holding: Holding,
    doubted: list[Run],
    contents: Contents,
    clean: list[Stamp],
    fresh: list[Stamp],
    unwanted: list[Range],
) -> PartChanges:
    failed = [run for run, there in zip(doubted, contents.hold(doubted), strict=True) if not there]
    standing = sorted(set(holding.runs) - set(failed))
    excluded = contents.runs(without(unwanted, (r for r in standing if r.state)), EXCLUDED)
    bounds = merged(excluded)
    withdrawn = [run for run in standing if run.state == ABSORBED and clipped(run, bounds)]
    runs = sorted({*standing, *excluded} - set(withdrawn))
    rewritten = [run for run in failed if run.state == ABSORBED]
    everywhere = sorted(clean + fresh)
    new = without(within(everywhere, [*fresh, *failed]), [*runs, *rewritten, *withdrawn])
    reopened = size(run for run in failed if run.state == INCOMPLETE)
    return PartChanges(
        stamps=everywhere,
        runs=runs,
        new=new,
        rewritten=rewritten,
        withdrawn=withdrawn,
        reopened=reopened,
        excluded=size(excluded),
    )


def _ledger(opened: Opened, holdings: list[Holding]) -> Ledger:
    kept = (
        h if h.location else replace(h, stamps=()) for h in holdings if h.location or h.absorbed
    )
    return Ledger(opened.sources, tuple(kept))
