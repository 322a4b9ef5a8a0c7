"""Find from the rows what the user did not declare: laws, and a state's floors and maps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.data.schema import Schema
from bigemu.errors import InputError, warn
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.powers import SoftPower, evening_power
from bigemu.maths.columns.readout import Readout
from bigemu.maths.physics.laws import Laws
from bigemu.maths.physics.rules import Physics
from bigemu.maths.physics.stepping import Stepping
from bigemu.maths.rows import law_finding
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.settings import Settings
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.text import count
from bigemu.training.columns.variables import alike_cells, input_variables
from bigemu.training.columns.verdicts import crowds_zero
from bigemu.training.physics.broken_bounds import rounding_room
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.survey import Survey

# A state counts as never negative if it falls below zero by under this share of its largest value.
# A stiff solver leaves a trace species that far off. A larger share floors more signed variables.
_UNDERSHOOT = 1e-3
# The lowest exponent of a state's soft power. A stronger map would make the first step away from
# zero dwarf all the others.
_LEAST_EXPONENT = 1 / 4


def with_findings(encoder: RowEncoder, survey: Survey, settings: Settings) -> RowEncoder:
    """Return the encoder with the laws and the floors that the surveyed rows show."""
    physics = encoder.coding.physics
    if (stepping := physics.stepping) is not None:
        for column in stepping.outputs[~survey.live[stepping.outputs]][:1]:
            raise InputError(
                f"{encoder.schema.output_names[column]!r} is in `state`, and is NaN in every row. "
                "Leave it out of `state`."
            )
        state = encoder.transform.inverse(survey.sample.kept.X[: 2**14])[:, stepping.inputs]
        is_floored = _are_never_negative(encoder, survey)[stepping.inputs] & crowds_zero(state)
        physics = replace(physics, stepping=stepping.with_floors(is_floored))
    laws = _laws(encoder, survey) if settings.may_adjust_mean else None
    return replace(encoder, coding=replace(encoder.coding, physics=replace(physics, laws=laws)))


def with_laws_checked(
    runner: Runner, data: Dataset, encoder: RowEncoder, survey: Survey
) -> RowEncoder:
    """Drop any law that a row breaks. That takes a pass, unless every row has been searched."""
    physics = encoder.coding.physics
    is_whole = survey.sample.complete and len(survey.sample.kept) <= _searched_rows(data.schema)
    if physics.laws is None or is_whole:
        return encoder
    per_block = partial(_largest_residuals, encoder, survey.live)
    largest = runner.reduce(data, Pass("check the laws", per_block, np.maximum))
    laws = _unbroken(physics.laws, largest, "A few rows break {} that all the others obey")
    return replace(encoder, coding=replace(encoder.coding, physics=replace(physics, laws=laws)))


def _largest_residuals(encoder: RowEncoder, live: np.ndarray, rows: Rows, _: Block) -> np.ndarray:
    laws = encoder.coding.physics.laws
    assert laws is not None
    usable = encoder.usable(rows, live)
    return laws.largest_residuals(rows.X[usable], rows.Y[usable])


def _unbroken(laws: Laws, largest: np.ndarray | float, finding: str) -> Laws | None:
    """Return the laws whose `largest` residuals are small, and warn of the others."""
    holds = np.broadcast_to(largest < law_finding.MOST_WORST_RESIDUAL, len(laws))
    if not holds.all():
        broken = finding.format(count(int((~holds).sum()), "linear law"))
        warn(f"{broken}, so the model does not keep that. If it should hold, check those rows.")
    return laws.only(holds)


def still_obeyed(encoder: RowEncoder, survey: Survey) -> Physics:
    """Return the encoder's physics, less any law or floor that the newly surveyed rows break."""
    physics = encoder.coding.physics
    if (stepping := physics.stepping) is not None:
        is_floored = stepping.is_floored & _are_never_negative(encoder, survey)[stepping.inputs]
        physics = replace(physics, stepping=stepping.with_floors(is_floored))
    if (laws := physics.laws) is None:
        return physics
    finding = "The new rows break {} that the earlier ones obeyed"
    return replace(physics, laws=_unbroken(laws, survey.law_residuals, finding))


