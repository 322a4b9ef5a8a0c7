"""A learned trend: when the defaults keep one, and that all else works with it."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client

import bigemu
from bigemu import Emulator
from bigemu.data.arguments import as_dataset
from bigemu.maths.neural import sizes
from bigemu.maths.neural.learned import Scaling
from bigemu.maths.neural.trainer import TrainingState
from bigemu.runtime.passes import Runner
from bigemu.training import plan, stages
from bigemu.training.sizing.timing import estimate
from tests.training.problems import arm, covered, error, front

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def default():
    return Emulator().fit(*arm(12_000))


@pytest.fixture
def quick(monkeypatch):
    """An emulator that learns a trend in a few hundred steps, and adds no patches."""
    monkeypatch.setattr(sizes, "_FEWEST_STEPS", 200)
    monkeypatch.setattr(sizes, "MOST_STEPS", 200)
    return Emulator(trend="learned", refine=False)


def test_the_defaults_learn_a_trend_where_it_wins(default):
    X, y = arm(20_000, 1)
    assert default._fit.has_learned_trend
    assert error(default, X, y) < 0.0065  # 0.0049 as measured
    inside, std = covered(default, X, y), default.predict(X, return_std=True)[1]
    assert 0.93 < inside.mean() < 0.97
    fifths = np.split(np.argsort(std), 5)
    assert all(0.9 < inside[rows].mean() < 0.99 for rows in fifths)
    least, most = (np.abs(default.predict(X[rows]) - y[rows]).mean() for rows in fifths[::4])
    assert most > 2.5 * least


def test_far_from_the_rows_the_std_is_the_outputs_own(default):
    far = np.full((3, 8), [[3.0], [-40.0], [1e6]])
    mean, std = default.predict(far, return_std=True)
    assert np.isfinite(mean).all() and default.is_outside(far).all()
    assert (std > 0.95 * arm(12_000)[1].std()).all()


def test_gradients_are_those_of_the_predictions(default):
    X, shifts = arm(50, 1)[0], 1e-5 * np.eye(8)
    slopes = [(default.predict(X + h) - default.predict(X - h)) / 2e-5 for h in shifts]
    np.testing.assert_allclose(default.gradient(X), np.transpose(slopes), atol=1e-5)


def test_draws_and_covariances_agree_with_the_std(default):
    X = arm(20, 1)[0]
    mean, std = default.predict(X, return_std=True, include_noise=False)
    draws = default.sample_y(X, 1500)
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 0.15
    np.testing.assert_allclose(draws.std(axis=1), std, rtol=0.15)
    covariance = default.predict(X, return_cov=True, include_noise=False)[1]
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), std, rtol=1e-6)


def test_it_is_stored_whole_and_info_says_what_each_part_gained(default, tmp_path, capsys):
    from bigemu.cli import main

    X = arm(50, 1)[0]
    default.save(tmp_path / "m")
    for other in (bigemu.load(tmp_path / "m"), pickle.loads(pickle.dumps(default))):
        np.testing.assert_allclose(other.predict(X, True), default.predict(X, True), rtol=1e-9)
    assert main(["info", str(tmp_path / "m")]) == 0
    lines = capsys.readouterr().out.splitlines()
    gained = next(line for line in lines if line.strip().startswith("learned trend"))
    assert float(gained.split()[2]) == pytest.approx(error(default, *arm(5000, 1)), rel=0.4)
    assert any("learned trend was kept" in line for line in lines)


def test_the_analyses_see_the_function(default):
    first = list(bigemu.sobol(default).first_order.values())
    assert first[0] < 0.01 < first[1]  # the first joint turns the whole arm
    X, y = arm(2000, 1)
    assert bigemu.validate(default, X, y).normalised_error == pytest.approx(
        error(default, X, y), rel=0.05
    )
    assert not default.is_outside(np.array(bigemu.suggest(default, 3))).all()


class Chosen(Exception):
    pass


@pytest.fixture
def choice(monkeypatch):
    """Fits only until the trend has been kept or not. Gives that, and the steps that it took."""
    taken, after = [], TrainingState.after

    def counting(state, rows, cycle, steps, lockstep):
        taken.append(len(steps))
        return after(state, rows, cycle, steps, lockstep)

    def stop(stream, survey, sample, learned, plan):
        raise Chosen(learned is not None, sum(taken) / plan.dense.steps)

    def choose(emu, X, y):
        with pytest.raises(Chosen) as chosen:
            emu.fit(X, y)
        return chosen.value.args

    monkeypatch.setattr(TrainingState, "after", counting)
    monkeypatch.setattr(stages, "_select_basis", stop)
    return choose


def test_it_is_given_up_early_on_fine_structure_in_few_inputs(choice, rippled):
    X = np.random.default_rng(0).random((8000, 2))
    kept, share = choice(Emulator(), X, rippled[2](X))
    assert not kept and 0 < share < 0.1


def test_it_is_given_up_on_a_climate_grid_whose_years_it_takes_for_noise(choice, shared_data):
    path = shared_data / "gridded" / "A1B_north_america.nc"
    with xr.open_dataset(path, decode_times=False) as dataset:
        table = dataset["air_temperature"].to_dataframe().reset_index()
    training = np.sort(np.random.default_rng(0).permutation(len(table))[len(table) // 10 :])
    X = table[["time", "latitude", "longitude"]].to_numpy(float)
    kept, _ = choice(Emulator(), X[training], table["air_temperature"].to_numpy(float)[training])
    assert not kept


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_centers": 50},
        {"centers": arm(9)[0]},
        {"kernel": "matern52"},
        {"length_scale": 1.0},
        {"nugget": 1e-3},
        {"signal_variance": 1.0},
        {"prior": "weights"},
        {"variance": "posterior"},
        {"refine": False},
        {"trend": "constant"},
    ],
)
def test_it_is_not_tried_where_the_method_is_given(choice, arguments):
    assert choice(Emulator(**arguments), *arm(2500)) == (False, 0)


def test_pure_noise_comes_out_as_the_mean():
    rng = np.random.default_rng(0)
    X, y = rng.random((10_000, 5)), rng.standard_normal(10_000)
    with pytest.warns(bigemu.BigemuWarning, match="no better than the mean"):
        emu = Emulator().fit(X, y)
    np.testing.assert_allclose(emu.predict(rng.random((1000, 5))), y.mean(), atol=1e-6)
    assert emu._fit.model.mixture.patches is None


def test_it_is_not_tried_on_replicates_of_a_few_points(choice):
    X, y = arm(27)
    assert choice(Emulator(), np.tile(X, (200, 1)), np.tile(y, 200)) == (False, 0)


def test_a_constant_input_has_no_effect(quick):
    X, y = front(1000)
    emu = quick.fit(np.insert(X, 1, 0.5, axis=1), y)
    points = np.insert(X[:20], 1, 0.5, axis=1)
    assert np.abs(emu.gradient(points)[:, :, 1]).max() < 1e-9


def test_it_says_what_a_learned_trend_cannot_do(quick):
    X, y = front(2000)
    emu = quick.fit(X[:400], y[:400]).partial_fit(X[400:1000], y[400:1000])
    with pytest.warns(bigemu.BigemuWarning, match="4 times those it was learned from"):
        emu.partial_fit(X[1000:], y[1000:])
    with pytest.warns(bigemu.BigemuWarning, match="close to the predictions"):
        emu.sample_y(X[:3], from_prior=True)
    with pytest.raises(bigemu.BigemuError, match="does not see the errors"):
        emu.set_params(variance="posterior").fit(X, y)


def test_one_model_whatever_the_chunks_order_and_workers(quick, cluster_address, monkeypatch):
    monkeypatch.setattr(plan, "SAMPLE_ROWS_WITHOUT_PATCHES", 2000)  # so that a pass collects more
    monkeypatch.setattr(plan, "_POOL_ROWS", 3000)
    (X, y), points, names, reduce = front(5000), front(100, 1)[0], [], Runner.reduce
    monkeypatch.setattr(
        Runner, "reduce", lambda s, d, job: names.append(job.name) or reduce(s, d, job)
    )
    with dask.config.set(num_workers=1):
        expected = quick.fit(X, y).predict(points, return_std=True)
    data = as_dataset(X, y)
    announced = estimate(data, quick._settings_for(data)).stages
    kinds = [name.partition(", pool")[0] for name in names]
    assert kinds == [stage.name for stage in announced for _ in range(stage.passes)]
    assert kinds == ["survey", *["collect rows to learn from"] * 8, "sum"]
    monkeypatch.setattr("bigemu.data.dataset.MAX_BLOCK_ROWS", 700)
    with Client(cluster_address):
        quick.fit(*(da.from_array(values[::-1], chunks=(700, -1)) for values in (X, y)))
    np.testing.assert_allclose(quick.predict(points, return_std=True), expected, 1e-6, 1e-8)


def test_a_stopped_fit_goes_on_from_its_last_cycle(quick, monkeypatch, tmp_path):
    (X, y), cycles, after = front(2500), [], TrainingState.after
    expected = quick.set_params(transform=None).fit(X, y).predict(X[:50])

    def failing_once(state, rows, cycle, *more):
        cycles.append(state.optimisers[0].steps)
        if cycles == [0, 200]:
            raise OSError("the node was lost")
        return after(state, rows, cycle, *more)

    monkeypatch.setattr(TrainingState, "after", failing_once)
    with pytest.raises(OSError, match="lost"):
        quick.fit(X, y, checkpoint=tmp_path / "c")
    np.testing.assert_allclose(quick.fit(X, y, checkpoint=tmp_path / "c").predict(X[:50]), expected)
    assert cycles[:4] == [0, 200, 200, 400]


def test_weights_and_logarithms(quick):
    (X, y), (points, truth) = front(4000), front(2000, 1)
    wrong = np.arange(len(X)) % 4 == 0
    y[wrong] += 3
    emu = quick.set_params(log=["X[2]", "y[1]"])
    emu.fit(X, y, sample_weight=np.where(wrong, 1e-8, 1))
    assert error(emu, points, truth) < 0.01
    shift = np.array([0, 0, 1e-6])
    slopes = (emu.predict(points + shift) - emu.predict(points - shift)) / 2e-6
    np.testing.assert_allclose(emu.gradient(points)[:, :, 2], slopes, atol=1e-5)


def test_it_learns_from_no_group_that_judges_it(quick, monkeypatch):
    X, y = front(3000)
    groups, seen, examples = np.arange(len(X)) // 20, [], Scaling.examples
    monkeypatch.setattr(Scaling, "examples", lambda s, rows: seen.append(rows) or examples(s, rows))
    held = quick.set_params(transform=None).fit(X, y, groups=groups)._fit.update_state().held.kept
    training_rows, judged = (
        set(groups[np.isin(X[:, 0], rows.X[:, 0])]) for rows in (seen[0], held)
    )
    assert len(seen[0]) == 20 * len(training_rows) and not training_rows & judged
    assert 0 < 150 - len(training_rows) - len(judged) < 10  # those on which training is checked


def test_a_field(quick):
    def spectra(n, seed):
        X, y = front(n, seed)
        return X, np.exp(-np.square(np.linspace(-3, 3, 80) - y[:, :1] / 2) / 8) * X[:, 2:]

    emu, (X, Y) = quick.fit(*spectra(3000, 0)), spectra(2000, 1)
    assert error(emu, X, Y) < 0.01
    assert 0.92 < covered(emu, X, Y).mean() < 0.98


def test_components_are_kept_down_to_the_noise_and_no_further():
    rng = np.random.default_rng(0)
    X = rng.random((100, 3))
    Y = (np.sin(3 * X) * [1, 1e-3, 3e-4]) @ rng.choice([-1, 1], (3, 200))
    for noise, count in ((0, 3), (1e-4, 3)):
        emu = Emulator(kernel="gaussian", length_scale=1.0)
        assert len(emu.fit(X, Y + noise * rng.standard_normal(Y.shape)).length_scale_) == count


def test_updates_keep_it_until_the_rows_have_doubled_and_the_gate_guards_it(quick, tmp_path):
    X, y = front(6000)
    store = zarr.open_group(tmp_path / "runs.zarr", mode="w")
    store["X"], store["y"] = X[:2500], y[:2500]
    emu = quick.fit(tmp_path / "runs.zarr")

    def updated(rows, outputs):
        store["X"].append(X[rows])
        store["y"].append(outputs[rows])
        return emu.update().update_report_

    def first_layer():
        return emu._fit.model.mixture.global_network.basis.trend.functions.layers[0]

    learnt = first_layer()
    assert updated(slice(2500, 3000), y)["status"] == "updated"
    assert np.array_equal(first_layer(), learnt)
    assert 0.92 < covered(emu, *front(4000, 1)).mean() < 0.98
    assert "better trend" in updated(slice(3000, 5500), y)["refit_reasons"][0]
    with pytest.raises(bigemu.UpdateRejectedError):
        updated(slice(5500, 6000), y + 2)


def test_it_can_be_forced_on_few_rows_but_not_on_an_exact_gp(quick):
    assert error(quick.fit(*front(400)), *front(2000, 1)) < 0.05
    with pytest.raises(bigemu.BigemuError, match="drop trend='learned'"):
        quick.set_params(n_centers="all").fit(*front(400))
