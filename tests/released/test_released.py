"""Models saved by a release open, predict and update in every later one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bigemu
from bigemu.store.records import FORMAT_VERSION
from tests.released.make import KINDS, SINCE, answers, write_source


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::bigemu.BigemuWarning")
@pytest.mark.parametrize(
    ("version", "kind"),
    [(v, kind) for kind in KINDS for v in range(SINCE.get(kind, 1), FORMAT_VERSION + 1)],
)
def test_it_gives_the_same_answers_and_knows_its_rows(version, kind, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.tar.xz"), tmp_path)
    emu = bigemu.load(tmp_path / f"{kind}.zarr")
    # The weights of "patches" total 6e10, and the last bit of exp differs between processors.
    rounding = 6e10 * np.finfo(float).eps if kind == "patches" else 1e-7
    expected = np.load(tmp_path / f"{kind}.npy")
    np.testing.assert_allclose(answers(emu, version), expected, 1e-6, rounding)
    assert emu.get_params().items() >= KINDS[kind].items()

    rows = emu.n_rows_ + 30
    write_source(pd.read_csv(tmp_path / "runs.csv")[:rows], kind)
    report = emu.update(force=True).update_report_
    assert (report["status"], report["n_new_rows"], emu.n_rows_) == ("updated", 30, rows)
    emu.save(tmp_path / f"{kind}.zarr")
    assert bigemu.load(tmp_path / f"{kind}.zarr", version=1).n_rows_ == rows - 30
