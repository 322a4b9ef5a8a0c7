"""The result of a fit: the model that predicts, and the state that lets it learn more rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bigemu.data.schema import Schema
from bigemu.maths.gains import Gain
from bigemu.maths.model import Model
from bigemu.maths.rollouts import Stability
from bigemu.maths.rows.grouping import Grouping
from bigemu.maths.rows.outcomes import Outcomes
from bigemu.maths.rows.reservoir import Reservoir
from bigemu.maths.rows.tally import Tally
from bigemu.maths.rows.trajectories import Runs
from bigemu.maths.sums import Factor
from bigemu.maths.uncertainty.assessment import Scores
from bigemu.maths.uncertainty.failures import FailureModel
from bigemu.maths.uncertainty.region import Region
from bigemu.store.cautions import cautions, note_on_grouping
from bigemu.store.ledger import Ledger
from bigemu.store.pooling import Pool, headline, make_pools, pooled_error
from bigemu.store.stability import describe_rollouts, doubt_of_stability, rollout_facts
from bigemu.text import figure, listed, printable

ADVICE = {  # for each `Decisions.limit`
    "noise": "Noise limits the error, or a missing input. More rows or effort would gain little.",
    "rows": "The rows limit the error. More runs should lower it.",
    "effort": "Effort limits the error. A higher effort should lower it.",
    "max_model_size": "The model's size limits the error. A larger max_model_size should lower it.",
}
# The most paths or batches that a summary lists. The summaries of all versions share the model's
# one index file, which should stay small.
_MOST_LISTED = 20
# What became of the held-out rows once the model had been measured on them.
ADDED = "added"  # they were then trained on, which was shown to leave the figures true
LEFT_OUT = "left out"  # they would have changed the model, so they are not trained on
CROSS_VALIDATED = "cross-validated"  # they are trained on, and each group was left out in turn


@dataclass(frozen=True)
class UpdateState:
    """The sums and the held-out rows, which stand for all the rows absorbed so far.

    Only further training reads this. Prediction does not need it.
    """

    factors: tuple[Factor, ...]  # of each patch, or of the global network; none for an exact GP
    held: Reservoir  # the rows that `factors` leave out: for an exact GP, all of them
    # The sums of the further rows of held-out groups that were too large to keep whole.
    held_factors: tuple[Factor, ...] = ()
    runs: Runs | None = None  # for a model with a state, those that its rollouts are judged on


@dataclass(frozen=True)
class Change:
    """How a model came from the one before it."""

    kind: str = "fit"  # or "partial_fit", "update", "refit", "sources"
    n_new_rows: int = 0
    batches: tuple[str, ...] = ()  # where the new rows are
    reasons: tuple[str, ...] = ()


@dataclass(frozen=True)
class Decisions:
    """What the last full fit chose and why. Updates and validation must keep to these choices."""

    seed: int
    exact: bool  # whether there is a centre on every row
    precision: str  # the arithmetic of the sums
    gains: tuple[Gain, ...] = ()  # the held-out errors as each part of the model was added
    trial: tuple[Gain, ...] = ()  # the errors of a learned trend and its rival, if it was tried
    limit: str | None = None  # what kept the error from being lower: a key of ADVICE
    grouping: Grouping = field(default_factory=Grouping)  # which rows are held out together
    one_at_a_time: bool = False  # whether the runs vary one input at a time
    silenced: bool = False  # whether the global kernels fitted only noise, and so get no weight
    held_out: str = ADDED  # what the latest fit or update did with the held-out rows
    isolated_error: float = 0.0  # the RMSE that runs in the inputs' sparse tails should add
    # The learning curve of the trend's neural network, or nothing if none was kept. Each point is
    # the training steps so far, and the normalised error on validation rows, after any transforms.
    curve: tuple[tuple[int, float], ...] = ()
    # For a model with a state, the size of the pushes on each modelled output. See `Pushes`.
    push_sizes: np.ndarray = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Fitted:
    """One fitted model, with its statistics, its ledger and the state that updates need."""

    schema: Schema
    model: Model
    tally: Tally
    scores: Scores
    decisions: Decisions
    # The update state or, in a model that was loaded, a function that reads it from storage.
    stored_state: UpdateState | Callable[[], UpdateState]
    ledger: Ledger = field(default_factory=Ledger)
    change: Change = field(default_factory=Change)
    # The training region as it was when the centres were placed, if it has grown since.
    placed: Region | None = None
    stability: Stability | None = None  # of a model with a state, if its rows form runs
    outcomes: Outcomes | None = None  # None in a model of a format that did not keep them

    @property
    def exact(self) -> bool:
        return self.decisions.exact

    @property
    def has_learned_trend(self) -> bool:
        return self.model.mixture.global_network.basis.trend.is_learned

    @cached_property
    def failures(self) -> FailureModel:
        """The chance of a failed run. It is fitted to the outcomes when it is first needed."""
        if self.outcomes is None:
            return FailureModel(self.model.transform, 0.0)
        return FailureModel.of(self.outcomes, self.model.transform)

    def update_state(self) -> UpdateState:
        """Return the update state. A loaded model reads it from storage on every call."""
        if isinstance(self.stored_state, UpdateState):
            return self.stored_state
        return self.stored_state()

    @property
    def pools(self) -> tuple[Pool, ...]:
        return make_pools(self.schema.outputs, self.model.live, self.tally.outputs.std)

    @property
    def normalised_error(self) -> float:
        """The held-out RMSE over the standard deviation, pooled over the outputs."""
        return float(pooled_error(self.pools, np.square(self.scores.rmse)))

    def cautions(self) -> list[str]:
        """Return each reason why the held-out figures may not hold for new runs."""
        decisions = self.decisions
        return cautions(
            decisions.grouping,
            decisions.one_at_a_time,
            self.scores,
            self.normalised_error,
            decisions.isolated_error,
        )

    def notes(self) -> list[str]:
        """Return all that must be read with the held-out figures."""
        found = note_on_grouping(self.decisions.grouping, self.schema, self.model)
        has_state = self.model.coding.physics.stepping is not None
        doubt = doubt_of_stability(self.stability) if has_state else None
        return list(filter(None, [found, *self.cautions(), doubt]))

    def summary(self) -> dict[str, Any]:
        """Return the headline facts as JSON data, with the figures pooled over the outputs."""
        mixture = self.model.mixture
        patches = () if mixture.patches is None else mixture.patches.networks
        patches = tuple(network for network in patches if len(network.basis.centers) > 1)
        change = self.change
        cheap = self.model.coding.baseline
        shaped = [self.schema.output_names[shape.column] for shape in self.model.shapes]
        return {
            "n_rows": self.tally.used,
            "n_dropped": self.tally.dropped,
            "n_centers": len(mixture.global_network.basis.centers),
            "n_patches": len(patches),
            "n_patch_centers": sum(len(network.basis.centers) for network in patches),
            "n_held_out": self.scores.count,
            **headline(self.schema, self.pools, self.scores.rmse, self.scores.coverage),
            **({"notes": notes} if (notes := self.notes()) else {}),
            **self._between_levels(),
            **({"n_cheap_rows": cheap.model.region.n_rows} if cheap else {}),
            **({"shaped_outputs": shaped} if shaped else {}),
            **({"rollouts": rollout_facts(self.stability)} if self.stability else {}),
            "change": change.kind,
            "sources": _shortened(self.ledger.paths),
            **({"n_new_rows": change.n_new_rows} if change.n_new_rows else {}),
            **({"new": _shortened(change.batches)} if change.batches else {}),
            **({"reasons": list(change.reasons)} if change.reasons else {}),
        }

    def _between_levels(self) -> dict[str, Any]:
        """Return the summary's entries on swept inputs, which take only a few values (levels)."""
        model = self.model
        names = self.schema.input_names
        sweeps = [s for s in model.sweeps if s.levels.tolist() != [0, 1]]  # skip 0/1 flags
        if not sweeps:
            return {}
        inputs = {names[model.transform.sources[s.coordinate]]: s for s in sweeps}
        added = sum(sweep.mean_gap_variance for sweep in sweeps) @ model.coding.importance
        return {
            "swept_inputs": list(inputs),
            "interpolated_inputs": [name for name, sweep in inputs.items() if sweep.interpolated],
            "error_between_levels": _number(np.sqrt(self.normalised_error**2 + added)),
        }


