"""`explore` and `bigemu explore`, with real stores, processes, workers and kills."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import nullcontext

import numpy as np
import psutil
import pytest
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import bigemu
from bigemu import BigemuWarning, Emulator, explore
from bigemu.analysis.exploring import designs, run_store
from bigemu.cli import main
from bigemu.runtime.simulations.programs import Program

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
BOX = {"a": (0, 1), "b": (0, 1)}
FRESH = np.random.default_rng(9).random((2000, 2))


def smooth(X):
    return np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1])


def arrays(path):
    return {name: array[:] for name, array in zarr.open_group(path, mode="r").arrays()}


def error(emu, truth, X=FRESH):
    return np.sqrt(np.mean((emu.predict(X) - truth(X)) ** 2)) / truth(X).std()


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "runs.zarr")


def test_failures_keep_their_reasons_and_other_commands_read_the_store(path, tmp_path):
    def simulator(X):
        if (X.sum(axis=1) > 1.5).any():
            raise ArithmeticError("too\nhot")
        return np.where(X.sum(axis=1)[:, None] < 0.35, np.inf, np.c_[smooth(X), X[:, 0]])

    emu = explore(simulator, BOX, path, max_runs=90)
    runs = arrays(path)
    total = runs["X"].sum(axis=1)
    kinds = ["ArithmeticError: too hot", "the result is NaN or infinite"]
    assert_array_equal(runs["failure"].tolist(), np.select([total > 1.5, total < 0.35], kinds, ""))
    assert set(runs["failure"]) == {"", *kinds}
    sound = runs["failure"] == ""
    assert_array_equal(runs["y"][sound], simulator(runs["X"][sound]))
    assert len(np.unique(runs["X"], axis=0)) == 90
    assert np.mean(~sound[~runs["is_even"]]) < 0.25
    assert (emu.n_rows_, emu.feature_names_in_.tolist()) == (sound.sum(), ["a", "b"])
    assert main(["fit", path, "-o", str(tmp_path / "m.zarr"), "-q"]) == 0
    assert_allclose(bigemu.load(tmp_path / "m.zarr").predict(FRESH), emu.predict(FRESH))
    assert sorted(os.listdir(tmp_path)) == ["m.zarr", "runs.zarr"]


def test_it_stops_on_fresh_runs_and_then_makes_no_more(path):
    emu = explore(smooth, BOX, path, max_runs=10**6, target_error=1e-3)
    runs = arrays(path)
    assert error(emu, smooth) < 1e-3 and len(runs["X"]) < 200 and runs["is_even"][-40:].all()
    again = explore(pytest.fail, BOX, path, max_runs=10**6, target_error=1e-3)
    assert again.n_rows_ == emu.n_rows_


def test_a_model_that_is_wrongly_sure_is_caught_by_the_check(path):
    seen = []

    def changing(X):  # its first design shows nothing of the ripples
        seen.extend(X)
        return X.sum(axis=1) + 0.2 * np.sin(60 * X[:, 0] * X[:, 1]) * (len(seen) > 20)

    with pytest.warns(BigemuWarning, match="runs are spent"):
        explore(changing, BOX, path, max_runs=70, target_error=0.01)
    assert zarr.open_group(path).attrs["check"]["error"] > 0.1 and len(seen) == 70


@pytest.mark.parametrize("where", ["simulator", "append"])
def test_an_interrupted_call_resumes_as_if_it_had_not_been(where, path, tmp_path, monkeypatch):
    calls = []

    def simulator(X):
        if where == "simulator" and len(calls) + len(X) > 22 and not calls.count(None):
            calls.append(None)
            raise KeyboardInterrupt
        calls.extend(map(tuple, X))
        return smooth(X)

    def append(store, name, values, real=run_store.RunStore._append):
        real(store, name, values)
        if store.n_runs and name == "X":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        if where == "append":
            patch.setattr(run_store.RunStore, "_append", append)
        explore(simulator, BOX, path, max_runs=40)
    assert 10 < Emulator().fit(path).n_rows_ < 40  # a reader sees whole batches only
    explore(simulator, BOX, path, max_runs=40)
    explore(smooth, BOX, tmp_path / "whole.zarr", max_runs=40)
    assert_array_equal(arrays(path)["X"], arrays(tmp_path / "whole.zarr")["X"])
    assert len(calls) == len(set(calls)) == 40 + (where == "simulator")


def test_hangs_and_crashes_are_failed_runs_and_leave_no_process(path):
    def simulator(X):
        print("noise on the standard output")
        if (X[:, 0] > 0.9).any():
            subprocess.run(["sleep", "600"])
        if (X[:, 0] < 0.1).any():
            os.kill(os.getpid(), signal.SIGSEGV)
        return X.sum(axis=1)

    before = set(psutil.Process().children(recursive=True))
    explore(simulator, BOX, path, max_runs=10, timeout=1.5)
    runs = arrays(path)
    by_a = runs["failure"][np.argsort(runs["X"][:, 0])].tolist()
    assert by_a == ["its process killed by SIGSEGV", *[""] * 8, "timed out after 1.5 s"]
    assert set(psutil.Process().children(recursive=True)) <= before


@pytest.mark.long
def test_a_run_that_kills_its_worker_is_a_failed_run(path):
    def simulator(X):
        if (X[:, 0] > 0.9).any():
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(60)
        return X.sum(axis=1)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        emu = explore(simulator, BOX, path, max_runs=10)
    runs = arrays(path)
    assert runs["failure"][runs["X"][:, 0].argmax()] == "it killed its Dask worker"
    assert emu.n_rows_ == 9


@pytest.mark.long
def test_a_simulator_that_killed_the_caller_is_kept_apart_the_next_time(path, tmp_path):
    script = f"""
