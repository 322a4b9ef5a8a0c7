"""Validation without new data, on a model's own held-out rows or by leave-one-out.

The final model has learned those rows, so each is predicted by a model solved without it.
"""

from dataclasses import replace

import numpy as np

from bigemu.analysis.validation.scoring import Scored, Scorer
from bigemu.data.blocks import Rows
from bigemu.errors import InputError
from bigemu.maths.basis import tiles
from bigemu.maths.model import Model
from bigemu.maths.network import Terms
from bigemu.maths.settings import Settings
from bigemu.maths.sweep_checks import grouped_across_levels
from bigemu.maths.uncertainty import assessment
from bigemu.maths.uncertainty.predictive import Predictive
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads
from bigemu.store.fitted import Fitted
from bigemu.training.exact_fit import solve_and_leave_out
from bigemu.training.increments import without_held
from bigemu.training.plan import Plan


class HeldOut:
    """The rows that a fit held out, with out-of-sample predictions of them.

    For a field, the model stores only those rows' principal components. The figures therefore leave
    out the truncation error, which is the part of the field that the components miss.
    """

    def __init__(self, fitted: Fitted, settings: Settings) -> None:
        model = fitted.model
        held = fitted.update_state().held.kept
        if fitted.exact:
            plan = Plan.for_coding(settings, fitted.tally.used, model.coding)
            unseen = solve_and_leave_out(Runner(), grouped_across_levels(held), model.coding, plan)[
                1
            ]
        elif len(held):
            terms = assessment.predict_terms(without_held(fitted, settings), held.X, map_on_threads)
            unseen = assessment.OutOfSample(held.weighted, terms)
        else:
            raise InputError("This model had too few rows or groups to hold any out. Give it runs.")
        self._unseen = unseen
        self._inputs = fitted.tally.inputs
        self._variance = _variance(model, unseen, fitted.exact)
        if model.coding.truncation is not None:
            model = replace(
                model, coding=replace(model.coding, truncation=0 * model.coding.truncation)
            )
        self._model = model

    def __len__(self) -> int:
        return len(self._unseen.rows)

    def scored(self, scorer: Scorer, some: slice) -> Scored:
        rows = self._unseen.rows
        model = self._model
        seen = self._inputs
        X = model.transform.nearest(model.transform.inverse(rows.X[some]), seen.low, seen.high)
        mean = model.coding.mapped(self._unseen.terms.mean[some])
        variance = model.coding.variance(self._variance[some])
        given = Rows(X, model.coding.decode(rows.N[some]), rows.weights[some])
        predictive = Predictive(mean, variance, model.output_transform, model.multiplier)
        return scorer.score(given, predictive.__getitem__)


def _variance(model: Model, unseen: assessment.OutOfSample, is_exact: bool) -> np.ndarray:
    """Return the predictive variance of the standardised outputs at the held-out rows.

    In an exact GP, the error model's local errors were computed from these same rows. So each row's
    own error is first taken out of them.
    """
    Z = unseen.rows.X
    terms = unseen.terms
    # An exact GP's cluster variance is zero at its own rows, so use the leave-one-out posterior's.
    if model.variance == "cluster" and is_exact:
        terms = terms._replace(cluster_gp=terms.posterior)
    if model.variance != "calibrated" or not is_exact:
        return model.modelled_variance(Z, terms, noise=True)
    own = assessment.own_shares(unseen, model.error_model.local_errors)
    found = []
    for rows in tiles(len(Z), 256):
        squared = model.region.squared_distances(Z[rows])
        some = Terms(*(t[rows] for t in terms))
        found.append(model.error_model.variance(Z[rows], some, squared, noise=True, own=own[rows]))
    return np.concatenate(found)
