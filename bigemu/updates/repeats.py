"""Detect rows that the model has absorbed already, in any order or layout.

Rows are held out by a hash of their content, so the same rows are chosen wherever they turn up.
Comparing the model's held-out rows with those of the new data therefore samples the overlap.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigemu.store.fitted import Fitted
from bigemu.training.survey import Survey
from bigemu.updates.changes import Changes
from bigemu.updates.contents import not_among
from bigemu.updates.sources import Opened

# The share of rows that must repeat for an overlap to count. A lower share notices a smaller
# overlap, and objects more often to chance repeats.
_MANY = 0.05


class Repeats(NamedTuple):
    """An estimate of how far the new rows repeat the rows that the model has."""

    share: float  # the share of new rows that the model has already, or 0 if only a few
    everything: bool  # whether the new rows include all the old ones
    shared: int = 0  # the number of old held-out rows that are among the new rows
    surplus: int = 0  # how many more copies of those there are than the model has


def find_repeats(fitted: Fitted, survey: Survey) -> Repeats:
    old = fitted.update_state().held
    new = survey.sample if fitted.exact else survey.held
    if not len(old.kept) or old.kept.counts.mean() > 1 + _MANY:
        return Repeats(0.0, False)  # this simulator repeats itself, so a repeat proves nothing
    theirs = new.kept.ids[old.holds(new.kept.split_keys, new.kept.ids)]
    shared = int(np.isin(theirs, old.kept.ids).sum())
    if shared <= _MANY * len(theirs) or shared < min(3, len(theirs)):
        return Repeats(0.0, False)
    _, ours, others = np.intersect1d(old.kept.ids, new.kept.ids, return_indices=True)
    surplus = int(np.maximum(new.kept.counts[others] - old.kept.counts[ours], 0).sum())
    everything = shared == new.holds(old.kept.split_keys, old.kept.ids).sum()
    return Repeats(shared / len(theirs), everything, shared, surplus)


def without_known(fitted: Fitted, survey: Survey) -> Survey | None:
    """Reduce a survey of old and new rows to those that are certainly new, or to None."""
    old = fitted.update_state().held
    both = survey.sample if fitted.exact else survey.held
    rows = both.kept[
        old.holds(both.kept.split_keys, both.kept.ids) & ~np.isin(both.kept.ids, old.kept.ids)
    ]
    if not len(rows):
        return None
    return replace(survey, sample=replace(survey.sample, rows=rows), held=replace(both, rows=rows))


def left_behind(before: Changes, given: Opened) -> list[str]:
    """Return the sources that `given` would replace, and some of whose rows it lacks.

    `given` is known to have every held-out row, but a small batch may have had none held out.
    """
    places = before.opened.places
    kept = set(given.places)
    dropped = {i: f.segments for i, f in enumerate(before.findings) if places[i] not in kept}
    return [str(places[index]) for index in not_among(before.opened.data, dropped, given.data)]
