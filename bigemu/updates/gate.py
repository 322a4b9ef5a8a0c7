"""The gate: compare a candidate with the current model, on old and new rows unseen by both.

Each model is evaluated as it would be without its held-out rows. Leave-one-out predictions are used
instead in three cases: where too few new rows are held out, where the held-out rows are a slight
share of all the rows, and for an exact GP, which holds out none.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from bigemu.maths import exact
from bigemu.maths.basis import tiles
from bigemu.maths.clusters import cluster_means
from bigemu.maths.mixture import Mixture
from bigemu.maths.model import Model
from bigemu.maths.rows.grouping import NEAR_COPIES
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.settings import Settings
from bigemu.maths.uncertainty import assessment
from bigemu.runtime.threads import map_on_threads
from bigemu.store.fitted import ADDED, CROSS_VALIDATED, Fitted
from bigemu.training import assembly
from bigemu.training.increments import are_slight, held_out_predictions, without_held
from bigemu.training.survey import Survey
from bigemu.updates.drift import output_name, pooled
from bigemu.updates.rollout_gate import compare_rollouts

# A candidate fails if its error is this many times the current one, and chance cannot explain it.
_WORSE = 1.25
# The standard errors by which a rise must exceed zero not to be put down to chance. More turn down
# fewer sound updates by chance, and pass more bad ones.
_STANDARD_ERRORS = 3
# A candidate fails at this many times the current error even if the rise is not significant,
# because a few wild errors leave any significance test in doubt.
_MUCH_WORSE = 3
# A streamed refit that is this many times worse on the old rows is worth its new ones only if the
# loss is under this share of the current model's squared error on them.
_DOUBLE, _SLIGHT_LOSS = 2, 0.01
# Rows that replace all the old ones are on another scale if a column's standard deviation changes
# by this factor, or its mean moves by this many standard deviations.
_OTHER_SCALE = 3
# Errors below this share of an output's standard deviation are too small to compare.
_NEGLIGIBLE = 1e-5
# The fewest new held-out rows that the test uses. A higher limit gives a surer test, but sends more
# updates the slower leave-one-out way.
_ENOUGH_HELD = 30
_FEWEST_UNSEEN = 5  # likewise, for the test of whether surprising rows have been learned
# The most new rows that are tested by leave-one-out. More give a surer test, and each costs a
# prediction.
_MOST_LEFT_OUT = 2048


@dataclass(frozen=True)
class Verdict:
    """The gate's result: the two models' errors, and why the candidate fails, if it does."""

    figures: dict[str, Any]
    objection: str | None
    # For each output, whether the candidate halves the error on unseen new rows, and is not twice
    # as bad on the old ones.
    has_learned: np.ndarray
    # Whether the candidate loses less on the old rows than the current model errs on the new ones.
    is_worthwhile: bool


@dataclass(frozen=True)
class GatedModel:
    """A model that makes out-of-sample predictions, even at rows that it was trained on."""

    fitted: Fitted
    held: HashedRows
    mixture: Mixture  # has not seen `held`, unless `left_out` is given
    left_out: np.ndarray | None  # the prediction of each held row from all the other rows

    @staticmethod
    def of(fitted: Fitted, settings: Settings, mixture: Mixture | None = None) -> "GatedModel":
        """Prepare `fitted` for the gate.

        If its networks without the held-out rows are at hand, pass them as `mixture` to save a
        solve.
        """
        held = fitted.update_state().held.kept
        if fitted.exact:
            return GatedModel(fitted, held, fitted.model.mixture, _left_out(fitted, held, settings))
        if fitted.decisions.held_out == CROSS_VALIDATED:
            left_out = held_out_predictions(fitted, settings).terms.mean
            return GatedModel(fitted, held, fitted.model.mixture, left_out)
        is_added = fitted.decisions.held_out == ADDED
        if mixture is None and is_added and are_slight(held, fitted.tally.used):
            mixture = fitted.model.mixture  # which saves solving every patch again
            seen = assessment.as_if_left_out(mixture, held.distinct, map_on_threads)
            return GatedModel(fitted, held, mixture, seen.terms.mean)
        return GatedModel(fitted, held, mixture or without_held(fitted, settings), None)

    def holds(self, rows: HashedRows) -> np.ndarray:
        """Return, for each of `rows`, whether it is among the model's held-out rows."""
        return np.isin(rows.ids, self.held.ids)

    def predict(self, rows: HashedRows, units: Model, absorbed: bool) -> np.ndarray:
        """Return the out-of-sample mean at `rows`. It and they are in the units of a model.

        `absorbed` says that the model has absorbed all of these rows. Otherwise it has none of
        them.
        """
        rows = _converted(rows, units, self.fitted.model)
        held = self.holds(rows) & absorbed
        mean = self.mixture.mean(rows.X)
        if self.left_out is not None:
            mean[held] = self.left_out[np.searchsorted(self.held.ids, rows.ids[held])]
        if absorbed and not held.all():
            seen = rows[~held].distinct
            mean[~held] = assessment.as_if_left_out(self.mixture, seen, map_on_threads).terms.mean
        return _recoded(rows.X, mean, self.fitted.model, units)


