"""A design, its runs and their failures give the rows of the clean table, or a refusal."""

import pickle
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from bigemu import BigemuWarning, Emulator, open_data
from bigemu.data.descriptions import describe
from bigemu.data.sources import open_source
from bigemu.errors import InputError
from tests.data import campaigns
from tests.data.campaigns import INPUTS, LAYOUTS, OUTPUTS, RUNS, TIMES, design, save, series
from tests.data.reading import read, table

CLEAN = table(read(open_data(RUNS, INPUTS, OUTPUTS)))
QUICK = {"kernel": "gaussian", "length_scale": [1.0, 8.0], "nugget": 1e-8}


@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_clean_table_and_its_model(tmp_path, layout):
    source = layout(tmp_path)
    data = pickle.loads(pickle.dumps(open_data(source, INPUTS, OUTPUTS)))
    assert_array_equal(table(read(data, 7)), CLEAN)
    assert tuple(data.schema.output_names) == tuple(OUTPUTS)
    found, clean = (Emulator(**QUICK).fit(one) for one in (data, open_data(RUNS, INPUTS, OUTPUTS)))
    assert_array_equal(found.predict([[0.5, 3]], True), clean.predict([[0.5, 3]], True))
    assert found.update().update_report_["status"] == "unchanged"
    guess = describe(source)
    assert guess["n_rows"] == 30
    assert sorted(guess["inputs"] + guess["outputs"]) == sorted(INPUTS + OUTPUTS)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(1, 12), min_size=1, max_size=14),
    st.lists(st.integers(1, 12), min_size=1, max_size=20),
    st.sampled_from(["run", "Run", "run_id", "ID"]),
    st.sampled_from([int, float, "run-{:02}".format]),
)
def test_ids_that_are_shuffled_dropped_or_repeated_are_joined_as_pandas_does_or_refused(
    planned, finished, name, spell
):
    left = pd.DataFrame({"run": planned, "a": np.arange(len(planned)) + 0.5})
    right = pd.DataFrame({"run": finished, "y": np.arange(len(finished)) + 0.25})
    tables = [left, pd.DataFrame({name: list(map(spell, finished)), "y": right.y})]
    is_repeated, strays = len(set(planned)) < len(planned), set(finished) - set(planned)
    try:
        data = open_data(tables, "a", "y")
    except InputError:
        is_next_door = strays in ({min(planned) - 1}, {max(planned) + 1})
        assert is_repeated or is_next_door or strays == set(finished)
        return
    assert planned == finished or not is_repeated
    expected = left.assign(y=right.y) if planned == finished else right.merge(left, "left")
    rows, notes = read(data, 3), " ".join(data.notes)
    assert_array_equal(np.c_[rows.X, rows.Y], expected[["a", "y"]])
    assert ("no result" in notes) == bool(set(planned) - set(finished))
    assert ("has no row for" in notes) == bool(strays)


def test_runs_without_results_are_named(tmp_path):
    files = [design(tmp_path), save(RUNS.drop([4, 17])[["run", "lift"]], tmp_path / "r.csv")]
    data = open_data(files, INPUTS, "lift")
    assert data.n_rows == 28 and data.notes[0].endswith("have no result: 5, 18.")
    folder = campaigns.folders(tmp_path / "runs")
    shutil.rmtree(folder / "run_005")
    (folder / "run_018" / "out.csv").write_text("lift,drag\n")
    data = open_data(folder)
    assert data.n_rows == 28 and data.notes[-1].endswith("have no result: 5, 18.")
    assert data.schema.input_names == tuple(INPUTS)


@pytest.mark.parametrize(
    ("name", "ids", "run_id"),
    [("job", RUNS.run, ["run", "job"]), ("run", RUNS.run - 1, "run")],
    ids=["unlike names", "counted from zero"],
)
def test_an_id_in_doubt_is_refused_until_it_is_named(tmp_path, name, ids, run_id):
    files = campaigns.results(tmp_path, name, ids)
    with pytest.raises(InputError, match="run_id"):
        open_data(files, INPUTS, OUTPUTS)
    rows = read(open_data(files, INPUTS, OUTPUTS, run_id=run_id))
    expected = pd.read_csv(files[1]).merge(RUNS[["run", *INPUTS]], "left", None, name, "run")
    assert_array_equal(rows.X, expected[INPUTS])
    assert_array_equal(read(open_data(files, INPUTS, OUTPUTS, run_id=False)).X, RUNS[INPUTS])


def test_ids_that_do_not_look_like_ids_are_not_paired_by_position():
    left = RUNS[["run", *INPUTS]].rename(columns={"run": "key"})
    right = campaigns.shuffled(RUNS)[["run", *OUTPUTS]].rename(columns={"run": "Tag"})
    with pytest.raises(InputError, match=r"'key' .* 'Tag' .* look like ids"):
        open_data([left, right], INPUTS, OUTPUTS)
    found = open_data([left, right], INPUTS, OUTPUTS, run_id=["key", "Tag"])
    assert_array_equal(table(read(found)), CLEAN)


