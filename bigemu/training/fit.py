"""The entry points `fit` and `partial_fit`.

Both record the rows that they read in the model's ledger, so that an update can find what is new.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from bigemu.data.dataset import Dataset
from bigemu.data.sources import recipe_of
from bigemu.errors import InputError, warn
from bigemu.maths.settings import Settings
from bigemu.runtime import progress
from bigemu.runtime.passes import Runner, SavedStages
from bigemu.store.fitted import Change, Fitted
from bigemu.store.ledger import Ledger, LedgerEntry, Recipe, Stamp
from bigemu.store.members import Members
from bigemu.training import increments, masks, stages
from bigemu.training.ledger import stamps
from bigemu.training.recorder import LedgerRecorder
from bigemu.training.sizing import memory
from bigemu.training.trend.devices import check_device


def fit(
    data: Dataset, settings: Settings, open_checkpoint: Callable[[Dataset], SavedStages | None]
) -> Members:
    """Fit a model to `data`, with one member for each set of outputs that `mask` separates."""
    check_device(settings.device)
    memory.check_memory(data, settings)
    checkpoint = open_checkpoint(data)
    stamped = _Stamped.of(data)
    fits: list[Fitted] = []
    each = masks.settings_by_member(Runner(checkpoint), stamped.data, settings)
    for number, own in enumerate(each):
        if fits:  # all the members work in the same coordinates
            own = own.with_input_maps(fits[0].model.transform, may_add=False)
        recorder = LedgerRecorder(masks.MemberStages.of(checkpoint, number))
        fitted = stages.fit(
            recorder, replace(stamped.data, notes=() if number else data.notes), own
        )
        fits.append(replace(fitted, ledger=stamped.added_to(Ledger(), recorder)))
    return Members(tuple(fits))


def partial_fit(members: Members, data: Dataset, settings: Settings) -> Members:
    """Add the rows of `data` to every member of a fitted model."""
    check_device(settings.device)
    each = masks.for_fitted(settings, members)
    grown = [_absorb(fitted, data, own) for fitted, own in zip(members, each, strict=True)]
    if all(new.tally.used == old.tally.used for old, new in zip(members, grown, strict=True)):
        if settings.on_missing == "raise" or not any(map(_has_new_failures, members, grown)):
            raise InputError(
                f"No usable rows among {data.n_rows:,}: a row needs every input, an output, and a "
                "weight above zero. Mend the data."
            )
        warn(f"All {data.n_rows:,} new rows have NaN or infinity. Only their failure is learnt.")
    return Members(tuple(grown))


def _has_new_failures(old: Fitted, new: Fitted) -> bool:
    p = len(old.schema.input_names)
    added = new.tally.missing - old.tally.missing
    return bool(added[p:-1].max() > added[:p].max())


def _absorb(fitted: Fitted, data: Dataset, settings: Settings) -> Fitted:
    """Add all the rows of `data` to one member, and list them in its ledger.

    No row is skipped, so a store that the model has read before is refused.
    """
    known = {entry.location for entry in fitted.ledger.entries} - {None}
    if again := [part.location for part in data.parts if part.location in known]:
        raise InputError(
            f"This model has absorbed rows of {again[0]} already, and partial_fit would count them "
            "twice. Use update, which reads only what is new."
        )
    stamped = _Stamped.of(data)
    recorder = LedgerRecorder()
    grown = increments.absorb(recorder, fitted, stamped.data, settings)
    change = Change("partial_fit", grown.tally.used - fitted.tally.used)
    return replace(grown, ledger=stamped.added_to(fitted.ledger, recorder), change=change)


@dataclass(frozen=True)
class _Stamped:
    """Data that is about to be read, with its stamps (digests of file times or ETags).

    The stamps are taken before any row is read, so that no later write goes unnoticed.
    """

    data: Dataset
    recipe: Recipe | None
    stamps: Mapping[int, list[Stamp]]

    @staticmethod
    def of(data: Dataset) -> "_Stamped":
        if (recipe := recipe_of(data)) is None:
            return _Stamped(data, None, {})
        total = data.n_rows
        ranges = {index: stamps.cuts(data, part, total) for index, part in enumerate(data.parts)}
        with progress.step("note file times", brief=data.has_few_blocks):
            return _Stamped(stamps.only(data, ranges), recipe, stamps.take(data, ranges))

    def added_to(self, ledger: Ledger, recorder: LedgerRecorder) -> Ledger:
        """Return `ledger` extended by this source and by the segments that `recorder` saw."""
        entries = tuple(
            LedgerEntry(
                part.location if self.recipe else None,
                tuple(recorder.segments.get(index, ())),
                tuple(self.stamps.get(index, ())),
            )
            for index, part in enumerate(self.data.parts)
        )
        sources = ledger.sources if self.recipe is None else (*ledger.sources, self.recipe)
        return Ledger(sources, ledger.entries + entries)
