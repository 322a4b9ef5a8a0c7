"""The fast pieces against slow, obvious ones."""

from functools import reduce
from operator import add

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import qr
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from bigemu.maths.basis import Basis, Metric
from bigemu.maths.fast import blas
from bigemu.maths.kernels import KERNELS, SMOOTH_TO_ROUGH, Kernel
from bigemu.maths.network import network_bytes
from bigemu.maths.patches import patch_shares
from bigemu.maths.router import Router
from bigemu.maths.rows.moments import Moments
from bigemu.maths.rows.reservoir import HashedRows, Reservoir, hash_rows
from bigemu.maths.rows.sample import Sample
from bigemu.maths.solve import Prior
from bigemu.maths.sums import GramAccumulator
from bigemu.maths.trends import Trend
from bigemu.maths.tuning import likelihood
from bigemu.maths.tuning.precision import choose_precision
from bigemu.maths.tuning.search import MetricFreedom
from bigemu.maths.uncertainty.error_model import fit_recalibration, recalibration_factors
from bigemu.simulators import ISHIGAMI
from bigemu.training.plan import capacity

FORMULAS = {
    "gaussian": lambda d: np.exp(-(d**2) / 2),
    "matern12": lambda d: np.exp(-d),
    "matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "matern52": lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
    "inverse_multiquadric": lambda d: (1 + d**2) ** -0.5,
    "multiquadric": lambda d: -((1 + d**2) ** 0.5),
    "linear_spline": lambda d: -d,
    "cubic": lambda d: d**3,
    "thin_plate": lambda d: d**2 * np.log(d + (d == 0)),
}


def basis_of(kernel, centers, length=1.0, degree=0):
    p = centers.shape[1]
    trend = Trend(degree, np.zeros(p), np.ones(p))
    return Basis(KERNELS[kernel], Metric(np.zeros(p), np.full(p, 1 / length)), centers, trend)


def finite_differences(function, x, step=1e-6):
    shifts = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + s) - function(x - s)) / (2 * step) for s in shifts], x.shape)


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_follow_their_formulas_even_at_zero_distance_far_from_the_origin(name):
    X = np.random.default_rng(0).normal(100, 1, (30, 3))
    found = basis_of(name, X[:10], 0.7).radial(X)
    np.testing.assert_allclose(found, FORMULAS[name](cdist(X[:10], X) / 0.7), atol=1e-8)


@pytest.mark.parametrize("name", KERNELS)
def test_slopes_agree_with_the_numerical_one_that_user_kernels_get(name):
    kernel, d = KERNELS[name], np.linspace(0.1, 3, 20)
    slope = kernel._slope(kernel._stretch * d**2, kernel.profile(d))
    np.testing.assert_allclose(slope, Kernel._slope(kernel, d**2, d), atol=1e-7)


@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (70, 70), (0, 3)])
def test_qr_calls(shape):
    D = np.random.default_rng(0).standard_normal(shape)
    np.testing.assert_allclose(blas.triangle(D), np.linalg.qr(D, mode="r"), atol=1e-12)
    if D.size:
        np.testing.assert_array_equal(blas.pivot_order(D), qr(D, pivoting=True)[2])


def test_blas_calls():
    rng = np.random.default_rng(0)
    L, D = np.tril(rng.random((7, 7))) + np.eye(7), rng.random((7, 11))
    G = np.zeros((7, 7))
    blas.add_gram(G, D)
    np.testing.assert_allclose(G, np.triu(D @ D.T))
    np.testing.assert_allclose(blas.multiply_lower(L, D.copy()), L @ D)
    np.testing.assert_allclose(L @ blas.solve_lower(L, D), D)
    np.testing.assert_allclose(blas.invert_from_cholesky(L), np.linalg.inv(L @ L.T))
    np.testing.assert_array_equal(blas.unpack(blas.pack(L)), L)


@pytest.mark.parametrize(
    ("precision", "rtol"), [("float32", 1e-4), ("float64", 1e-10), ("exact", 1e-10)]
)
def test_merged_factors_give_the_dense_squared_error_for_any_weights(precision, rtol):
    rng = np.random.default_rng(0)
    X, N, w = rng.random((60_000, 2)), rng.random((60_000, 2)), rng.random(60_000)
    basis = basis_of("matern32", X[:20], 0.2, degree=1)
    accumulator, W = GramAccumulator.create(basis, precision), rng.standard_normal((23, 2))
    factor = accumulator.reduce(X[:7], N[:7], w[:7]) + accumulator.reduce(X[7:], N[7:], w[7:])
    found = np.square(factor.R @ W - factor.z).sum(axis=0) + factor.remainder
    np.testing.assert_allclose(found, w @ np.square(basis.design(X).T @ W - N), rtol=rtol)


