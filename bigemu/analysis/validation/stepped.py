"""The part of a validation that steps a model with a state, and grades its rollouts."""

from dataclasses import replace
from typing import Any, NamedTuple

from bigemu.data.dataset import Dataset
from bigemu.maths.rollouts import RolloutJudge, Stability
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import numerical_work
from bigemu.store.fitted import Fitted
from bigemu.store.stability import doubt_of_stability, rollout_facts
from bigemu.training.physics.runs import collect_runs
from bigemu.training.row_encoder import RowEncoder

# The most rows of runs that are rolled out, and the most values in them. More judge the model on
# more runs, and take more memory and time.
_MOST_ROWS, _MOST_VALUES = 2**16, 2**22


class Stepped(NamedTuple):
    """A model's rollouts along the runs that validate it, and along its own held-out ones."""

    found: Stability | None  # None if the rows form no runs
    own: Stability | None

    @staticmethod
    def of(fitted: Fitted, data: Dataset | None, are_unseen: bool = True) -> "Stepped | None":
        """Return the rollouts, which take a pass over any `data`, or None if there is no state."""
        if fitted.model.coding.physics.stepping is None:
            return None
        if data is None:
            return Stepped(fitted.stability, fitted.stability)
        limit = min(_MOST_ROWS, _MOST_VALUES // len(fitted.schema.input_names))
        with numerical_work():
            runs = collect_runs(Runner(), data, RowEncoder.of(fitted), limit)
            runs = runs and replace(runs, are_unseen=are_unseen)
            found = RolloutJudge(runs, fitted.tally.inputs).of_model(fitted.model) if runs else None
        return Stepped(found, fitted.stability)

    @property
    def facts(self) -> dict[str, Any] | None:
        return None if self.found is None else rollout_facts(self.found)

    @property
    def diverging(self) -> Stability | None:
        """The rollouts that show the model to be unstable, if either set does."""
        return next((one for one in self if one is not None and one.n_diverged), None)

    @property
    def doubt(self) -> str | None:
        return doubt_of_stability(self.found)
