"""Reading a text table by ranges: exact values, little I/O, appends and limits."""

import csv
import io
import pickle

import fsspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bigemu.data.locations import Location
from bigemu.data.readers.text import layout, pieces, scan
from bigemu.data.readers.text.source import MAX_LINE_BYTES
from bigemu.data.readers.text.table import open_text
from bigemu.errors import InputError


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 500)
    monkeypatch.setattr(layout, "HEAD_BYTES", 500)


def counting(path, start, stop):
    with open(path, "a") as file:
        file.write("i,half\n" * (start == 0))
        file.writelines(f"{i},{i / 2}\n" for i in range(start, stop))
    return Location.parse(path)


@pytest.mark.parametrize(
    "spell",
    [repr, "{:.16e}".format, lambda v: f"{v:.25E}".replace("E", "D").replace(".", ",")],
    ids=["shortest", "exponent", "fortran with commas"],
)
def test_values_have_the_bits_of_the_binary_data(tmp_path, spell):
    values = np.random.default_rng(0).integers(0, 2**64, 3000, np.uint64).view(float)
    values = values[np.isfinite(values)][:2800].reshape(-1, 2)
    path = tmp_path / "bits.csv"
    path.write_text("a;b\n" + "".join(f"{spell(a)};{spell(b)}\n" for a, b in values.tolist()))
    assert open_text(Location.parse(path)).read([0, 1], 0, 1400).tobytes() == values.tobytes()


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(
        st.tuples(st.floats(allow_nan=False), st.text(',;\t "\n#aé😀', max_size=6)),
        min_size=1,
        max_size=12,
    ),
    separator=st.sampled_from(",;\t "),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    piece_bytes=st.integers(16, 200),
    data=st.data(),
)
def test_any_range_of_what_the_csv_module_writes(
    rows, separator, line_end, encoding, piece_bytes, data
):
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=separator, lineterminator=line_end, quoting=csv.QUOTE_NONNUMERIC
    )
    writer.writerows([("x", "label"), *rows])
    fsspec.filesystem("memory").pipe("/text-ranges.csv", text.getvalue().encode(encoding))
    start = data.draw(st.integers(0, len(rows)))
    stop = data.draw(st.integers(start, len(rows)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "PIECE_BYTES", piece_bytes)
        table = open_text(Location.parse("memory://text-ranges.csv"))
        assert (table.names, table.n_rows) == (("x", "label"), len(rows))
        assert table.read([0], start, stop)[:, 0].tolist() == [x for x, _ in rows[start:stop]]
        labels = table.read_labels(1, start, stop).tolist()
    assert labels == [label.strip() for _, label in rows[start:stop]]


def test_a_read_touches_only_its_own_bytes(tmp_path, small_pieces):
    path = tmp_path / "runs.csv"
    table = pickle.loads(pickle.dumps(open_text(counting(path, 0, 1000))))
    raw = path.read_bytes()
    path.write_bytes(b"?" * 3000 + raw[3000:-3000] + b"?" * 3000)
    assert_array_equal(table.read([1, 0, 1], 500, 502), [[250, 500, 250], [250.5, 501, 250.5]])
    assert table.read([0], 7, 7).shape == (0, 1)


def test_the_index_grows_slower_than_the_file(tmp_path, small_pieces, monkeypatch):
    monkeypatch.setattr(scan, "_MARK_SPACING", 1 / 2)
    short = open_text(counting(tmp_path / "a.csv", 0, 500))
    long = open_text(counting(tmp_path / "b.csv", 0, 4000))
    assert len(pickle.dumps(long)) - len(pickle.dumps(short)) <= 5 * 32
    assert_array_equal(long.read([0], 1234, 2345)[:, 0], range(1234, 2345))


def test_appending_keeps_earlier_cuts_and_open_tables(tmp_path, small_pieces):
    before = open_text(counting(tmp_path / "runs.csv", 0, 250))
    after = open_text(counting(tmp_path / "runs.csv", 250, 420))
    assert list(before.cuts(100)) == [(0, 100), (100, 200), (200, 250)]
    assert list(after.cuts(100)) == [(0, 100), (100, 200), (200, 300), (300, 400), (400, 420)]
    assert_array_equal(before.read([0], 200, 300)[:, 0], range(200, 250))


@pytest.mark.parametrize("edit", [lambda raw: raw.replace(b"3,", b"4,"), lambda raw: raw[:13]])
def test_a_file_that_changes_while_open_is_refused(tmp_path, edit):
    path = tmp_path / "runs.csv"
    table = open_text(counting(path, 0, 9))
    path.write_bytes(edit(path.read_bytes()))
    with pytest.raises(InputError, match="changed while in use"):
        table.read([0], 0, 9)


def test_a_fault_deep_in_the_file_has_its_line_number(tmp_path, small_pieces):
    path = tmp_path / "runs.csv"
    counting(path, 0, 300)
    path.write_text(path.read_text() + "\n# restart\n300,oops\n", newline="\r\n")
    table = open_text(Location.parse(path))
    assert table.read([0], 0, 301).shape == (301, 1)
    with pytest.raises(InputError, match="line 304: 'oops' in column 'half'"):
        table.read([1], 290, 301)


def test_a_column_that_starts_empty_is_still_numeric(tmp_path, small_pieces):
    path = tmp_path / "runs.csv"
    path.write_text("x,y\n" + "1,\n" * 600 + "1,2.5\n")
    table = open_text(Location.parse(path))
    assert table.numeric == (True, True)
    assert_array_equal(table.read([1], 599, 601), [[np.nan], [2.5]])


@pytest.mark.parametrize("rows_before", [0, 20])
def test_an_endless_line_is_refused_without_reading_it(tmp_path, small_pieces, rows_before):
    path = tmp_path / "runs.csv"
    with open(path, "wb") as file:
        file.write(b"1,2\n" * rows_before + b"1," * 4096)
        file.truncate(64 * MAX_LINE_BYTES)
    with pytest.raises(InputError, match=f"line {rows_before + 1}: a row may be at most 16 MiB"):
        open_text(Location.parse(path))


def test_a_table_with_many_columns(tmp_path):
    values = np.random.default_rng(0).random((3, 5000))
    path = tmp_path / "wide.csv"
    np.savetxt(path, values, delimiter=",", header=",".join(f"y{i}" for i in range(5000)))
    table = open_text(Location.parse(path))
    assert table.names[-1] == "y4999"
    assert_array_equal(table.read(range(5000), 0, 3), values)
