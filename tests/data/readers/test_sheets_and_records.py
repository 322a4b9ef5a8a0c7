"""Workbooks, JSON Lines and Tecplot files give the values that their authors see in them."""

import datetime as dt
import gzip
import json
import time
from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bigemu import open_data
from bigemu.data.arguments import as_dataset, open_inputs
from bigemu.data.descriptions import describe
from bigemu.data.results import as_matrix
from bigemu.data.selection.labels import encode
from bigemu.errors import InputError
from bigemu.runtime.labels import with_labels
from tests.data.reading import read


def values(*arguments, **options):
    rows = read(open_data(*arguments, **options))
    return np.c_[rows.X, rows.Y]


def workbook(path, rows, merged=(), **hidden):
    book = openpyxl.Workbook()
    for name, own in {**hidden, "shown": rows}.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in own:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    book.save(path := path / "runs.xlsx")
    return path


def test_a_hidden_sheet_is_read_only_for_what_no_other_has(tmp_path):
    draft, settings = [["p", "q"], [9, 9]], [["r"], [4], [6]]
    path = workbook(tmp_path, [["p", "q"], [1, 5], [2, 7]], draft=draft, settings=settings)
    assert values(path, "p", "q").tolist() == [[1, 5], [2, 7]]
    assert "hidden sheet(s) 'draft'" in open_data(path, "p", "q").notes[0]
    assert describe(path)["n_rows"] == 2
    assert values(path, "r", "q").tolist() == [[4, 5], [6, 7]]


@pytest.mark.parametrize(
    ("top", "merged"),
    [
        ([["Spring tests"], ["p", "q", "r"]], ["A1:C1"]),
        ([["p", "results"], [None, "q", "r"]], ["A1:A2", "B1:C1"]),
        ([["p", "q", "r"], [None, "(m)", "(s)"]], ["A1:A2"]),
    ],
    ids=["title", "headings", "units"],
)
def test_merged_cells_share_their_value(tmp_path, top, merged):
    path = workbook(tmp_path, [*top, [1, 5, 3], [None, 7, 8], [2, 4]], [*merged, "A3:A4", "B5:C5"])
    assert values(path, "p", ["q", "r"]).tolist() == [[1, 5, 3], [1, 7, 8], [2, 4, 4]]


def test_merged_cells_in_opendocument(tmp_path):
    def number(value, more=""):
        return f'<table:table-cell office:value-type="float" office:value="{value}" {more}/>'

    word = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = [
        word.format("p") + word.format("q"),
        number(1, 'table:number-rows-spanned="2"') + number(5),
        "<table:covered-table-cell/>" + number(7),
    ]
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text"))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with ZipFile(path := tmp_path / "runs.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<table:table table:name="s">{body}</table:table>'
        file.writestr("content.xml", f"<office:document {spaces}>{table}</office:document>")
    assert values(path, "p", "q").tolist() == [[1, 5], [1, 7]]


def test_dates_and_durations_in_a_sheet_are_times(tmp_path):
    when = [dt.datetime(1970, 1, 2), dt.datetime(1970, 1, 3, 6)]
    took = [dt.time(0, 1, 30), dt.timedelta(hours=25)]
    path = workbook(tmp_path, [["when", "took", "q"], *zip(when, took, [5, 7], strict=True)])
    assert values(path, ["when", "took"], "q").tolist() == [[86400, 90, 5], [194400, 90000, 7]]
    like = open_data(path, "when", "q").schema
    assert as_matrix(pd.DataFrame({"when": when}), like).tolist() == [[86400], [194400]]


def test_dates_in_a_sheet_still_serve_as_ids_groups_and_labels(tmp_path):
    days = ["1970-01-02", "1970-01-03", "1970-01-04"]
    rows = [[day, day, i] for i, day in enumerate(map(dt.date.fromisoformat, days))]
    path = workbook(tmp_path, [["day", "end", "p"], *rows])
    results = pd.DataFrame({"day": days, "q": [5, 6, 7]})
    results.to_csv(text := tmp_path / "results.csv", index=False)
    assert values([path, text], "p", "q").tolist() == [[0, 5], [1, 6], [2, 7]]
    groups = read(open_data(path, "p", [], groups="day")).groups
    assert_array_equal(groups, encode(np.array(days)))
    like = with_labels(as_dataset(results[["day"]], results.q), [0]).schema
    assert read(open_inputs(path, like)).X.tolist() == [[0], [1], [2]]
    results[::-1].to_csv(text, index=False)
    joined = values([path, text], ["end", "p"], "q", run_id="day")
    assert joined.tolist() == [[259200, 2, 7], [172800, 1, 6], [86400, 0, 5]]


def test_a_gap_among_dates_is_missing_and_a_word_is_refused(tmp_path):
    rows = [["day", "q"], [dt.date(1970, 1, 2), 5], [None, 6]]
    assert_array_equal(values(workbook(tmp_path, rows), "day", "q"), [[86400, 5], [np.nan, 6]])
    with pytest.raises(InputError, match="'soon' in the column 'day' is not a date"):
        values(workbook(tmp_path, [*rows, ["soon", 7]]), "day", "q")


def test_errors_and_marked_labels_in_a_sheet(tmp_path):
    rows = [["case", "p", "q", "r"], ["#1", 1, 5, "#N/A"], ["#2", 2, "#REF!", 3], ["#3", 3, 6, 4]]
    path = workbook(tmp_path, rows)
    assert_array_equal(values(path, "p", "r"), [[1, np.nan], [2, 3], [3, 4]])
    with pytest.raises(InputError, match="line 3: '#REF!' in column 'q' is a spreadsheet error"):
        values(path, "p", "q")