@pytest.mark.parametrize(
    ("length", "noise", "expected"), [(0.7, 0.5, "float32"), (3.0, 0, "exact")]
)
def test_precision_is_the_cheapest_that_loses_nothing(length, noise, expected):
    X, y = ISHIGAMI.run(9000)
    y = y + noise * np.random.default_rng(1).standard_normal(len(y))
    sample, basis = Sample(X, y[:, None], np.ones(len(y))), basis_of("gaussian", X[:400], length)
    assert choose_precision(basis, sample, 1e7, Prior()) == expected


@pytest.mark.parametrize("kernel", SMOOTH_TO_ROUGH, ids=repr)
@pytest.mark.parametrize("unit_signal", [False, True])
def test_low_rank_likelihood_and_its_gradient(kernel, unit_signal):
    rng = np.random.default_rng(0)
    Z, C = rng.random((25, 2)) * 3, rng.random((6, 2)) * 3
    sample = Sample(Z, rng.standard_normal((25, 2)), rng.uniform(0.5, 2, 25))

    def dense(Z, C):
        Phi, A = kernel.profile(cdist(Z, C)), kernel.profile(cdist(C, C))
        K = Phi @ np.linalg.solve(A, Phi.T) + np.diag(0.3 / sample.weights)
        logs = [
            multivariate_normal.logpdf(y, cov=K * (unit_signal or y @ np.linalg.solve(K, y) / 25))
            for y in sample.N.T
        ]
        return 2 * np.log(np.mean(np.exp(-np.array(logs) / 25 / 2)))

    found = likelihood.low_rank(kernel, Z, C, sample, 0.3, unit_signal=unit_signal)
    constant = (np.log(2 * np.pi) + 1 - np.log(sample.weights).mean()) / 2
    assert found.cost + constant == pytest.approx(dense(Z, C))
    np.testing.assert_allclose(
        found.by_rows, finite_differences(lambda z: dense(z, C), Z), atol=1e-7
    )
    np.testing.assert_allclose(
        found.by_centers, finite_differences(lambda c: dense(Z, c), C), atol=1e-7
    )


@pytest.mark.parametrize("kernel", SMOOTH_TO_ROUGH, ids=repr)
@pytest.mark.parametrize("unit_signal", [False, True])
def test_exact_likelihood_gradient(kernel, unit_signal):
    rng = np.random.default_rng(0)
    blocks = [Sample(rng.random((n, 2)), rng.random((n, 2)), rng.uniform(1, 2, n)) for n in (9, 14)]
    squared = [cdist(block.X, block.X) ** 2 for block in blocks]

    def at(x):
        return likelihood.exact(
            kernel, [d2 * np.exp(x[0]) for d2 in squared], blocks, np.exp(x[1]), unit_signal
        )

    x = np.array([0.0, -2.0])
    found = [sum(map(np.vdot, at(x).by_squared, squared)), at(x).by_log_nugget]
    np.testing.assert_allclose(found, finite_differences(lambda x: at(x).cost, x), atol=1e-7)


@pytest.mark.parametrize("form", ["scale", "diagonal", "full"])
def test_gradients_pull_back_through_a_metric(form):
    rng, freedom = np.random.default_rng(0), MetricFreedom(form)
    theta, G = rng.standard_normal(freedom.size(3)), rng.standard_normal((3, 3))
    expected = finite_differences(lambda t: np.vdot(G, freedom.matrix(t, 3)), theta)
    np.testing.assert_allclose(freedom.pull_back(theta, G), expected, atol=1e-7)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.integers(0, 300), max_size=6), st.booleans(), st.integers(0, 9))
def test_a_reservoir_keeps_the_same_rows_in_any_order_and_chunking(cuts, by_split_key, seed):
    X = np.random.default_rng(0).integers(0, 12, (300, 2)).astype(float)
    rows = HashedRows(
        X, X, np.ones(300), hash_rows(X[:, :1], 0), hash_rows(X, 1), np.ones(300, int)
    )
    order, rule = np.random.default_rng(seed).permutation(300), Reservoir(40, by_split_key)
    found = reduce(add, [rule.offered(rows[i]) for i in np.split(order, sorted(cuts))]).settle()
    _, first, counts = np.unique(rows.ids, return_index=True, return_counts=True)
    keys = (rows.split_keys if by_split_key else rows.ids)[first]
    kept = keys < np.sort(keys)[40]
    np.testing.assert_array_equal(found.kept.X, X[first[kept]])
    np.testing.assert_array_equal(found.kept.counts, counts[kept])


