"""Compare a candidate with the current model, on old and on new rows that neither has seen.

Both are judged as they are without their held-out rows. Where too few new rows are held out, where
they are a slight share of all, and for an exact GP, which holds out none, each row is predicted as
if it alone had been left out.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigemu.maths import exact
from bigemu.maths.basis import tiles
from bigemu.maths.columns.coding import Coding
from bigemu.maths.mixture import Mixture
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.settings import Settings
from bigemu.maths.uncertainty import assessment
from bigemu.runtime.threads import map_on_threads
from bigemu.store.fitted import Fitted
from bigemu.training import assembly
from bigemu.training.increments import are_slight, without_held
from bigemu.training.survey import Survey
from bigemu.updates.drift import output_name, pooled

_WORSE = 1.25  # times the current error, if chance cannot explain it
_STANDARD_ERRORS = 3  # more turns down fewer sound updates by chance, and passes more bad ones
_MUCH_WORSE = 3  # whatever chance says: a few wild errors leave any such test in doubt
_OTHER_SCALE = 3  # times a column's standard deviation
_NEGLIGIBLE = 1e-5  # of an output's standard deviation
_ENOUGH_HELD = 30  # more gives a surer test, but sends more updates the slower leave-one-out way
_MOST_LEFT_OUT = 2048  # more gives a surer test, at a leave-one-out prediction for each


@dataclass(frozen=True)
class Verdict:
    figures: dict[str, Any]
    objection: str | None


@dataclass(frozen=True)
class GatedModel:
    """A model that predicts rows without leaning on them."""

    fitted: Fitted
    held: HashedRows
    mixture: Mixture  # has not seen `held`, unless `left_out` is given
    left_out: np.ndarray | None  # the prediction of each held row from all the other rows

    @staticmethod
    def of(fitted: Fitted, settings: Settings, mixture: Mixture | None = None) -> "GatedModel":
        """`mixture` saves a solve, if the one without the held-out rows is at hand."""
        held = fitted.update_state().held.kept
        if fitted.exact:
            return GatedModel(fitted, held, fitted.model.mixture, _left_out(fitted, held, settings))
        if mixture is None and are_slight(held, fitted.tally.used):
            mixture = fitted.model.mixture  # which saves solving every patch again
            seen = assessment.as_if_left_out(mixture, held.distinct, map_on_threads)
            return GatedModel(fitted, held, mixture, seen.terms.mean)
        return GatedModel(fitted, held, mixture or without_held(fitted, settings), None)

    def holds(self, rows: HashedRows) -> np.ndarray:
        return np.isin(rows.ids, self.held.ids)

    def predict(self, rows: HashedRows, coding: Coding, absorbed: bool) -> np.ndarray:
        """`rows` and the result are in `coding`. They are all among the model's, or none is."""
        own = self.fitted.model.coding
        held = self.holds(rows) & absorbed
        mean = self.mixture.mean(rows.X)
        if self.left_out is not None:
            mean[held] = self.left_out[np.searchsorted(self.held.ids, rows.ids[held])]
        if absorbed and not held.all():
            seen = rows[~held].distinct
            seen = replace(seen, N=_recoded(seen.N, coding, own))
            mean[~held] = assessment.as_if_left_out(self.mixture, seen, map_on_threads).terms.mean
        return _recoded(mean, own, coding)


def compare(current: GatedModel, candidate: GatedModel, new: Survey | None) -> Verdict:
    """Rows that have been rewritten or removed are in neither set."""
    sets = {"old": current.held[candidate.holds(current.held)]}
    if new is not None:
        rows = new.held.kept[candidate.holds(new.held.kept)]
        few = len(rows) < _ENOUGH_HELD or candidate.fitted.exact
        sets["new"] = new.sample.kept[:_MOST_LEFT_OUT] if few else rows
    coding = current.fitted.model.coding
    figures = {}
    objections = []
    for name, rows in sets.items():
        if not len(rows):
            continue
        means = current.predict(rows, coding, name == "old"), candidate.predict(rows, coding, True)
        weights = (rows.weights / rows.weights.mean())[:, None]
        before, after = (weights * pooled(np.square(rows.N - mean), coding) for mean in means)
        figures[name] = {"n_rows": len(rows), "current": _rms(before), "candidate": _rms(after)}
        if (column := _worse_column(before, after)) is not None:
            objections.append(
                f"The candidate is worse on {len(rows):,} {name} held-out rows: for "
                f"{output_name(current.fitted, column)} its error is {_rms(after[:, column]):.3g} "
                f"standard deviations, against {_rms(before[:, column]):.3g} now."
            )
    if not objections and "old" not in figures:
        objection = _unlike(current.fitted, candidate.fitted)
    else:
        objection = " ".join(objections) or None
    return Verdict({"old": None, "new": None} | figures, objection)


def _worse_column(before: np.ndarray, after: np.ndarray) -> int | None:
    """Of squared errors on the same rows, the output that has suffered most, if any has."""
    n = len(before)
    change = after - before
    ratio = np.sqrt((after.mean(axis=0) + _NEGLIGIBLE**2) / (before.mean(axis=0) + _NEGLIGIBLE**2))
    certain = change.mean(axis=0) * np.sqrt(n) > _STANDARD_ERRORS * change.std(axis=0)
    # On fewer rows, a ratio is too often chance.
    worse = (n >= 10) & (((ratio > _WORSE) & certain) | (ratio > _MUCH_WORSE))
    worse |= ~np.isfinite(ratio)
    return int(np.where(worse, ratio, 0).argmax()) if worse.any() else None


def _unlike(current: Fitted, candidate: Fitted) -> str | None:
    """With no old row left to share, each is measured on its own rows."""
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


def _recoded(N: np.ndarray, source: Coding, target: Coding) -> np.ndarray:
    """A cell that `source` lacks is given the target's mean."""
    if source is target:
        return N
    usual = target.fill(target.shift)
    pieces = []
    for rows in tiles(len(N), max(1, 2**20 // len(source.live))):
        pieces.append(target.encode(np.where(source.live, source.mapped(N[rows]), usual)))
    return np.concatenate(pieces)


def _rms(squares: np.ndarray) -> float:
    return float(np.sqrt(squares.mean()))
