"""Choose the maps of `transform="auto"`: the sample proposes them, and unseen rows decide."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bigemu.data.schema import Schema
from bigemu.maths.columns import components
from bigemu.maths.columns.coding import spread_of
from bigemu.maths.columns.powers import SoftPower, evening_power, stacked
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.settings import ColumnTransforms
from bigemu.runtime.passes import Runner
from bigemu.training.columns.judges import judge_for
from bigemu.training.columns.variables import alike_cells, input_variables, output_variables
from bigemu.training.columns.verdicts import crowds_zero, prefers_maps
from bigemu.training.plan import Plan
from bigemu.training.survey import Survey

# Maps must cut a judge's error to these shares, for the inputs and for the outputs. A map makes an
# output's large values harder, which shows only later in training. A GP has few rows to judge by,
# so that chance plays more part, and the choice would flatter the figures of the same rows.
_NETWORK_GAINS, _GP_GAINS = (0.99, 0.85), (0.8, 0.8)
# The fewest independent rows that can judge a map.
_FEWEST_ROWS = 20
# An input that reaches zero gets no lower exponent than this. Its smallest values are usually as
# good as zero, and a stronger map would spend most of its range on them.
_LEAST_EXPONENT_AT_ZERO = 1 / 4


class Proposal(NamedTuple):
    """A soft power for some coordinates or live outputs that hold one quantity."""

    cells: np.ndarray
    power: SoftPower


def with_chosen_maps(
    runner: Runner, schema: Schema, survey: Survey, plan: Plan
) -> tuple[ColumnTransforms, Survey]:
    """Return the settings' transforms with the chosen maps added, and the survey in their units.

    The survey must hold the live outputs, unscaled and under their declared maps alone.
    """
    given = plan.settings.transforms
    if not plan.settings.chooses_maps:
        return given, survey
    sample = survey.sample.kept
    for_inputs, for_outputs = _proposals(schema, survey, plan)
    if (for_inputs or for_outputs) and len(np.unique(sample.split_keys)) >= _FEWEST_ROWS:
        job = partial(_preferred, sample, for_inputs, for_outputs, plan)
        for_inputs, for_outputs = runner.stage("try the transforms", job)
    else:
        for_inputs = for_outputs = []
    columns = np.flatnonzero(survey.live)
    floors = np.full(len(survey.live), -np.inf)
    is_floored = (survey.tally.outputs.low[columns] >= 0) & crowds_zero(sample.N)
    floors[columns[is_floored & _is_plain(survey, plan)]] = 0
    transforms = ColumnTransforms(
        given.inputs.with_powers(_by_column(for_inputs, given.inputs.sources)),
        given.outputs.with_powers(_by_column(for_outputs, columns)).with_floors(floors),
    )
    sampled, held = (
        replace(found, rows=_mapped(found.kept, for_inputs, for_outputs))
        for found in (survey.sample, survey.held)
    )
    head = _applied(survey.head, for_inputs)
    return transforms, replace(survey, sample=sampled, held=held, head=head)


def _proposals(schema: Schema, survey: Survey, plan: Plan) -> tuple[list[Proposal], list[Proposal]]:
    """Return the maps that would even out the skewed inputs, and those for the outputs."""
    settings = plan.settings
    rows = survey.sample.kept[: 2**13]
    transform = settings.transforms.inputs
    for_inputs, for_outputs = [], []
    is_free = transform.unchanged & settings.chooses_input_maps
    if (stepping := settings.physics.stepping) is not None:
        is_free &= ~np.isin(transform.sources, stepping.inputs)
    for cells in alike_cells(input_variables(schema, transform), is_free):
        if power := evening_power(rows.X[:, cells]):
            if survey.tally.inputs.low[transform.sources[cells]].min() <= 0:
                power = power._replace(exponent=max(power.exponent, _LEAST_EXPONENT_AT_ZERO))
            for_inputs.append(Proposal(cells, power))
    # No judge sees what a limited number of principal components would lose of mapped outputs.
    if settings.n_components in ("auto", None) and plan.modelled <= components.MOST:
        for cells in alike_cells(output_variables(schema, survey.live), _is_plain(survey, plan)):
            if power := evening_power(rows.N[:, cells]):
                for_outputs.append(Proposal(cells, power))
    return for_inputs, for_outputs


def _is_plain(survey: Survey, plan: Plan) -> np.ndarray:
    """Return, for each live output, whether it has no map of the user's, nor of a state's."""
    masks = [mask for _, mask in plan.settings.transforms.outputs.maps]
    if (stepping := plan.settings.physics.stepping) is not None:
        masks.append(np.isin(np.arange(len(survey.live)), stepping.outputs))
    return ~np.any([np.zeros_like(survey.live), *masks], axis=0)[survey.live]


def _preferred(
    sample: HashedRows, for_inputs: list[Proposal], for_outputs: list[Proposal], plan: Plan
) -> tuple[list[Proposal], list[Proposal]]:
    """Return the proposals that unseen rows prefer: the outputs' one by one, then the inputs'."""
    if plan.modelled > components.MOST:  # some cells of a large field speak for all
        sample = replace(sample, N=sample.N[:, :: plan.modelled // components.AUTO_MOST])
        plan = replace(plan, modelled=sample.N.shape[1])
    judge, rows = judge_for(sample, plan)
    input_gain, output_gain = _NETWORK_GAINS if plan.learns_from(sample.X) else _GP_GAINS
    with_inputs = _mapped(rows, for_inputs, [])
    found = judge(with_inputs)
    if proposed := for_outputs:
        with_both = judge(_mapped(with_inputs, [], proposed))
        for_outputs = _preferred_outputs(rows, proposed, found, with_both, output_gain)
        if len(for_outputs) == len(proposed):
            found = with_both
        elif for_outputs and for_inputs:
            found = judge(_mapped(with_inputs, [], for_outputs))
    rows = _mapped(rows, [], for_outputs)
    if for_inputs and not _error(rows, found) < input_gain * _error(rows, judge(rows)):
        for_inputs = []
    return for_inputs, for_outputs


def _preferred_outputs(
    rows: HashedRows, proposals: list[Proposal], plain: np.ndarray, mapped: np.ndarray, gain: float
) -> list[Proposal]:
    """Return the proposals to keep, given a judge's predictions without them and with them."""
    cells, power = _together(proposals)
    owners = np.repeat(np.arange(len(proposals)), [len(own.cells) for own in proposals])
    truth = rows.weighted[: len(plain)]
    predictions = plain[:, cells], power.inverse(mapped[:, cells])
    kept = prefers_maps(replace(truth, N=truth.N[:, cells]), predictions, power, owners, gain)
    return [proposal for proposal, is_kept in zip(proposals, kept, strict=True) if is_kept]


