"""Optima, waves of history matching, and a model's account of itself."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bigemu
from bigemu import BigemuWarning, Emulator
from bigemu.cli import main
from bigemu.errors import InputError
from tests.analysis import models


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main([*line.split(), "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return run


def branin(X):
    a, b = X.T
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def test_the_minimum_of_branin_is_found_from_100_runs():
    X = models.points(100, 2) * 15 - [5, 0]
    best = bigemu.optimize(Emulator().fit(X, branin(X)))
    print(f"{branin(best.x):.5f} at {best.x}, predicted {best.mean:.5f} ± {best.std:.5f}")
    assert branin(best.x) == pytest.approx(0.397887, abs=1e-3)
    assert best.interval[0] < best.mean < best.interval[1] and not best.is_outside


def test_an_optimum_on_a_log_scale_among_labels_and_beyond_the_runs():
    a, b = models.points(90, 2).T
    X = pd.DataFrame({"a": 1000**a, "b": b, "kind": np.resize(list("pqr"), 90)})
    y = pd.DataFrame({"u": b, "v": (X.kind == "q") - np.square(np.log10(X.a) - 1) + b})
    emu = Emulator(kernel="gaussian", log=["a"], categorical=["kind"]).fit(X, y)
    best = bigemu.optimize(emu, "v", maximize=True, bounds={"b": 0.5})
    assert best.x.tolist() == [pytest.approx(10, rel=0.01), 0.5, "q"]
    assert_allclose([best.mean, best.std], np.array(emu.predict([best.x], True))[:, 0, 1], 1e-3)
    with pytest.warns(BigemuWarning, match="outside the training region"):
        bigemu.optimize(emu, "u", bounds={"b": (-1, 1)})
    with pytest.raises(InputError, match="Choose one output of these 2"):
        bigemu.optimize(emu)


def simulate(runs):
    a, b, c = (runs[name] for name in "abc")
    return runs[list("abc")].assign(
        u=np.sin(7 * a) * np.cos(4 * b) + c, v=np.exp(2 * a * b) - np.sin(6 * c)
    )


def matches_after_waves_and_random_runs(cli, seed, candidates):
    """Both start from the same 30 runs, and add 40."""
    truth = simulate(models.frame(np.array([[0.3, 0.6, 0.4]])))
    truth[["u", "v"]].assign(u_std=0.01, v_std=0.01).to_csv("seen.csv", index=False)
    fit, match = "--inputs a,b,c --outputs u,v", f"--observed seen.csv --candidates {candidates}"
    simulate(models.frame(models.points(30, seed=seed))).to_csv("runs.csv", index=False)
    cli(f"fit runs.csv -o waves.zarr {fit}")
    for wave in (1, 2):
        cli(f"match waves.zarr {match} -o kept.csv")
        cli(f"suggest waves.zarr -n 20 --candidates kept.csv -o wave{wave}.csv")
        runs = pd.read_csv(f"wave{wave}.csv")
        assert len(runs.merge(pd.read_csv("kept.csv"))) == 20
        simulate(runs).to_csv("runs.csv", mode="a", header=False, index=False)
        assert cli("update waves.zarr")["n_new_rows"] == 20
    simulate(models.frame(models.points(70, seed=seed))).to_csv("random.csv", index=False)
    cli(f"fit random.csv -o random.zarr {fit}")
    return [cli(f"match {name}.zarr {match} --plot left.png") for name in ("waves", "random")]


@pytest.mark.slow
def test_waves_leave_less_over_ten_seeds_and_keep_the_truth(cli, tmp_path, monkeypatch):
    box = simulate(models.frame(models.points(2_000_000)))
    truth = simulate(models.frame(np.array([[0.3, 0.6, 0.4]])))
    possible = box[(np.abs(box - truth.iloc[0])[["u", "v"]] < 0.03).all(axis=1)]
    left, kept = [], []
    for seed in range(10):
        (folder := tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(folder)
        left.append([m["fraction"] for m in matches_after_waves_and_random_runs(cli, seed, 300000)])
        possible[list("abc")].to_csv("possible.csv", index=False)
        match = cli("match waves.zarr --observed seen.csv --candidates possible.csv")
        kept.append(match["fraction"])
    waves, random = np.transpose(left)
    print(
        f"left, as medians: {np.median(waves):.3%} by waves, {np.median(random):.3%} by random "
        f"runs, {len(possible) / len(box):.3%} by the simulator; less in {sum(waves < random)} of "
        f"10. Of the simulator's region, waves keep {np.median(kept):.1%}, at least {min(kept):.1%}"
    )
    assert sum(waves < random) >= 8 and np.median(kept) > 0.9


@pytest.mark.long
def test_two_waves_leave_less_than_as_many_random_runs(cli):
    waves, random = matches_after_waves_and_random_runs(cli, seed=0, candidates=30000)
    assert 0 < waves["fraction"] < random["fraction"]
    assert np.abs(np.mean(list(waves["ranges"].values()), axis=1) - 0.5).max() < 0.5
    found = cli(
        "calibrate waves.zarr --observed seen.csv --priors a=norm:0.3:0.01 -o samples.csv"
        " --plot c.png --bounds b=0.4:0.8,c=0.3:0.5"
    )
    assert found["summary"]["c"]["mean"] == pytest.approx(0.4, abs=0.03)
    assert pd.read_csv("samples.csv").shape == (4000, 3)
    assert cli("optimize waves.zarr --output v --maximize --bounds a=0.3,b=0.6")["x"][2] > 0.7


def test_a_match_says_what_ruled_points_out_and_feeds_suggest():
    emu, X = models.two_outputs(), models.frame(models.points(4000, seed=1))
    match = bigemu.history_match(
        emu, {"lift": 1.5, "drag": 200}, {"lift": 0.05, "drag": 200}, candidates=X
    )
    beyond = np.abs(models.lift_and_drag(X) - [1.5, 200]) > [0.15, 600]
    assert match.ruled_out_by == pytest.approx(beyond.mean().to_dict(), abs=2e-3)
    assert "rules out by itself" in repr(match) and len(match.plot().axes) == 6
    chosen = bigemu.suggest(emu, 10, candidates=match)
    assert len(np.unique(np.r_[chosen, match.points], axis=0)) == match.n_kept
    assert len(np.unique(chosen, axis=0)) == 10
    with pytest.raises(InputError, match="3 usable candidates that have not been run, and n is 10"):
        bigemu.suggest(emu, 10, candidates=X[:3])


@pytest.mark.parametrize(
    ("n", "p", "method"), [(90, 2, {}), (40, 6, {}), (3000, 2, {"n_centers": 30, "refine": False})]
)
def test_without_data_a_validation_has_the_figures_of_the_fit(n, p, method):
    X = models.points(n, p)
    y = np.sin(5 * X[:, 0]) + X[:, 1] + np.random.default_rng(1).normal(0, 0.05, n)
    emu = Emulator(kernel="matern52", **method).fit(X, y)
    found, scores = bigemu.validate(emu), emu._fit.scores
    assert (found.n_rows, found.rmse) == (scores.count, pytest.approx(scores.rmse[0], rel=1e-4))
    assert found.coverage[0.95] > 0.9 and "the model's own" in repr(found)


def test_the_terminal_has_the_verdict_and_what_matters(cli, capsys):
    models.two_outputs().save("m.zarr")
    assert "accurate" in cli("validate m.zarr --report page.html")["verdict"]
    X = models.frame(models.points(200, seed=1))
    X.join(models.lift_and_drag(X) * 1.05).to_csv("other.csv", index=False)
    main(["validate", "m.zarr", "other.csv"])
    assert "its intervals are too narrow" in capsys.readouterr().out
    shares = [entry["total_order"] for entry in cli("info m.zarr")["inputs"]]
    assert_allclose(shares, [(0.2 + 4 / 7) / 2, 0.4, 2 / 7], atol=0.04)
    cli("sobol m.zarr --plot shares.png")
    cli("sobol m.zarr --plot shares.png")
    with open("mine.png", "w") as file:
        file.write("mine")
    assert "left alone" in cli("sobol m.zarr --plot mine.png", status=2)["error"]


def test_the_plot_of_indices_is_in_order():
    ax = bigemu.sobol(models.two_outputs()).plot("lift")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["c", "a", "b"]
    assert ax.patches[2].get_width() == pytest.approx(0.8, abs=0.01)


def test_nothing_is_written_into_a_model_or_skipped_in_silence(cli):
    models.two_outputs().save("m.zarr")
    match = "match m.zarr --observed lift=99 --observed-std 1 --candidates 100 --plot"
    for line in (f"{match} m.zarr/p.png", "validate m.zarr --report m.zarr/r.html"):
        assert "is a model" in cli(line, status=2)["error"]
    assert "p.png was not written" in cli(f"{match} p.png")["warnings"][-1]


@pytest.mark.parametrize("is_named", [False, True])
def test_the_points_kept_are_read_back_when_the_inputs_are_an_array(cli, is_named):
    X = models.points(20)
    named = xr.Dataset({"theta": (("run", "j"), X[:, :2]), "c": ("run", X[:, 2])})
    emu = Emulator(kernel="gaussian", length_scale=2.0)
    emu.fit(named if is_named else X, X @ [1, 2, 4]).save("m.zarr")
    match = "match m.zarr --observed 3 --observed-std 0.1 --candidates"
    cli(f"{match} 200 -o kept.csv")
    assert cli(f"{match} kept.csv")["fraction"] == 1
    points = np.array(cli("suggest m.zarr -n 3 --candidates kept.csv")["points"])
    assert_allclose(points @ [1, 2, 4], 3, atol=0.6)
    cli("predict m.zarr kept.csv -o again.csv")
    assert_allclose(pd.read_csv("again.csv").filter(like="mean"), 3, atol=0.6)
