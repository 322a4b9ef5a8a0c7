"""Quantiles, chances and draws of new runs follow the true distribution, and each other."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bigemu
from bigemu import Emulator
from bigemu.cli import main

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")]
LEVELS = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])


def runs(n, seed):
    """Outputs that have two peaks, a mass at zero, a skew, and no noise."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, 2)), columns=["a", "b"])
    Y = {
        "peaks": np.where(rng.random(n) < X.a, rng.poisson(2, n), rng.poisson(200 + 50 * X.b)),
        "rain": np.where(rng.random(n) < X.b, 0, rng.gamma(2, 1 + X.a)),
        "skewed": 9 * np.sin(5 * X.a) + rng.exponential(1, n),
        "smooth": X.a * X.b,
    }
    return X, pd.DataFrame(Y).astype(float)


FRESH, TRUTH = runs(4000, 1)


@pytest.fixture(scope="module")
def emu():
    return Emulator(effort=0.02).fit(*runs(12_000, 0))


@pytest.fixture(scope="module")
def few():
    X, Y = runs(60, 0)
    return Emulator(log=["skewed"], output_bounds={"peaks": (0, 300), "rain": (0, None)}).fit(
        X, Y.assign(skewed=np.exp(Y.skewed))
    )


def test_the_shape_follows_the_inputs(emu):
    assert emu._members.summary()["shaped_outputs"] == ["peaks", "rain", "skewed"]
    chances = emu.predict_cdf(FRESH, {"rain": 0, "peaks": 100, "skewed": 0, "smooth": np.nan})
    assert (np.abs(chances[:, :2] - FRESH).mean() < 0.03).all()
    quantiles = emu.predict_quantiles(FRESH, LEVELS)
    assert quantiles[:, :2].min() == 0 and (quantiles[:, 0] % 1 == 0).all()
    above = np.median(quantiles[:, 2] - 9 * np.sin(5 * FRESH[["a"]].to_numpy()), axis=0)
    assert_allclose(above, stats.expon.ppf(LEVELS), rtol=0.1, atol=0.08)


@pytest.mark.parametrize("which", ["emu", "few"])
def test_quantiles_intervals_chances_and_draws_agree(which, request):
    emu = request.getfixturevalue(which)
    X = np.vstack([FRESH[:40], [[3, -2], [np.nan, 0]]])
    quantiles = emu.predict_quantiles(X, LEVELS)
    assert quantiles.shape == (42, 4, 7) and np.isnan(quantiles[-1]).all()
    assert (np.diff(quantiles[:-1]) >= 0).all()
    assert_allclose(emu.predict_interval(X, 0.8), [quantiles[..., 1], quantiles[..., -2]], 1e-9)
    step = 1e-9 * (np.abs(quantiles) + 1e-3)
    assert (emu.predict_cdf(X, quantiles + step)[:-1] >= LEVELS - 1e-6).all()
    assert (emu.predict_cdf(X, quantiles - step)[:-1] <= LEVELS + 1e-6).all()
    assert np.isnan(emu.predict_cdf(X, 0)[-1]).all()
    draws = emu.sample_y(X, 150, include_noise=True)[:40]
    shares = np.mean(draws[..., None] <= quantiles[:40, :, None], axis=(0, 2))
    expected = emu.predict_cdf(X, quantiles)[:40].mean(axis=0)
    assert_allclose(shares[:3], expected[:3], atol=0.025)


def test_few_rows_get_the_simple_shape_within_their_bounds(few):
    assert not few._fit.model.shapes
    low, middle, high = np.moveaxis(few.predict_quantiles(FRESH, [0.01, 0.5, 0.99]), 2, 0)
    assert_array_equal(middle, few.predict(FRESH, return_std=True)[0])
    assert low[:, :2].min() == 0 and high[:, 0].max() == 300 and low[:, 2].min() > 0
    assert_array_equal(few.predict_cdf(FRESH[:1], [300, -1e-9, -1, np.inf]), [[1, 0, 0, 1]])


def test_normal_noise_keeps_the_simple_shape_and_is_not_called_the_means_error():
    rng = np.random.default_rng(0)
    X = rng.random((4700, 2))
    mean = np.sin(3 * X[:, 0]) + X[:, 1]
    y = mean + (0.02 + X[:, 0] ** 3) * rng.normal(size=4700)
    emu = Emulator().fit(X[:700], y[:700])
    found, std = emu.predict(X[700:], return_std=True, include_noise=False)
    assert 0.5 < np.linalg.norm(std) / np.linalg.norm(found - mean[700:]) < 2
    validation = bigemu.validate(emu, X[700:], y[700:])
    assert "accurate in its mean" in validation.verdict and "mostly noise" in validation.verdict
    assert validation.verdict in repr(validation) and "mostly noise" in validation._repr_html_()
    assert "rough guide" in bigemu.validate(emu, X[700:], y[700:] + 0.4 * X[700:, 1]).verdict
    assert "noise" not in bigemu.validate(emu, X[700:], y[700:] + 1).verdict
    even = Emulator().fit(X[:700], mean[:700] + 0.3 * rng.normal(size=700))
    assert not even._fit.model.shapes