def _error(rows: HashedRows, predicted: np.ndarray) -> float:
    """Return the mean of the outputs' normalised RMSEs."""
    truth = rows.weighted[: len(predicted)]
    squares = np.average(np.square(truth.N - predicted), axis=0, weights=truth.weights)
    return float(np.mean(np.sqrt(squares) / spread_of(rows.N)))


def _together(proposals: Sequence[Proposal]) -> Proposal:
    """Return the proposals as one, with an exponent and a knee for each of its cells."""
    cells = np.concatenate([own.cells for own in proposals])
    return Proposal(cells, stacked(own.power for own in proposals for _ in own.cells))


def _applied(values: np.ndarray, proposals: Sequence[Proposal]) -> np.ndarray:
    if not proposals:
        return values
    cells, power = _together(proposals)
    values = values.copy()
    values[:, cells] = power.forward(values.take(cells, axis=1))
    return values


def _mapped(
    rows: HashedRows, for_inputs: Sequence[Proposal], for_outputs: Sequence[Proposal]
) -> HashedRows:
    return replace(rows, X=_applied(rows.X, for_inputs), N=_applied(rows.N, for_outputs))


def _by_column(proposals: Sequence[Proposal], columns: np.ndarray) -> dict[int, SoftPower]:
    """Return the powers by the user's columns, given the column that each cell comes from."""
    return {column: own.power for own in proposals for column in columns[own.cells].tolist()}