def with_state_maps(encoder: RowEncoder, survey: Survey) -> tuple[RowEncoder, Survey]:
    """Give a soft power to each skewed state that is never negative, and convert the survey.

    No trial decides. The error of one step hardly sees the small values from which a run grows.
    """
    stepping = encoder.coding.physics.stepping
    assert stepping is not None
    before = encoder.readout
    transform = encoder.transform
    is_free = np.isin(transform.sources, stepping.inputs) & transform.unchanged
    is_free &= _are_never_negative(encoder, survey)[transform.sources]
    chosen: dict[int, SoftPower] = {}
    for cells in alike_cells(input_variables(encoder.schema, transform), is_free):
        if power := evening_power(np.maximum(survey.sample.kept.X[: 2**13, cells], 0)):
            power = power._replace(exponent=max(power.exponent, _LEAST_EXPONENT))
            chosen |= dict.fromkeys(transform.sources[cells].tolist(), power)
    encoder = replace(encoder, transform=transform.with_powers(chosen))
    sample, held = (
        replace(found, rows=_converted(found.kept, before, encoder.readout))
        for found in (survey.sample, survey.held)
    )
    head = encoder.transform.from_declared(survey.head.copy())
    return encoder, replace(survey, sample=sample, held=held, head=head)


def _converted(rows: HashedRows, source: Readout, target: Readout) -> HashedRows:
    Z = target.inputs.from_declared(rows.X.copy())
    return replace(rows, X=Z, N=target.recoded(source, rows.X, rows.N))


def _are_never_negative(encoder: RowEncoder, survey: Survey) -> np.ndarray:
    """Return, for each input, whether the surveyed rows are at zero or above, but for rounding."""
    inputs = survey.tally.inputs
    return inputs.low >= -rounding_room(encoder.schema.inputs, inputs.high, _UNDERSHOOT)


def _laws(encoder: RowEncoder, survey: Survey) -> Laws | None:
    schema = encoder.schema
    if len(schema.input_names) + len(schema.output_names) > law_finding.MOST_COLUMNS:
        return None
    rows = survey.sample.kept[: _searched_rows(schema)]
    X = _linear_inputs(encoder.transform, rows.X)
    Y = np.where(survey.live, encoder.readout.observed(rows.X, rows.N), np.nan)
    stepping = encoder.coding.physics.stepping
    variables = np.repeat(np.arange(len(schema.outputs)), [q.size for q in schema.outputs])
    find = partial(law_finding.find_laws, variables=variables)
    return find(X, Y) if stepping is None else _laws_of_changes(stepping, X, Y, find)


def _searched_rows(schema: Schema) -> int:
    return law_finding.MOST_VALUES // (len(schema.input_names) + len(schema.output_names))


def _laws_of_changes(
    stepping: Stepping, X: np.ndarray, Y: np.ndarray, find: Callable[..., Laws | None]
) -> Laws | None:
    """Find laws among a state's changes, since what is conserved is simplest in those."""
    state = X[:, stepping.inputs]
    rounding = np.zeros(Y.shape[1])
    rounding[stepping.outputs] = np.finfo(float).eps * np.abs(state).max(axis=0)
    if stepping.dt is not None:
        return find(X, Y, rounding / stepping.dt)
    if np.array_equal(state, state.astype(np.float32)):
        rounding *= np.finfo(np.float32).eps / np.finfo(float).eps
    Y[:, stepping.outputs] -= state
    if (laws := find(X, Y, rounding)) is None:
        return None
    passed_on = np.zeros((Y.shape[1], X.shape[1]))
    passed_on[stepping.outputs, stepping.inputs] = 1
    return replace(laws, of_inputs=laws.of_inputs - laws.of_outputs @ passed_on[laws.columns])


def _linear_inputs(transform: InputTransform, Z: np.ndarray) -> np.ndarray:
    """Return the user's inputs, with zero for periodic and categorical ones."""
    return np.where(transform.ordered, transform.inverse(Z), 0)
