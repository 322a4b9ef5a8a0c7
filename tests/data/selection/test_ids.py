"""Ids of any size and spelling pair each run with its own results."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bigemu import open_data
from bigemu.data.descriptions import describe
from bigemu.errors import InputError
from tests.data.reading import read

GAIN = np.array([0.5, 1.25, 3.5, 0.75, 2.25, 1.75])
LATE = [0, 2, 1, 3, 5, 4]


def saved(folder, name, form, columns):
    if form == "dict":
        return columns
    frame = pd.DataFrame(columns)
    path = folder / f"{name}.{form}"
    if form == "csv":
        frame.to_csv(path, index=False)
    elif form == "jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in frame.to_dict("records")))
    elif form == "parquet":
        is_boxed = frame.dtypes == "object"
        frame.astype(dict.fromkeys(frame.columns[is_boxed], str)).to_parquet(path)
    return frame if form == "frame" else path


def campaign(folder, ids, forms=("csv", "csv"), name="run", order=LATE, stems=("in", "out")):
    results = {name: [ids[i] for i in order], "power": (3 * GAIN[order]).tolist()}
    return [
        saved(folder, stems[0], forms[0], {name: ids, "gain": GAIN.tolist()}),
        saved(folder, stems[1], forms[1], results),
    ]


def assert_paired(data, n=6):
    rows = read(data)
    assert len(rows.X) == n
    assert_array_equal(rows.Y, 3 * rows.X)


FILES = st.sampled_from(["csv", "parquet", "jsonl"])
OBJECTS = st.sampled_from(["frame", "dict"])


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(
    bits=st.sampled_from([3, 24, 31, 53, 54, 62, 63, 64, 100, 128]),
    sign=st.sampled_from([1, 1, -1]),
    order=st.permutations(range(6)),
    forms=st.tuples(FILES, FILES) | st.tuples(OBJECTS, OBJECTS),
    word=st.sampled_from([None, None, 0, 5]),
    run_id=st.sampled_from([None, "run"]),
)
def test_ids_of_any_size(tmp_path_factory, bits, sign, order, forms, word, run_id):
    ids = ["base" if i == word else sign * (2**bits - 2 + i) for i in range(6)]
    source = campaign(tmp_path_factory.mktemp("ids"), ids, forms, order=list(order))
    assert_paired(open_data(source, "gain", "power", run_id=run_id))


@pytest.mark.parametrize("ids", [[2**60 + i for i in range(6)], [0, 1, 2, 3, 4, "base"]])
@pytest.mark.parametrize("pattern", ["job_*.csv", "job_{run}.csv"])
def test_such_ids_in_the_names_of_files(tmp_path, ids, pattern):
    design = campaign(tmp_path, ids)[0]
    for run, gain in zip(ids, GAIN, strict=True):
        (tmp_path / f"job_{run}.csv").write_text(f"power\n{3 * gain}\n")
    assert_paired(open_data([design, tmp_path / pattern], "gain", "power"))


@pytest.mark.parametrize("form", ["frame", "parquet"])
def test_a_blank_id_does_not_round_the_others(tmp_path, form):
    ids = pd.array([2**60 + i for i in range(5)] + [None], "Int64")
    design = saved(tmp_path, "in", form, {"run": ids, "gain": GAIN})
    results = saved(tmp_path, "out", form, {"run": ids[4::-1], "power": 3 * GAIN[4::-1]})
    assert_paired(open_data([design, results], "gain", "power"), 5)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_ids_that_were_rounded_when_saved_are_refused(tmp_path, form):
    source = campaign(tmp_path, [float(2**60 + 100 * i) for i in range(6)], (form, form))
    with pytest.raises(InputError, match="too long for the floating-point"):
        open_data(source, "gain", "power")


@pytest.mark.parametrize(("step", "batches"), [(1, 1), (1, 2), (100, 1)])
def test_ids_that_were_rounded_only_in_the_results_are_refused(tmp_path, step, batches):
    design, results = campaign(tmp_path, [2**60 + step * i for i in range(6)])
    rounded = pd.read_csv(results, dtype=float)
    for i in range(batches):
        rounded[i::batches].to_csv(tmp_path / f"part{'AB'[i]}.csv", index=False)
    with pytest.raises(InputError, match="too long for the floating-point"):
        open_data([design, tmp_path / "part*.csv"], "gain", "power")


def test_hashes_that_look_like_numbers_stay_distinct(tmp_path):
    ids = ["12e4567", "98e7654", "0e11111", "0e22222", "abc1234", "fed4321"]
    assert_paired(open_data(campaign(tmp_path, ids), "gain", "power"))


@pytest.mark.parametrize("name", ["real_name", "specimen"])
@pytest.mark.parametrize("order", [list(range(6)), LATE])
@pytest.mark.parametrize("stems", [("pest.0.par", "pest.0.obs"), ("sweep", "results")])
def test_info_finds_an_id_of_any_name(tmp_path, name, order, stems):
    campaign(tmp_path, [0, 1, 2, 3, 4, "base"], name=name, order=order, stems=stems)
    found = describe(tmp_path)
    assert (found["inputs"], found["outputs"], found["n_rows"]) == (["gain"], ["power"], 6)
    assert_paired(open_data(tmp_path))


def test_info_suggests_no_fit_that_a_word_among_the_numbers_would_stop(tmp_path):
    results = campaign(tmp_path, list("abcdef"))[1]
    results.write_text(results.read_text().replace("a,1.5", "a,crashed"))
    found = describe(tmp_path)
    assert not found["outputs"]
    assert "line 2: 'crashed' in column 'power' is not a number" in found["notes"][-1]
