"""Notice absorbed rows in any order or layout, by the held-out ones among them.

Rows are held out by a hash of their content, so the same rows are, wherever they turn up.
"""

from typing import NamedTuple

import numpy as np

from bigemu.engine.survey import Survey
from bigemu.store.fitted import Fitted

_MANY = 0.05


class Repeats(NamedTuple):
    share: float  # of the new rows that the model has already, if that is more than a few
    everything: bool  # the new rows include all the old ones


def find_repeats(fitted: Fitted, survey: Survey) -> Repeats:
    old = fitted.memory().held
    new = survey.sample if fitted.exact else survey.held
    if not len(old.kept) or old.kept.counts.mean() > 1 + _MANY:
        return Repeats(0.0, False)  # this simulator repeats itself, so a repeat proves nothing
    theirs = new.kept.ids[old.holds(new.kept.sides, new.kept.ids)]
    shared = int(np.isin(theirs, old.kept.ids).sum())
    if shared <= _MANY * len(theirs) or shared < min(3, len(theirs)):
        return Repeats(0.0, False)
    return Repeats(shared / len(theirs), shared == new.holds(old.kept.sides, old.kept.ids).sum())
