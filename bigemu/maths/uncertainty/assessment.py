"""Fit a mixture's error model to out-of-sample errors, and score its accuracy and coverage."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.clusters import cluster_means, nearest
from bigemu.maths.columns.coding import Coding, spread_of
from bigemu.maths.columns.readout import Readout
from bigemu.maths.exact import solve_exact
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Network, Terms
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.rows.reservoir import HashedRows, points_of
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.solve import Prior
from bigemu.maths.uncertainty import error_model
from bigemu.maths.uncertainty.error_model import ErrorModel, LocalErrors
from bigemu.maths.uncertainty.region import Region

# The number of a field's outputs that are sampled for its quantiles. More make the quantiles more
# certain, and take longer to sort.
_FIELD_CELLS = 64
# The skill is measured against the held-out rows' variance, but at least this share of the training
# rows'. A higher share calls fewer good models useless, and misses more that are.
_LEAST_SPREAD = 0.8
# What the choice of the kernel, the nugget and the error model counts for, in parameters. More
# widen the intervals of small fits.
_OTHER_CHOICES = 4
# The folds over which the coverage is measured. More steady it, and each sorts the errors again, so
# there are only two from this many groups.
_FOLDS, _MANY_GROUPS = 10, 2000
# A handful of dear runs choose the cheap model's factor, the kernel and the error model, and their
# own errors then say little of the tails. With fewer than this many runs to spare after those
# choices, intervals are at least Student's, with those runs as its degrees of freedom.
_ENOUGH_SPARE_RUNS, _LEAST_DOF = 30, 3


@dataclass(frozen=True)
class OutOfSample:
    """Rows with out-of-sample predictions of them, whether held-out or leave-one-out."""

    rows: Sample
    terms: Terms
    split_keys: np.ndarray | None = None
    # Whether the cluster and posterior terms are one sum, as exact leave-one-out gives them.
    joint: bool = False

    @property
    def errors(self) -> np.ndarray:
        return self.rows.N - self.terms.mean

    @property
    def error_rows(self) -> Sample:
        return replace(self.rows, N=self.errors)

    @cached_property
    def groups(self) -> np.ndarray:
        """The number of each row's group, counting from zero."""
        if self.split_keys is None:
            return np.arange(len(self.rows))
        return np.unique(self.split_keys, return_inverse=True)[1]

    def as_joint(self) -> "OutOfSample":
        terms = self.terms
        summed = terms._replace(
            cluster=0 * terms.cluster, posterior=terms.cluster + terms.posterior
        )
        return replace(self, terms=summed, joint=True)

    def allowing_for(self, parameters: int) -> "OutOfSample":
        """Enlarge leave-one-out errors, whose rows also chose this many kernel parameters.

        The factor is that of Akaike's final prediction error, with a group counted as one
        observation. The scatter among replicates is noise, which no choice could have fitted.
        """
        count = self.groups.max() + 1
        chosen = min(parameters + _OTHER_CHOICES, count / 3)
        points = points_of(self.rows.X, self.groups)
        shared = self.error_rows.merged(points).N[points]
        errors = shared * np.sqrt((count + chosen) / (count - chosen)) + (self.errors - shared)
        return replace(self, terms=self.terms._replace(mean=self.rows.N - errors))


@dataclass(frozen=True)
class Scores:
    """Each output's out-of-sample accuracy and interval coverage, on `count` rows."""

    count: int
    rmse: np.ndarray  # in the user's units
    # The coverage of calibrated 95% intervals. Each fold of the rows uses the others' quantiles.
    coverage: np.ndarray
    skill: np.ndarray  # for each modelled output, the RMSE over that of predicting the mean
    # The number of independent groups among the rows, and the effective number of them on which the
    # RMSE rests. Both are zero in a model that was stored before they were measured.
    n_groups: int = 0
    n_deciding: float = 0.0


def predict_terms(mixture: Mixture, X: np.ndarray, mapper: Mapper) -> Terms:
    """Return `mixture.terms(X)`, computed in parallel over tiles of rows."""
    parts = mapper(lambda rows: np.array(mixture.terms(X[rows])), tiles(len(X), 8192))
    return Terms(*np.concatenate(parts, axis=1)) if parts else mixture.terms(X)


