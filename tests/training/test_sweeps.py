"""Between the levels of a sweep, off a constraint, among many inputs, and under an optimiser."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import approx_fprime, minimize

import bigemu
from bigemu.cli import main
from bigemu.maths.sweeps import Sweep


def smooth(X):
    return np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + 0.5 * X[:, 0] * X[:, -1]


def grid(axes):
    return np.array(list(itertools.product(*axes)))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def covers(emu, X, y):
    low, high = emu.predict_interval(X)
    return np.mean((low <= y) & (y <= high))


def ratio_to_multilinear(emu, axes, f):
    T = np.random.default_rng(0).random((500, len(axes)))
    linear = RegularGridInterpolator(axes, f(grid(axes)).reshape(list(map(len, axes))))(T)
    assert covers(emu, T, f(T)) >= 0.85
    return rms(emu.predict(T) - f(T)) / rms(linear - f(T))


@pytest.mark.parametrize("counts", [(4, 4, 4), (5, 5, 5), (3, 7), (3, 3, 3, 3)])
def test_a_smooth_function_beats_multilinear_between_the_levels(counts):
    axes = [np.linspace(0, 1, count) ** 1.2 for count in counts]
    emu = bigemu.Emulator().fit(grid(axes), smooth(grid(axes)))
    assert ratio_to_multilinear(emu, axes, smooth) < 0.7
    assert (emu.length_scale_ > 0.5 / np.array(counts)).all()


AXES = [np.array([0, 0.03, 0.06, 0.1, 0.4, 0.7, 1]), np.linspace(0, 1, 12)]


def front(X):
    """The first levels differ so much that no one length scale suits the other gaps."""
    return np.tanh(30 * (X[:, 0] - 0.05)) + np.cos(5 * X[:, 1])


@pytest.fixture(scope="module")
def interpolating():
    emu = bigemu.Emulator(kernel="gaussian").fit(grid(AXES), front(grid(AXES)))
    assert emu._fit.summary()["interpolated_inputs"] == ["X[0]"]
    return emu


def test_networks_that_stray_are_asked_only_on_the_levels(interpolating):
    assert ratio_to_multilinear(interpolating, AXES, front) < 1.5
    alone = replace(interpolating._fit.model, sweeps=())
    predictive = alone.predictive(grid(AXES))
    found, own = interpolating.predict(grid(AXES), True), (predictive.mean, predictive.std)
    np.testing.assert_allclose(found, np.squeeze(own), atol=1e-7)


def test_gradients_draws_and_stored_forms_follow_the_interpolant(interpolating, tmp_path):
    T = np.array([[0.2, 0.33], [0.55, 0.9], [1.2, 0.5], [np.nan, 0.5]])
    mean, std = interpolating.predict(T, return_std=True)
    slopes = [approx_fprime(t, lambda x: interpolating.predict([x, x])[0], 1e-6) for t in T[:3]]
    np.testing.assert_allclose(interpolating.gradient(T)[:3], slopes, atol=1e-2)
    np.testing.assert_allclose(interpolating.predict(T, return_cov=True)[0], mean, atol=1e-7)
    drawn = interpolating.sample_y(T[:2], 200).mean(axis=1)
    assert (np.abs(drawn - mean[:2]) < 0.3 * std[:2]).all()
    interpolating.save(tmp_path / "m.zarr")
    for twin in bigemu.load(tmp_path / "m.zarr"), pickle.loads(pickle.dumps(interpolating)):
        np.testing.assert_allclose(twin.predict(T, True), (mean, std), atol=1e-9)
    assert interpolating.predict(T[3:], True)[0].shape == (1,)


def test_a_run_between_the_levels_is_not_erased():
    X = np.vstack([grid(AXES), [[0.55, 0.5]]])
    y = front(X) + 30 * (X[:, 0] == 0.55)
    emu = bigemu.Emulator(kernel="gaussian", nugget=1e-8).fit(X, y)
    np.testing.assert_allclose(emu.predict(X[-1:]), y[-1:], atol=0.1)


def test_the_interpolant_is_exact_for_a_parabola_and_goes_on_straight():
    levels = np.array([0, 0.1, 0.5, 0.6, 1.0])
    sweep = Sweep(0, levels, np.ones(4), np.zeros((4, 1)), True)
    z = np.array([0.05, 0.3, 0.5, 0.9, 1.5])
    for slope, expected in (False, [*z[:4] ** 2, 2.0]), (True, [*2 * z[:4], 2.0]):
        stencil = sweep.curves(z[:, None], slope)
        np.testing.assert_allclose(np.vecdot(stencil.weights, stencil.levels**2), expected)


def crossed(levels, n, seed):
    others = np.random.default_rng(seed).random((n, 2))
    return np.vstack([np.insert(others, 0, level, axis=1) for level in levels])


def test_runs_made_at_every_level_are_left_out_together():
    def f(X):
        return np.tanh(6 * (X[:, 1] - X[:, 2])) + X[:, 0]

    X, T = crossed([0, 0.3, 0.7, 1], 40, 0), crossed([0, 0.3, 0.7, 1], 200, 1)
    emu = bigemu.Emulator().fit(X, f(X))
    assert emu._fit.scores.rmse[0] > 0.3 * rms(emu.predict(T) - f(T))


def test_a_long_axis_is_not_taken_for_runs():
    X = grid([np.linspace(0, 1, 20), np.linspace(0, 1, 10)])
    emu = bigemu.Emulator().fit(X, np.sin(30 * X[:, 0]) * X[:, 1] + X[:, 1] ** 2)
    assert emu._fit.summary()["normalised_error"] < 0.05


def test_a_streamed_model_learns_of_new_levels():
    X, more = crossed([0, 0.5, 1], 300, 0), crossed([0.25, 0.75], 300, 1)
    emu = bigemu.Emulator(40, kernel="gaussian", refine=False).fit(X, smooth(X))
    T = np.random.default_rng(2).random((300, 3))
    assert covers(emu, T, smooth(T)) >= 0.85
    with pytest.warns(bigemu.BigemuWarning, match="outside the region"):
        emu.partial_fit(more, smooth(more))
    np.testing.assert_array_equal(emu._fit.model.sweeps[0].levels, np.linspace(0, 1, 5))


def test_the_printed_figures_say_that_they_are_on_the_levels(interpolating, tmp_path, capsys):
    interpolating.save(tmp_path / "m.zarr")
    assert main(["info", str(tmp_path / "m.zarr")]) == 0
    for text in " ".join(capsys.readouterr().out.split()), interpolating._repr_html_():
        assert "on the levels of X[0], X[1]" in text and "interpolate along X[0]" in text
    X = np.random.default_rng(0).random((50, 2))
    assert "levels" not in bigemu.Emulator().fit(X, smooth(X))._repr_html_()


def on_sphere(rng, n):
    X = np.abs(rng.standard_normal((n, 3)))
    return X / np.linalg.norm(X, axis=1, keepdims=True)


CONSTRAINED = {
    "fractions": lambda rng, n: rng.dirichlet(np.full(4, 2), n),
    "rounded percentages": lambda rng, n: rng.dirichlet(np.full(3, 2), n).round(3),
    "some of the inputs": lambda rng, n: np.c_[rng.dirichlet([2, 2, 2], n), rng.random((n, 2))],
    "directions": on_sphere,
}


@pytest.mark.parametrize("log", [None, ["X"]])
@pytest.mark.parametrize("kind", CONSTRAINED)
def test_points_off_a_constraint_are_outside(kind, log):
    rng = np.random.default_rng(0)
    X, like = (CONSTRAINED[kind](rng, n) + 1e-4 for n in (150, 300))
    emu = pickle.loads(pickle.dumps(bigemu.Emulator(log=log).fit(X, smooth(X))))
    model = emu._fit.model
    assert (model.region.constraints.beyond(model.transform(like)) < 0).all()
    assert emu.is_outside(0.9 * like).all()
    assert covers(emu, 0.9 * like, smooth(0.9 * like)) > 0.85


@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
def test_few_runs_two_levels_and_skew_are_no_constraints():
    rng = np.random.default_rng(0)
    runs = np.c_[np.repeat(rng.random((20, 6)), 10, axis=0), np.tile(np.arange(10), 20)]
    for X in runs, grid([[0, 1]] * 6), 10 ** rng.uniform(0, 6, (40, 5)), rng.random((40, 5)) < 0.15:
        emu = bigemu.Emulator(kernel="matern52", length_scale=2.0).fit(X, np.arange(len(X)))
        assert emu._fit.model.region.constraints is None


def test_many_length_scales_do_not_flatter_the_figures():
    def runs(n):
        X = rng.random((n, 50))
        return X, smooth(X) + 0.2 * rng.standard_normal(n)

    found = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        emu, (X, y) = bigemu.Emulator().fit(*runs(110)), runs(500)
        found.append([emu._fit.scores.rmse[0] / rms(emu.predict(X) - y), covers(emu, X, y)])
    ratio, covered = np.median(found, axis=0)
    assert 0.75 < ratio < 1.25 and covered >= 0.9
    with pytest.warns(bigemu.BigemuWarning, match="no better than the mean"):
        bigemu.Emulator().fit(X[:110], rng.standard_normal(110))


@pytest.mark.parametrize("arguments", [{}, {"n_centers": 30, "kernel": "gaussian", "refine": True}])
def test_minimize_finds_the_bottom_of_a_bowl_by_finite_differences(arguments):
    rng, best = np.random.default_rng(0), np.array([0.3, 0.6, 0.45])
    X = rng.random((600 if arguments else 100, 3))
    emu = bigemu.Emulator(**arguments).fit(X, np.square(X - best).sum(axis=1))
    assert emu._fit.model._is_jittery
    for start in rng.random((5, 3)):
        found = minimize(lambda x: emu.predict(x[None])[0], start, bounds=[(0, 1)] * 3)
        np.testing.assert_allclose(found.x, best, atol=5e-3)
    singly = [emu.predict(x[None])[0] for x in X[:20]]
    np.testing.assert_allclose(singly, emu.predict(X[:20]), atol=1e-6)
