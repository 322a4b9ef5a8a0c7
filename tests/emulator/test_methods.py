"""Each classical method, against an independent reference."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

import bigemu
from bigemu import Emulator
from bigemu.simulators import ISHIGAMI

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(0, 3, (60, 2)), RNG.uniform(-0.2, 3.2, (25, 2))
Y = np.sin(2 * X[:, 0]) * X[:, 1] + 4


def gaussian(A, B, length):
    return np.exp(-cdist(A, B, "sqeuclidean") / (2 * length**2))


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * Y.std())


def test_cluster_gp_is_equations_4_and_22():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.normal(mean, 1, (300, 2)) for mean in ((0, 0), (6, 0), (0, 6))])
    values, line = (points**2).sum(axis=1), np.linspace([0, 3], [3, 0], 50)
    emu = Emulator.cluster_gp(n_centers=50, gamma=0.15).fit(points, values)
    Phi, A, U = (gaussian(Z, emu.centers_, 0.3**-0.5) for Z in (points, emu.centers_, line))
    W = np.linalg.pinv(Phi) @ values
    V = W @ A @ W * (1 - (U * np.linalg.solve(A, U.T).T).sum(axis=1)) / 48
    mean, std = emu.predict(line, return_std=True)
    np.testing.assert_allclose(mean, U @ W, rtol=1e-6)
    np.testing.assert_allclose(std**2, V, rtol=1e-6)
    np.testing.assert_allclose(emu.weights_, W, atol=1e-6 * np.abs(W).max())
    inertia = cdist(points, emu.centers_, "sqeuclidean").min(axis=1).sum()
    assert inertia < 1.15 * KMeans(50, random_state=0).fit(points).inertia_


@pytest.mark.long
def test_whitened_sums_match_dense_least_squares_where_plain_ones_fail():
    (points, values), (test, truth) = ISHIGAMI.run(60_000), ISHIGAMI.run(5000, 1)
    centers = KMeans(512, n_init=1, max_iter=5, random_state=0).fit(points[:8000]).cluster_centers_
    length = np.sqrt(2) * points.std(axis=0)

    def design(Z):
        return gaussian(Z / length, centers / length, 1)

    def error(predicted):
        return np.sqrt(np.mean((predicted - truth) ** 2))

    dense = error(design(test) @ np.linalg.lstsq(design(points), values, rcond=1e-16)[0])
    emu = Emulator(centers=centers, kernel="gaussian", length_scale=length, nugget=0, trend=None)
    assert error(emu.set_params(refine=False).fit(points, values).predict(test)) < 2 * dense
    assert error(emu.set_params(precision="float64").fit(points, values).predict(test)) > 10 * dense


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("gaussian", RBF([0.5, 0.9])),
        *((f"matern{n}2", Matern([0.5, 0.9], nu=n / 2)) for n in (1, 3, 5)),
    ],
)
def test_exact_gp_is_scikit_learns(name, reference, streamed):
    weights = np.linspace(0.5, 1.5, len(X))
    gp = GaussianProcessRegressor(
        ConstantKernel(2.5) * reference, alpha=0.025 / weights, optimizer=None
    )
    mean, covariance = gp.fit(X, Y).predict(NEW, return_cov=True)
    where = {"centers": X, "refine": False} if streamed else {"n_centers": "all"}
    fixed = {"length_scale": [0.5, 0.9], "nugget": 0.01, "signal_variance": 2.5, "trend": None}
    emu = Emulator(kernel=name, variance="posterior", **where, **fixed)
    emu.fit(X, Y, sample_weight=weights)
    close(emu.predict(NEW), mean)
    close(emu.predict(NEW, return_cov=True, include_noise=False)[1], covariance)
    std = np.sqrt(covariance.diagonal() + 0.025)
    close(emu.predict(NEW, return_std=True)[1], std)
    close(emu.predict_interval(NEW, 0.9), stats.norm.interval(0.9, mean, std))


@pytest.mark.parametrize("nugget", [0, 0.02])
@pytest.mark.parametrize(
    ("trend", "columns"),
    [
        ("constant", lambda Z: Z[:, :1] ** 0),
        ("linear", lambda Z: np.c_[Z[:, 0] ** 0, Z]),
        ("quadratic", lambda Z: np.c_[Z[:, 0] ** 0, Z, Z**2, Z.prod(axis=1)]),
        (np.cos, np.cos),
    ],
)
def test_classical_emulator_is_equations_5_to_12(trend, columns, nugget):
    H, h, U = columns(X), columns(NEW), gaussian(NEW, X, 0.35)
    (n, q), inverse = H.shape, np.linalg.inv(gaussian(X, X, 0.35) + nugget * np.eye(len(X)))
    G = np.linalg.inv(H.T @ inverse @ H)
    beta = G @ H.T @ inverse @ Y
    mean, R = h @ beta + U @ inverse @ (Y - H @ beta), h - U @ inverse @ H
    V = 1 + nugget - (U @ inverse * U).sum(axis=1) + (R @ G * R).sum(axis=1)
    V *= Y @ inverse @ (Y - H @ beta) / (n - q - 2)
    half = stats.t.ppf(0.975, n - q) * np.sqrt(V * (n - q - 2) / (n - q))
    emu = Emulator("all", kernel="gaussian", length_scale=0.35, trend=trend, nugget=nugget)
    emu.set_params(variance="posterior").fit(X, Y)
    close(emu.predict(NEW, return_std=True), (mean, np.sqrt(V)))
    close(emu.predict_interval(NEW), (mean - half, mean + half))


def test_ordinary_kriging_has_weights_that_sum_to_one():
    bordered = np.ones((61, 61))
    bordered[:60, :60], bordered[60, 60] = np.exp(-cdist(X, X)), 0
    right = np.vstack([np.exp(-cdist(X, NEW)), np.ones(len(NEW))])
    weights = np.linalg.solve(bordered, right)
    close(weights[:60].sum(axis=0), 1)
    emu = Emulator("all", kernel="matern12", length_scale=1, nugget=0, signal_variance=1)
    mean, std = emu.set_params(variance="posterior").fit(X, Y).predict(NEW, return_std=True)
    close(mean, Y @ weights[:60])
    close(std**2, 1 - (weights * right).sum(axis=0))


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("smoothing", [0, 0.1])
@pytest.mark.parametrize(
    ("name", "scipy_name"),
    [
        ("multiquadric", "multiquadric"),
        ("inverse_multiquadric", "inverse_multiquadric"),
        ("linear_spline", "linear"),
        ("cubic", "cubic"),
        ("thin_plate", "thin_plate_spline"),
    ],
)
def test_interpolants_are_scipys(name, scipy_name, smoothing, streamed):
    expected = RBFInterpolator(X, Y, kernel=scipy_name, epsilon=2.5, smoothing=smoothing)(NEW)
    where = {"centers": X, "refine": False} if streamed else {"n_centers": "all"}
    emu = Emulator(kernel=name, length_scale=0.4, nugget=smoothing, **where).fit(X, Y)
    close(emu.predict(NEW), expected)


def test_a_streamed_spline_obeys_its_side_conditions_and_has_intervals():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 3, (6000, 2))
    values = np.sin(points).sum(axis=1) + 0.05 * rng.standard_normal(6000)
    emu = Emulator(centers=X, kernel="thin_plate", length_scale=1, refine=False)
    lower, upper = emu.fit(points[:4000], values[:4000]).predict_interval(points[4000:])
    close(emu.weights_ @ np.c_[np.ones(60), X], 0, 1e-9)
    assert np.mean((lower < values[4000:]) & (values[4000:] < upper)) == pytest.approx(
        0.95, abs=0.03
    )
    with pytest.raises(ValueError, match="covariance"):
        emu.predict(NEW, return_cov=True)
    with pytest.raises(ValueError, match="spectrum"):
        emu.sample_y(NEW)


def test_the_slides_correlations():
    emu = Emulator(
        "all", kernel="gaussian", length_scale=2, trend=None, signal_variance=1, nugget=0
    )
    emu.set_params(variance="posterior").fit([[1e3]], [0.0])  # too far away to tell anything
    K = emu.predict([[-3], [1.2], [1.4]], return_cov=True)[1]
    np.testing.assert_allclose([K[0, 1], K[0, 2], K[1, 2]], [0.110, 0.0889, 0.995], rtol=3e-3)


def test_a_weights_prior_is_bayesian_linear_regression():
    emu = Emulator(centers=X[:9], kernel="gaussian", length_scale=0.8, prior="weights", trend=None)
    emu.set_params(nugget=0.1, signal_variance=3, variance="posterior", refine=False).fit(X, Y)
    Phi, U = gaussian(X, X[:9], 0.8), gaussian(NEW, X[:9], 0.8)
    gain = 3 * U @ Phi.T @ np.linalg.inv(3 * Phi @ Phi.T + 0.3 * np.eye(60))
    mean, covariance = emu.predict(NEW, return_cov=True, include_noise=False)
    close(mean, gain @ Y)
    close(covariance, 3 * U @ U.T - 3 * gain @ Phi @ U.T)


def test_dense_basis_functions_tend_to_a_gaussian_covariance():
    centers, x = np.arange(-8, 8, 0.1)[:, None], np.linspace(-2, 2, 9)[:, None]
    emu = Emulator(
        centers=centers, kernel="gaussian", length_scale=0.7, prior="weights", trend=None
    )
    emu.set_params(nugget=1, signal_variance=4 * 0.1, variance="posterior", refine=False)
    covariance = emu.fit([[1e3]], [0.0]).predict(x, return_cov=True, include_noise=False)[1]
    close(covariance, 4 * np.sqrt(np.pi * 0.49) * np.exp(-cdist(x, x, "sqeuclidean") / (4 * 0.49)))


def test_leave_one_out_holds_replicates_out_together():
    points, values = np.vstack([X[:20], X[:5]]), np.r_[Y[:20], Y[:5] + 0.1]
    emu = Emulator("all", kernel="matern52", length_scale=1, nugget=0.01)
    errors = []
    for point, value in zip(points, values, strict=True):
        others = (points != point).any(axis=1)
        errors.append(emu.fit(points[others], values[others]).predict([point])[0] - value)
    akaike = np.sqrt((20 + 6) / (20 - 6))  # two length scales and four other choices
    rmse = emu.fit(points, values)._fit.scores.rmse
    scatter = np.r_[[0.05] * 5, [0] * 15, [-0.05] * 5]  # among replicates, which is not enlarged
    close(rmse, np.sqrt(np.mean(np.square(akaike * (errors - scatter) + scatter))))


def on_sphere(degrees):
    latitude, longitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return np.c_[ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]


class Chordal(bigemu.Kernel):
    def profile(self, d):
        return np.exp(-(d**2) / 2)

    def distance(self, A, B):
        return cdist(on_sphere(A), on_sphere(B))


class GreatCircle(Chordal):
    def distance(self, A, B):
        return 2 * np.arcsin(np.minimum(super().distance(A, B) / 2, 1))


class Cauchy(bigemu.Kernel):
    def profile(self, d):
        return 1 / (1 + d**2)


PLACES = RNG.uniform([-90, -180], [90, 180], (1500, 2))
HEIGHTS = np.sin(2 * on_sphere(PLACES)).sum(axis=1)


def test_chordal_distance_is_the_gp_on_the_embedded_sphere():
    fixed = {"length_scale": 0.5, "nugget": 1e-4}
    own = Emulator(kernel=Chordal(), **fixed).fit(PLACES[:80], HEIGHTS[:80])
    embedded = Emulator(kernel="gaussian", **fixed).fit(on_sphere(PLACES[:80]), HEIGHTS[:80])
    close(own.predict(PLACES[80:]), embedded.predict(on_sphere(PLACES[80:])))


@pytest.mark.parametrize(("rows", "options"), [(200, {}), (700, {"n_centers": 20, "refine": True})])
def test_an_own_distance_has_its_length_scale_learned(rows, options):
    emu = Emulator(kernel=Chordal(), **options).fit(PLACES[:rows], HEIGHTS[:rows])
    close(emu.predict(PLACES[rows:]), HEIGHTS[rows:], 0.02)


def test_great_circle_distance_is_refused_with_a_gaussian_profile():
    with pytest.raises(bigemu.BigemuError, match=r"GreatCircle is not.*chordal"):
        Emulator(kernel=GreatCircle()).fit(PLACES[:200], HEIGHTS[:200])


def test_load_asks_for_the_users_code_again_and_checks_it(tmp_path):
    emu = Emulator(kernel=Cauchy(), trend=np.cos).fit(X, Y)
    emu.save(tmp_path / "m")
    with pytest.raises(ValueError, match=r"Cauchy.*kernel=\.\.\."):
        bigemu.load(tmp_path / "m", trend=np.cos)
    with pytest.raises(ValueError, match="same code"):
        bigemu.load(tmp_path / "m", kernel=Cauchy(), trend=np.sin)
    loaded = bigemu.load(tmp_path / "m", kernel=Cauchy(), trend=np.cos)
    np.testing.assert_array_equal(loaded.predict(NEW, True), emu.predict(NEW, True))


def test_intervals_hold_where_rounding_is_all_the_error():
    X = np.random.default_rng(0).random((2400, 3))
    emu = Emulator(30, kernel="gaussian", refine=False).fit(X[:400], X[:400, 1])
    lower, upper = emu.predict_interval(X[400:])
    assert np.mean((lower <= X[400:, 1]) & (X[400:, 1] <= upper)) > 0.85
