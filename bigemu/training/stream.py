"""The passes that accumulate the networks' Gram matrices and other sums over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.errors import RunError
from bigemu.maths.accumulators import NetworkSums, SumsByNetwork, add_totals
from bigemu.maths.rows.pushes import Pushes
from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir
from bigemu.maths.sums import Factor
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads
from bigemu.runtime.waves import Pass
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.summed import SummedNetworks


@dataclass(frozen=True)
class RowFilter:
    """A filter that passes the rows that `outside` does not select and `within` does.

    Only the reservoirs' bounds on the hashes are used, not their rows. `within` is optional.
    Any `pushes` are applied to the rows that pass.
    """

    outside: Reservoir
    within: Reservoir | None = None
    pushes: Pushes | None = None

    def __call__(self, rows: HashedRows) -> HashedRows:
        chosen = ~self.outside.holds(rows.split_keys, rows.ids)
        if self.within is not None:
            chosen &= self.within.holds(rows.split_keys, rows.ids)
        rows = rows if chosen.all() else rows[chosen]
        return rows if self.pushes is None else self.pushes(rows)


@dataclass(frozen=True)
class Stream:
    """The training rows: a data set as it was surveyed, and any `earlier` rows held in memory."""

    runner: Runner
    data: Dataset
    encoder: RowEncoder
    fingerprint: int  # the sum of the surveyed rows' ids
    earlier: HashedRows | None = None

    def factors(
        self,
        name: str,
        network_sums: NetworkSums,
        choice: RowFilter,
        onto: Sequence[Factor] | None = None,
    ) -> list[Factor]:
        """Sum the rows that `choice` passes, in one pass, and return each network's factor.

        A factor is the square-root form of a network's sums. The results are added to `onto`, if it
        is given. Raises RunError if the rows are no longer those that were surveyed.
        """
        job = summing_pass(name, self.encoder, network_sums, choice)
        fingerprint, totals = self.runner.reduce(self.data, job)
        if fingerprint != self.fingerprint:
            raise RunError(
                "The data changed while it was being read: a later pass found other rows than "
                "the first. Appending is safe, rewriting is not. Run again once the writer is done."
            )
        factors = network_sums.factors(totals, map_on_threads)
        if onto is not None:
            pairs = zip(onto, factors, strict=True)
            factors = map_on_threads(lambda pair: pair[0] + pair[1], pairs)
        if self.earlier is not None:
            factors = network_sums.extended(factors, choice(self.earlier), map_on_threads)
        return factors


def sum_held_out_groups(
    stream: Stream, summed: SummedNetworks, held: Reservoir, onto: Sequence[Factor] = ()
) -> tuple[Factor, ...]:
    """Sum the rows of the held-out groups that were too many to keep, apart from all the others.

    That takes a pass. Patches go without these rows, since a second set of sums would take a third
    of the model's size. A model with a state is never trained on them.
    """
    has_state = stream.encoder.coding.physics.stepping is not None
    if held.id_bound == EVERYTHING or summed.mixture.patches is not None or has_state:
        return ()
    rest = RowFilter(held.emptied(), within=held.whole_groups())
    return tuple(stream.factors("sum held-out groups", summed.network_sums, rest, onto or None))


def summing_pass(
    name: str, encoder: RowEncoder, network_sums: NetworkSums, choice: RowFilter
) -> Pass[tuple[int, SumsByNetwork]]:
    """Return the pass that gives the rows' fingerprint and each network's sums."""
    per_block = partial(_sum_block, encoder, network_sums, choice)
    return Pass(name, per_block, _combine, network_sums.seconds_per_row, network_sums.total_bytes)


def _sum_block(
    encoder: RowEncoder, network_sums: NetworkSums, choice: RowFilter, rows: Rows, _: Block
) -> tuple[int, SumsByNetwork]:
    hashed_rows = encoder(rows)
    return int(hashed_rows.ids.sum(dtype=np.uint64)), network_sums.sum(choice(hashed_rows))


def _combine(
    left: tuple[int, SumsByNetwork], right: tuple[int, SumsByNetwork]
) -> tuple[int, SumsByNetwork]:
    return (left[0] + right[0]) % 2**64, add_totals(left[1], right[1])
