"""The passes that sum rows into networks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.engine.cleaning import Cleaner
from bigemu.engine.passes import Pass, Runner
from bigemu.engine.threads import map_on_threads
from bigemu.errors import RunError
from bigemu.maths.learner import Learner, Totals, add_totals
from bigemu.maths.likelihood import Mapper
from bigemu.maths.reservoir import Keyed, Reservoir
from bigemu.maths.sums import Factor

on_threads: Mapper = partial(map_on_threads, report=lambda done: None)


@dataclass(frozen=True)
class Choice:
    """The rows outside one reservoir's rule and, if another is given, within that."""

    outside: Reservoir
    within: Reservoir | None = None

    def __call__(self, rows: Keyed) -> Keyed:
        chosen = ~self.outside.holds(rows.sides, rows.ids)
        if self.within is not None:
            chosen &= self.within.holds(rows.sides, rows.ids)
        return rows if chosen.all() else rows[chosen]


@dataclass(frozen=True)
class Stream:
    """The rows to learn from: a data set as it was surveyed, and perhaps some from before."""

    runner: Runner
    data: Dataset
    cleaner: Cleaner
    fingerprint: int  # the sum of the surveyed rows' ids
    earlier: Keyed | None = None

    def factors(
        self, name: str, learner: Learner, choice: Choice, onto: Sequence[Factor] | None = None
    ) -> list[Factor]:
        """One pass."""
        fingerprint, totals = self.runner.reduce(
            self.data, summing_pass(name, self.cleaner, learner, choice)
        )
        if fingerprint != self.fingerprint:
            raise RunError(
                "The data changed while it was being read: a later pass found other rows than "
                "the first. Appending is safe, rewriting is not. Run again once the writer is done."
            )
        factors = learner.factors(totals, on_threads)
        if onto is not None:
            factors = on_threads(lambda pair: pair[0] + pair[1], zip(onto, factors, strict=True))
        if self.earlier is not None:
            factors = learner.extended(factors, choice(self.earlier), on_threads)
        return factors


def summing_pass(
    name: str, cleaner: Cleaner, learner: Learner, choice: Choice
) -> Pass[tuple[int, Totals]]:
    per_block = partial(_sum_block, cleaner, learner, choice)
    return Pass(name, per_block, _combine, learner.seconds_per_row, learner.total_bytes)


def _sum_block(
    cleaner: Cleaner, learner: Learner, choice: Choice, rows: Rows, _: Block
) -> tuple[int, Totals]:
    keyed = cleaner(rows)
    return int(keyed.ids.sum(dtype=np.uint64)), learner.sum(choice(keyed))


def _combine(left: tuple[int, Totals], right: tuple[int, Totals]) -> tuple[int, Totals]:
    return (left[0] + right[0]) % 2**64, add_totals(left[1], right[1])