def test_hashes_are_even_on_a_grid_and_blind_to_the_sign_of_zero():
    grid = np.indices((40, 40, 40), float).reshape(3, -1).T
    shares = hash_rows(grid, 0) / 2.0**64
    assert len(np.unique(shares)) == len(grid)
    np.testing.assert_allclose((shares < 0.1).reshape(40, -1).mean(axis=1), 0.1, atol=0.03)
    assert hash_rows(np.array([[0.0, 1]]), 0) == hash_rows(np.array([[-0.0, 1]]), 0)


def test_moments_merge_without_cancellation():
    values = 1e9 + np.random.default_rng(0).standard_normal((1000, 2))
    merged = reduce(add, map(Moments.of, np.split(values, [0, 3, 3, 600])))
    np.testing.assert_allclose(merged.std, (values - 1e9).std(axis=0), rtol=1e-6)


def test_patch_weights_sum_to_one_are_continuous_and_stay_few():
    X = np.random.default_rng(0).lognormal(size=(5000, 2))
    router = Router.create(Metric(np.zeros(2), np.ones(2)), X, 40, 1.5)

    def weights(points):
        dense = np.zeros((len(points), len(router.anchors)))
        for index, rows, share in router.route(points):
            dense[rows, index] = share
        return dense

    line = weights(np.linspace([-1, 0.2], [4, 3], 50_000))
    np.testing.assert_allclose(line.sum(axis=1), 1)
    assert np.abs(np.diff(line, axis=0)).max() < 0.02
    assert (weights(X) > 0).sum(axis=1).mean() == pytest.approx(1.5, abs=0.1)
    assert (weights(1e6 * (X - 1)) > 0).sum(axis=1).max() <= 8


def test_patches_are_trusted_only_for_a_real_gain():
    noise, signal, other = np.random.default_rng(0).standard_normal((3, 2000, 1))
    before = np.hstack([noise, noise + signal, noise])
    after = np.hstack([noise + 0.1 * other, noise, other])
    blend = patch_shares(before, after, np.ones(2000))
    assert blend[:2].tolist() == [0, 1]
    assert blend[2] == pytest.approx(0.5, abs=0.05)


def test_capacity_grows_with_the_rows_up_to_the_budget():
    sizes = [capacity(10**e, 3, 1, 250_000_000) for e in (4, 5, 6, 7, 11)]
    centers = [size.patches * size.centers for size in sizes]
    assert centers[0] < centers[1] < centers[2] < centers[3] == centers[4]
    assert all(s.patches * network_bytes(s.centers, 3, 1) <= 250_000_000 for s in sizes)


@pytest.mark.parametrize(("p", "count"), [(1, 3), (2, 40), (3, 300), (12, 60)])
@pytest.mark.parametrize("compiled_from", [1, 2**62])
def test_routing_matches_a_sort_of_every_distance(p, count, compiled_from, monkeypatch):
    monkeypatch.setattr("bigemu.maths.router._COMPILED_CELLS", compiled_from)
    rng = np.random.default_rng(p)
    rows, points = rng.random((6000, p)) ** 2, rng.normal(0.4, 0.6, (2000, p))
    router = Router.create(Metric(np.zeros(p), np.ones(p)), rows, count, 1.6)
    squared = np.square(points[:, None] - router.anchors).sum(axis=2)
    excess = squared - squared.min(axis=1, keepdims=True)
    unit = np.sort(excess, axis=1)[:, :8][:, -1:] + router.floor
    gaps = np.minimum(excess / (router.reach * unit), 1)
    expected, found = (1 - gaps) ** 2 * (1 + 2 * gaps), np.zeros_like(gaps)
    for index, own, weights in router.route(points):
        found[own, index] = weights
    np.testing.assert_allclose(found, expected / expected.sum(axis=1, keepdims=True), atol=1e-9)


def test_a_bend_gives_small_and_large_variances_one_coverage():
    rng = np.random.default_rng(0)
    variance = np.exp(rng.uniform(-9, 0, (2, 20_000, 1)))
    errors = variance**0.6 * rng.standard_normal(variance.shape)
    recalibration = fit_recalibration(variance[0], errors[0], np.ones(20_000))
    ratios = (
        np.abs(errors[1]) / np.sqrt(variance[1] * recalibration_factors(variance[1], recalibration))
    ).ravel()
    inside = ratios < np.quantile(ratios, 0.95)
    for rows in np.split(np.argsort(variance[1].ravel()), 5):
        assert inside[rows].mean() == pytest.approx(0.95, abs=0.015)
