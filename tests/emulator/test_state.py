"""A model with a state: its rollouts, what it says of them, and its updates."""

import json
import re
import warnings
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import bigemu
from bigemu import BigemuError, BigemuWarning, Emulator, UpdateRejectedError, rollout, validate
from bigemu.cli import main
from bigemu.maths.rollouts import RolloutJudge
from bigemu.store.members import Members
from bigemu.training import stages
from bigemu.training.physics.stabiliser import STRENGTHS, Stabiliser, Trial
from bigemu.updates.rollout_gate import compare_rollouts
from tests.systems import DT, STATE, driven, reactions

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
KERNELS = {"n_centers": 60, "kernel": "gaussian", "refine": False}
PENDULUM = {**KERNELS, "state": {"X[0]": "y[0]", 1: 1}}


@pytest.fixture(scope="module")
def burner():
    return Emulator(effort=0.1, **STATE).fit(*reactions(200))


@pytest.fixture(scope="module")
def pendulum():
    return Emulator(**PENDULUM).fit(*driven(100))


def test_rollouts_follow_fresh_runs_and_stay_possible(burner):
    truth = reactions(30, seed=1)[0].reshape(30, 50, 5)
    paths = rollout(burner, truth[:, 0], 500)
    assert paths.shape == (30, 501, 5) and paths.min() == 0
    assert_array_equal(paths[:, :, 4], np.repeat(truth[:, :1, 4], 501, axis=1))
    assert np.median(np.abs(paths[:, :50] - truth).max(axis=(1, 2))) < 0.01
    assert np.ptp(paths[:, :, 1:4].sum(axis=2), axis=1).max() < 1e-12
    assert paths[:, :, 0].max() < 1.5 * truth[:, :, 0].max()


def test_a_rollout_is_the_loop_that_a_host_would_write(burner):
    X = reactions(3, seed=1)[0][::50]
    paths = rollout(burner, X, 20)
    assert_allclose(rollout(burner, X[0], 20), paths[:1], 1e-9, 1e-12)
    for _ in range(20):
        X = X + DT * np.c_[burner.predict(X), np.zeros(3)]
    assert_allclose(paths[:, -1], X, 1e-12)


def test_the_figures_of_one_step_are_in_the_users_units(burner):
    X, Y = reactions(40, seed=1)
    mean, std = burner.predict(X, return_std=True)
    rmse = np.sqrt(np.square(mean - Y).mean(axis=0))
    assert_allclose(burner._fit.scores.rmse, rmse, 0.7)
    assert_allclose(validate(burner).rmse, burner._fit.scores.rmse, 1e-6)
    assert_allclose(np.sqrt(np.square(std).mean(axis=0))[0], rmse[0], 0.7)
    assert validate(burner, X, Y).coverage[0.95].min() > 0.85
    assert_allclose(np.diagonal(burner.predict(X[:9], return_cov=True)[1]).T, std[:9] ** 2, 1e-6)
    assert np.abs(burner.sample_y(X[:50], 2)[:, 1:].sum(axis=1)).max() < 1e-12


def test_the_gradient_of_a_step(burner):
    X = reactions(4, seed=1)[0][5:20]
    slow = [burner.predict(X + h) - burner.predict(X - h) for h in 1e-7 * np.eye(5)]
    assert_allclose(burner.gradient(X), np.stack(slow, axis=2) / 2e-7, 1e-3, 1e-4)


def test_forcing(pendulum):
    truth = driven(6, seed=1)[0].reshape(6, 30, 3)
    torque = truth[:, :, 2]
    paths = rollout(pendulum, truth[:, 0], 29, forcing={"X[2]": torque})
    assert_allclose(paths, truth, atol=0.01)
    shorter = rollout(pendulum, truth[:, 0], 29, forcing={2: torque[:, :-1]})
    assert_array_equal(shorter[:, :, :2], paths[:, :, :2])
    assert_allclose(rollout(pendulum, truth[:, 0], 29, forcing={2: torque[0]})[0], paths[0])
    assert (rollout(pendulum, truth[:, 0], 3, forcing={2: 0.25})[:, :, 2] == 0.25).all()
    for forcing, message in (
        ({2: torque[:, :9]}, r"shape \(30,\) or \(6, 30\), not \(6, 9\)"),
        ({"X[0]": 0}, "is in `state`"),
        ({2: "high"}, "must hold numbers"),
        (torque, "by name"),
    ):
        with pytest.raises(BigemuError, match=message):
            rollout(pendulum, truth[:, 0], 29, forcing=forcing)


