"""The stage that finds runs and near-copies among the rows, so that they are held out whole."""

from dataclasses import replace

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.data.selection.part import ArrayPart
from bigemu.maths.columns.input_maps import Categorical
from bigemu.maths.rows import grouping
from bigemu.maths.rows.grouping import Grouping
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.rows.runs import find_grouping
from bigemu.training.plan import Plan
from bigemu.training.stream import Stream
from bigemu.training.survey import Survey, run_survey, survey_pass

# The fewest runs that are held out whole. An exact GP leaves each out in turn, and loses nothing.
# A streamed model sets a tenth of them aside, which must not be a large part of the data.
_FEWEST_EXACT_RUNS, _FEWEST_STREAMED_RUNS = 5, 10


def with_groups(stream: Stream, survey: Survey, plan: Plan) -> tuple[Stream, Survey]:
    """Return the stream and the survey, with split keys that keep each run together.

    This takes a pass only if runs are found, and the sample cannot be regrouped as it is.
    """
    encoder = stream.encoder
    rule = _choose_rule(stream, survey, plan)
    stream = replace(stream, encoder=replace(encoder, grouping=rule))
    if not rule.was_found or rule is encoder.grouping:
        return stream, survey

    def regrouped(rows: HashedRows) -> HashedRows:
        return rule.applied(rows, encoder.seed)

    if stream.earlier is not None:
        stream = replace(stream, earlier=regrouped(stream.earlier))
    rules = survey.sample.unbounded(), survey.held.unbounded()
    if survey.sample.complete and rule.kind != grouping.CONSECUTIVE:
        rows = regrouped(survey.sample.kept)
        sample, held = (reservoir.offered(rows).settle() for reservoir in rules)
    else:
        job = survey_pass("survey by runs", stream.encoder, *rules, survey.live)
        again = run_survey(stream.runner, stream.data, job)
        sample, held = again.sample, again.held
        if stream.earlier is not None:
            sample, held = (found + found.offered(stream.earlier) for found in (sample, held))
    return stream, replace(survey, sample=sample, held=held)


def _choose_rule(stream: Stream, survey: Survey, plan: Plan) -> Grouping:
    """Look for runs, unless the rows have groups. An exact GP looks again at every update."""
    rule = stream.encoder.grouping
    if survey.has_groups or rule.kind == grouping.GIVEN or _is_grid(stream.data):
        return Grouping(grouping.GIVEN)
    if rule.kind == grouping.CONSECUTIVE:
        return rule
    # The order of the rows that an exact GP kept from before is not known.
    head = survey.head if stream.earlier is None else survey.head[:0]
    found = look_for_runs(survey.sample.kept, head, rule, plan)
    return found if found.was_found or not rule.was_found else rule


def look_for_runs(sample: HashedRows, head: np.ndarray, earlier: Grouping, plan: Plan) -> Grouping:
    """Return the rule that the rows call for, given the one that their split keys came from."""
    if earlier.kind == grouping.UNKNOWN:
        distinct = np.unique(sample.X, axis=0)
        if len(np.unique(sample.split_keys)) < len(distinct):
            return Grouping(grouping.GIVEN)
    transform = plan.settings.transforms.inputs
    is_label = [isinstance(transform.maps.get(j), Categorical) for j in transform.sources.tolist()]
    fewest = _FEWEST_EXACT_RUNS if plan.exact else _FEWEST_STREAMED_RUNS
    return find_grouping(sample.X, head, plan.rows, np.array(is_label), fewest)


def _is_grid(data: Dataset) -> bool:
    """Return whether the rows are the cells of arrays with several dimensions."""
    return any(isinstance(part, ArrayPart) and len(part.tiling.shape) > 1 for part in data.parts)