def test_a_number_in_the_paths_that_is_in_doubt_is_marked_by_a_field(tmp_path):
    for run in RUNS.itertuples():
        save(RUNS.loc[[run.Index], OUTPUTS], tmp_path / f"node{31 - run.run}_{run.run}.csv")
    with pytest.raises(InputError, match=r"writing \{run\} in its place"):
        open_data(design(tmp_path).parent)
    found = open_data([design(tmp_path), tmp_path / "node*_{run}.csv"])
    assert_array_equal(table(read(found)), CLEAN)


def test_a_design_without_ids_is_not_joined_by_guesswork(tmp_path):
    save(RUNS[INPUTS], campaigns.folders(tmp_path) / "design.csv")
    with pytest.raises(InputError, match="no id joins them"):
        open_data(tmp_path, INPUTS, OUTPUTS)


def test_the_rows_of_a_run_are_a_field_or_are_held_out_together(tmp_path):
    campaigns.folders(tmp_path, write=series)
    field = open_data(tmp_path, INPUTS, OUTPUTS)
    assert field.schema.outputs[0].coords[0].values == tuple(TIMES)
    expected = [series(run)[OUTPUTS].to_numpy().T.ravel() for run in RUNS.itertuples()]
    assert_allclose(read(field).Y, expected, 1e-15)
    long = pd.concat(series(run).assign(run=run.run) for run in RUNS.itertuples())
    for source in (tmp_path, [RUNS[["run", *INPUTS]], long]):
        rows = read(open_data(source, [*INPUTS, "t"], OUTPUTS), 3)
        assert_allclose(rows.Y, long[OUTPUTS], 1e-15)
        assert_array_equal(pd.factorize(rows.groups)[0], np.repeat(range(30), 4))


def test_a_run_that_stopped_early_is_left_out_and_one_on_another_axis_is_refused(tmp_path):
    campaigns.folders(tmp_path, write=series)
    first, path = next(RUNS.itertuples()), tmp_path / "run_001" / "out.csv"
    save(series(first)[:2], path)
    data = open_data(tmp_path, INPUTS, "lift")
    assert data.n_rows == 29 and "run_001" in data.notes[0]
    save(series(first, 2 * TIMES), path)
    with pytest.raises(InputError, match="must share their 't'"):
        read(open_data(tmp_path, INPUTS, "lift"))
    save(series(first, np.arange(5.0)), path)
    with pytest.raises(InputError, match="Name their own coordinate"):
        open_data(tmp_path, INPUTS, "lift")
    assert describe(tmp_path)["inputs"] == [*INPUTS, "t"]


def test_three_finished_runs_among_many_unfinished_ones_make_a_field(tmp_path):
    for speed, n in enumerate([6, 1, 6, 2, 3, 6, 4, 5]):
        (tmp_path / f"v{speed}.csv").write_text("wear\n" + f"{speed}.5\n" * n)
    rows = read(open_data(tmp_path / "v{speed}.csv", "speed", "wear"))
    assert rows.Y.tolist() == [[0.5] * 6, [2.5] * 6, [5.5] * 6]


@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
@pytest.mark.parametrize("layout", ["table", "folders", "series"])
def test_an_update_takes_new_runs_and_a_longer_design_once(tmp_path, layout):
    def write(planned, finished):
        runs = RUNS[:finished]
        if layout == "table":
            save(runs[["run", *OUTPUTS]], tmp_path / "results.csv")
        else:
            campaigns.folders(tmp_path, runs, *[series] * (layout == "series"))
        design(tmp_path, RUNS[:planned][::-1])

    write(22, 20)
    inputs, each = ([*INPUTS, "t"], 4) if layout == "series" else (INPUTS, 1)
    quick = {**QUICK, "length_scale": [1.0, 8.0, 8.0][: len(inputs)]}
    emu = Emulator(**quick).fit(open_data(tmp_path, inputs, OUTPUTS))
    for planned, finished, new in [(25, 20, 0), (25, 27, 5), (30, 27, 2), (30, 30, 3), (30, 30, 0)]:
        write(planned, finished)
        report = emu.update(force=True).update_report_
        assert (report["n_new_rows"], report["refit_reasons"]) == (new * each, [])
    whole = Emulator(**quick).fit(open_data(tmp_path, inputs, OUTPUTS))
    point = [[0.5, 3, 1][: len(inputs)]]
    assert emu.n_rows_ == 30 * each
    assert_allclose(emu.predict(point), whole.predict(point), 1e-6)


