"""Decide whether a refit can go on training the present model's neural network."""

from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.neural.column import ColumnFunctions
from bigemu.maths.neural.dense import DenseFunctions
from bigemu.maths.neural.learned import Trainable
from bigemu.maths.neural.sizes import NetworkSize
from bigemu.maths.rows.grouping import Grouping
from bigemu.maths.rows.reservoir import Reservoir
from bigemu.maths.settings import Settings
from bigemu.store.fitted import Fitted
from bigemu.training.plan import Plan

# A refit starts afresh if a fresh network would be this many times as wide, or as narrow. A higher
# factor saves more time, and keeps a network that is too small for longer.
_OTHER_WIDTH = 1.2
# It also starts afresh if the rows have grown by this factor since the last fit.
_MOST_GROWTH = 5


@dataclass(frozen=True)
class WarmStart:
    """The neural network that a refit starts from, and which rows it has never trained on."""

    functions: Trainable
    size: NetworkSize  # of a fresh fit of the same form
    limit: str | None  # what limited the present model
    held_bound: int  # no row whose split key is under this
    grouping: Grouping  # which gave those keys
    strength: float  # of the pushes on its state
    misfit: np.ndarray | float = 0.0  # of the present model, which a short refit cannot measure

    @staticmethod
    def of(present: Fitted, n_rows: int, settings: Settings) -> "WarmStart | None":
        """Return the start that this model offers a fit of `n_rows` rows, or None."""
        functions = present.model.mixture.global_network.basis.trend.functions
        plan = Plan.for_coding(settings, n_rows, present.model.coding)
        if not isinstance(functions, DenseFunctions | ColumnFunctions) or not plan.learns:
            return None
        size = (
            plan.dense if isinstance(functions, DenseFunctions) else plan.column(functions.wiring)
        )
        widths = size.width, functions.layers[0].shape[1]
        then = (present.placed or present.model.region).n_rows
        if max(widths) > _OTHER_WIDTH * min(widths) or n_rows > _MOST_GROWTH * then:
            return None
        # Rows that were only added to the sums may have patterns that the components lack.
        if present.placed is not None and present.model.coding.components is not None:
            return None
        decisions = present.decisions
        if decisions.seed != settings.seed or replace(plan, found_network=size).zones:
            return None
        held_bound = present.update_state().held.split_bound
        strength = float(decisions.push_sizes.max(initial=0))
        misfit = present.model.error_model.misfit
        return WarmStart(
            functions,
            size,
            decisions.limit,
            held_bound,
            decisions.grouping,
            strength=strength,
            misfit=0.0 if misfit is None else misfit,
        )

    def may_have_learnt(self, held: Reservoir, grouping: Grouping) -> bool:
        """Return whether the network may have trained on these rows, and would flatter itself."""
        return held.split_bound > self.held_bound or not grouping.gives_the_keys_of(self.grouping)
