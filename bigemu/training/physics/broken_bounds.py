"""Refuse training rows that break `output_bounds`, and say which rows they are."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.data.schema import Quantity, Schema
from bigemu.errors import InputError
from bigemu.maths.physics.bounds import Bounds
from bigemu.maths.physics.rules import Physics
from bigemu.maths.rows.tally import Tally
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.text import count
from bigemu.training.ledger.segments import spans_of
from bigemu.training.row_encoder import RowEncoder

# A row may pass a bound by the first share of its column's size. A solver's absolute tolerance is
# the same for all the cells of a variable, and may be the second share of the largest. Larger
# shares let more real faults pass unremarked.
_ROUNDING_SHARE, _TOLERANCE_SHARE = 1e-5, 1e-12
# The most rows that the error names. More are more informative, and harder to read.
_NAMED_ROWS = 5


class BoundsBrokenError(InputError):
    """Some rows break the bounds. `allowed` has those, widened by the room for rounding."""

    allowed: Bounds


class _Breaches(NamedTuple):
    """How many rows break the bounds, and the part, row, column and value of the first few."""

    n_rows: int
    first: list[tuple[int, int, int, float]]


def check_bounds(data: Dataset, encoder: RowEncoder, tally: Tally, live: np.ndarray) -> None:
    """Raise if the surveyed rows break a bound. Only then is a pass made, to find them."""
    physics = encoder.coding.physics
    if not tally.used or (physics.bounds is None and physics.stepping is None):
        return
    schema = encoder.schema
    ends = np.hstack([[side.low, side.high] for side in (tally.inputs, tally.outputs)])
    ends[:, len(schema.input_names) :][:, ~live] = np.nan
    given = _of_all_columns(physics, schema)
    sizes = np.nan_to_num(np.abs(ends)).max(axis=0)
    room = rounding_room(schema.inputs + schema.outputs, sizes, _ROUNDING_SHARE)
    allowed = Bounds(given.low - room, given.high + room)
    if not allowed.are_broken_by(ends).any():
        return
    job = Pass("find the rows", partial(_breaches, encoder, allowed, live), _joined)
    error = BoundsBrokenError(_message(Runner().reduce(data, job), given, data))
    error.allowed = allowed
    raise error


def rounding_room(quantities: tuple[Quantity, ...], sizes: np.ndarray, share: float) -> np.ndarray:
    """Return how far a solver may be off in each column: a share of its size, or a tolerance."""
    starts = np.cumsum([quantity.size for quantity in quantities])[:-1]
    largest = np.concatenate([np.full_like(own, own.max()) for own in np.split(sizes, starts)])
    has_dims = np.repeat([bool(q.dims) for q in quantities], [q.size for q in quantities])
    return np.maximum(share * sizes, _TOLERANCE_SHARE * largest * has_dims)


def _of_all_columns(physics: Physics, schema: Schema) -> Bounds:
    """Return the user's bounds on the inputs and then on the outputs."""
    of_inputs = Bounds.none(len(schema.input_names))
    if (stepping := physics.stepping) is not None:
        of_inputs.low[stepping.inputs] = stepping.low
        of_inputs.high[stepping.inputs] = stepping.high
    of_outputs = physics.bounds or Bounds.none(len(schema.output_names))
    return Bounds(*np.hstack([of_inputs, of_outputs]))


def _breaches(
    encoder: RowEncoder, allowed: Bounds, live: np.ndarray, rows: Rows, block: Block
) -> _Breaches:
    values = np.hstack([rows.X, np.where(live, rows.Y, np.nan)])
    is_broken = np.zeros(values.shape, bool)
    usable = encoder.usable(rows, live)
    is_broken[usable] = allowed.are_broken_by(values[usable])
    first = []
    for span, own in spans_of(block):
        for row in np.flatnonzero(is_broken[own].any(axis=1))[:_NAMED_ROWS].tolist():
            column = int(is_broken[own][row].argmax())
            first.append((span.part, span.start + row, column, float(values[own][row, column])))
    return _Breaches(int(is_broken.any(axis=1).sum()), sorted(first)[:_NAMED_ROWS])


def _joined(left: _Breaches, right: _Breaches) -> _Breaches:
    return _Breaches(left.n_rows + right.n_rows, sorted(left.first + right.first)[:_NAMED_ROWS])


def _message(found: _Breaches, given: Bounds, data: Dataset) -> str:
    names = [*data.schema.input_names, *data.schema.output_names]
    examples = []
    for part, row, column, value in found.first:
        location = data.parts[part].location
        side, bound = ("below", given.low) if value < given.low[column] else ("above", given.high)
        examples.append(
            f"row {row:,}{f' of {location}' if location else ''} has {names[column]!r} = "
            f"{value:.6g}, {side} {bound[column]:.6g}"
        )
    return (
        f"Training rows must keep to output_bounds, and {count(found.n_rows, 'row')} did not. "
        f"Counting from 0, {'; '.join(examples)}. Widen the bounds, or mend those rows: a failed "
        "run should be NaN."
    )
