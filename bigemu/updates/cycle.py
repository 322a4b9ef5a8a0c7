"""Run one update: find the new rows, check them, build a candidate model, and validate it.

The validation is called the gate. It turns down a candidate that is worse than the current model.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

from bigemu.data.dataset import Dataset
from bigemu.data.selection.unwritten import unwritten_notes
from bigemu.errors import InputError, warn
from bigemu.maths.rows.outcomes import Outcomes
from bigemu.maths.rows.tally import Tally
from bigemu.maths.settings import Settings
from bigemu.runtime import progress
from bigemu.runtime.passes import SavedStages
from bigemu.runtime.threads import numerical_work
from bigemu.store.fitted import Change, Fitted
from bigemu.store.ledger import ABSORBED, COPY, EXCLUDED, INCOMPLETE, Ledger
from bigemu.store.members import Members
from bigemu.training import masks, stages
from bigemu.training.advice.notices import report_rows
from bigemu.training.increments import add_rows, outcomes_after, outgrown_components, survey_new
from bigemu.training.ledger.ranges import clipped, merged, size
from bigemu.training.recorder import LedgerRecorder
from bigemu.training.sizing.memory import check_memory
from bigemu.training.survey import Survey
from bigemu.training.trend.devices import check_device
from bigemu.updates import batches, drift, refits, suspects
from bigemu.updates.changes import Changes, find_changes
from bigemu.updates.drift import Drift
from bigemu.updates.gate import GatedModel, Verdict, compare
from bigemu.updates.repeats import Repeats, find_repeats, left_behind, without_known
from bigemu.updates.report import Report, UpdateRejectedError
from bigemu.updates.sources import Options, open_sources

_REFITS = ("auto", "always", "never")
# The statuses in rising order. An update reports the highest that any member has.
_STATUSES = ("unchanged", "recorded", "updated", "refitted")


class UpdateRequest(NamedTuple):
    """The arguments of one update."""

    data: Any
    refit: str
    force: bool
    exclude: Any
    storage_options: Options
    open_checkpoint: Callable[[Dataset], SavedStages | None]  # called only for a refit


def update(
    members: Members, settings: Settings, request: UpdateRequest
) -> tuple[Members, dict[str, Any]]:
    """Update every member, and return the model to keep and a report.

    Raises `UpdateRejectedError` if the update of any member is turned down.
    """
    if not isinstance(request.refit, str) or request.refit not in _REFITS:
        raise InputError(f"refit must be 'auto', 'always' or 'never', not {request.refit!r}.")
    check_device(settings.device)

    def stages_of(number: int, data: Dataset) -> SavedStages | None:
        return masks.MemberStages.of(request.open_checkpoint(data), number)

    fits = []
    reports = []
    each = masks.for_fitted(settings, members)
    with numerical_work():
        for number, (fitted, own) in enumerate(zip(members, each, strict=True)):
            cycle = _Cycle(
                fitted, own, request._replace(open_checkpoint=partial(stages_of, number))
            )
            fits.append(cycle.run())
            reports.append(cycle.report)
    result = Members(tuple(fits))
    report = max(reports, key=lambda one: (_STATUSES.index(one.status), one.n_new_rows))
    if len(members) > 1:
        report.n_new_rows = max(report.n_new_rows, result.n_rows - members.n_rows)
    return result, replace(report, n_rows=result.n_rows).facts()


class _Cycle:
    """The state and the decisions of one member's update."""

    def __init__(self, fitted: Fitted, settings: Settings, request: UpdateRequest) -> None:
        self.original = fitted
        self.settings = settings
        self.request = request
        self.report = Report(n_rows=fitted.tally.used)
        self.recorder = LedgerRecorder()
        self.survey: Survey | None = None  # of the new rows, if any is usable
        self.unusable: Survey | None = None  # of the new rows, if none is
        self.drift: Drift | None = None
        # Whether the old rows came back in another layout, mixed with new ones. Only the held-out
        # rows can then be told apart as old or new.
        self.rearranged = False
        # Whether the batches that look new hold old rows too.
        self.has_repeats = False
        self._current: GatedModel | None = None
        with progress.step("look for changes"):
            ledger = fitted.ledger
            options = request.storage_options
            opened = open_sources(ledger, fitted.schema, request.data, options)
            self.changes: Changes = find_changes(opened, ledger, request.exclude)
        self.fitted, self.losses = fitted, self.changes.losses

    def run(self) -> Fitted:
        """Return the model to keep: unchanged, with a new ledger, extended or refitted."""
        try:
            self._survey()
        except InputError as error:  # such as a value that `log` cannot take
            self.report.objection = f"The new rows cannot be used. {error}"
            data = self.changes.new_data
            at_fault = suspects.unusable(
                self.fitted, data, self.settings.on_missing != "raise", error
            )
            self._reject(self.report.objection, batches.names(data, at_fault), can_force=False)
        if self.survey is not None and (relocated := self._check_repeats(self.survey)):
            return relocated
        if self.survey is not None:
            self._check_drift(self.survey)
        asked = ["A refit was asked for."] if self.request.refit == "always" else []
        needed = asked + self.losses
        region = growth = None
        if self.survey is not None and self.drift is not None and not self.rearranged:
            region = refits.for_region(self.fitted, self.drift, self.settings)
            region = region or outgrown_components(self.fitted, self.survey)
            growth = refits.for_growth(self.fitted, self.survey.tally.used, self.settings)
        learning = None
        if self.drift is not None and self.drift.surprise and self._could_learn_more():
            learning = (
                "The model is far off on the new rows, which may show a feature that it lacks."
            )
        reasons = needed + [reason for reason in (region, learning, growth) if reason]
        self.report.refit_reasons = reasons
        has_refitted = bool(reasons) and self._may_refit(bool(needed))
        if has_refitted:
            # A network cannot unlearn rows, and its maps may not suit new kinds of row.
            candidate, verdict = self._refit(is_fresh=bool(self.losses or region or learning))
            is_good = verdict.objection is None or (region and self._is_allowed(verdict))
            if is_good or needed or learning:
                return self._decide(candidate, verdict, "refit")
            warn(f"A refit was tried and set aside. {verdict.objection}")
            if growth:  # more capacity is not tried again until the rows have doubled again
                placed = self.fitted.placed or self.fitted.model.region
                placed = replace(placed, n_rows=candidate.tally.used)
                self.fitted = replace(self.fitted, placed=placed)
        if self.survey is None:
            return self._record()
        candidate, verdict = self._absorb(self.survey)
        if verdict.objection and not has_refitted and self._could_learn_more():
            del candidate
            reasons.append("The present centres cannot take the new rows without a loss elsewhere.")
            return self._decide(*self._refit(is_fresh=True), "refit")
        return self._decide(candidate, verdict, "update")

    def _could_learn_more(self) -> bool:
        """Return whether a refit should try to learn the new rows, before they are blamed."""
        request = self.request
        if self.fitted.exact or request.refit == "never" or request.force:
            return False
        if self.changes.n_unsourced or self.drift is None or self.drift.is_offset:
            return False
        try:
            check_memory(self.changes.all_data(), self.settings)
        except InputError:
            return False
        return True

    def _survey(self) -> None:
        """Survey the new rows, if there are any, and note what was found in the report."""
        changes = self.changes
        report = self.report
        data = self.changes.new_data
        report.moved = changes.moved
        report.n_excluded_rows = sum(found.excluded for found in changes.findings)
        for path in changes.opened.missing:
            warn(f"The source {path} cannot be found. If it has moved, give its new path.")
        survey = None
        if data.n_rows:
            self.fitted = replace(self.fitted, stored_state=self.fitted.update_state())
            survey = survey_new(self.recorder, self.fitted, data, self.settings)
        if survey and (
            survey.tally.used or (survey.tally.dropped and self.settings.on_missing == "raise")
        ):
            report_rows(data, survey.tally, survey.live, self.settings.on_missing)
            self.survey = survey
            report.n_new_rows = survey.tally.used
            report.new = batches.names(data, self.recorder.segments)
            return
        self.unusable = survey
        for note in (*data.notes, *unwritten_notes(survey.tally.unwritten if survey else 0)):
            warn(note)
        is_for_others = survey and self.settings.outputs is not None and survey.tally.costs.any()
        if survey and survey.tally.dropped and not is_for_others:
            warn(
                f"All {survey.tally.dropped:,} new rows have NaN or infinity, so the predictions "
                "stay as they are."
            )

    def _check_repeats(self, survey: Survey) -> Fitted | None:
        """Deal with rows that look new but have been absorbed already, perhaps in another layout.

        Returns the model, with a new ledger, if the data is exactly the rows that it has. Otherwise
        returns None, and the update goes on.
        """
        before = self.changes
        refitting_anyway = bool(self.losses) and self.request.refit != "never"
        if not (repeats := find_repeats(self.fitted, survey)).share:
            return None
        if not (before.has_unplaced_parts or self.losses):
            warn(
                f"About {repeats.share:.0%} of the rows that were added to the sources repeat "
                "earlier rows exactly. They count as new runs; if they are not, exclude them."
            )
            return None
        self.has_repeats = True
        may_replace = before.opened.given or (repeats.everything and refitting_anyway)
        if may_replace and self._start_over(repeats):
            return self._take_new_layout(before)
        if not refitting_anyway:
            self._object(
                f"About {repeats.share:.0%} of the new rows have been absorbed already, from "
                "another place or in another order, and would count twice.",
                self.report.new,
            )
        return None

    def _start_over(self, repeats: Repeats) -> bool:
        """Survey the data again with an empty ledger, to see if it can replace the old sources.

        If it has every absorbed row, once, keep that survey and return True. Otherwise restore the
        earlier state and return False.
        """
        earlier = self.changes, self.recorder, self.survey, replace(self.report)
        before = self.changes
        opened = self.changes.opened
        if opened.given:
            opened = opened.forgetting({p for r in opened.remembered for p in r["source"]})
        asked = batches.given(self.request.exclude)
        places = set(opened.places)
        copies, originals = (
            {
                segment.content
                for segments in before.standing(state, places).values()
                for segment in segments
            }
            for state in (COPY, ABSORBED)
        )
        if copies & originals:  # with no ledger, both would count
            return False
        if not all(batches.reaches(batch, opened.data) for batch in asked):
            return False
        asked += batches.names(before.opened.data, before.standing(EXCLUDED, places))
        self.changes = find_changes(opened, Ledger(), asked)
        self.recorder = LedgerRecorder()
        self.survey = None
        self._survey()
        found = find_repeats(self.fitted, self.survey) if self.survey else None
        if found and found.everything and 2 * found.surplus < repeats.shared:
            return True
        self.changes, self.recorder, self.survey, self.report = earlier
        return False

    def _take_new_layout(self, before: Changes) -> Fitted | None:
        """Replace the old sources by data that holds every absorbed row.

        Returns the model, with a new ledger, if the data has no other rows. Otherwise prepares for
        a refit and returns None.
        """
        opened = self.changes.opened
        ledger = self.fitted.ledger
        report = self.report
        found = self.changes.ledger_after_adding(self.recorder.segments)
        gained = report.n_new_rows - self.fitted.tally.used
        report.n_new_rows = max(0, gained)
        if _total(found) == _total(ledger) and self.request.refit != "always":
            report.status = "recorded"
            report.new = []
            report.moved = [place for place in opened.places if place]
            return replace(self.original, ledger=found, change=Change("sources"))
        self.losses = ["The absorbed rows are now stored in another layout, among other rows."]
        if self.request.refit == "never":
            raise InputError(
                f"{self.losses[0]} Only a refit can tell them apart: use --refit auto."
            )
        lacking = left_behind(before, opened)
        if gained < 0 and before.n_unsourced > 0:
            lacking.append("data that came from memory")
        if lacking:
            self._object(
                "This data holds most of the absorbed rows in another layout, and would replace "
                f"their sources. But it lacks rows of {batches.listed(lacking)}: add them to it.",
                [],
            )
        if (lost := _excluded(ledger) - _excluded(found)) > 0 and not self.request.exclude:
            doubt = (
                f"The rows are in another layout, where {lost:,} that were excluded cannot be "
                "found. If they are in it, exclude them again."
            )
            if opened.given:
                self._object(doubt, [])
            else:  # an exclusion lasts only until its rows are rewritten
                warn(doubt)
        assert self.survey is not None
        self.survey = without_known(self.fitted, self.survey)
        self.rearranged = True
        return None

    def _check_drift(self, survey: Survey) -> None:
        with progress.step("score new rows"):
            self.drift = drift.measure(self.fitted, survey)
        self.report.drift = self.drift.figures
        if self.drift.gross:
            self._object(self.drift.gross)

    def _may_refit(self, needed: bool) -> bool:
        """Return whether to refit, and warn or object if something stands in the way.

        A refit is `needed` if it was asked for or absorbed rows were lost, and is otherwise only
        advisable.
        """
        reasons = " ".join(self.report.refit_reasons)
        unsourced = self.changes.n_unsourced
        if self.request.refit == "never":
            if any(found.withdrawn for found in self.changes.findings):
                raise InputError(f"{reasons} Only a refit can take them out: use --refit auto.")
            warn(f"{reasons} No refit is made, as asked; the model keeps the rows it had.")
            return False
        if not unsourced:
            return self._has_memory(reasons, needed)
        loss = f"A refit would lose {unsourced:,} rows that came from memory and have no source."
        if needed:
            self._object(f"{reasons} {loss} Give them again, or use --refit never.", [])
        else:
            warn(f"{reasons} {loss} So the new rows are added to the model as it is.")
        return needed and self._has_memory(reasons, needed)

    def _has_memory(self, reasons: str, needed: bool) -> bool:
        """Return whether a refit fits in memory. If not, raise if it is `needed`, or else warn."""
        try:
            check_memory(self.changes.all_data(), self.settings)
        except InputError as error:
            if needed:
                raise
            warn(f"{reasons} But no refit is made, and the new rows are added as they are. {error}")
            return False
        return True

    def _refit(self, is_fresh: bool) -> tuple[Fitted, Verdict]:
        """Fit on all the rows, and return the candidate and the gate's verdict.

        Unless the fit `is_fresh`, it may start from the present model's neural network.
        """
        data = replace(self.changes.all_data(), notes=())
        recorder = LedgerRecorder(self.request.open_checkpoint(data))
        candidate = stages.fit(recorder, data, self.settings, None if is_fresh else self.fitted)
        candidate = replace(candidate, ledger=self.changes.ledger_after_refit(recorder.segments))
        return candidate, self._gate(GatedModel.of(candidate, self.settings))

    def _absorb(self, survey: Survey) -> tuple[Fitted, Verdict]:
        """Add the new rows to the model, and return the candidate and the gate's verdict."""
        before = replace(self.fitted, tally=self._tally())
        candidate, unseen = add_rows(
            self.recorder, before, self.changes.new_data, survey, self.settings
        )
        candidate = replace(
            candidate, ledger=self.changes.ledger_after_adding(self.recorder.segments)
        )
        return candidate, self._gate(GatedModel.of(candidate, self.settings, unseen))

    def _record(self) -> Fitted:
        """Record any new location, exclusion or failed run, when there are no rows to learn."""
        report = self.report
        same = self.changes.opened.sources == self.fitted.ledger.sources
        outcomes = self.original.outcomes
        if self.unusable is not None and len(self.unusable.outcomes.failed.kept):
            outcomes = outcomes_after(self.original, self.unusable)
            same &= _failed_ids(outcomes) == _failed_ids(self.original.outcomes)
        if same and not (report.moved or report.n_excluded_rows):
            return self.original
        report.status = "recorded"
        tally = self._tally()
        if self.unusable is not None:
            tally += self.unusable.tally
        ledger = self.changes.ledger_after_adding(self.recorder.segments)
        change = Change("sources")
        return replace(self.original, ledger=ledger, tally=tally, outcomes=outcomes, change=change)

    def _tally(self) -> Tally:
        """Return the model's tally, less the dropped rows that have been read again."""
        tally = self.fitted.tally
        reopened = sum(f.reopened for f in self.changes.findings)
        return replace(tally, written=tally.written - reopened)

    def _gate(self, candidate: GatedModel) -> Verdict:
        """Compare `candidate` with the current model."""
        with progress.step("gate"):
            self._current = self._current or GatedModel.of(self.fitted, self.settings)
            verdict = compare(self._current, candidate, self.survey)
        self.report.gate = verdict.figures
        return verdict

    @property
    def _is_ordinary(self) -> bool:
        """Whether rows have only been added, and nothing speaks against them."""
        return self.drift is not None and self.drift.is_ordinary and not self.losses

    def _is_allowed(self, verdict: Verdict) -> bool:
        """Return whether a fit on all the rows may be kept, though it is worse on the old ones."""
        return self._is_ordinary and verdict.is_worthwhile

    def _decide(self, candidate: Fitted, verdict: Verdict, kind: str) -> Fitted:
        """Return `candidate` with its change noted, unless an objection rejects the update."""
        report = self.report
        objection = verdict.objection
        surprise = self.drift.surprise if self.drift else None
        is_whole_fit = kind == "refit" or candidate.exact
        if surprise and (objection or not verdict.has_learned[surprise.column]):
            objection = (
                objection or "A model that is trained on them cannot fit both the old and the new."
            )
            self._object(f"{surprise.message} {objection} Check the values and their units.")
        elif objection and is_whole_fit and self._is_allowed(verdict):
            warn(f"{objection} It is kept, as it has learned sound rows that this model misses.")
        elif objection:
            if kind == "refit":
                objection += f" It is a refit. {' '.join(report.refit_reasons)}"
                if not (self.rearranged or any(f.withdrawn for f in self.changes.findings)):
                    objection += " To keep the present centres and rows, add --refit never."
            if self._is_ordinary:
                objection += " Nothing suggests that the new rows are at fault."
                if not (is_whole_fit or report.refit_reasons):
                    objection += " A fit on all the rows may learn them."
            self._object(objection, [] if self._is_ordinary else None, or_all=kind != "refit")
        report.status = "refitted" if kind == "refit" else "updated"
        reasons = report.refit_reasons if kind == "refit" else []
        forced = [f"Forced. {report.objection}"] if report.objection else []
        added = () if self.has_repeats and kind == "refit" else tuple(report.new)
        change = Change(kind, report.n_new_rows, added, (*reasons, *forced))
        return replace(candidate, change=change)

    def _object(
        self, objection: str, suspect: list[str] | None = None, or_all: bool = True
    ) -> None:
        """Record an objection, and reject the update unless it is forced.

        `suspect` names the batches to blame. If it is None, they are looked for.
        """
        earlier = self.report.objection
        self.report.objection = f"{earlier} {objection}" if earlier else objection
        if self.request.force:
            warn(f"{objection} The update goes ahead, as it was forced.")
        else:
            self._reject(objection, self._suspects(or_all) if suspect is None else suspect)

    def _suspects(self, or_all: bool) -> list[str]:
        """Name the batches to blame. With `or_all`, that is all new rows if none stands out."""
        rewritten = {i: f.rewritten for i, f in enumerate(self.changes.findings) if f.rewritten}
        if rewritten and self.report.gate is not None and self.request.refit != "never":
            parts = self.changes.opened.data.parts
            there = {
                i: clipped((0, parts[i].n_rows), merged(segments))
                for i, segments in rewritten.items()
            }
            return batches.names(self.changes.opened.data, there)
        if self.survey is None or self.drift is None:
            return []
        data = self.changes.new_data
        found = suspects.locate(self.fitted, data, self.drift)
        blame_all = or_all and not (found or self.rearranged)
        return batches.names(data, self.changes.new_ranges if blame_all else found)

    def _reject(self, objection: str, suspect: list[str], can_force: bool = True) -> NoReturn:
        self.report.status = "rejected"
        self.report.suspect = suspect
        message = f"The update was turned down, and the model is unchanged. {objection}"
        if suspect:
            message += (
                f" The batch in question is {batches.listed(suspect)}. Every update that reads it "
                "will stop here too, until it is mended or removed, or until one is run with "
                f"`{batches.as_flags([*batches.given(self.request.exclude), *suspect])}`."
            )
        if can_force:
            message += " To go ahead all the same, add --force (force=True)."
        raise UpdateRejectedError(message, self.report.facts())


def _failed_ids(outcomes: Outcomes | None) -> set[int]:
    return set() if outcomes is None else set(outcomes.failed.kept.ids.tolist())


def _total(ledger: Ledger) -> tuple[int, int]:
    """Return the count and the hash of the rows that were read, whatever their order."""
    segments = [
        r for entry in ledger.entries for r in entry.segments if r.state in (ABSORBED, INCOMPLETE)
    ]
    return size(segments), sum(segment.content for segment in segments) % 2**64


def _excluded(ledger: Ledger) -> int:
    return size(
        segment
        for entry in ledger.entries
        for segment in entry.segments
        if segment.state == EXCLUDED
    )