import os, bigemu
def simulator(X):
    if (X[:, 0] > 0.9).any():
        os._exit(7)
    with open({str(tmp_path / "calls")!r}, "a") as log:
        log.writelines(f"{{x}}\\n" for x in X.tolist())
    return X.sum(axis=1)
bigemu.explore(simulator, [(0, 1), (0, 1)], {path!r}, max_runs=30)
"""
    assert [subprocess.run([sys.executable, "-c", script]).returncode for _ in "12"] == [7, 0]
    runs = arrays(path)
    assert set(runs["failure"][runs["X"][:, 0] > 0.9]) == {"its process exited with status 7"}
    calls = (tmp_path / "calls").read_text().splitlines()
    assert len(calls) == len(set(calls)) == np.isfinite(runs["y"]).sum()


def test_many_runs_come_in_bounded_batches_and_crowd_where_the_error_is(path, monkeypatch):
    def peak(X):
        sizes.append(len(X))
        return np.exp(-300 * np.square(X - 0.3).sum(axis=1)) + X[:, 0]

    sizes = []
    monkeypatch.setattr(designs, "_BATCH_RUNS", 1500)
    small = Emulator(40, kernel="matern52", length_scale=0.1, refine=False)
    emu = explore(peak, BOX, path, max_runs=9000, emulator=small)
    runs = arrays(path)
    near = np.hypot(*(runs["X"] - 0.3).T) < 0.15
    assert emu.n_rows_ == sum(sizes) == 9000 and 50 < max(sizes) <= 1500
    assert near[~runs["is_even"]].mean() > 1.5 * near[runs["is_even"]].mean()


def test_the_emulators_arguments_shape_the_design(path, tmp_path):
    bounds = {"a": (1e-4, 1), "fixed": 2, "b": (0, 1)}
    explore(lambda X: np.log(X[:, 0]), bounds, path, max_runs=30, emulator=Emulator(log=["a"]))
    X = arrays(path)["X"]
    assert np.mean(X[:10, 0] < 0.01) == 0.5 and (X[:, 1] == 2).all()
    cheap = Emulator(trend=Emulator().fit(FRESH[:100], smooth(FRESH[:100])))
    dear = explore(lambda X: 2 * smooth(X), BOX, tmp_path / "d.zarr", max_runs=14, emulator=cheap)
    assert error(dear, lambda X: 2 * smooth(X)) < 0.01


def test_mistakes_are_refused_and_spoil_nothing(path, tmp_path):
    with pytest.raises(RuntimeError, match=r"Every one of .* failed.*ZeroDivisionError"):
        explore(lambda X: 1 / 0, BOX, path, max_runs=100)
    with pytest.raises(ValueError, match="must return real numbers"):
        explore(lambda X: None, BOX, path, max_runs=12)
    explore(smooth, BOX, path, max_runs=12)
    zarr.save_group(tmp_path / "theirs.zarr", X=FRESH)
    for simulator, bounds, where, others, message in [
        (lambda X: X, BOX, path, {}, "as many outputs"),
        (smooth, {"b": (0, 1), "a": (0, 1)}, path, {}, "holds runs of the inputs"),
        (smooth, BOX, tmp_path / "theirs.zarr", {}, "is left alone"),
        (smooth, BOX, tmp_path / "runs.csv", {}, "kept in Zarr"),
        (smooth, {"a": (1, 0)}, path, {}, "the lower first"),
        (smooth, [0, 1, 2], path, {}, "pair for each input"),
        (smooth, BOX, path, {"target_error": 0}, "above zero"),
        (smooth, BOX, path, {"emulator": Emulator(kernel="x")}, "kernel must be"),
    ]:
        with pytest.raises(bigemu.BigemuError, match=message):
            explore(simulator, bounds, where, max_runs=20, **others)
    assert explore(smooth, BOX, path, max_runs=20).n_rows_ == 20


SOLVER = """
import json, os, sys
assert sorted(os.listdir()) == ["inputs.json", "stderr.txt", "stdout.txt"]
a, b = float(sys.argv[1][4:]), json.load(open(sys.argv[2]))["b"]
assert sys.argv[3] == "$(touch x); *"
if a > 0.9:
    sys.exit("the mesh is tangled")
