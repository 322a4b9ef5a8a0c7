"""The stage that finds runs and near-copies among the rows, so that they are held out whole."""

from dataclasses import replace

import numpy as np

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
# A few long runs of a state are cut into about this many stretches, of at least so many rows. More
# stretches hold out a steadier share, and make shorter rollouts.
_STRETCHES, _LEAST_STRETCH = 200, 16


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
    rules = plan.reservoirs(trained_on=True)
    rules = rules._replace(sample=survey.sample.unbounded(), held=survey.held.unbounded())
    if survey.sample.complete and not rule.needs_order:
        rows = regrouped(survey.sample.kept)
        sample, held = (
            reservoir.offered(rows).settle() for reservoir in (rules.sample, rules.held)
        )
    else:
        job = survey_pass("survey by runs", stream.encoder, rules, survey.live)
        again = run_survey(stream.runner, stream.data, job)
        sample, held = again.sample, again.held
        if stream.earlier is not None:
            sample, held = (found + found.offered(stream.earlier) for found in (sample, held))
    return stream, replace(survey, sample=sample, held=held)


def _choose_rule(stream: Stream, survey: Survey, plan: Plan) -> Grouping:
    """Look for runs, unless the rows have groups. An exact GP looks again at every update."""
    rule = stream.encoder.grouping
    if survey.has_groups or rule.kind == grouping.GIVEN:
        return Grouping(grouping.GIVEN)
    if rule.needs_order:
        return rule
    # The order of the rows that an exact GP kept from before is not known.
    head = survey.head if stream.earlier is None else survey.head[:0]
    found = look_for_runs(survey.sample.kept, head, rule, plan)
    if found.kind != grouping.SAME_INPUTS and survey.n_following > plan.rows / 2:
        return _rule_for_steps(plan, n_runs=plan.rows - survey.n_following)
    return found if found.was_found or not rule.was_found else rule


def _rule_for_steps(plan: Plan, n_runs: int) -> Grouping:
    """Return the rule for rows that continue each other. Runs are cut only if they are few."""
    is_few = n_runs < 2 * _FEWEST_STREAMED_RUNS
    length = max(plan.rows // _STRETCHES, _LEAST_STRETCH) if is_few else 2**62
    return Grouping(grouping.STEPS, np.arange(plan.coordinates), length=length)


def look_for_runs(sample: HashedRows, head: np.ndarray, earlier: Grouping, plan: Plan) -> Grouping:
    """Return the rule that the rows call for, given the one that their split keys came from."""
    if earlier.kind == grouping.UNKNOWN:
        distinct = np.unique(sample.X, axis=0)
        if len(np.unique(sample.split_keys)) < len(distinct):
            return Grouping(grouping.GIVEN)
    fewest = _FEWEST_EXACT_RUNS if plan.exact else _FEWEST_STREAMED_RUNS
    return find_grouping(sample.X, head, plan.rows, plan.settings.transforms.inputs, fewest)


def with_doubts(rule: Grouping, sample: HashedRows, head: np.ndarray, plan: Plan) -> Grouping:
    """Return IN_DOUBT if these rows are runs that a streamed model's `rule` does not keep whole.

    Its sums already hold some steps of each, so only a refit could change the rule.
    """
    if rule.kind not in (grouping.ROWS, grouping.UNKNOWN):
        return rule
    found = look_for_runs(sample, head, rule, plan)
    is_in_doubt = found.was_found or found.kind == grouping.IN_DOUBT
    return Grouping(grouping.IN_DOUBT) if is_in_doubt else rule
