"""The members of one emulator: the separate fits that `on_missing="mask"` makes.

There are several only if outputs have different gaps. Any other emulator has one member.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from bigemu.data.schema import Schema
from bigemu.maths.joined import AnyModel, JoinedModel, merged
from bigemu.maths.rows.moments import Moments
from bigemu.maths.uncertainty.failures import JoinedFailures
from bigemu.store.fitted import Fitted
from bigemu.store.pooling import headline, make_pools

_SUMMED = ("n_centers", "n_patches", "n_patch_centers")


@dataclass(frozen=True)
class Members:
    """An emulator's fits. Each has the whole schema, and models only its own outputs."""

    fits: tuple[Fitted, ...]

    def __iter__(self) -> Iterator[Fitted]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    @property
    def schema(self) -> Schema:
        return self.fits[0].schema

    @cached_property
    def model(self) -> AnyModel:
        models = tuple(fitted.model for fitted in self)
        return models[0] if len(models) == 1 else JoinedModel(models)

    @property
    def inputs(self) -> Moments:
        """The inputs' moments added over the members, whose ranges are those of all the rows."""
        return reduce(add, (fitted.tally.inputs for fitted in self))

    @property
    def n_rows(self) -> int:
        """The number of rows that train any output."""
        if len(self) == 1:
            return self.fits[0].tally.used
        with_others = ((f.tally, int(f.tally.costs[f.model.live].min())) for f in self)
        return max(tally.used + min(others, tally.dropped) for tally, others in with_others)

    @property
    def n_dropped(self) -> int:
        return max(fitted.tally.used + fitted.tally.dropped for fitted in self) - self.n_rows

    @property
    def failures(self) -> JoinedFailures:
        return JoinedFailures(tuple(fitted.failures for fitted in self))

    def owner(self, column: int) -> Fitted:
        """Return the member that models an output, or the first member if none does."""
        return next((fitted for fitted in self if fitted.model.live[column]), self.fits[0])

    def merged(self, value: Callable[[Fitted], np.ndarray], axis: int = -1) -> np.ndarray:
        """Merge each member's `value`, an array over all outputs, taking each from its owner."""
        return merged([value(fitted) for fitted in self], [f.model.live for f in self], axis)

    def summary(self) -> dict[str, Any]:
        first, *_ = each = [fitted.summary() for fitted in self]
        if len(each) == 1:
            return first
        std = self.merged(lambda fitted: fitted.tally.outputs.std)
        pools = make_pools(self.schema.outputs, self.model.live, std)
        rmse = self.merged(lambda fitted: fitted.scores.rmse)
        notes = list(dict.fromkeys(note for facts in each for note in facts.get("notes", ())))
        shaped = [name for facts in each for name in facts.get("shaped_outputs", ())]
        return {
            **{key: value for facts in each[::-1] for key, value in facts.items()},
            **{key: sum(facts[key] for facts in each) for key in _SUMMED},
            "n_rows": self.n_rows,
            "n_dropped": self.n_dropped,
            "n_members": len(each),
            "n_held_out": min(facts["n_held_out"] for facts in each),
            **headline(self.schema, pools, rmse, self.merged(lambda f: f.scores.coverage)),
            **({"notes": notes} if notes else {}),
            **({"shaped_outputs": shaped} if shaped else {}),
        }
