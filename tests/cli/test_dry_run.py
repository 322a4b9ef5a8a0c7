"""The estimate of a fit, and the refusal of one that cannot fit."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

import bigemu
from bigemu.data.selection.part import ArrayPart
from bigemu.errors import InputError
from bigemu.runtime import passes
from bigemu.simulators import BOREHOLE
from bigemu.training.sizing import memory

GIVEN = "--kernel gaussian --length-scale 0.1,5e4,5e4,200,100,200,1000,5000"


def empty_store(rows):
    group = zarr.open_group("d.zarr", mode="w")
    group.create_array("X", shape=(rows, 8), chunks=(2**17, 8), dtype="f8")
    group.create_array("y", shape=(rows,), chunks=(2**17,), dtype="f8")
    return group


def borehole(rows):
    group = empty_store(rows)
    group["X"][:], group["y"][:] = BOREHOLE.run(rows)
    np.save("c.npy", BOREHOLE.run(48, 1)[0])


def machines(monkeypatch, workers, worker_memory, client_memory):
    found = memory.Machines(workers, max(2, workers), 1, int(worker_memory), int(client_memory))
    monkeypatch.setattr(memory, "find_machines", lambda: found)


def test_it_reads_no_row_writes_nothing_and_its_memory_is_flat(cli, monkeypatch):
    monkeypatch.setattr(ArrayPart, "reader", None)
    found = []
    for rows in (10**9, 10**11):
        empty_store(rows)
        found.append(cli("fit d.zarr -o m.zarr --dry-run --json").facts)
    small, large = found
    assert os.listdir() == ["d.zarr"]
    assert (large["n_rows"], large["passes"]) == (10**11, 7)  # four of them draw pools
    assert large["tasks"] == pytest.approx(100 * small["tasks"], rel=0.2)
    assert large["seconds"] > 10 * small["seconds"] > small["least_seconds"] > 0
    for key in ("worker_memory_bytes", "client_memory_bytes", "model_bytes"):
        assert large[key] == small[key]
    assert "memory per worker" in cli("fit d.zarr --dry-run").out


def test_passes_tasks_and_size_are_those_of_the_real_fit(cli, monkeypatch):
    borehole(5 * 2**17)
    line, tasks = f"fit d.zarr -o m.zarr {GIVEN} --centers c.npy --no-refine --precision exact", {}
    expected, build = cli(line, "--dry-run", "--json").facts, passes.build_wave

    def counting(data, job, wave, *more):
        tasks[job.name] = tasks.get(job.name, 0) + len(wave)
        return build(data, job, wave, *more)

    monkeypatch.setattr(passes, "build_wave", counting)
    assert cli(line, "--json").facts["size_bytes"] == pytest.approx(
        expected["model_bytes"], rel=0.2
    )
    assert tasks == {
        stage["name"]: stage["tasks"] for stage in expected["stages"] if stage["tasks"]
    }


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(
    ("rows", "workers", "flags"),
    [
        (600_000, 0, f"{GIVEN} --centers c.npy --no-refine"),
        pytest.param(3000, 0, f"{GIVEN} --n-centers all", marks=pytest.mark.slow),
        pytest.param(10**6, 2, "", marks=pytest.mark.slow),
        pytest.param(10**6, 2, f"{GIVEN} --n-centers 128 --refine", marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_the_memory_estimate_holds_to_the_measured_peak(cli, rows, workers, flags):
    borehole(rows)
    script = Path(__file__).with_name("measured_fit.py")
    words = [sys.executable, script, *f"{workers} fit d.zarr -o m.zarr {flags}".split()]
    printed = subprocess.check_output(words, env={**os.environ, "DASK_NUM_WORKERS": "2"})
    for estimated, peak in json.loads(printed).values():
        assert 0.9 * peak < estimated < (1.7 if flags else 3) * peak  # defaults may need no patches


@pytest.mark.parametrize(
    ("rows", "flags", "resources", "words"),
    [
        (
            10**8,
            "--max-model-size 1GB",
            (4, 1e9, 16e9),
            ["each worker", "--memory-limit", "--max-model-size"],
        ),
        (10**8, "--max-model-size 8GB", (0, 4e9, 4e9), ["this machine", "--max-model-size"]),
        (10**6, "--n-centers 4000 --no-refine", (0, 1e9, 1e9), ["--n-centers"]),
        (5000, "--n-centers all", (0, 1.2e9, 1.2e9), ["--n-centers auto"]),
    ],
)
def test_a_fit_that_cannot_fit_is_refused_with_a_setting_that_does(
    cli, monkeypatch, rows, flags, resources, words
):
    empty_store(rows)
    machines(monkeypatch, *resources)
    monkeypatch.setattr(memory, "local_threads", lambda: 2)
    monkeypatch.setattr(ArrayPart, "reader", None)
    line = f"fit d.zarr -o m.zarr {flags}"
    message = cli(line, status=2).err
    assert all(word in message for word in words)
    assert os.listdir() == ["d.zarr"]
    assert cli(line, "--dry-run", status=2).err == message
    assert cli(line, "--dry-run", *re.findall(r"\((--.*?)\)", message)[-1].split()).err == ""


def test_real_workers_are_asked_what_they_have(cli):
    from distributed import Client, LocalCluster

    empty_store(10**8)
    data = bigemu.open_data("d.zarr")
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    where |= {"processes": False, "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=64, memory_limit="8GB", **where) as cluster,
        Client(cluster),
        pytest.raises(bigemu.BigemuError, match=r"one has 8 GB.*fewer threads"),
    ):
        memory.check_memory(data, bigemu.Emulator()._settings_for(data))


def test_the_check_on_threads_does_not_wait_to_import_distributed(cli, model, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed.system", None)
    assert cli("fit runs.csv -o m.zarr --inputs a,b --outputs y --json").facts["n_rows"] == 100


def test_a_refused_resume_keeps_the_checkpoint(cli, monkeypatch):
    def fail(error):
        def failing(*_, **__):
            raise error

        return failing

    borehole(3000)
    line = f"fit d.zarr -o m.zarr {GIVEN} --centers c.npy --no-refine"
    with monkeypatch.context() as patch:
        patch.setattr("bigemu.store.versions.ModelStore.publish", fail(OSError("disk full")))
        cli(line, status=1)
        patch.setattr("bigemu.training.sizing.memory.check_memory", fail(InputError("too large")))
        cli(line, status=2)
    assert "rows are in the checkpoint" in cli(line).err