def as_if_left_out(mixture: Mixture, rows: Sample, mapper: Mapper) -> OutOfSample:
    """Approximate leave-one-out on training rows by PRESS residuals, error / (1 − leverage)."""
    terms = predict_terms(mixture, rows.X, mapper)
    relative = rows.weights[:, None] / rows.weights.mean()
    leverage = np.divide(
        terms.posterior * relative, terms.noise, np.zeros_like(terms.mean), where=terms.noise > 0
    )
    # A lower floor on 1 − leverage is more accurate, but lets one row's error swamp the rest.
    kept = np.maximum(1 - leverage, 0.02)
    mean = rows.N - (rows.N - terms.mean) / kept
    return OutOfSample(rows, terms._replace(mean=mean, posterior=terms.posterior / kept))


def left_out(network: Network, rows: HashedRows, most: int) -> OutOfSample:
    """Predict up to `most` runs, each without its group, given a sample of a network's rows.

    Unlike `as_if_left_out`, this stays accurate as the leverage nears one, and leaves out a run's
    replicates with it. It costs the cube of the number of points.
    """
    prior = Prior(network.prior, network.nugget, network.signal)
    labels = points_of(rows.X, rows.split_keys)
    means = rows.weighted.merged(labels)
    keys = rows.split_keys[np.unique(labels, return_index=True)[1]]
    exact, alone = solve_exact(network.basis, means, keys, prior)
    own = Terms(*network.terms(means.X))
    # A solve from sums is less precise than one from the rows, so add the difference to the errors.
    mean = alone.mean + (own.mean - exact.mean(means.X))
    terms = alone._replace(mean=mean, posterior=alone.posterior + own.cluster, noise=own.noise)
    runs = rows.runs(most)
    points = points_of(np.vstack([means.X, runs.X]), np.r_[keys, runs.split_keys])[len(keys) :]
    # Each point counts the same, however often it was run.
    sizes = np.bincount(points)[points]
    runs = replace(runs, weights=runs.weights / sizes / np.mean(1 / sizes))
    found = OutOfSample(runs.distinct, Terms(*np.array(terms)[:, points]), runs.split_keys, True)
    return found.allowing_for(rows.X.shape[1])


def measure_local_errors(region: Region, unseen: OutOfSample, stands_for: float) -> LocalErrors:
    """Sum the squared errors in each cell, weighted to represent `stands_for` training rows."""
    cells, _ = nearest(region.metric(unseen.rows.X), region.cells)
    weights = unseen.rows.weights * (stands_for / max(len(cells), 1))
    # A larger softness smooths the error estimates, and blurs local differences.
    softness = 0.1 * float(np.median(region.radii))
    return LocalErrors.of(cells, unseen.errors, weights, len(region.cells), softness)


def local_errors_near(
    unseen: OutOfSample, region: Region, local_errors: LocalErrors, shared: bool
) -> list[np.ndarray]:
    """Return `local_errors.near` at the rows.

    `shared` says that these same rows gave `local_errors`. Each row's whole group is then left out.
    """
    rows = unseen.rows
    if not shared:
        squared = (region.squared_distances(rows.X[tile]) for tile in tiles(len(rows), 256))
        return list(np.concatenate(list(map(local_errors.near, squared)), axis=1))
    cells, _ = nearest(region.metric(rows.X), region.cells)
    added = np.column_stack([np.square(unseen.errors), np.ones(len(rows))]) * rows.weights[:, None]
    added *= local_errors.weights.sum() / rows.weights.sum()
    # What each group has added to each of its cells, and what the other groups have.
    pairs, labels = np.unique(unseen.groups * len(region.cells) + cells, return_inverse=True)
    groups, cells = np.divmod(pairs, len(region.cells))
    added = np.column_stack([np.bincount(labels, column) for column in added.T])
    table = np.column_stack([np.bincount(cells, column, len(region.cells)) for column in added.T])
    by_others = table[cells] - added

    def summed(tile: slice, closeness: np.ndarray) -> np.ndarray:
        # A group's cells are replaced and not subtracted, since rounding would swamp what is left.
        own = np.flatnonzero(np.isin(groups, unseen.groups[tile]))
        is_same = unseen.groups[tile, None] == groups[own]
        rows, places = np.nonzero(is_same)
        elsewhere = closeness.copy()
        elsewhere[rows, cells[own[places]]] = 0
        return elsewhere @ table + (closeness[:, cells[own]] * is_same) @ by_others[own]

    near = [
        local_errors.near(region.squared_distances(rows.X[tile]), partial(summed, tile))
        for tile in tiles(len(rows), 256)
    ]
    return list(np.concatenate(near, axis=1))


