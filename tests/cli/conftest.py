import json
import shutil
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from bigemu.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def facts(self):
        def refuse(word):
            raise AssertionError(f"{word} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder. Words with spaces go after it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)

    def run(line, *words, status=0):
        capsys.readouterr()
        ran = Ran(main([*line.split(), *map(str, words)]), *capsys.readouterr())
        assert ran.status == status, ran.err
        return ran

    return run


def _runs(n, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(1, 2, (2, n))
    return pd.DataFrame({"a": a, "b": b, "y": 3 + np.sin(4 * a) * b + rng.normal(0, 0.01, n)})


@pytest.fixture
def runs():
    """Makes a table of n runs, with inputs a and b and the output y."""
    return _runs


@pytest.fixture(scope="session")
def _fitted_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    _runs(100).to_csv(folder / "runs.csv", index=False)
    _runs(400, 1).to_csv(folder / "fresh.csv", index=False)
    paths = [str(folder / "runs.csv"), "-o", str(folder / "m.zarr")]
    assert main(["fit", *paths, "--inputs", "a,b", "--outputs", "y", "-q"]) == 0
    return folder


@pytest.fixture
def model(_fitted_folder, tmp_path):
    """The working folder gets runs.csv, fresh.csv and the model m.zarr."""
    shutil.copytree(_fitted_folder, tmp_path, dirs_exist_ok=True)
    return tmp_path / "m.zarr"