def test_a_flat_response_is_known_as_well_as_its_mean():
    rng = np.random.default_rng(0)
    emu = Emulator().fit(rng.uniform(-1, 1, (200, 1)), 42 + 0.45 * rng.normal(size=200))
    std = emu.predict([[0.0]], return_std=True, include_noise=False)[1]
    assert 0.5 < std / (0.45 / 200**0.5) < 2


def test_a_rough_deterministic_fit_is_not_called_noisy():
    X = np.random.default_rng(0).random((9000, 3))
    y = np.sin(14 * X @ [1, 0.5, 0.8]) * np.cos(9 * X[:, 1])
    emu = Emulator(effort=0.02).fit(X[:6000], y[:6000])
    mean, std = emu.predict(X[6000:], return_std=True, include_noise=False)
    assert 0.5 < np.linalg.norm(std) / np.linalg.norm(mean - y[6000:]) < 2
    assert not emu._fit.model.shapes and "noise" not in bigemu.validate(emu).verdict


def test_validation_scores_the_distribution_that_is_predicted(emu):
    validation = bigemu.validate(emu, FRESH, TRUTH)
    levels = (np.arange(200) + 0.5) / 200
    errors = TRUTH.to_numpy()[..., None] - emu.predict_quantiles(FRESH, levels)
    assert_allclose(validation.crps, 2 * (errors * (levels - (errors < 0))).mean((0, 2)), 0.01)
    lower, upper = emu.predict_interval(FRESH)
    covered = ((lower <= TRUTH) & (upper >= TRUTH)).mean()
    assert_allclose(validation.coverage[0.95], covered)
    assert_allclose(validation._curve[1][:3, 94], covered[:3], atol=1e-3)
    assert_allclose(emu._fit.scores.coverage[:3], covered[:3], atol=0.02)
    assert_allclose(bigemu.validate(emu).coverage[0.95][:3], covered[:3], atol=0.02)
    assert_allclose(validation._pit.sum(axis=1), 1)
    assert_allclose(validation._pit[:3].reshape(3, 10, 4).sum(axis=2), 0.1, atol=0.025)
    assert "its intervals hold" in validation.verdict and "CRPS" in repr(validation)
    assert "for 3 of 4 outputs is mostly noise" in validation.verdict


def test_plots_show_the_distribution(emu):
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots(2)
    bands = bigemu.plot_slice(emu, "a", "rain", bounds={"b": 0.2}, ax=ax[0]).collections
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in bands]
    assert len(tops) == 3 and tops == sorted(tops, reverse=True)
    shifted = bigemu.validate(emu, FRESH, TRUTH + 1)
    density = bigemu.plot_pit(shifted, "skewed", ax=ax[1]).patches[-1].get_data().values
    assert density.mean() == pytest.approx(1) and density[0] < 0.1 and density[-1] > 2


def test_an_exact_gp_gets_a_shape_and_its_own_rows_do_not_flatter_it():
    X, Y = runs(800, 0)
    emu = Emulator().fit(X, Y.peaks)
    assert emu._fit.exact and np.abs(emu.predict_cdf(FRESH, 100) - FRESH.a).mean() < 0.06
    own, fresh = bigemu.validate(emu), bigemu.validate(emu, FRESH, TRUTH.peaks)
    assert own.crps > 0.93 * fresh.crps
    assert emu._fit.scores.coverage == pytest.approx(fresh.coverage[0.95], abs=0.025)


@pytest.mark.parametrize("n", [900, 6000])
def test_peaks_about_a_flat_mean_are_learnt_and_not_read_from_left_out_means(n):
    rng = np.random.default_rng(0)
    X = rng.random((n + 3000, 2))
    y = rng.choice([-1, 1], len(X)) * (1 + X[:, 0]) + 0.1 * rng.normal(size=len(X))
    emu = Emulator(effort=0.02).fit(X[:n], y[:n])
    inner, middle = emu.predict_cdf(X[n:], np.tile([-0.5, 0.5], (3000, 1))).T
    assert np.abs(middle - 0.5).mean() < 0.06 and np.mean(middle - inner) < 0.02
    assert bigemu.validate(emu, X[n:], y[n:]).coverage[0.95] == pytest.approx(0.95, abs=0.025)


def test_shapes_are_saved_and_updated(emu, tmp_path):
    emu.save(tmp_path / "m.zarr")
    loaded = bigemu.load(tmp_path / "m.zarr")
    before = emu.predict_quantiles(FRESH, LEVELS)
    assert_allclose(loaded.predict_quantiles(FRESH, LEVELS), before, 1e-9, 1e-9)
    loaded.partial_fit(*runs(2000, 2))
    assert np.abs(loaded.predict_cdf(FRESH, 0)[:, 1] - FRESH.b).mean() < 0.03
    X, Y = runs(40_000, 3)
    loaded.partial_fit(X, Y.assign(rain=Y.rain + 30))
    assert "rain" not in loaded._members.summary()["shaped_outputs"]