def test_many_starts_and_a_bad_one(pendulum):
    X = driven(40)[0]
    X[700, 0] = np.nan
    with pytest.warns(BigemuWarning, match="1 of 1,200 rollouts end in NaN"):
        paths = rollout(pendulum, X, 3)
    assert_allclose(paths[-5:], rollout(pendulum, X[-5:], 3))


def test_validate_measures_what_rollout_does(pendulum, tmp_path):
    X, Y = driven(21, seed=1)
    truth = X.reshape(21, 30, 3)
    paths = rollout(pendulum, truth[:, 0], 29, forcing={2: truth[:, :, 2]})
    spread = driven(100)[0].std(axis=0)
    errors = np.sqrt(np.square((paths - truth) / spread)[:, :, :2].mean(axis=2))
    order = np.random.default_rng(0).permutation(len(X))
    validation = validate(pendulum, X[order], Y[order])
    found = validation.rollouts
    assert (found["n_runs"], found["horizons"], found["share_diverged"]) == (21, [1, 3, 10, 29], 0)
    assert_allclose(found["median_errors"], np.median(errors, axis=0)[[1, 3, 10, 29]], 1e-6)
    assert_allclose(found["worst_errors"], errors.max(axis=0)[[1, 3, 10, 29]], 1e-6)
    left = pendulum.is_outside(paths[:, 1:].reshape(-1, 3)).reshape(21, -1).any(axis=1)
    assert found["share_outside"] == left.mean()
    assert "follow the runs" in validation.verdict and "worst run" in repr(validation)
    assert json.loads(json.dumps(validation.to_dict()))["rollouts"] == found


def test_training_runs_are_not_called_unseen(pendulum):
    assert not validate(pendulum, *driven(100)).rollouts["are_unseen"]


def test_a_signed_cell_beside_a_large_one_gets_no_floor():
    X, after = driven(40)
    state, after = (np.c_[v[:, :2], 1e5 + v[:, 0]] for v in (X, after))
    variables = {"u": (("row", "c"), state), "v": (("row", "c"), after), "torque": ("row", X[:, 2])}
    data = bigemu.open_data(xr.Dataset(variables), ["u", "torque"], "v", row_dims="row")
    emu = Emulator(**KERNELS, state={"u": "v"}).fit(data)
    assert_allclose(emu.predict(np.c_[state, X[:, 2]]), after, atol=0.05)


def test_rollouts_go_on_beyond_the_runs_unless_something_never_settles(burner, pendulum):
    assert (burner._fit.stability.later_steps, pendulum._fit.stability.later_steps) == (490, 0)
    X, Y = reactions(40)
    X, Y = np.c_[X, np.arange(len(X)) % 50 * DT], np.c_[Y, np.ones(len(X))]
    clocked = Emulator(**KERNELS, state=STATE["state"] | {5: 4}, dt=DT).fit(X, Y)
    assert clocked._fit.stability.later_steps == 0
    late = replace(burner._fit, stability=replace(burner._fit.stability, n_later=9))
    assert "diverged when continued" in late.notes()[-1]
    assert "Continued to 490 steps" in compare_rollouts(burner._fit, late).objection