def fit_error_model(
    unseen: OutOfSample,
    region: Region,
    local_errors: LocalErrors,
    noise: np.ndarray | float,
    readout: Readout,
    *,
    shared: bool,
    scale: ErrorScale | None = None,
    recalibrates: bool = False,
    has_atom: np.ndarray | bool = False,
    spread: np.ndarray,
    misfit: np.ndarray | float = 0.0,
) -> tuple[ErrorModel, Scores]:
    """Fit the calibrated variance and its quantiles to out-of-sample errors, and score them.

    `shared` says that these same rows gave `local_errors`, so each must be left out of its own
    cell. `spread` is the variance of the modelled outputs over the training rows.
    `recalibrates` adds the step of `error_model.fit_recalibration`. That skips the outputs whose
    noise `has_atom`, since the 95% quantile of their errors says nothing of their variance. `noise`
    is the noise's mean variance, and `misfit` is as in `ErrorModel`.
    """
    coding = readout.coding
    readout = replace(readout, squared_errors=local_errors.mean_squares)
    rows = unseen.rows
    errors = unseen.errors
    weights = unseen.rows.weights
    near = local_errors_near(unseen, region, local_errors, shared)
    F = error_model.features(rows.X, unseen.terms, near, scale)
    mix = error_model.fit_mix(F, errors, weights, has_atom)
    if unseen.joint:
        mix[0] = mix[1]
    if recalibrates and coding.components is not None:
        # A field's output sums over components, which get no quantiles of their own. So each
        # component's variance must have the right scale as it is.
        mix *= error_model.normal_factors(error_model.mixed(F, mix), errors, weights)
    variance = error_model.mixed(F, mix)
    recalibration = None
    if recalibrates and not np.all(has_atom):
        recalibration = error_model.fit_recalibration(variance, errors, weights)
    if recalibration is not None:
        recalibration[1] *= np.logical_not(has_atom)
    variance *= error_model.recalibration_factors(variance, recalibration)
    ratios = np.abs(np.divide(*on_outputs(rows.X, errors, variance, coding)))
    spare = unseen.groups.max() + 1 - (rows.X.shape[1] + _OTHER_CHOICES + len(mix))

    def fitted(used: np.ndarray) -> ErrorModel:
        pooled = ratios[used]
        w = weights[used]
        if coding.components is not None:
            pooled = pooled.reshape(-1, 1)
            w = np.repeat(w, ratios.shape[1])
        share = error_model.noise_share(F, mix, noise)
        quantiles = error_model.fit_quantiles(pooled, w)
        count = len(pooled)
        if coding.baseline is not None and spare < _ENOUGH_SPARE_RUNS:
            dof = max(spare, _LEAST_DOF)
            quantiles = np.maximum(quantiles, error_model.student_quantiles(count, dof))
        return ErrorModel(
            local_errors,
            mix,
            share,
            quantiles,
            count,
            recalibration=recalibration,
            scale=scale,
            misfit=0 * share + misfit,
        )

    folds = unseen.groups % (_FOLDS if unseen.groups.max() < _MANY_GROUPS else 2)
    covered = np.full(ratios.shape, np.nan)
    for own in (folds == fold for fold in range(folds.max() + 1) if folds.any()):
        covered[own] = ratios[own] <= fitted(~own).widths.at(0.95)
    coverage = np.average(covered, axis=0, weights=weights)
    if coding.components is not None:
        coverage = np.full(len(coding.shift), coverage.mean())
    # A few held-out groups may all have much the same outputs, so their own variance will not do.
    own = np.average(np.square(rows.N - np.average(rows.N, 0, weights)), 0, weights)
    spread = np.maximum(own, _LEAST_SPREAD * spread)
    squares = np.average(np.square(errors), axis=0, weights=weights)
    scores = Scores(
        len(rows),
        rmse_of(rows, unseen.terms.mean, readout),
        coding.fill(coverage),
        skill=np.sqrt(squares / np.where(spread > 1e-20, spread, np.inf)),
        n_groups=_count_groups(unseen, coding),
        n_deciding=_count_deciding(unseen, readout),
    )
    return fitted(np.ones(len(rows), bool)), scores