print("iteration 1: 0.5")
print(f"{a + b!r}, {a * b:.16E}".replace("E", "D"))
"""


def test_the_command_runs_an_executable_with_no_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "solver.py").write_text(SOLVER)
    words = "explore --bounds a=0:1,b=0:1 --outputs u,v --max-runs 10 --store r.zarr -o m.zarr"
    command = [sys.executable, "solver.py", "--a={a}", "{inputs}", "$(touch x); *"]
    assert main([*words.split(), "--json", "--tidy", "--", *command]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["reasons_for_failures"] == {
        "exited with status 1: the mesh is tangled": 1
    }
    assert "10 runs, of which 1 failed; the error" in err
    runs = arrays("r.zarr")
    X, y = (runs[name][runs["failure"] == ""] for name in "Xy")
    assert_allclose(y, np.c_[X.sum(axis=1), X.prod(axis=1)], 1e-15)
    assert len(list(tmp_path.glob("r.zarr.folders/*/*/stderr.txt"))) == 1
    assert bigemu.load("m.zarr")._fit.schema.output_names == ("u", "v")
    for wrong in (["absent"], [sys.executable, "{c}"], ["absent:function"]):
        assert main([*words.split(), "--", *wrong]) == 2


def test_the_command_runs_a_function_on_workers(tmp_path, monkeypatch, capsys, cluster_address):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own_code.py").write_text("def run(X):\n    return X[:, 0] ** 2\n")
    words = "explore own_code:run --bounds x=1:2 --max-runs 99 --target-error 0.01 --store r.zarr"
    assert main([*words.split(), "--scheduler", cluster_address]) == 0
    assert "The target is met: on 40 fresh runs" in capsys.readouterr().out
    runs = arrays("r.zarr")
    assert_array_equal(runs["y"], runs["X"][:, 0] ** 2)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"1.5 -2e-3\n", [1.5, -0.002]),
        (b"\xef\xbb\xbf# lift drag\r\n1.5\r\n\r\n-2D-3\r\n", [1.5, -0.002]),
        ("1.5;\t-.002\n".encode("utf-16"), [1.5, -0.002]),
        (b"[1.5, NaN]", [1.5, np.nan]),
        (b"1,5 2,5", None),
        (b"1.5,,2", None),
        (b"1_5 2", None),
        (b"", None),
    ],
)
def test_a_result_file_is_read_right_or_not_at_all(content, expected, tmp_path):
    (tmp_path / "given").write_bytes(content)
    words = ("cp", str(tmp_path / "given"), "out.txt")
    program = Program(words, ("a",), 2, str(tmp_path), "job", result_file="out.txt")
    results = program.run(0, np.zeros((1, 1)))
    if expected is None:
        assert results.values is None and "expected 2 number(s)" in results.reasons[0]
    else:
        assert_array_equal(results.values, [expected])


@pytest.mark.long
def test_a_killed_command_keeps_its_finished_runs_and_leaves_no_process(tmp_path):
    solver = tmp_path / "solver.sh"
    log = tmp_path / "log"
    solver.write_text(
        f"#!/bin/sh\necho $$ $1 >> {log}\nsleep 0.1\n"
        f"[ $(wc -l < {log}) -gt 50 ] && [ ! -e {tmp_path}/go ] && sleep 60\necho $1\n"
    )
    solver.chmod(0o755)
    flags = f"explore --bounds a=0:1 --store {tmp_path}/runs.zarr --max-runs 1500 -q -- {solver}"
    with subprocess.Popen([sys.executable, "-m", "bigemu", *flags.split()]) as command:
        while command.poll() is None and not (log.exists() and log.read_text().count("\n") > 50):
            time.sleep(0.1)
        time.sleep(0.5)
        command.kill()
    pids = map(int, log.read_text().split()[::2])
    running = [psutil.Process(pid) for pid in pids if psutil.pid_exists(pid)]
    left = psutil.wait_procs(running, timeout=5)[1]
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in left)
    saved = (tmp_path / "runs.zarr.pending").glob("[0-9]*.npz")
    assert sum(len(np.load(piece)["codes"]) for piece in saved) >= 30


@pytest.mark.long
@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_task_hands_in_its_first_runs_and_the_rest_follow(on_cluster, path, cluster_address):
    def slow(X):
        time.sleep(2.1 * (len(X) == 1 and not os.path.exists(f"{path}.slept")))
        open(f"{path}.slept", "w").close()
        return X[:, 0]

    with Client(cluster_address) if on_cluster else nullcontext():
        explore(slow, BOX, path, max_runs=900, emulator=Emulator(20, refine=False))
    runs = arrays(path)
    assert_array_equal(runs["y"], runs["X"][:, 0])


def test_a_hopeless_simulator_is_soon_given_up(path):
    calls = []
    with pytest.raises(RuntimeError, match="Every one of 30 runs failed"):
        explore(lambda X: calls.append(len(X)) or 1 / 0, BOX, path, max_runs=3000)
    assert calls == [1] * 30


@pytest.mark.parametrize("odd", [lambda X: np.nan, lambda X: X[:, :1]])
def test_a_bare_nan_or_a_short_result_is_a_failed_run(odd, path):
    explore(lambda X: odd(X) if (X[:, 0] > 0.8).any() else X, BOX, path, max_runs=45)
    runs = arrays(path)
    assert np.isnan(runs["y"][runs["X"][:, 0] > 0.8]).all()
    assert 0.6 < np.mean(runs["failure"] == "") < 1


def test_outputs_keep_their_names_and_a_wrong_count_loses_no_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = "def both(X):\n    open('log', 'a').write('.' * len(X))\n    return X\n"
    (tmp_path / "counted.py").write_text(source)
    line = "explore counted.py:both --bounds a=0:1,b=0:1 --store runs.zarr --max-runs 12 --outputs"
    assert [main([*line.split(), names]) for names in ("u", "u,v", "v,u")] == [2, 0, 2]
    assert "holds the outputs 'u', 'v', not 'v', 'u'" in capsys.readouterr().err
    assert len((tmp_path / "log").read_text()) == 12


def test_a_check_holds_only_for_the_emulator_that_it_measured(path):
    explore(smooth, BOX, path, max_runs=100, target_error=0.02)
    with pytest.warns(BigemuWarning, match="runs are spent"):
        explore(smooth, BOX, path, max_runs=100, target_error=0.02, emulator=Emulator(nugget=9.0))


def test_a_misspelt_input_is_refused_before_any_run(path):
    with pytest.raises(ValueError, match="aa"):
        explore(lambda X: pytest.fail("run"), BOX, path, max_runs=20, emulator=Emulator(log=["aa"]))
