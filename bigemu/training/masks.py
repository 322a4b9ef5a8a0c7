"""Split a fit into members, for `on_missing="mask"`.

Outputs that are missing in the same rows are fitted together, as one member, apart from the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import add
from typing import Any

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.errors import InputError, warn
from bigemu.maths.rows.reservoir import mix
from bigemu.maths.settings import Settings
from bigemu.runtime.passes import Runner, SavedStages
from bigemu.runtime.waves import Pass
from bigemu.store.members import Members
from bigemu.training.row_encoder import hashes

# The most members allowed. Each costs a whole fit, and adds to the cost of every prediction.
MOST_MEMBERS = 64
# The smallest size budget of a member, in bytes. A smaller one has no room for the training region
# and the held-out rows.
_LEAST_BUDGET = 10**6


def settings_by_member(runner: Runner, data: Dataset, settings: Settings) -> list[Settings]:
    """Return the settings of each member. With `mask` and several outputs, this takes a pass."""
    if settings.on_missing != "mask" or len(data.schema.output_names) == 1:
        return [settings]
    marks = runner.reduce(data, Pass("find the gaps", _marks, add))
    patterns = list(dict.fromkeys(marks[marks != 0].tolist()))
    if len(patterns) > MOST_MEMBERS:
        raise InputError(
            f"on_missing='mask' makes a fit for each set of outputs with the same gaps. At most "
            f"{MOST_MEMBERS} are allowed, and there are {len(patterns):,}. For a field, name its "
            "dimensions as inputs, so that each cell is a row; or use on_missing='drop'."
        )
    if patterns and (dead := np.sum(marks == 0)):
        warn(f"{dead:,} of {len(marks):,} outputs have no value in any row, and stay NaN.")
    return _for_outputs(settings, [marks == pattern for pattern in patterns]) or [settings]


def _for_outputs(settings: Settings, lives: Sequence[np.ndarray]) -> list[Settings]:
    """Return settings for each boolean mask of outputs in `lives`, with equal size budgets."""
    if settings.on_missing != "mask":
        return [settings]
    budget = max(_LEAST_BUDGET, settings.budget // max(1, len(lives)))
    return [replace(settings, outputs=live, budget=budget) for live in lives]


def for_fitted(settings: Settings, members: Members) -> list[Settings]:
    """Return the settings of each member of a fitted model.

    Several members must stay in the same coordinates, even if only one of them is refitted.
    """
    if len(members) > 1:
        settings = settings.with_input_maps(members.model.transform, may_add=False)
    return _for_outputs(settings, [fitted.model.live for fitted in members])


def _marks(rows: Rows, _: Block) -> np.ndarray:
    """Return, for each output, the sum of the hashes of the rows that could train it.

    Outputs with the same gaps get the same sum, and an output with no value gets zero.
    """
    usable = np.isfinite(rows.X).all(axis=1)
    if rows.weights is not None:
        usable &= rows.weights > 0
    keys = mix(hashes(rows).content[usable]) | np.uint64(1)
    present = np.isfinite(rows.Y[usable])
    return np.broadcast_to(keys[:, None], present.shape).sum(axis=0, where=present)


@dataclass(frozen=True)
class MemberStages:
    """One member's view of a checkpoint that all members share, with its own stage names."""

    checkpoint: SavedStages
    number: int

    @staticmethod
    def of(checkpoint: SavedStages | None, number: int) -> SavedStages | None:
        return MemberStages(checkpoint, number) if checkpoint and number else checkpoint

    def load(self, name: str) -> tuple[Any] | None:
        return self.checkpoint.load(f"{name}, member {self.number}")

    def save(self, name: str, value: Any) -> None:
        self.checkpoint.save(f"{name}, member {self.number}", value)