@pytest.mark.parametrize("layout", ["in order", "one long run", "groups", "shuffled", "scattered"])
def test_runs_are_found_or_missed_aloud(layout):
    X, Y = driven(1, 1500) if layout == "one long run" else driven(60)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(X))[: 300 if layout == "scattered" else None]
    rows = np.arange(len(X)) if layout in ("in order", "one long run") else order
    groups = rows // 30 if layout == "groups" else None
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        emu = Emulator(**PENDULUM).fit(X[rows], Y[rows], groups=groups)
    words = " ".join(str(warning.message) for warning in said)
    assert ("stability could not be checked" in words) == (layout == "scattered")
    assert ("stability could not be checked" in validate(emu).verdict) == (layout == "scattered")
    assert ("runs that trained the model" in words) == (layout == "shuffled")
    if layout in ("in order", "one long run", "groups"):
        state = emu._fit.update_state()
        assert {row.tobytes() for row in state.runs.X} <= {r.tobytes() for r in state.held.kept.X}


def test_the_chunks_do_not_change_the_model():
    X, Y = driven(60)
    groups = np.arange(len(X)) // 30
    whole, chunked = (
        Emulator(**PENDULUM).fit(*(da.from_array(v, (rows, -1)) for v in (X, Y)), groups=groups)
        for rows in (len(X), 77)
    )
    assert_allclose(whole.predict(X), chunked.predict(X), atol=1e-6)


@pytest.mark.long
def test_workers_and_a_checkpoint_give_the_same_model(cluster_address, tmp_path, monkeypatch):
    np.savez(tmp_path / "runs", **dict(zip("Xy", reactions(100), strict=True)))

    def fitted(**options):
        return Emulator(effort=0.03, **STATE).fit(tmp_path / "runs.npz", **options)

    def stop(*_, **__):
        raise KeyboardInterrupt

    with Client(cluster_address):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(stages, "sum_held_out_groups", stop)
            fitted(checkpoint=tmp_path / "kept")
        resumed = fitted(checkpoint=tmp_path / "kept")
    X = reactions(5, seed=1)[0]
    assert_allclose(resumed.predict(X), fitted().predict(X), atol=1e-5)


def test_the_analyses_see_the_outputs_that_predict_gives(pendulum):
    indices = bigemu.sobol(pendulum).total_order
    assert indices["X[0]"][0] > 0.8 and indices["X[1]"][1] > 0.6
    truth = np.array([[0.3, -0.2, 0.1]])
    observed = pendulum.predict(truth)[0]
    samples = bigemu.calibrate(pendulum, observed, 0.01, bounds={2: 0.1}, n_samples=500).samples
    assert_allclose(samples.mean(axis=0), truth[0], atol=0.01)


def unstable(fitted):
    """The same fit, but with a push outwards in every step, and its rollouts to match."""
    model = fitted.model
    coding = replace(model.coding, shift=model.coding.shift + np.array([0.5, 0]))
    model = replace(model, coding=coding)
    judge = RolloutJudge(fitted.update_state().runs, fitted.tally.inputs)
    return replace(fitted, model=model, stability=judge.of_model(model))


def test_a_model_that_diverges_is_never_called_accurate(pendulum, tmp_path):
    emu = Emulator(**PENDULUM)
    diverging = replace(pendulum._fit, stability=unstable(pendulum._fit).stability)
    emu._adopt(Members((diverging,)), pendulum._arguments)
    X, Y = driven(20, seed=1)
    for validation in (validate(emu), validate(emu, X[::7], Y[::7]), validate(emu, X, Y)):
        assert validation.normalised_error.max() < 0.01
        assert "unstable" in validation.verdict and "accurate" not in validation.verdict
    assert "unstable" in emu._repr_html_()


def test_updates_keep_judging_by_rollouts(tmp_path, monkeypatch):
    for name, seed in (("first", 0), ("second", 1)):
        np.savez(tmp_path / name, **dict(zip("Xy", driven(100, seed=seed), strict=True)))
    Emulator(**PENDULUM).fit(tmp_path / "first.npz").save(tmp_path / "model.zarr")
    emu = bigemu.load(tmp_path / "model.zarr")
    before = emu._fit.stability.n_runs
    report = emu.update(tmp_path / "second.npz", refit="never").update_report_
    assert report["gate"]["rollouts"]["candidate"]["n_runs"] == emu._fit.stability.n_runs > before

    fit = stages.fit

    def with_accurate_steps_but_wild_rollouts(*arguments):
        sound = fit(*arguments)
        return replace(sound, stability=unstable(sound).stability)

    monkeypatch.setattr(stages, "fit", with_accurate_steps_but_wild_rollouts)
    with pytest.raises(UpdateRejectedError, match=r"diverges on \d+ of .*current model on none"):
        emu.update(refit="always")