def notes_on_figures(summary: Mapping[str, Any]) -> list[str]:
    """Return the sentences that go with the held-out figures wherever they are shown."""
    found = [note_on_levels(summary), *summary.get("notes", ())]
    if "rollouts" in summary:
        found.insert(0, describe_rollouts(summary["rollouts"]))
    if "worst_output" in summary:
        found.insert(
            0,
            f"The normalised error is {figure(summary['typical_error'], 2)} for the typical "
            f"output, and {figure(summary['worst_error'], 2)} for the worst, "
            f"{printable(summary['worst_output'])}.",
        )
    return list(filter(None, found))


def note_on_levels(summary: Mapping[str, Any]) -> str | None:
    """Return a note that the held-out figures hold only on the levels of any swept inputs."""
    if "swept_inputs" not in summary:
        return None
    swept = listed(summary["swept_inputs"], 8)
    error = figure(summary["error_between_levels"], 2)
    note = (
        f"These figures are for rows on the levels of {swept}. Between the levels the std is "
        f"wider, to allow for a normalised error of about {error}."
    )
    if names := summary["interpolated_inputs"]:
        note += f" Predictions there interpolate along {listed(names, 8)}, which is slower."
    return note


def _shortened(items: Sequence[str]) -> list[str]:
    more = len(items) - _MOST_LISTED
    return [*items[:_MOST_LISTED], f"and {more:,} more"] if more > 0 else list(items)


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