def compare(current: GatedModel, candidate: GatedModel, new: Survey | None) -> Verdict:
    """Test whether the candidate is worse than the current model, on old or on new rows.

    Rows that have been rewritten or removed are in neither set. Each model does best on the scale
    of its own maps of the outputs. So if those differ, the candidate fails only if it does on both.
    A model with a state is judged by its rollouts first.
    """
    verdict = _compare(current, candidate, new, current.fitted.model)
    old, own = (one.fitted.model.output_transform.chosen for one in (current, candidate))
    if verdict.objection is not None and old != own:
        second = _compare(current, candidate, new, candidate.fitted.model)
        verdict = verdict if second.objection else second
    if (rollouts := compare_rollouts(current.fitted, candidate.fitted)) is None:
        return verdict
    verdict = replace(verdict, figures=verdict.figures | {"rollouts": rollouts.figures})
    if rollouts.objection is not None:
        return replace(verdict, objection=rollouts.objection, is_worthwhile=False)
    # Stronger pushes cost some of the accuracy of one step, and may be what stability needs.
    return replace(verdict, objection=None) if rollouts.is_clear_gain else verdict


def _compare(
    current: GatedModel, candidate: GatedModel, new: Survey | None, units: Model
) -> Verdict:
    """Compare the two models' errors in the modelled units of one of them."""
    is_regrouped = _is_regrouped(current, candidate)
    sets = {"old": current.held[candidate.holds(current.held) & (not is_regrouped)]}
    if new is not None:
        rows = new.held.kept[candidate.holds(new.held.kept)]
        few = len(rows) < _ENOUGH_HELD or candidate.fitted.exact
        sets["new"] = new.sample.kept[:_MOST_LEFT_OUT] if few else rows
    coding = units.coding
    figures = {}
    objections = {}
    squares = {}
    for name, rows in sets.items():
        if not len(rows):
            continue
        given = current.fitted.model
        mean_before = _recoded(rows.X, current.predict(rows, given, name == "old"), given, units)
        rows = _converted(rows, given, units)
        means = mean_before, candidate.predict(rows, units, True)
        weights = (rows.weights / rows.weights.mean())[:, None]
        before, after = (weights * pooled(np.square(rows.N - mean), coding) for mean in means)
        squares[name] = np.array([before, after])
        figures[name] = {"n_rows": len(rows), "current": _rms(before), "candidate": _rms(after)}
        if (column := _worse_column(before, after, rows.split_keys)) is not None:
            objections[name] = (
                f"The candidate is worse on {len(rows):,} {name} held-out rows: for "
                f"{output_name(current.fitted, column)} its error is {_rms(after[:, column]):.3g} "
                f"standard deviations, against {_rms(before[:, column]):.3g} now."
            )
    objection = " ".join(objections.values()) or None
    if not (objection or is_regrouped or "old" in figures):
        objection = _unlike(current.fitted, candidate.fitted)
    has_learned = np.zeros(0, bool)
    is_worthwhile = False
    if new is not None and "new" in squares:
        is_held = candidate.holds(sets["new"])
        # Leave-one-out errors flatter a learned trend, so they count only if few rows are held out.
        unseen = is_held if is_held.sum() >= _FEWEST_UNSEEN else slice(None)
        before, after = squares["new"][:, unseen].sum(axis=1)
        has_learned = 4 * after < before
    if new is not None and len(squares) == 2:
        before, after = squares["old"].mean(axis=1) + _NEGLIGIBLE**2
        is_bounded = bool((after <= _DOUBLE**2 * before).all())
        has_learned &= is_bounded
        at_stake = squares["new"][0].mean(axis=0) * new.tally.used / current.fitted.tally.used
        allowed = at_stake * (1 if is_bounded or candidate.fitted.exact else _SLIGHT_LOSS)
        is_worthwhile = "new" not in objections and (after <= _WORSE**2 * before + allowed).all()
    return Verdict(
        {"old": None, "new": None} | figures, objection, has_learned, bool(is_worthwhile)
    )