def test_many_small_files_are_read_as_a_few_are(tmp_path):
    runs = campaigns.make_runs(220)
    campaigns.folders(tmp_path, runs)
    (tmp_path / "run_100" / "out.csv").write_text(f"drag;lift\n{runs.drag[99]};{runs.lift[99]}\n")
    assert_array_equal(read(open_data(tmp_path, INPUTS, OUTPUTS)).Y, runs[OUTPUTS])


def test_values_in_a_path_are_offered_when_they_are_missed(tmp_path):
    for pressure in (1, 2):
        save(RUNS[OUTPUTS], tmp_path / f"rho-P{pressure}-T0.9.txt")
    with pytest.raises(InputError, match=r"rho-P\{P\}-T\{T\}\.txt"):
        open_data(tmp_path, ["P", "T"], "lift")
    literal = save(RUNS, tmp_path / "{run}.csv")
    assert open_data(literal, INPUTS, OUTPUTS).n_rows == 30


def test_a_join_runs_on_workers(tmp_path, cluster_address):
    from distributed import Client

    files = campaigns.results(tmp_path, ids=RUNS.run.where(RUNS.run != 7, 77))
    with Client(cluster_address), pytest.warns(BigemuWarning) as caught:
        emu = Emulator(10, **QUICK).fit(open_data(files, INPUTS, OUTPUTS))
    assert (emu.n_rows_, emu.n_dropped_) == (29, 1)
    assert any("no row for the id of 1 row: 77" in str(w.message) for w in caught)


@pytest.mark.parametrize("blank", ["NaN", ""])
def test_a_run_that_wrote_only_nan_is_a_failed_run(tmp_path, blank):
    campaigns.folders(tmp_path, write=series)
    rows = "".join(f"{t},{blank},{blank}\n" for t in TIMES)
    (tmp_path / "run_001" / "out.csv").write_text(f"t,lift,drag\n{rows}")
    found = read(open_data(tmp_path, INPUTS, OUTPUTS))
    assert np.isnan(found.Y).any(axis=1).tolist() == [True] + [False] * 29


def test_most_runs_may_have_only_their_settings_so_far(tmp_path):
    for i in RUNS.index:
        save(RUNS.loc[[i], INPUTS], tmp_path / f"in_{i}.csv")
    for i in (3, 8, 20):
        save(RUNS.loc[[i], OUTPUTS], tmp_path / f"out_{i}.csv")
    rows = read(open_data(tmp_path, INPUTS, OUTPUTS))
    assert_array_equal(np.c_[rows.X, rows.Y], RUNS.loc[[3, 8, 20], INPUTS + OUTPUTS])


def test_a_group_or_a_struct_without_its_result_is_a_failed_run(tmp_path):
    structs = np.zeros(4, [("a", "O"), ("y", "O")])
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        for i in range(4):
            file.create_group(f"run_{i}").attrs["a"] = i
            structs[i] = (i, [i, 2.0] if i else np.empty((0, 0)))
            if i:
                file[f"run_{i}/y"] = [i, 2.0]
    data = open_data(tmp_path / "runs.h5", "a", "y")
    assert data.n_rows == 3 and "have no result: run_0" in data.notes[0]
    savemat(tmp_path / "runs.mat", {"runs": structs})
    rows = read(open_data(tmp_path / "runs.mat", "runs/a", "runs/y"))
    assert_array_equal(rows.Y, [[np.nan, np.nan], *read(data).Y])


def test_ids_that_share_their_last_number_are_not_one_run():
    results = RUNS[OUTPUTS].assign(run=[f"run{run}_v2" for run in RUNS.run])
    with pytest.raises(InputError, match="No id of"):
        open_data([RUNS[["run", *INPUTS]], results], INPUTS, OUTPUTS)


def test_a_constant_under_another_name_does_not_overrule_the_paths(tmp_path):
    def write(member):
        for i, run in RUNS.run.items():
            save(RUNS.loc[[i], OUTPUTS].assign(member=member), tmp_path / f"run_{run}.csv")

    design(tmp_path)
    write(member=88000)
    assert_array_equal(table(read(open_data(tmp_path, INPUTS, OUTPUTS))), CLEAN)
    write(member=1)
    with pytest.raises(InputError, match="--run-id run for the paths"):
        open_data(tmp_path, INPUTS, OUTPUTS)
    assert_array_equal(table(read(open_data(tmp_path, INPUTS, OUTPUTS, run_id="run"))), CLEAN)


def test_numbered_batches_without_ids_are_not_taken_for_runs(tmp_path):
    design(tmp_path)
    save(RUNS[OUTPUTS][:15], tmp_path / "results_1.csv")
    save(RUNS[OUTPUTS][15:], tmp_path / "results_2.csv")
    with pytest.raises(InputError, match="a batch of runs"):
        open_data(tmp_path, INPUTS, OUTPUTS)