def test_chunks_do_not_change_a_shape():
    X, Y = runs(3000, 0)
    arrays = X.to_numpy(), Y.rain.to_numpy()
    one, other = (
        Emulator(effort=0.02).fit(*(da.from_array(a, chunks=size) for a in arrays))
        for size in (3000, 700)
    )
    assert one._fit.model.shapes
    found = [emu.predict_quantiles(FRESH.to_numpy(), LEVELS) for emu in (one, other)]
    assert_allclose(*found, atol=1e-4)


def test_lazy_inputs_grids_and_frames_keep_their_form(emu):
    X = FRESH[:6]
    expected = emu.predict_quantiles(X, LEVELS)
    lazy = da.from_array(X.to_numpy(), chunks=4)
    assert_allclose(emu.predict_quantiles(lazy, LEVELS).compute(), expected, 1e-6, 1e-9)
    assert_allclose(emu.predict_cdf(lazy, 3).compute(), emu.predict_cdf(X, 3), 1e-6)
    grid = xr.Dataset({name: (("u", "v"), X[name].to_numpy().reshape(2, 3)) for name in X})
    found = emu.predict_quantiles(grid, LEVELS)
    assert found.dims[-1] == "quantile" and found["quantile"].values.tolist() == LEVELS.tolist()
    assert_allclose(found.values.reshape(expected.shape), expected, 1e-6, 1e-9)
    shuffled = TRUTH[:6].iloc[:, ::-1]
    assert_array_equal(emu.predict_cdf(X, shuffled), emu.predict_cdf(X, TRUTH[:6].to_numpy()))
    assert emu.predict_quantiles(X[:0], LEVELS).shape == (0, 4, 7)


@pytest.mark.parametrize("sizes", [[1], [1, 0.6]])
def test_new_runs_keep_the_laws_and_their_spread(sizes):
    rng = np.random.default_rng(0)
    X = rng.random((200, 2))
    Y = X[:, :1] ** 2 + sizes * rng.normal(size=(200, len(sizes)))
    emu = Emulator(kernel="gaussian").fit(X, np.column_stack([Y, X[:, 0] - Y.sum(axis=1)]))
    point = np.full((1000, 2), 0.4)
    draws = emu.sample_y(point, 4, include_noise=True)
    assert_allclose(draws.sum(axis=1), 0.4, atol=1e-9)
    expected = np.diff(emu.predict_quantiles(point[:1], [0.1, 0.9]))[0, :, 0]
    assert_allclose(np.diff(np.quantile(draws, [0.1, 0.9], axis=(0, 2)).T)[:, 0], expected, 0.12)


@pytest.mark.parametrize(("points", "repeats"), [(30, 25), (80, 60)])
def test_repeated_runs_at_few_points_get_a_shape(points, repeats):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((points, 1)), repeats, axis=0)
    emu = Emulator(effort=0.02).fit(X, rng.gamma(2, size=len(X)) * (rng.random(len(X)) > X[:, 0]))
    assert np.abs(emu.predict_cdf(X, 0) - X[:, 0]).mean() < 0.06


def test_a_good_mean_of_skewed_or_swamping_noise_is_not_called_poor():
    rng = np.random.default_rng(2)
    X = rng.random((4500, 2))
    noise = rng.normal(size=4500)
    for y, log in ((np.exp(4 * X[:, 0] + 0.7 * noise), ["y"]), (1.1 * X[:, 0] + noise, None)):
        emu = Emulator(log=log).fit(X[:500], y[:500])
        assert "accurate in its mean" in bigemu.validate(emu, X[500:], y[500:]).verdict


def test_a_constant_is_certain():
    emu = Emulator().fit(FRESH[:30], np.tile([0.0, 1.0], (30, 1)))
    assert_array_equal(emu.predict_cdf(FRESH[:1], [[[-1e-9, 0], [0.999, 1]]]), [[[0, 1], [0, 1]]])


def test_the_command_writes_quantiles(emu, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    emu.save("m.zarr")
    FRESH[:9].to_csv("points.csv", index=False)
    line = "predict m.zarr points.csv -o out.csv --quantiles"
    assert [main([*line.split(), levels]) for levels in ("0.1,0.9", "0.1,0.9", "10,90")] == [
        0,
        0,
        2,
    ]
    written = pd.read_csv("out.csv")[["rain_q0.1", "rain_q0.9"]]
    assert_allclose(written, emu.predict_quantiles(FRESH[:9], [0.1, 0.9])[:, 1], 1e-6)
    main(["info", "m.zarr"])
    assert "learned shape for peaks, rain" in capsys.readouterr().out


def test_mistakes_are_refused(few):
    for levels in ([], [0], [50], [[0.1, 0.2]], "median", None):
        with pytest.raises(ValueError, match="between 0 and 1"):
            few.predict_quantiles(FRESH, levels)
    for y, words in ((np.ones(5), "shape"), ("3", "numbers"), ({"rain": 0}, "name each")):
        with pytest.raises(ValueError, match=words):
            few.predict_cdf(FRESH[:5], y)
    with pytest.raises(ValueError, match="Drop from_prior"):
        few.sample_y(FRESH, from_prior=True, include_noise=True)
