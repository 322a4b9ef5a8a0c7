"""Collect a bounded number of the simulator's runs, for rollouts to be compared with."""

from dataclasses import replace
from functools import partial
from operator import add

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir, mix
from bigemu.maths.rows.trajectories import Runs, runs_among
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.training.row_encoder import RowEncoder, hashes
from bigemu.training.stream import Stream

# The mean rows in a stretch of consecutive rows. Stretches stand in for groups that are too large
# to keep. Longer ones make longer rollouts, and fewer.
_STRETCH_ROWS = 1000


def collect_runs(
    runner: Runner, data: Dataset, encoder: RowEncoder, limit: int, split_bound: int = EVERYTHING
) -> Runs | None:
    """Return runs of about `limit` rows in all, whose split keys are under the bound, or None.

    One pass keeps both whole groups and stretches of consecutive rows. So a run is found if its
    rows are in one group, or are stored in order, or if there are no more than `limit` rows.
    """
    by_group, by_stretch = (
        _runs_in(encoder, found.settle().kept)
        for found in runner.reduce(data, runs_pass(encoder, limit, split_bound))
    )
    if by_group is None or (by_stretch is not None and 2 * len(by_group.X) < len(by_stretch.X)):
        return by_stretch
    return by_group


def runs_with_new(stream: Stream, earlier: Runs | None, held: Reservoir) -> Runs | None:
    """Return the runs to judge an update by, from the `earlier` ones and the stream's new rows.

    Runs that are no longer held out, or never were, serve only if there are no others.
    """
    found = collect_runs(stream.runner, stream.data, stream.encoder, held.limit, held.split_bound)
    if earlier is None:
        return found
    unseen = earlier[(earlier.split_keys < held.split_bound) & earlier.are_unseen]
    if found is not None:
        return (unseen + found if len(unseen) else found).within(held.limit)
    return unseen or replace(earlier, are_unseen=False)


def runs_in_sample(encoder: RowEncoder, rows: HashedRows) -> Runs | None:
    """Return the runs among rows in the model's units, which the model will be trained on."""
    stepping = encoder.coding.physics.stepping
    assert stepping is not None
    X = encoder.transform.inverse(rows.X)
    after = stepping.next_state(X, encoder.readout.observed(rows.X, rows.N))
    found = _runs_in(encoder, replace(rows, X=X, N=after, split_keys=rows.ids))
    return None if found is None else replace(found, are_unseen=False)


def runs_pass(encoder: RowEncoder, limit: int, split_bound: int) -> Pass[list[Reservoir]]:
    rule = Reservoir(limit, by_split_key=True, split_bound=split_bound)
    columns = encoder.transform.width + encoder.coding.n_modelled
    per_block = partial(_offered, encoder, rule)
    return Pass("collect runs", per_block, _joined, 5e-8 + 1.5e-8 * columns, 16 * columns * limit)


def _offered(encoder: RowEncoder, rule: Reservoir, rows: Rows, _: Block) -> list[Reservoir]:
    """Offer a block's inputs and next states, keyed by their groups and by their stretches."""
    stepping = encoder.coding.physics.stepping
    assert stepping is not None
    usable = encoder.usable(rows, encoder.coding.live)
    X = rows.X[usable]
    steps = encoder.hashed_rows(rows, hashes(rows), usable)
    steps = replace(steps, X=X, N=stepping.next_state(X, rows.Y[usable]))
    steps = steps[steps.split_keys < rule.split_bound]
    starts = np.arange(len(steps)) * (steps.ids % np.uint64(_STRETCH_ROWS) == 0)
    keys = mix(steps.ids[np.maximum.accumulate(starts)]) % np.uint64(max(rule.split_bound, 1))
    return [rule.offered(own).settle() for own in (steps, replace(steps, split_keys=keys))]


def _joined(left: list[Reservoir], right: list[Reservoir]) -> list[Reservoir]:
    return list(map(add, left, right))


def _runs_in(encoder: RowEncoder, steps: HashedRows) -> Runs | None:
    stepping = encoder.coding.physics.stepping
    assert stepping is not None
    return runs_among(steps.X, steps.X[:, stepping.inputs], steps.N, steps.split_keys)
