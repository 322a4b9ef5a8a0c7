"""What solvers and other tools write is read rightly, or refused by its name."""

import gzip
import pickle
import tarfile

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bigemu import BigemuWarning, Emulator, open_data
from bigemu.data.descriptions import describe
from bigemu.errors import InputError
from tests.data.reading import read

ROWS = [[1, 0.5, 7], [2, 1.5, 8], [3, 2.5, 6]]
PLAIN = "1 0.5 7\n2 1.5 8\n3 2.5 6\n"
TEXTS = {
    "zones": (
        'variables=a,b,c\nzone, t="one 1"\n1 0.5 7\n2 1.5 8\n\nzone, t="two"\n3 2.5 6\n',
        "a b c",
    ),
    "elements": (f"VARIABLES = a b c\nZONE N=3, E=1, F=FEPOINT\n{PLAIN}1 2 3\n", "a b c"),
    "repeat counts": ('VARIABLES="a" "b" "c"\nZONE I=3 F=BLOCK\n1 2 1*3 .5 1.5 2.5 7 8 6', "a b c"),
    "vectors": ("# a b c\n1 (0.5 7)\n2 (1.5 8)\n3 (2.5 6)\n", "a b c"),
    "fields": (f"#! FIELDS a b c\n#! SET max_b pi\n{PLAIN}", "a b c"),
    "grace": (
        f'# x\n@ xaxis label "a"\n@TYPE xy\n@ s0 legend "b"\n@ s1 legend "c"\n{PLAIN}',
        "a b c",
    ),
    "quoted twice": (f'"file"\n"a" "b" "c"\n("a" "b" "c")\n{PLAIN}', "a b c"),
    "row numbers": ("    b    c\n1   0.5  7\n2   1.5  8\n3   2.5  6\n", "c0 b c"),
    "fixed width": (
        f"% a    b (m) @ q=1   c (s)\n{PLAIN.replace(' ', '      ')}",
        "a|b (m) @ q=1|c (s)",
    ),
}


@pytest.mark.parametrize(("text", "names"), TEXTS.values(), ids=TEXTS)
def test_solver_text(tmp_path, text, names):
    (path := tmp_path / "out.dat").write_text(text)
    names = names.split("|" if "|" in names else " ")
    assert [v["name"] for v in describe(path)["variables"]] == names
    rows = read(open_data(path, names[:2], names[2]))
    assert_array_equal(np.c_[rows.X, rows.Y], ROWS)


@pytest.mark.parametrize(
    ("zone", "problem"),
    [
        ("ZONE I=4, DATAPACKING=BLOCK", "BLOCK packing, states 4"),
        ("ZONE I=3, DATAPACKING=BLOCK, VARLOCATION=([3]=CELLCENTERED)", "cell-centred"),
        ("ZONE F=BLOCK", "no count"),
    ],
)
def test_a_zone_that_could_be_scrambled_is_refused(tmp_path, zone, problem):
    (path := tmp_path / "out.dat").write_text(f"VARIABLES = a b c\n{zone}\n{PLAIN}")
    with pytest.raises(InputError, match=problem):
        describe(path)


def test_other_kinds_of_file_are_refused_by_name(tmp_path):
    (tmp_path / "runs.csv").write_text(PLAIN)
    with tarfile.open(tmp_path / "a tar archive", "w:gz") as archive:
        archive.add(tmp_path / "runs.csv", "runs.csv")
    (tmp_path / "RData").write_bytes(gzip.compress(b"RDX3\nX\n\0\0\0\3"))
    (tmp_path / "a Python pickle").write_bytes(pickle.dumps(ROWS))
    (tmp_path / "JSON").write_text('[\n{"a": 1},\n{"a": 2}]')
    for kind in ("a tar archive", "RData", "a Python pickle", "JSON"):
        with pytest.raises(InputError, match=f"it is {kind}"):
            describe(tmp_path / kind)


def test_lists_in_a_column_are_a_field_if_they_have_one_length(tmp_path):
    path = tmp_path / "runs.parquet"
    pd.DataFrame({"a": [1, 2, 3], "curve": [[1.0, 2], None, [5, 6]]}).to_parquet(path)
    assert describe(path)["outputs"] == ["curve"]
    assert_array_equal(read(open_data(path, "a", "curve")).Y, [[1, 2], [np.nan] * 2, [5, 6]])
    pd.DataFrame({"a": [1, 2], "curve": [[1.0, 2], [5]]}).to_parquet(path)
    with pytest.raises(InputError, match="1 values in row 1"):
        read(open_data(path, "a", "curve"))


def test_an_axis_is_left_out_of_the_guess(tmp_path):
    with h5py.File(path := tmp_path / "runs.h5", "w") as file:
        file.update(params=np.ones((20, 2)), spectrum=np.ones((20, 5)), z=np.arange(5.0))
    found = describe(path)
    assert (found["inputs"], found["outputs"], found["n_rows"]) == (["params"], ["spectrum"], 20)


def test_the_na_of_r_is_an_ordinary_gap():
    X = np.random.default_rng(0).random((20, 2))
    y = np.sin(X @ np.ones((2, 4)))
    y.view(np.uint64)[:, 0] = 0x7FF00000000007A2
    with pytest.warns(BigemuWarning) as caught:
        Emulator(kernel="gaussian").fit(X, y)
    assert [str(w.message)[:14] for w in caught] == ["1 of 4 outputs"]
