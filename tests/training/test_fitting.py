"""What a fit promises: the same model however the rows come, and intervals that hold."""

import pickle

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

import bigemu
from bigemu import Emulator
from bigemu.runtime.passes import Runner
from bigemu.simulators import ISHIGAMI, UNEVEN_NOISE
from bigemu.training import plan

X, Y = ISHIGAMI.run(3000)
NEW = ISHIGAMI.run(200, 1)[0]
FIXED = {"centers": X[:60], "kernel": "gaussian", "length_scale": 1.5, "refine": False}


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def covered(emu, points, truth, level=0.95):
    lower, upper = emu.predict_interval(points, level)
    return (lower <= truth) & (truth <= upper)


def chunked(points, values, cuts):
    sizes = tuple(np.diff([0, *sorted(cuts), len(points)]).tolist())
    return da.from_array(points, chunks=(sizes, -1)), da.from_array(values, chunks=(sizes,))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("bigemu.data.dataset.MAX_BLOCK_ROWS", 400)


@pytest.fixture
def passes(monkeypatch):
    names, reduce = [], Runner.reduce
    monkeypatch.setattr(
        Runner, "reduce", lambda s, d, job: names.append(job.name) or reduce(s, d, job)
    )
    return names


@pytest.mark.long
@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.lists(st.sampled_from([0, 1, 2, 500, 501, 1777, 2999, 3000]), max_size=7))
def test_chunking_changes_predictions_only_by_rounding(cuts):
    emu = Emulator(precision="exact", **FIXED)
    expected = emu.fit(X, Y).predict(NEW, return_std=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bigemu.data.dataset.MAX_BLOCK_ROWS", 400)
        found = emu.fit(*chunked(X, Y, cuts)).predict(NEW, return_std=True)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.long
def test_order_chunks_and_workers_leave_a_tuned_model_with_patches_the_same(
    rippled, patched, cluster_address, small_blocks
):
    points, values, _ = rippled
    order = np.argsort(points[:, 0])
    with Client(cluster_address):
        emu = Emulator(**patched.get_params())
        emu.fit(*chunked(points[order], values[order], [0, 7, 7, 1500]))
    test = np.random.default_rng(1).random((300, 2))
    (mean, std), expected = emu.predict(test, True), patched.predict(test, True)
    np.testing.assert_allclose(mean, expected[0], atol=1e-7)
    np.testing.assert_allclose(std, expected[1], rtol=1e-3)  # 1 − UᵀA⁻¹U cancels most digits


def test_patches_mend_what_the_centres_cannot_fit_and_stay_continuous(rippled, patched):
    points, values, function = rippled
    plain = Emulator(**patched.get_params() | {"refine": False}).fit(points, values)
    test = np.random.default_rng(1).random((3000, 2))
    assert (
        rmse(patched.predict(test) - function(test))
        < rmse(plain.predict(test) - function(test)) / 10
    )
    line = np.linspace([0, 0.1], [1, 0.8], 100_000)
    assert np.abs(np.diff(patched.predict(line) - function(line))).max() < 1e-4
    assert covered(patched, test, function(test)).mean() == pytest.approx(0.95, abs=0.035)


def test_pure_noise_gets_no_patches_and_a_warning():
    noise = np.random.default_rng(5).standard_normal(3000)
    emu = Emulator(20, kernel="matern32", max_model_size="2MB")
    with pytest.warns(bigemu.BigemuWarning, match="no better than the mean"):
        emu.fit(X, noise)
    assert emu._fit.model.mixture.patches is None


def test_a_saved_model_predicts_exactly_the_same_and_keeps_to_its_budget(patched, tmp_path):
    patched.save(tmp_path / "m")
    test = np.random.default_rng(1).uniform(-0.5, 1.5, (500, 2))
    for other in (
        bigemu.load(tmp_path / "m"),
        pickle.loads(pickle.dumps(bigemu.load(tmp_path / "m"))),
    ):
        np.testing.assert_array_equal(other.predict(test, True), patched.predict(test, True))
        np.testing.assert_array_equal(other.predict_interval(test), patched.predict_interval(test))
        assert other.get_params() == patched.get_params()
    assert sum(f.stat().st_size for f in tmp_path.rglob("*") if f.is_file()) <= 2e6


def test_intervals_hold_at_each_level_and_follow_uneven_noise():
    (points, values), (test, truth) = UNEVEN_NOISE.run(60_000), UNEVEN_NOISE.run(30_000, 1)
    emu = Emulator(centers=points[:60], kernel="gaussian", length_scale=[0.25, 1], refine=False)
    emu.fit(points, values)
    for level in (0.5, 0.8, 0.95, 0.99):
        assert covered(emu, test, truth, level).mean() == pytest.approx(level, abs=0.02)
    fifths = np.split(covered(emu, test, truth)[np.argsort(test[:, 0])], 5)
    np.testing.assert_allclose(np.mean(fifths, axis=1), 0.95, atol=0.04)
    noisy, quiet = (emu.predict(test, True, include_noise=n)[1] for n in (True, False))
    assert np.median(quiet / noisy) < 0.3
    widths = [np.subtract(*emu.predict_interval(test[:1], 1 - 10.0**-e)[::-1]) for e in range(1, 9)]
    assert np.all(np.diff(np.ravel(widths)) > 0)


def test_a_small_ensemble_is_exact_and_its_intervals_hold():
    emu, (test, truth) = Emulator().fit(X[:400], Y[:400]), ISHIGAMI.run(3000, 2)
    assert len(emu.centers_) == 400
    assert rmse(emu.predict(test) - truth) < 0.02 * Y.std()
    assert covered(emu, test, truth).mean() == pytest.approx(0.95, abs=0.04)


def test_outputs_get_their_own_length_scales_where_that_is_better():
    emu = Emulator().fit(X[:120], np.c_[np.sin(2 * X[:120, 0]), np.sin(2 * X[:120, 2])])
    assert emu.length_scale_.shape == (2, 3)
    assert emu.length_scale_.argmin(axis=1).tolist() == [0, 2]


def test_each_output_has_its_own_scale_noise_and_std_in_one_pass(passes):
    noise = np.random.default_rng(3).standard_normal((3000, 2)) * [0.05, 0.5]
    smooth = np.sin(X[:, :1] / 2)
    emu = Emulator(**FIXED | {"length_scale": 4}).fit(X, (smooth + noise) * [1e6, 1e-6])
    assert passes == ["survey", "sum"]
    np.testing.assert_allclose(np.median(emu.predict(NEW, True)[1], axis=0), [5e4, 5e-7], rtol=0.2)
    assert emu.nugget_[1] > 10 * emu.nugget_[0]


@pytest.mark.parametrize("rows", [300, 3000])
def test_std_rises_to_the_priors_outside_the_rows_and_in_a_void_among_them(rows):
    points = np.random.default_rng(0).random((rows, 2)) + 20 * (np.arange(rows) % 2)[:, None]
    options = {} if rows == 300 else {"n_centers": 16, "refine": False}
    emu = Emulator(kernel="gaussian", length_scale=30, **options).fit(points, points.sum(axis=1))
    far = np.array([[10, 10], [0.5, 20.5], [-10, 0.5], [1e9, -1e9]])
    assert emu.is_outside(far).all()
    assert emu.is_outside(np.random.default_rng(1).random((2000, 2))).mean() < 0.01
    assert np.all(emu.predict(far, return_std=True)[1] > 0.5 * points.sum(axis=1).std())


@pytest.mark.parametrize("held_rows", [20_000, 300])
def test_groups_are_held_out_together_and_no_row_is_wasted(held_rows, monkeypatch, passes):
    """Each run has an offset that a model can memorise, and that new runs do not share."""
    monkeypatch.setattr(plan, "HELD_ROWS", held_rows)
    rng = np.random.default_rng(0)
    runs = np.repeat(np.arange(100), 60)
    points = np.c_[rng.random((100, 2))[runs], rng.random(6000)]
    values = points[:, 2] + 0.3 * rng.standard_normal(100)[runs]
    emu = Emulator(
        centers=points[::20], kernel="gaussian", length_scale=[0.02, 0.02, 2], nugget=1e-4
    )
    leaky = (
        emu.set_params(refine=False).fit(points, values, groups=np.arange(6000))._fit.scores.rmse
    )
    expected = emu.predict(points)
    del passes[:]
    assert emu.fit(points, values, groups=runs)._fit.scores.rmse > 10 * leaky
    assert len(passes) == (2 if held_rows > 1000 else 3)
    np.testing.assert_allclose(emu.predict(points), expected, atol=1e-7)


def test_partial_fit_equals_one_fit_even_as_the_held_out_set_overflows(monkeypatch):
    monkeypatch.setattr(plan, "HELD_ROWS", 210)
    many, values = ISHIGAMI.run(8000)
    emu = Emulator(precision="exact", **FIXED)
    for rows in np.split(np.arange(8000), [3000, 3001, 5000]):
        emu.partial_fit(many[rows], values[rows])
    whole = Emulator(precision="exact", **FIXED).fit(many, values)
    assert emu.n_rows_ == 8000
    np.testing.assert_allclose(emu.predict(NEW), whole.predict(NEW), atol=1e-9)


def test_partial_fit_moves_from_an_exact_gp_to_a_streamed_one():
    emu = Emulator(kernel="gaussian", length_scale=1.5, max_model_size="1MB")
    whole = Emulator(**emu.get_params())
    for start, stop in (0, 1), (1, 200), (200, 700):
        emu.partial_fit(X[start:stop], Y[start:stop])
        assert (len(emu.centers_) == stop) == (stop < 700)
        np.testing.assert_allclose(
            emu.predict(NEW), whole.fit(X[:stop], Y[:stop]).predict(NEW), atol=1e-4
        )


def test_rows_rewritten_between_passes_stop_the_fit(tmp_path, monkeypatch):
    group = zarr.open_group(tmp_path / "d.zarr", mode="w")
    group["X"], group["y"] = X, Y
    monkeypatch.setattr(
        Runner, "stage", lambda s, n, compute: group["y"].__setitem__(5, 0) or compute()
    )
    with pytest.raises(bigemu.BigemuError, match="changed while it was being read"):
        Emulator(**FIXED).fit(tmp_path / "d.zarr")


def waves(points):
    return np.sin(points[:, :1] + np.linspace(0, 3, 300) * (1 + points[:, 1:2] / 4))


@pytest.mark.parametrize("sample_bytes", [2**26, 2**16])
def test_a_field_goes_through_components_and_keeps_its_mask(
    sample_bytes, monkeypatch, small_blocks
):
    monkeypatch.setattr(plan, "SAMPLE_BYTES", sample_bytes)
    field = waves(X[:500])
    field[:, 7], field[3, 9] = np.nan, np.nan
    with pytest.warns(bigemu.BigemuWarning) as caught:
        emu = Emulator(n_components=3, kernel="gaussian", length_scale=1.5).fit(X[:500, :2], field)
    assert "1 of 300 outputs have no value" in str(caught[0].message)
    assert (emu.n_rows_, emu.n_dropped_) == (499, 1)
    mean, std = emu.predict(NEW[:, :2], return_std=True)
    assert np.isnan(mean).any(axis=0).nonzero()[0].tolist() == [7]
    centred = np.delete(np.delete(field, 3, 0), 7, 1)
    left_out = np.linalg.svd(centred - centred.mean(axis=0), compute_uv=False)[3:]
    truncation = np.sqrt(np.sum(left_out**2) / centred.size)
    assert np.sqrt(np.nanmean((mean - waves(NEW)) ** 2)) == pytest.approx(truncation, rel=0.2)
    assert np.sqrt(np.nanmean(std**2)) == pytest.approx(truncation, rel=0.05)


def test_the_count_of_components_follows_the_variance_kept():
    field = waves(X[:100])
    shares = np.cumsum(np.linalg.svd(field - field.mean(axis=0), compute_uv=False) ** 2)
    emu = Emulator(n_components=0.99, kernel="gaussian", length_scale=1.5).fit(X[:100, :2], field)
    assert len(emu.nugget_) == np.searchsorted(shares, 0.99 * shares[-1]) + 1


def test_logarithms_come_back_in_the_users_units():
    points = 10 ** np.random.default_rng(0).uniform(-4, 4, (400, 1))
    values = points[:, 0] ** 2 * np.random.default_rng(1).lognormal(0, 0.1, 400)
    emu = Emulator(log=["X", "y"]).fit(points[:300], values[:300])
    mean, std = emu.predict(points[300:], return_std=True)
    np.testing.assert_allclose(mean, points[300:, 0] ** 2, rtol=0.06)
    assert np.median(std / mean) == pytest.approx(0.1, rel=0.2)
    assert covered(emu, points[300:], values[300:]).mean() > 0.87
    np.testing.assert_allclose(np.sort(emu.centers_, axis=0), np.sort(points[:300], axis=0))
