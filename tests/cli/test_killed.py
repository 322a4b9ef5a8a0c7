"""The fit command, killed at each of its stages, and on a disk that fills."""

import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

import bigemu
from bigemu.cli import main
from bigemu.store import lock
from bigemu.store.versions import ModelStore
from tests.runtime.processes import ROOT
from tests.updates.stores import POINTS, runs, write

pytestmark = pytest.mark.long

FLAGS = ["--n-centers", "12", "--kernel", "gaussian", "--refine", "--max-model-size", "1MB"]
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A store, and what a fit of it predicts if nothing goes wrong."""
    folder = tmp_path_factory.mktemp("clean")
    store = write(folder / "runs.zarr", *runs(2500, 0))
    assert main(["fit", str(store), "-o", str(folder / "m"), "-q", *FLAGS]) == 0
    return store, bigemu.load(folder / "m").predict(POINTS, return_std=True)


def die_at(event, count, *words):
    line = [sys.executable, "-m", "tests.updates.jobs", "die_at", event, count, *words]
    assert subprocess.run(list(map(str, line)), cwd=ROOT).returncode == -signal.SIGKILL


@pytest.mark.parametrize(
    ("event", "count", "resumed"),
    [
        pytest.param("training.survey:_survey_block", 1, None, marks=slow),
        pytest.param("training.stages:select_layout", 1, "survey", marks=slow),
        pytest.param("training.refinement:plan_patches", 1, "tune", marks=slow),
        pytest.param("training.stream:_sum_block", 1, "set up sum", marks=slow),
        ("training.stream:_sum_block", 2, "set up sum patches"),
        pytest.param("training.final_solve:predict_held_out", 1, "sum patches", marks=slow),
        pytest.param("training.assembly:assemble", 1, "calibrate", marks=slow),
        pytest.param("store.records:_write_array", 20, "calibrate", marks=slow),
    ],
)
def test_the_same_command_resumes_and_gives_the_same_model(
    cli, clean, tmp_path, event, count, resumed
):
    words = [clean[0], "-o", tmp_path / "m", *FLAGS]
    die_at(event, count, "fit", *words)
    found = [s for s in cli("fit", *words).err.splitlines() if "in the checkpoint" in s]
    assert [line.split(":")[0] for line in found[-1:]] == [resumed] * bool(resumed)
    predicted = bigemu.load(tmp_path / "m").predict(POINTS, return_std=True)
    np.testing.assert_array_equal(predicted, clean[1])
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_credentials_that_expire_late_in_a_fit_lose_no_work(cli, clean, monkeypatch):
    def refuse(*_):
        raise bigemu.errors.InputError("The store may not be read.")

    monkeypatch.setattr("bigemu.runtime.checkpoint._BRIEF_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr("bigemu.training.stream._sum_block", refuse)
        assert "resumes from the checkpoint" in cli("fit -o m", clean[0], *FLAGS, status=2).err
    assert "tune: found in the checkpoint" in cli("fit -o m", clean[0], *FLAGS).err


def test_a_fit_outwaits_the_lock_that_it_left_on_another_machine(cli, model, monkeypatch):
    (model / f"lock-{32 * 'a'}.json").write_text('{"host": "another", "pid": 1}')
    monkeypatch.setattr(lock, "LEASE_SECONDS", 4.0)
    assert cli("fit runs.csv -o m.zarr --inputs a,b --outputs y --json").facts["version"] == 2


def test_a_write_that_is_cut_short_leaves_the_earlier_model(cli, model):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    before = bigemu.load(model).predict(POINTS + 1)
    words = "-m bigemu fit fresh.csv -o m.zarr --inputs a,b --outputs y --kernel matern52 -q"
    ran = subprocess.run(
        [sys.executable, *words.split()], preexec_fn=small_disk, capture_output=True, text=True
    )
    assert (ran.returncode, "earlier model there is whole" in ran.stderr) == (1, True)
    assert len(ModelStore(model).history()) == 1
    np.testing.assert_array_equal(bigemu.load(model).predict(POINTS + 1), before)