RUNS = [
    {"p": 1, "out": {"q": 0.5}},
    {"p": 2.5, "out": {"q": np.nan}},
    {"p": 3, "out": {"q": np.inf}},
]
LINES = "".join(json.dumps(run) + "\n" for run in RUNS)


def with_extra(*cells):
    return "".join(
        json.dumps({**run, "extra": v}) + "\n" for run, v in zip(RUNS, cells, strict=True)
    )


FORMS = {
    "plain": LINES,
    "byte-order mark": LINES.encode("utf-8-sig"),
    "utf-16": LINES.replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(LINES.encode()),
    "spaced": "\n" + LINES.replace("{", " { ").replace("\n", " \n\n"),
    "missing as text": LINES.replace("NaN", '"NaN"'),
    "long integers": with_extra(2**127, 1, 10**400),
    "mixed": with_extra(0, "stalled", [1]),
    "object or not": with_extra({"a": 1}, None, 7),
    "untidy lists": with_extra([1, "a"], [{"b": 1}], [[2]]),
    "broken text": with_extra("\ud800", "2020-01-01", ""),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_json_lines(tmp_path, content):
    path = tmp_path / "runs.jsonl"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert_array_equal(values(path, "p", "out.q"), [[1, 0.5], [2.5, np.nan], [3, np.inf]])
    assert describe(path)["n_rows"] == 3


def test_dates_lists_and_appended_rows_in_json_lines(tmp_path):
    line = '{"on": "1970-01-02", "at": "1970-01-01T01:00:00Z", "curve": [1, 2.5]}\n'
    (path := tmp_path / "runs.jsonl").write_text(line)
    data = open_data(path, ["on", "at"], "curve")
    path.write_text(line + '{"new": 1, ' + line[1:])
    assert np.c_[read(data).X, read(data).Y].tolist() == [[86400, 3600, 1, 2.5]]


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        ('{"p": 1, "q": 2}{"p": 3, "q": 4}', [3, 4]),
        ('{"p": 0.5, "q": NaN}', [0.5, np.nan]),
        ('{"new": "key", "q": 4, "p": 3}', [3, 4]),
        (f'{{"p": {2**70}, "q": 4}}', [2.0**70, 4]),
    ],
)
def test_json_lines_that_change_after_a_tidy_start(tmp_path, last, expected):
    (path := tmp_path / "runs.jsonl").write_text('{"p": 1, "q": 2}\n' * 3000 + last)
    assert_array_equal(values(path, "p", "q")[-2:], [[1, 2], expected])


@pytest.mark.parametrize("line", ['{"p": 4, "out": {"q"', '{"p": 4, "p": 5}', "[4]"])
def test_a_bad_line_of_json_is_named(tmp_path, line):
    (path := tmp_path / "runs.jsonl").write_text(LINES + line)
    with pytest.raises(InputError, match="line 4: each line must be one JSON object"):
        describe(path)


def test_a_new_key_in_every_row_is_left_out(tmp_path):
    path = tmp_path / "runs.jsonl"
    path.write_text("".join(f'{{"p": {i}, "q": 1, "t{i}": 2}}\n' for i in range(5000)))
    found = describe(path)
    assert (found["inputs"], found["outputs"], found["n_rows"]) == (["p"], ["q"], 5000)
    assert "keys that few rows have" in found["notes"][0]


@pytest.mark.parametrize(
    "zones",
    [
        "ZONE I=3\n1 5\n2 7\n",
        "ZONE I=2, J=2, F=POINT\n1 5\n2 7\nZONE I=1\n3 8\n",
        "ZONE I=1\n1 5\n2 7\n",
        "ZONE N=3, E=2, F=FEPOINT, ET=LINESEG\n1 5\n2 7\n1 2\n2 3\n",
        "ZONE I=2\n1 5\n2 7\nZONE I=2\n",
        "ZONE I=2\nZONE I=2\n1 5\n2 7\n",
    ],
)
def test_a_tecplot_zone_must_have_the_points_that_it_states(tmp_path, zones):
    (path := tmp_path / "out.dat").write_text(f"VARIABLES = p q\n{zones}")
    with pytest.raises(InputError, match=r"zone.* states \d points"):
        describe(path)


def test_tecplot_records_may_share_a_line(tmp_path):
    text = 'TITLE="zone a=1", VARIABLES="p","q" ZONE I=2, F=BLOCK\n1 2\n5 7\n'
    (path := tmp_path / "out.dat").write_text(text)
    assert values(path, "p", "q").tolist() == [[1, 5], [2, 7]]


@pytest.mark.parametrize("kind", ["repeats", "keys", "stray cell"])
def test_a_small_file_that_would_be_huge_is_refused_quickly(tmp_path, kind):
    path = tmp_path / "runs.dat"
    if kind == "repeats":
        path.write_text("VARIABLES = p q\nZONE I=900000000, F=BLOCK\n" + "900000*1.5\n" * 2000)
    elif kind == "keys":
        path.write_text("".join(f'{{"t{i}": 2}}\n' for i in range(100_001)))
    else:
        book = openpyxl.Workbook()
        book.active["A1"] = book.active["XFD900000"] = 1
        book.save(path := tmp_path / "runs.xlsx")
    started = time.process_time()
    with pytest.raises(InputError, match=r"may (stand for|have|span) [\d,]+ "):
        describe(path)
    assert time.process_time() - started < 2