def _is_regrouped(current: GatedModel, candidate: GatedModel) -> bool:
    """Return whether the candidate finds runs among old rows that were held out singly.

    Their errors are then larger through no fault of its own, and cannot be compared.
    """
    if not candidate.fitted.decisions.grouping.joins_more_than(current.fitted.decisions.grouping):
        return False
    if not candidate.fitted.exact:  # it stores too few of the old rows to tell by their keys
        return candidate.fitted.decisions.grouping.kind != NEAR_COPIES
    before, after = (
        len(np.unique(one.held.split_keys[other.holds(one.held)]))
        for one, other in ((current, candidate), (candidate, current))
    )
    return after < 0.9 * before


def _worse_column(before: np.ndarray, after: np.ndarray, split_keys: np.ndarray) -> int | None:
    """Return the output that has worsened most, or None if none has worsened enough to fail.

    `before` and `after` are the two models' squared errors on the same rows. The rows of one
    run share their fate, so they count once as evidence.
    """
    n = len(before)
    change = cluster_means(after - before, np.unique(split_keys, return_inverse=True)[1])
    ratio = np.sqrt((after.mean(axis=0) + _NEGLIGIBLE**2) / (before.mean(axis=0) + _NEGLIGIBLE**2))
    runs = len(change)
    # With few runs their scatter is itself uncertain, which Student's t allows for.
    limit = stdtrit(max(runs - 1, 1), ndtr(_STANDARD_ERRORS))
    certain = (runs > 1) & (change.mean(axis=0) * np.sqrt(runs) > limit * change.std(axis=0))
    # On fewer rows, a ratio is too often chance.
    worse = (n >= 10) & (((ratio > _WORSE) & certain) | (ratio > _MUCH_WORSE))
    worse |= ~np.isfinite(ratio)
    return int(np.where(worse, ratio, 0).argmax()) if worse.any() else None


def _unlike(current: Fitted, candidate: Fitted) -> str | None:
    """Return an objection if the models differ too much in scale or error, each on its own rows.

    This is the test for when they have no old held-out row in common.
    """
    for side in ("inputs", "outputs"):
        old, new = (getattr(fitted.tally, side) for fitted in (current, candidate))
        spreads = np.array([old.std, new.std, np.abs(new.mean - old.mean)])
        if side == "outputs" and current.model.coding.components is not None:
            spreads = np.nanmean(spreads, axis=1, keepdims=True)
        least = spreads[:2].min(axis=0)
        if np.any((least > 0) & (spreads.max(axis=0) > _OTHER_SCALE * least)):
            return (
                f"The rows have all been replaced, by {side} on another scale. Check their units."
            )
    before, after = (fitted.summary()["normalised_error"] for fitted in (current, candidate))
    # An error under 0.1 is let pass however it has grown: a lower floor would object to models that
    # are still good.
    if not (before and after) or after < max(_MUCH_WORSE * before, 0.1):
        return None
    return (
        f"The candidate is worse: on its own held-out rows its error is {after:.3g} standard "
        f"deviations, against {before:.3g} now."
    )


def _left_out(fitted: Fitted, held: HashedRows, settings: Settings) -> np.ndarray:
    """Return an exact GP's leave-one-out prediction at each of its distinct rows."""
    mixture = fitted.model.mixture
    prior = assembly.prior_of(settings, fitted.model.coding)
    rows = held.repeated
    split_keys = np.repeat(held.split_keys, held.counts)

    def leave_out(index: int) -> np.ndarray:
        network = mixture.networks[index]
        columns = mixture.columns[index]
        own = replace(prior, nugget=network.nugget, signal=network.signal)
        _, terms = exact.solve_exact(
            network.basis, replace(rows, N=rows.N[:, columns]), split_keys, own
        )
        return terms.mean

    means = mixture.gather(map_on_threads(leave_out, range(len(mixture.networks))))
    return means[np.cumsum(held.counts) - 1]


def _converted(rows: HashedRows, source: Model, target: Model) -> HashedRows:
    """Convert rows from the coordinates and the coding of one model to those of another."""
    X = rows.X
    if source.transform != target.transform:
        X = target.transform.from_declared(source.transform.to_declared(X).copy())
    return replace(rows, X=X, N=_recoded(rows.X, rows.N, source, target))


def _recoded(Z: np.ndarray, N: np.ndarray, source: Model, target: Model) -> np.ndarray:
    """Convert one model's modelled outputs, at its coordinates Z, to those of another."""
    if source.coding is target.coding:
        return N
    pieces = tiles(len(N), max(1, 2**20 // len(source.live)))
    return np.concatenate([target.readout.recoded(source.readout, Z[r], N[r]) for r in pieces])


def _rms(squares: np.ndarray) -> float:
    return float(np.sqrt(squares.mean()))