def on_outputs(
    Z: np.ndarray, values: np.ndarray, variance: np.ndarray, coding: Coding
) -> tuple[np.ndarray, np.ndarray]:
    """Return modelled values at Z and their stds, as they bear on the outputs.

    With principal components, those are a fixed sample of the outputs. The truncation error is
    added as normal draws, which are the same in every call with as many rows.
    """

    def of_baseline(cells: np.ndarray | slice) -> np.ndarray | float:
        if (baseline := coding.baseline) is None:
            return 0.0
        columns = np.flatnonzero(coding.live)[cells]
        pieces = tiles(len(Z), 2**20 // len(coding.live))
        found = np.concatenate([baseline.variance(Z[tile])[:, columns] for tile in pieces])
        return found / np.square(coding.scale[cells])

    if coding.components is None or coding.truncation is None:
        return values, np.sqrt(variance + of_baseline(slice(None)))
    rng = np.random.default_rng(0)
    varying = np.flatnonzero(coding.components.any(axis=0))
    cells = rng.permutation(varying)[:_FIELD_CELLS]
    V = coding.components[:, cells]
    left_out = coding.truncation[cells]
    total = values @ V + np.sqrt(left_out) * rng.standard_normal((len(values), len(cells)))
    return total, np.sqrt(variance @ np.square(V) + left_out + of_baseline(cells) + 1e-300)


def rmse_of(rows: Sample, mean: np.ndarray, readout: Readout) -> np.ndarray:
    """Return each output's RMSE in the user's units, including any truncation error."""
    coding = readout.coding
    # The stored components of a row keep its laws only once they are corrected as a prediction is.
    is_corrected = coding.components is not None and coding.physics.laws is not None
    truth = readout.predicted if is_corrected else readout.observed
    total = np.zeros(len(coding.live))
    for tile in tiles(len(rows), 2**20 // len(total)):
        Z = rows.X[tile]
        errors = truth(Z, rows.N[tile]) - readout.predicted(Z, mean[tile])
        total += rows.weights[tile] @ np.square(errors)
        if coding.components is not None:
            slopes = coding.transform.slope(readout.location(Z, rows.N[tile]))
            truncation = coding.variance(np.zeros(coding.n_modelled))
            total += truncation * (rows.weights[tile] @ np.square(slopes))
    return np.sqrt(total / rows.weights.sum())


def _count_groups(unseen: OutOfSample, coding: Coding) -> int:
    """Count the groups, or the rows if they are replicates whose own noise is most of the error."""
    groups = unseen.groups
    first = np.unique(groups, return_index=True)[1]
    if len(first) < len(groups) and np.array_equal(unseen.rows.X, unseen.rows.X[first[groups]]):
        noise = np.square(unseen.errors - cluster_means(unseen.errors, groups)[groups])
        if (
            noise.sum(axis=0) @ coding.importance
            > (np.square(unseen.errors) @ coding.importance).sum() / 2
        ):
            return len(groups)
    return len(first)


def _count_deciding(unseen: OutOfSample, readout: Readout) -> float:
    """Return Kish's effective sample size for the groups' shares of the squared error."""
    squares = np.square(unseen.errors)
    coding = readout.coding
    if coding.components is None and readout.transform.maps:
        Z = unseen.rows.X
        truth = readout.observed(Z, unseen.rows.N)[:, coding.live]
        errors = truth - readout.predicted(Z, unseen.terms.mean)[:, coding.live]
        squares = np.square(errors / spread_of(truth))
    shares = unseen.rows.weights * (squares @ coding.importance)
    if _count_groups(unseen, coding) < len(shares):
        shares = np.bincount(unseen.groups, shares)
    shares /= shares.sum() + 1e-300
    return float(1 / np.square(shares).sum()) if shares.any() else float(len(shares))
