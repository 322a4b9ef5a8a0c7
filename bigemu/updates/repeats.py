"""Notice absorbed rows in any order or layout, by the held-out ones among them.

Rows are held out by a hash of their content, so the same rows are, wherever they turn up.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigemu.store.fitted import Fitted
from bigemu.training.survey import Survey
from bigemu.updates.changes import Changes
from bigemu.updates.contents import not_among
from bigemu.updates.sources import Opened

_MANY = 0.05  # a share of rows: less notices a smaller overlap, and objects more to chance repeats


class Repeats(NamedTuple):
    share: float  # of the new rows that the model has already, if that is more than a few
    everything: bool  # the new rows include all the old ones
    shared: int = 0  # of the old held-out rows that are among the new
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
    """From a survey of old and new rows together, those that are sure to be new, if any is."""
    old = fitted.update_state().held
    both = survey.sample if fitted.exact else survey.held
    rows = both.kept[
        old.holds(both.kept.split_keys, both.kept.ids) & ~np.isin(both.kept.ids, old.kept.ids)
    ]
    if not len(rows):
        return None
    return replace(survey, sample=replace(survey.sample, rows=rows), held=replace(both, rows=rows))


def left_behind(before: Changes, given: Opened) -> list[str]:
    """The sources that `given` would replace, and some of whose rows it lacks.

    It has every held-out row, but a small batch may have none.
    """
    places = before.opened.places
    kept = set(given.places)
    dropped = {i: f.segments for i, f in enumerate(before.findings) if places[i] not in kept}
    return [str(places[index]) for index in not_among(before.opened.data, dropped, given.data)]
