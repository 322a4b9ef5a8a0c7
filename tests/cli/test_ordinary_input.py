"""Ordinary files and labels are read, or refused for their real fault."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bigemu
from bigemu.data.arguments import as_dataset
from bigemu.data.results import as_matrix
from bigemu.data.writers.tables import csv_line
from bigemu.errors import InputError
from bigemu.runtime.labels import with_labels

LABELS = ["+z", "-z", "=flat", "@rest", "'+z", "#3", "up;down", "-1", "plain"]


def schema_of(source, inputs):
    return with_labels(bigemu.open_data(source, inputs, "y"), [0]).schema


def test_our_own_csv_reads_back_and_stays_text(cli):
    runs = pd.DataFrame({"=face": LABELS, "-dp": np.arange(9) / 2, "y": np.arange(9.0) ** 2})
    like = schema_of(runs, ["=face", "-dp"])
    runs.to_parquet("runs.parquet")
    cli("convert runs.parquet -o written.csv --inputs =face,-dp --outputs y -q")
    Path("printed.csv").write_bytes(b"".join(map(csv_line, [list(runs), *runs.values.tolist()])))
    for path in ("written.csv", "printed.csv"):
        assert_array_equal(as_matrix(path, like), as_matrix(runs, like))
        cells = pd.read_csv(path, dtype=str).iloc[:, 0]
        assert [cell for cell in [cells.name, *cells] if cell[0] in "=+-@"] == ["-1"]
        assert {"+z", "=flat", "'+z"} < set(schema_of(path, ["=face", "-dp"]).labels_of(0))


@pytest.mark.parametrize("spelling", ["True", "TRUE", "true"])
def test_true_and_false_pass_between_a_frame_and_its_csv(tmp_path, spelling):
    runs = pd.DataFrame({"wet": [True, False, True], "x": [1.5, 2, 3], "y": [1.0, 4, 9]})
    (path := tmp_path / "runs.csv").write_text(runs.to_csv(index=False).replace("True", spelling))
    for fitted in (runs, path):
        like = schema_of(fitted, ["wet", "x"])
        for points in (runs, path):
            assert as_matrix(points, like)[:, 0].tolist() == [1, 0, 1]
    with pytest.raises(InputError, match=r"'wet' holds text .* and numbers in the model"):
        as_matrix(runs.assign(wet=["True", "damp", "False"]), schema_of(runs, ["wet", "x"]))


@pytest.mark.parametrize("labels", [["oak", "ash"], [10, 25, 40]])
def test_a_dry_run_with_a_categorical_input(cli, runs, labels):
    runs(30).assign(kind=labels * (30 // len(labels))).to_csv("runs.csv", index=False)
    line = "fit runs.csv --inputs a,kind,b --outputs y --categorical kind --dry-run --json"
    assert cli(line).facts["n_rows"] == 30


@pytest.mark.parametrize("lengths", [(4, 9, 6), (9, 9, 4, 5, 6, 7), (9,)])
def test_whole_tables_of_different_lengths_are_all_used(cli, lengths):
    for number, n in enumerate(lengths):
        rows = "".join(f"{np.sin(i + number)} {i * i} {i % 3 + 0.5}\n" for i in range(n))
        Path(f"star_M{number + 1}.dat").write_text(f"logL burnt logT\n{rows}")
    found = cli("info star_M{M}.dat --json").facts
    assert (found["inputs"], found["outputs"]) == (["M", "burnt"], ["logL", "logT"])
    assert (found["n_rows"], found["notes"]) == (sum(lengths), [])
    if len(lengths) > 1:
        with pytest.raises(InputError, match="Name their own coordinate"):
            bigemu.open_data("star_M{M}.dat", "M", "logL")


@pytest.mark.parametrize("cells", [3, 20])
@pytest.mark.parametrize("form", ["bare", "with an axis", "named", "npy", "both"])
def test_a_run_in_each_column_is_called_transposed(cli, cells, form):
    rng = np.random.default_rng(0)
    design, curves = pd.DataFrame(rng.random((7, 2)), columns=["p", "q"]), rng.random((cells, 7))
    design.insert(0, "run", range(7))
    design.to_csv("design.csv", index=False)
    if form == "both":
        np.savetxt("design.csv", rng.random((2, 30)))
        np.savetxt("curves.txt", rng.random((cells, 30)))
    elif form == "named":
        pd.DataFrame(curves).add_prefix("run").to_csv("curves.txt", index_label="t")
    elif form == "npy":
        np.save("curves.npy", curves)
    else:
        np.savetxt("curves.txt", curves if form == "bare" else np.c_[range(cells), curves])
    with pytest.raises(InputError, match=r"transposed.*\.T in NumPy"):
        as_dataset("design.csv", "curves.*")
    assert form == "both" or "transposed" in cli("info .").out
