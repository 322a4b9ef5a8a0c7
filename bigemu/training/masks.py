"""`on_missing="mask"`: outputs that have the same gaps are fitted together, apart from the rest."""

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
from bigemu.training.row_encoder import hashes

MOST_MEMBERS = 64  # each is a whole fit, and a share of every prediction
_LEAST_BUDGET = 10**6  # bytes of a member: less has no room for the region and the held-out rows


def settings_by_member(data: Dataset, settings: Settings) -> list[Settings]:
    """With `mask` and several outputs, this takes a pass."""
    if settings.on_missing != "mask" or len(data.schema.output_names) == 1:
        return [settings]
    marks = Runner().reduce(data, Pass("find the gaps", _marks, add))
    patterns = list(dict.fromkeys(marks[marks != 0].tolist()))
    if len(patterns) > MOST_MEMBERS:
        raise InputError(
            f"on_missing='mask' makes a fit for each set of outputs with the same gaps. At most "
            f"{MOST_MEMBERS} are allowed, and there are {len(patterns):,}. For a field, name its "
            "dimensions as inputs, so that each cell is a row; or use on_missing='drop'."
        )
    if patterns and (dead := np.sum(marks == 0)):
        warn(f"{dead:,} of {len(marks):,} outputs have no value in any row, and stay NaN.")
    return for_outputs(settings, [marks == pattern for pattern in patterns]) or [settings]


def for_outputs(settings: Settings, lives: Sequence[np.ndarray]) -> list[Settings]:
    """The members share the budget equally."""
    if settings.on_missing != "mask":
        return [settings]
    budget = max(_LEAST_BUDGET, settings.budget // max(1, len(lives)))
    return [replace(settings, outputs=live, budget=budget) for live in lives]


def _marks(rows: Rows, _: Block) -> np.ndarray:
    """For each output, the sum of the hashes of the rows that could train it."""
    usable = np.isfinite(rows.X).all(axis=1)
    if rows.weights is not None:
        usable &= rows.weights > 0
    keys = mix(hashes(rows).content[usable]) | np.uint64(1)
    present = np.isfinite(rows.Y[usable])
    return np.broadcast_to(keys[:, None], present.shape).sum(axis=0, where=present)


@dataclass(frozen=True)
class MemberStages:
    """One member's stages in a checkpoint that all share."""

    checkpoint: SavedStages
    number: int

    @staticmethod
    def of(checkpoint: SavedStages | None, number: int) -> SavedStages | None:
        return MemberStages(checkpoint, number) if checkpoint and number else checkpoint

    def load(self, name: str) -> tuple[Any] | None:
        return self.checkpoint.load(f"{name}, member {self.number}")

    def save(self, name: str, value: Any) -> None:
        self.checkpoint.save(f"{name}, member {self.number}", value)