MIXED = campaigns.shuffled(RUNS)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ({}, {"run": MIXED.run}),
        ({"run": RUNS.run}, {"point": MIXED.run}),
        ({"run": RUNS.run}, {"folder": MIXED.run.map("run_{:03}".format)}),
        ({"index": range(30), "run": RUNS.run}, {"index": range(30), "run_id": MIXED.run}),
        ({"load": RUNS.run / 7}, {"load": MIXED.run / 7}),
    ],
    ids=["no id in the design", "a later column", "folders", "row numbers too", "a shared setting"],
)
def test_results_that_show_another_order_are_not_paired_by_position(left, right):
    tables = [RUNS[INPUTS].assign(**left), MIXED[OUTPUTS].assign(**right)]
    with pytest.raises(InputError, match="run_id=False"):
        open_data(tables, INPUTS, OUTPUTS)
    assert open_data(tables, INPUTS, OUTPUTS, run_id=False).n_rows == 30


def test_a_label_called_case_is_no_rival_of_the_id(tmp_path):
    runs = RUNS.assign(case=["hot", "cold"] * 15)
    planned = runs[["run", "case", *INPUTS]]
    save(planned, campaigns.folders(tmp_path) / "design.csv")
    for source in (tmp_path, [planned, runs[["run", "case", *OUTPUTS]][::-1]]):
        assert_array_equal(table(read(open_data(source, INPUTS, OUTPUTS))), CLEAN)


def test_a_named_pandas_index_is_an_id(tmp_path):
    frames = [
        RUNS[INPUTS].set_axis(pd.RangeIndex(1, 31, name="run")),
        MIXED.set_index("run")[OUTPUTS],
    ]
    files = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    for frame, file in zip(frames, files, strict=True):
        frame.to_parquet(file)
    for source in (frames, files):
        assert_array_equal(table(read(open_data(source, INPUTS, OUTPUTS))), CLEAN)


@pytest.mark.parametrize("run_id", [None, "run"])
def test_two_tables_in_one_file_are_joined_by_their_ids(tmp_path, run_id):
    tables = {"design": RUNS[["run", *INPUTS]], "results": MIXED[["run", *OUTPUTS]]}
    savemat(tmp_path / "all.mat", {name: rows.to_dict("list") for name, rows in tables.items()})
    with h5py.File(tmp_path / "all.h5", "w") as file:
        for name, rows in tables.items():
            file[name] = rows.to_records(index=False)
    names = [f"design/{n}" for n in INPUTS], [f"results/{n}" for n in OUTPUTS]
    for file in ("all.mat", "all.h5"):
        assert_array_equal(table(read(open_data(tmp_path / file, *names, run_id=run_id))), CLEAN)


def test_a_column_of_words_and_numbers_does_no_harm_unless_it_is_used(tmp_path):
    hours = ["failed", *range(29)]
    planned = save(RUNS[["run", *INPUTS]].assign(hours=hours), tmp_path / "runs.csv")
    results = save(RUNS[OUTPUTS].assign(cost=hours), tmp_path / "results.csv")
    shutil.copy(planned, campaigns.folders(tmp_path / "c") / "design.csv")
    for source in (tmp_path / "c", [planned, results]):
        assert_array_equal(table(read(open_data(source, INPUTS, OUTPUTS))), CLEAN)
    with pytest.raises(InputError, match="'failed' in column 'hours'"):
        open_data(tmp_path / "c", [*INPUTS, "hours"], OUTPUTS)


def test_predictions_carry_the_id_of_the_table_that_holds_the_inputs(tmp_path):
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["results"] = MIXED[["run", *OUTPUTS]].to_records(index=False)
        file["setup"] = RUNS[["run", *INPUTS]].to_records(index=False)
    data = open_source(tmp_path / "all.h5", [f"setup/{n}" for n in INPUTS], with_outputs=False)
    assert data.parts[0].run_id[0].name == "setup/run"


@pytest.mark.parametrize(("start", "failed"), [(0, "run_0"), (2, "run_31")])
@pytest.mark.parametrize("pattern", ["*/out.csv", ""])
def test_another_start_is_noticed_though_the_stray_run_failed(tmp_path, start, failed, pattern):
    (tmp_path / "study0").mkdir()  # which is no run
    tmp_path /= "study1"
    for row in range(len(RUNS)):
        (folder := tmp_path / "runs" / f"run_{start + row}").mkdir(parents=True)
        if folder.name != failed:
            save(RUNS.iloc[[row]][OUTPUTS], folder / "out.csv")
    files = [design(tmp_path), tmp_path / "runs" / pattern]

    def is_noticed(**options):
        notes = open_data(files, INPUTS, OUTPUTS, **options).notes
        return any(f"{failed} has no result, and no row" in note for note in notes)

    assert is_noticed() and not is_noticed(run_id="run")
    (tmp_path / "runs" / failed).rmdir()
    assert not is_noticed()
