"""Measure a streamed model on its held-out rows, and train on them only if that changes nothing.

The printed figures must be true of the model that is saved. A few held-out rows that the basis
cannot fit can pull the weights far enough to spoil the model everywhere else.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bigemu.maths.mixture import Mixture
from bigemu.maths.model import Model
from bigemu.maths.network import Terms
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.sums import Factor
from bigemu.maths.uncertainty import assessment
from bigemu.maths.uncertainty.assessment import OutOfSample, Scores
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads
from bigemu.store.fitted import ADDED, CROSS_VALIDATED, LEFT_OUT
from bigemu.training.assembly import Assessor
from bigemu.training.summed import SummedNetworks, ValidatedNetworks

# The two solves are compared at this many training rows. More see a smaller change.
_PROBES = 4096
# For each level of interval, the most that the last solve may move its coverage on average over the
# outputs. Any one output may move twice as much. Looser limits train on the held-out rows more
# often, and leave the printed figures less true.
_COVERAGE_SHIFTS = {0.5: 0.04, 0.95: 0.015}
_MOST_SQUARED_SHIFT = 0.2  # of the mean squared error, likewise
_FOLDS = 5  # for held-out groups: more train each fold on more of them, at a solve each


class FinalModel(NamedTuple):
    """The model to save, its figures, and what became of the held-out rows."""

    model: Model
    scores: Scores
    held_out: str  # see `Decisions.held_out`


class _Snapshot(NamedTuple):
    """Values at some points and their calibrated std, as `assessment.on_outputs` gives them."""

    values: np.ndarray
    std: np.ndarray

    @staticmethod
    def of(model: Model, Z: np.ndarray, terms: Terms, values: np.ndarray) -> "_Snapshot":
        variance = replace(model, variance="calibrated").modelled_variance(Z, terms, noise=True)
        return _Snapshot(*assessment.on_outputs(Z, values, variance, model.coding))

    @staticmethod
    def of_mean(model: Model, Z: np.ndarray) -> "_Snapshot":
        terms = assessment.predict_terms(model.mixture, Z, map_on_threads)
        return _Snapshot.of(model, Z, terms, terms.mean)


@dataclass(frozen=True)
class Measured:
    """A model that has been measured on its held-out rows, and has not been trained on them."""

    networks: ValidatedNetworks
    model: Model  # without its solved patches, so that two sets are never held at once
    scores: Scores
    errors: _Snapshot  # on the held-out rows
    probes: np.ndarray  # coordinates of training rows
    at_probes: _Snapshot

    @staticmethod
    def of(
        summed: SummedNetworks, held: HashedRows, assess: Assessor, runner: Runner
    ) -> "Measured":
        unseen = predict_held_out(summed.mixture, held)
        error_model, scores = runner.stage("calibrate", partial(assess, summed.mixture, unseen))
        model, scores = assess.shaped(assess.model(summed.mixture, error_model), scores, unseen)
        probes = assess.sample.X[:_PROBES]
        terms = Terms(*(term[:_PROBES] for term in unseen.terms))
        errors = _Snapshot.of(model, held.X[:_PROBES], terms, unseen.errors[:_PROBES])
        networks = summed.as_validated()
        return Measured(
            networks,
            replace(model, mixture=networks.mixture),
            scores,
            errors=errors,
            probes=probes,
            at_probes=_Snapshot.of_mean(model, probes),
        )

    def finish(
        self, held: HashedRows, held_factors: Sequence[Factor], assess: Assessor
    ) -> FinalModel:
        """Solve with the held-out rows too, and keep that model if the figures are true of it.

        Otherwise keep the measured model. If the user's arguments define a method that uses every
        row, keep the new one all the same, and measure it by cross-validation.
        """
        if assess.settings.has_state:  # so that its rollouts are judged on unseen runs
            return self._as_measured()
        model = replace(self.model, mixture=self.networks.including(held, held_factors))
        if not len(held) or self._is_unchanged(model):
            return FinalModel(model, self.scores, ADDED)
        must_add = not assess.settings.may_learn_trend and model.mixture.patches is None
        if must_add and len(np.unique(held.split_keys)) > 1:
            unseen = cross_validate(model.mixture, held, self.networks.including)
            return cross_validated(model.mixture, unseen, assess)
        if must_add:  # too little was held out to measure again, and the fit warns of that
            return FinalModel(model, self.scores, ADDED)
        del model
        return self._as_measured()

    def _as_measured(self) -> FinalModel:
        mixture = self.networks.solved(self.networks.factors)
        return FinalModel(replace(self.model, mixture=mixture), self.scores, LEFT_OUT)

    def _is_unchanged(self, model: Model) -> bool:
        """Return whether the measured errors and coverages hold for `model` too.

        The held-out errors are moved by the change in the mean at the probes, as if the two were
        independent. That is cautious, since more rows usually move the mean towards the truth.
        """
        before = self.at_probes
        after = _Snapshot.of_mean(model, self.probes)
        shift = after.values - before.values
        z = np.resize(np.divide(*self.errors), shift.shape)
        moved = np.abs([(sign * z * before.std - shift) / after.std for sign in (-1, 1)])
        squared_error = np.square(self.errors.values).mean(axis=0) + 1e-28
        changes = [np.square(shift).mean(axis=0) / squared_error / _MOST_SQUARED_SHIFT]
        for level, most in _COVERAGE_SHIFTS.items():
            limit = np.quantile(np.abs(z), level, axis=0)
            change = np.mean(moved <= limit, axis=(0, 1)) - np.mean(np.abs(z) <= limit, axis=0)
            changes.append(np.abs(change) / most * (squared_error > 2e-28))
        is_field = model.coding.components is not None
        average = np.average(changes, axis=1, weights=squared_error if is_field else None)
        return bool(average.max() <= 1 and (is_field or np.max(changes) <= 2))


def cross_validated(mixture: Mixture, unseen: OutOfSample, assess: Assessor) -> FinalModel:
    """Return the model of networks that have seen the held-out rows, given `cross_validate`."""
    error_model, scores = assess(mixture, unseen)
    model, scores = assess.shaped(assess.model(mixture, error_model), scores, unseen)
    return FinalModel(model, scores, CROSS_VALIDATED)


def predict_held_out(mixture: Mixture, held: HashedRows) -> OutOfSample:
    """Predict held-out rows with a mixture that has not been trained on them."""
    terms = assessment.predict_terms(mixture, held.X, map_on_threads)
    return OutOfSample(held.weighted, terms, held.split_keys)


def cross_validate(
    mixture: Mixture, held: HashedRows, including: Callable[[HashedRows], Mixture]
) -> OutOfSample:
    """Predict held-out rows that `mixture` has been trained on, each without its own group.

    `including` solves the sums, which lack those rows, with some of them added.
    """
    keys, labels = np.unique(held.split_keys, return_inverse=True)
    if len(keys) == len(held):
        return assessment.as_if_left_out(mixture, held.weighted, map_on_threads)
    stack = np.empty((len(Terms._fields), len(held), mixture.width))
    predict = partial(assessment.predict_terms, mapper=map_on_threads)
    for own in (labels % _FOLDS == fold for fold in range(min(_FOLDS, len(keys)))):
        stack[:, own] = predict(including(held[~own]), held.X[own])
    return OutOfSample(held.weighted, Terms(*stack), held.split_keys)