def test_a_refit_goes_on_from_the_network_and_its_pushes(tmp_path):
    for name, seed in (("first", 0), ("second", 1)):
        X, y = reactions(20 if seed else 300, seed=seed)
        np.savez(tmp_path / name, X=X, y=y)
    emu = Emulator(effort=0.05, **STATE).fit(tmp_path / "first.npz")
    sizes = np.full(4, 0.03)
    fitted = replace(emu._fit, decisions=replace(emu._fit.decisions, push_sizes=sizes))
    emu._adopt(Members((fitted,)), emu._arguments)
    report = emu.update(tmp_path / "second.npz", refit="always", force=True).update_report_
    assert report["status"] == "refitted" and not emu._fit.stability.n_diverged
    assert emu._fit.decisions.curve[0][0] == 0
    assert_allclose(emu._fit.decisions.push_sizes, sizes, 0.1)


@pytest.mark.parametrize("needed", range(len(STRENGTHS)))
def test_the_search_finds_the_weakest_pushes_that_are_stable(pendulum, needed):
    def attempt(strength):
        n_diverged = 5 * (strength < STRENGTHS[needed])
        found = replace(pendulum._fit.stability, n_diverged=n_diverged, typical_error=1 + strength)
        return Trial(strength, None, 0.1, found)

    stabiliser = Stabiliser(None, None, None, judge="some runs")
    assert stabiliser.best(attempt).strength == STRENGTHS[needed]


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, seed in (("runs", 0), ("more", 1)):
        np.savez(name, **dict(zip("Xy", reactions(60, seed=seed), strict=True)))
    state = ",".join(f"{name}={output}" for name, output in STATE["state"].items())
    flags = f"--state {state} --dt 0.1 --output-bounds X[1]=0:1,y[1]=:0 --n-centers 40 --no-refine"
    assert main(f"fit runs.npz -o m.zarr {flags}".split()) == 0
    assert bigemu.load("m.zarr").output_bounds == {"X[1]": [0, 1], "y[1]": [None, 0]}
    assert main(["info", "m.zarr"]) == 0
    assert main(["validate", "m.zarr", "more.npz", "--report", "r.html"]) == 0
    assert main(["update", "m.zarr", "more.npz", "--force"]) == 0
    assert main(f"fit runs.npz -o other.zarr --dry-run {flags}".split()) == 0
    printed = capsys.readouterr().out
    assert re.search(r"^  y\[\d\] \+ y\[\d\] \+ y\[\d\] = 0$", printed, re.M)
    for words in ("median run", "gate, rollouts", "collect runs"):
        assert words in printed
    assert "<h2>Rollouts</h2>" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0.1}, "none is given"),
        ({"state": ["X[0]"]}, "must name the output that advances"),
        ({"state": {"y[0]": "X[0]"}}, "is not an input"),
        ({"state": {"X": "y"}}, "has 3 values and 'y' has 2"),
        ({"state": {0: 0, 1: 0}}, "in `state` twice"),
        ({"state": {0: 0}, "dt": -1}, "above zero"),
        ({"state": {0: 0}, "periodic": {0: 6.0}}, "must lie along a line"),
        ({"state": {0: 0}, "log": ["y[0]"]}, "takes its scale from"),
        ({"state": {0: 0}, "n_centers": "all"}, "holds out none"),
        ({"state": {0: 0}, "on_missing": "mask"}, "needs every output"),
        ({"state": {0: 0}, "n_components": 1}, "principal components"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(BigemuError, match=message):
        Emulator(**arguments).fit(*driven(2))


def test_rollout_needs_a_state():
    X, Y = driven(1)
    with pytest.raises(BigemuError, match="fitted with `state`"):
        rollout(Emulator(5, kernel="gaussian", refine=False).fit(X, Y), X, 3)
