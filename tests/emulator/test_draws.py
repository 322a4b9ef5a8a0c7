"""Draws, covariances and gradients."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from bigemu import Emulator
from bigemu.maths.kernels import KERNELS

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(1, 3, (15, 2)), RNG.uniform(1, 3, (5, 2))
Y = np.c_[np.sin(2 * X[:, 0]) + 2, X.prod(axis=1)]
COVARIANCES = ["gaussian", "matern12", "matern52", "inverse_multiquadric"]


def assert_distributed(draws, mean, covariance):
    std, error = np.sqrt(covariance.diagonal()), 4.5 / np.sqrt(draws.shape[1])
    np.testing.assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=error)
    np.testing.assert_allclose(
        (np.cov(draws) - covariance) / np.outer(std, std), 0, atol=1.5 * error
    )


@pytest.mark.parametrize("kernel", COVARIANCES)
def test_prior_draws_have_the_kernels_covariance(kernel):
    emu = Emulator(kernel=kernel, length_scale=0.8, signal_variance=3)
    expected = 3 * KERNELS[kernel].profile(cdist(NEW, NEW) / 0.8)
    assert_distributed(emu.sample_y(NEW, 2000, from_prior=True), 0, expected)
    fitted = emu.set_params(trend=None).fit(X, Y[:, 0])
    assert_distributed(fitted.sample_y(NEW, 1000, from_prior=True), 0, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "gaussian", "variance": "posterior", "trend": "linear", "nugget": 0.05},
        {"kernel": "matern12", "nugget": 0},
        {"kernel": "matern32", "centers": X[:6], "refine": False},
        {"kernel": "gaussian", "prior": "weights", "variance": "posterior", "nugget": 0.1},
    ],
)
def test_posterior_draws_have_the_stated_mean_and_covariance(options):
    emu = Emulator(length_scale=0.8, **options).fit(X, Y)
    mean, covariance = emu.predict(NEW, return_cov=True, include_noise=False)
    std = emu.predict(NEW, return_std=True, include_noise=False)[1]
    draws = emu.sample_y(NEW, 1500)
    for j in range(2):
        np.testing.assert_allclose(covariance[:, :, j].diagonal(), std[:, j] ** 2)
        assert_distributed(draws[:, j], mean[:, j], covariance[:, :, j])


def test_draws_through_patches_have_the_stated_covariance(patched):
    points = np.linspace([0.3, 0.3], [0.6, 0.55], 8)
    mean, covariance = patched.predict(points, return_cov=True, include_noise=False)
    assert np.linalg.eigvalsh(covariance)[0] > 0
    assert_distributed(patched.sample_y(points, 300), mean, covariance)


def test_a_draw_is_one_function_whichever_points_are_asked(patched):
    points = np.random.default_rng(1).random((600, 2))
    for from_prior in (False, True):
        whole = patched.sample_y(points, 3, 7, from_prior=from_prior)
        part = patched.sample_y(points[400:403], 2, 7, from_prior=from_prior)
        np.testing.assert_allclose(part, whole[400:403, :2], atol=1e-8)
        assert not np.allclose(whole[:, 0], whole[:, 1])


def test_draws_pass_through_noise_free_data():
    emu = Emulator(kernel="matern32", length_scale=1, nugget=0, variance="posterior").fit(
        X, Y[:, 0]
    )
    np.testing.assert_allclose(emu.sample_y(X, 3) - Y[:, :1], 0, atol=1e-8)


def test_a_covariance_of_too_many_points_is_refused(patched):
    with pytest.raises(ValueError, match="at most 8,192 points"):
        patched.predict(np.zeros((9000, 2)), return_cov=True)


def assert_gradient(emu, points, step=1e-5):
    expected = [
        (emu.predict(points + s) - emu.predict(points - s)) / (2 * step) for s in step * np.eye(2)
    ]
    np.testing.assert_allclose(
        emu.gradient(points), np.stack(expected, axis=-1), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_gradients(kernel):
    emu = Emulator(kernel=kernel, length_scale=[0.5, 0.9], trend="quadratic", nugget=1e-3)
    assert_gradient(emu.fit(X, Y), NEW)


def test_gradients_through_patches(patched):
    assert_gradient(patched, np.random.default_rng(1).random((300, 2)))


def test_gradients_through_components_and_logarithms():
    field = np.exp(np.sin(X @ np.random.default_rng(1).random((2, 80))))
    assert_gradient(Emulator(log=["X[0]", "y"], n_components=4, nugget=1e-3).fit(X, field), NEW)


def test_draws_of_a_field_include_what_the_components_leave_out():
    field = np.sin(3 * X @ np.random.default_rng(1).random((2, 80)))
    emu = Emulator(kernel="gaussian", length_scale=1, n_components=2).fit(X, field)
    mean, covariance = emu.predict(NEW, return_cov=True, include_noise=False)
    draws = emu.sample_y(NEW, 1500)
    for cell in (0, 40, 79):
        assert_distributed(draws[:, cell], mean[:, cell], covariance[:, :, cell])
    np.testing.assert_allclose(emu.sample_y(NEW[3:], 2), draws[3:, :, :2], atol=1e-9)


@pytest.mark.parametrize("name", ["gaussian", "matern12", "matern32", "matern52"])
def test_the_spectrum_is_the_transform_of_the_profile(name):
    """In three dimensions, Γ(d) is the mean of sin(ωd)/ωd over the spectrum."""
    kernel, d = KERNELS[name], np.array([0.3, 1.0, 2.0])
    omega = kernel.frequency((np.arange(20_000) + 0.5) / 20_000, 3)
    found = np.sinc(np.outer(d, omega) / np.pi).mean(axis=1)
    np.testing.assert_allclose(found, kernel.profile(d), atol=2e-4)


def test_a_calibrated_covariance_keeps_the_posteriors_correlation():
    emu = Emulator(kernel="gaussian", length_scale=0.5, trend=None, nugget=0.01).fit(X, Y[:, 0])
    gp = GaussianProcessRegressor(RBF(0.5), alpha=0.01, optimizer=None).fit(X, Y[:, 0])
    both = emu.predict(NEW, return_cov=True, include_noise=False), gp.predict(NEW, return_cov=True)
    found, expected = (C / np.sqrt(np.outer(C.diagonal(), C.diagonal())) for _, C in both)
    np.testing.assert_allclose(found, expected, atol=1e-6)
