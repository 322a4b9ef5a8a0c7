"""Validation without new data, on a model's own held-out rows or by leave-one-out.

Each is predicted as it was for the figures that the fit printed: by a model solved without it.
"""

from dataclasses import replace

import numpy as np

from bigemu.analysis.validation.scoring import Scored, Scorer
from bigemu.data.blocks import Rows
from bigemu.errors import InputError
from bigemu.maths.columns.output_maps import Normal
from bigemu.maths.rows.grouping import UNKNOWN
from bigemu.maths.settings import Settings
from bigemu.maths.uncertainty import assessment
from bigemu.maths.uncertainty.distribution import Distribution
from bigemu.maths.uncertainty.histograms import snapped
from bigemu.maths.uncertainty.predictive import Predictive
from bigemu.runtime.passes import Runner
from bigemu.store.fitted import Fitted
from bigemu.training.exact_fit import solve_and_leave_out
from bigemu.training.grouping import look_for_runs, with_doubts
from bigemu.training.increments import held_out_predictions
from bigemu.training.plan import Plan
from bigemu.training.shaping import FOLDS, variance_at


class HeldOut:
    """The rows that a fit held out, with out-of-sample predictions of them.

    For a field, the model stores only those rows' principal components. The truncation error, which
    is the part of the field that they miss, is added as normal noise of its measured variance.
    """

    def __init__(self, fitted: Fitted, settings: Settings) -> None:
        model = fitted.model
        held = fitted.update_state().held.kept
        plan = Plan.for_coding(settings, fitted.tally.used, model.coding)
        rule = fitted.decisions.grouping
        if fitted.exact:
            if rule.kind == UNKNOWN:
                held = look_for_runs(held, held.X[:0], rule, plan).applied(held, settings.seed)
            unseen = solve_and_leave_out(Runner(), held, model.coding, plan)[1]
        elif len(held):
            unseen = held_out_predictions(fitted, settings)
            rule = with_doubts(rule, held, held.X[:0], plan) if rule.kind == UNKNOWN else rule
        else:
            raise InputError("This model had too few rows or groups to hold any out. Give it runs.")
        decisions = replace(fitted.decisions, grouping=rule)
        self.cautions = replace(fitted, decisions=decisions).cautions()
        self._unseen = unseen
        self._inputs = fitted.tally.inputs
        self._variance = variance_at(model, unseen, fitted.exact)
        # An exact GP's shapes have learnt from these rows, but each network has left out one fold.
        self._folds = unseen.groups % FOLDS if fitted.exact else None
        self._outputs = fitted.tally.outputs
        self._model = model

    def with_exact_squares(self, scored: Scored) -> Scored:
        """Return the totals with the truncation error's variance in place of its random draws."""
        totals = scored.totals
        assert totals is not None
        rmse = assessment.rmse_of(self._unseen.rows, self._unseen.terms.mean, self._model.readout)
        sums = totals.sums | {"squares": np.square(rmse) * totals.weight}
        return replace(scored, totals=replace(totals, sums=sums))

    def __len__(self) -> int:
        return len(self._unseen.rows)

    def scored(self, scorer: Scorer, some: slice) -> Scored:
        rows = self._unseen.rows
        model = self._model
        seen = self._inputs
        X = model.transform.nearest(model.transform.inverse(rows.X[some]), seen.low, seen.high)
        readout = model.readout
        Z = rows.X[some]
        mean = readout.location(Z, self._unseen.terms.mean[some])
        variance = readout.variance(Z, self._variance[some])
        truncation = np.sqrt(model.coding.variance(np.zeros(model.coding.n_modelled)))
        missed = truncation * np.random.default_rng(some.start).standard_normal(mean.shape)
        Y = readout.unconstrained(X, readout.location(Z, rows.N[some]) + missed)
        Y = snapped(Y, self._outputs.low, self._outputs.high)
        given = Rows(X, Y, rows.weights[some])
        predictive = Predictive.of(readout, X, Normal(mean, variance))

        def predict(places: np.ndarray) -> Distribution:
            folds = None if self._folds is None else self._folds[some][places]
            return model.distribution(X[places], predictive[places], folds)

        return scorer.score(given, predict)
