"""Text tables as people save them give the clean file's values, or a message with the cause."""

import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bigemu.data.locations import Location
from bigemu.data.readers.text.table import open_text
from bigemu.errors import InputError, NotFoundError

SHARED = Path(__file__).parents[4] / "shared" / "data"
NAN = np.nan
CLEAN = "x,y\n0.5,1200.5\n-2,3\n"
VALUES = [[0.5, 1200.5], [-2, 3]]


@pytest.fixture
def table(tmp_path):
    def write_and_open(content):
        path = tmp_path / "runs.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_text(Location.parse(path))

    return write_and_open


def numbers(table):
    return table.read(np.flatnonzero(table.numeric), 0, table.n_rows)


SAME = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian, no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode(), preset=0),
    "mixed line ends": "x,y\r0.5,1200.5\r\n-2,3\n\x1a",
    "blank lines": "\nx,y\n\n0.5,1200.5\n  \n-2,3\n,\n,\n\n",
    "semicolons": CLEAN.replace(",", ";"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned with tabs": "x\t\ty\n0.5\t1200.5\n-2\t\t\t3\n",
    "aligned with spaces": "   x       y\n 0.5  1200.5 # first\n  -2\t 3  \n",
    "padded": "x , y \n0.5, 1200.5\n -2 ,\u00a03\n",
    "quoted": '"x", "y"\n"0.5", "1200.5"\n"-2", "3"\n',
    "trailing separators": "x,y,\n0.5,1200.5,\n-2,3,\n",
    "trailing separators on rows": "x,y\n0.5,1200.5,\n-2,3\n",
    "thousands": 'x,y\n0.5,"1,200.5"\n−2,+3.\n',
    "fortran": "x y\n.5D0 1.2005D+03\n-0.2d1 3.0E+000\n",
    "comments above": '# a, b\n% c\n! d\n// "e\n' + CLEAN + "# end\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "units": "x,y\n(m),[kg/s]\n0.5,1200.5\n-2,3\n",
    "units of dashes": "x,y\n-,-\n0.5,1200.5\n-2,3\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_forms_that_need_no_comment(table, content):
    found = table(content)
    assert (found.names, found.has_header, found.notes) == (("x", "y"), True, ())
    assert_array_equal(numbers(found), VALUES)


NOTED = {
    "title": ("Wind tunnel\n" + CLEAN, "1 line(s) above"),
    "title as wide as the table": ("Tunnel, March\n\n" + CLEAN, "1 line(s) above"),
    "title from a spreadsheet": ("Tunnel,\n,\n" + CLEAN, "1 line(s) above"),
    "title with a stray quote": ('"Tunnel\n' + CLEAN, "1 line(s) above"),
    "group names": ("run,run\n" + CLEAN, "1 line(s) above"),
    "metadata": ("1 2 3\na b c\n7 8 z\n\n1 2\nx y\n0.5 1200.5\n-2 3\n", "4 line(s) above"),
    "names in a comment": ("# Runs\n#  x  y\n# ---\n\n0.5 1200.5\n-2 3\n", "comment on line 2"),
    "names from savetxt": ("# x y\n0.5,1200.5\n-2,3\n", "comment on line 1"),
    "decimal commas": ("x;y\n0,5;1.200,5\n-2;3\n", "decimal marks"),
    "decimal commas and spaces": ("x y\n0,5 1\u202f200,5\n-2 3\n", "decimal marks"),
    "decimal commas in quotes": ('x,y\n"0,5","1200,5"\n-2,3\n', "decimal marks"),
    "joined files": ("x,y\nkg,s\n0.5,1200.5\n\ufeffx,y\nkg,s\n-2,3\n", "2 repeat(s)"),
    "comment among rows": ("x,y\n0.5,1200.5\n#7,8\n-2,3\n", "first on line 3"),
    "empty row": ("x,y\n0.5,1200.5\n,\n-2,3\n", "first on line 3"),
    "ruled": ("x y\n--- ---\n0.5 1200.5\n-2 3\n", "ruled"),
    "no last line end": (CLEAN.strip(), "cut off"),
}


@pytest.mark.parametrize(("content", "note"), NOTED.values(), ids=NOTED)
def test_forms_that_the_user_hears_about(table, content, note):
    found = table(content)
    assert found.names == ("x", "y")
    assert_array_equal(numbers(found), VALUES)
    assert len(found.notes) == 1
    assert note in found.notes[0]


ROWS = "0.5,2.5,1.5\n1.5,3.5,1.25\n2.5,0.5,1.75\n3.5,1.5,1.5\n"
REFUSED = {
    "empty": ("", "is empty"),
    "only a header": ("x,y\n", "no row of numbers.*'x,y'.*had results.*by commas"),
    "binary": (bytes(range(256)), "binary data"),
    "cut-off gzip": (gzip.compress(CLEAN.encode())[:-12], "cannot be read"),
    "cut-off utf-16": (CLEAN.encode("utf-16")[:-1], "utf-16"),
    "cut-off row": (CLEAN + "7", "line 4: .*'7' has 1.*cut off"),
    "cut off in a quote": (CLEAN + '7,"', "line 4: .*not a number"),
    "short first row": ("x y\n1\n2 3\n4 5\n", "line 2: every row must have 2"),
    "short first row, no header": ("1\n2 3\n4 5\n", "line 1: '1' has 1"),
    "cut-off row, no header": ("1,2\n3,4\n5", "line 3: .*cut off"),
    "all rows short": ("x,y\nNaN\n1\n2\n", "line 1: 'x,y' has 2.*have 1"),
    "long row": (CLEAN + "7,1,234\n" + CLEAN[4:], "line 4: .*thousands"),
    "all rows long": ("x,y\n1,2,300\n4,5,600\n", "line 1: 'x,y' has 2.*have 3"),
    "one column of decimal commas": ("x\n0,5\n1,25\n", "decimal comma"),
    "1,234": (CLEAN + '7,"1,234"\n', "line 4: '1,234' in column 'y'.*thousands"),
    "only 1,234": ("x;y\n1,234;5\n", "'1,234'.*thousands"),
    "1.234 beside commas": ("x;y\n0,5;1.234\n", "'1.234'.*thousands"),
    "two decimal marks": ("x;y\n0,5;1,5\n2.5;3\n", "line 3: '2.5'.*decimal comma"),
    "word in the first row": ("x,y\nabout 1,2\n3,4\n", "line 2: 'about 1' in column 'x'"),
    "failed first runs": ("x,y\nfail,fail\nfail,fail\n3,4\n5,6\n", "line 2: 'fail' in column"),
    "spreadsheet error": ("x,y\n#DIV/0!,2\n3,4\n", "line 2: .*spreadsheet error"),
    "overflow": ("x y\n**** ****\n3 4\n", "line 2: .*Fortran"),
    "accountant": ("x,y\n1,(2.5)\n3,(4.5)\n", r"'\(2.5\)'.*not a number"),
    "hole of zero bytes": (CLEAN + "\0\0\0" + "5,6\n", r"line 4: '\\x00"),
    "reordered header": (CLEAN + "y,x\n1,2\n", "line 4: .*second header"),
    "two headers": ("a,b\nleft,right\n1,2\n", "line 1: both this line"),
    "column numbers": ("0,1,2\n" + ROWS, "line 1: .*numbers that name"),
    "times for names": ("0.1,0.2,0.3,id\n" + ROWS.replace("\n", ",a\n"), "numbers that name"),
    "labelled total": ("run,y\na,1\nb,2\nTotal,3\n", "line 4: .*totals"),
    "labelled mean": ("run y\na 1\nb 2\nc 3\nmean 2\nstd 1\n", "line 5: .*averages"),
    "unlabelled total": ("x,y,z\n" + ROWS + "8,8,6\n", "line 6: .*total of the rows"),
    "label or comment": ("run,y\na,1\n#2,5\n", "line 3: .*could be a comment"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_name_the_file_and_the_cause(table, content, message):
    with pytest.raises(InputError, match=f"runs.txt.*{message}"):
        numbers(table(content))


def test_a_missing_file(tmp_path):
    with pytest.raises(NotFoundError, match="nothing"):
        open_text(Location.parse(tmp_path / "nothing.csv"))


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("0.5 1200.5\n-2 3\n", VALUES),
        ("# The runs of March\n0.5,1200.5\n-2,3\n", VALUES),
        ("Runs of March\n\n0.5,1200.5\n-2,3\n", VALUES),
        ("0,5;1200,5\n-2,0;3,0\n", VALUES),
        ("0,5 1200,5\n-2,0 3,0\n", VALUES),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("NaN,NaN\n,1\n3,4\n", [[NAN, NAN], [NAN, 1], [3, 4]]),
        ("1\t\t3\n4\t5\t6\n", [[1, NAN, 3], [4, 5, 6]]),
        ("7\n", [[7]]),
    ],
)
def test_no_header(table, content, values):
    found = table(content)
    assert not found.has_header
    assert found.names == ("c0", "c1", "c2")[: len(values[0])]
    assert any("no column names" in note for note in found.notes)
    assert_array_equal(numbers(found), values)


@pytest.mark.parametrize(
    ("top", "names", "units"),
    [
        ("x,y,z\nm/s,kg m^-3,-\n", ("x", "y", "z"), ("m/s", "kg m^-3", None)),
        ("x,y,z\nm,m,1\n", ("x", "y", "z"), ("m", "m", "1")),
        ("# x,y,z\n# (s),(),[furlong]\n", ("x", "y", "z"), ("s", None, "furlong")),
        ("t,10,20\n(s),(K),(K)\n", ("t", "10", "20"), ("s", "K", "K")),
        ("in,in,out\nm,g,T\n", ("m", "g", "T"), (None,) * 3),
        ("mach,0.1,0.2\n", ("mach", "0.1", "0.2"), (None,) * 3),
        ('"0","1","2"\n', ("0", "1", "2"), (None,) * 3),
        (",a,a\n", ("c0", "a.1", "a.2"), (None,) * 3),
        ('a,A,"b, ""c""\n d"\n', ("a", "A", 'b, "c" d'), (None,) * 3),
        ("Inf,NA,e\u0301\n", ("Inf", "NA", "é"), (None,) * 3),
    ],
)
def test_names_and_units(table, top, names, units):
    found = table(top + ROWS)
    assert (found.names, found.units, found.n_rows) == (names, units, 4)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("Mach number   net thrust\n1 2\n", ("Mach number", "net thrust")),
        ("mach thrust [N]\n1 2\n", ("mach", "thrust [N]")),
        ('"Mach number" "thrust"\n1 2\n', ("Mach number", "thrust")),
        ('"x" "y"\n"first run" 1 2\n', ("c0", "x", "y")),
        ("Mach number,net thrust\n1, 2\n", ("Mach number", "net thrust")),
        ("case\tMach number\tp [Pa]\nrun 7 8\t1\t2\n", ("case", "Mach number", "p [Pa]")),
        ("run 7 8;1;2\n", ("c0", "c1", "c2")),
        ("case x\ty\n0 1\t2\n", ("case", "x", "y")),
        ("case,x,y\nrun 7 8 9,1,2\n", ("case", "x", "y")),
    ],
)
def test_spaces_in_names_and_labels(table, content, names):
    found = table(content)
    assert found.names == names
    assert_array_equal(found.read([-2, -1], 0, 1), [[1, 2]])


def test_windows_code_page(table):
    found = table("T °C;cas\n0,5;été €\n".encode("cp1252"))
    assert found.names == ("T °C", "cas")
    assert found.read_labels(1, 0, 1).tolist() == ["été €"]
    assert any("Windows-1252" in note for note in found.notes)


@pytest.mark.parametrize("decimal", ".,")
def test_spellings_of_numbers(table, decimal):
    spellings = {
        "1.5D+03": 1500, "0.25-101": 0.25e-101, "1'234.5": 1234.5, "1,234,567": 1234567,
        "-Infinity": -np.inf, "inf": np.inf, "1e−2": 0.01, "007": 7, "4.9e-324": 5e-324,
    }  # fmt: skip
    spellings |= dict.fromkeys(["", '""', "NA", "#N/A", "null", "-nan(ind)", "NaN"], NAN)
    text = "y;x\n" + "".join(f"{cell};0.5\n" for cell in spellings)
    found = table(text.translate(str.maketrans(".,", ",.")) if decimal == "," else text)
    assert_array_equal(found.read([0], 0, found.n_rows)[:, 0], list(spellings.values()))


def test_unused_columns_do_no_harm(table):
    labels = ["a,b", 'say "hi"', "two\n\n# lines,1", '5" pipe', "mean", "#4", "", "z", "z", "z"]
    written = ['"a,b"', '"say ""hi"""', '"two\n\n# lines,1"', '5" pipe', "mean", '"#4"', ""]
    written += ["z\0", " z ", "z"]
    found = table("case,x,unused\n" + "".join(f"{c},{i},\n" for i, c in enumerate(written)))
    assert found.numeric == (False, True, False)
    assert_array_equal(found.read([1], 0, 10)[:, 0], range(10))
    assert found.read_labels(0, 0, 10).tolist() == labels
    assert np.isnan(found.read([2], 0, 10)).all()
    with pytest.raises(InputError, match="line 7: '5\" pipe' in column 'case'"):
        found.read([1, 0], 3, 4)


def test_a_large_last_row_is_not_a_total(table):
    assert table("x,y,z\n" + ROWS + "80,80,60\n").n_rows == 5


@pytest.mark.parametrize("n", [8, 60, 3000])
@pytest.mark.parametrize("form", ["{:.4f}", "{:.5e}", "{!r}"])
@pytest.mark.parametrize("run_cell", ["", "next"])
@pytest.mark.parametrize("with_spreads", [False, True])
def test_an_unlabelled_row_of_averages_is_refused(table, n, form, run_cell, with_spreads):
    rows = np.random.default_rng(n).random((n, 3)).round(4) * [1, 300, -7]
    rows = np.array([[float(form.format(v)) for v in row] for row in rows.tolist()])
    footer = [rows.mean(axis=0), rows.std(axis=0)][: 1 + with_spreads]
    lines = [
        ",".join([str(i) if i < n or run_cell else "", *map(form.format, row.tolist())])
        for i, row in enumerate([*rows, *footer])
    ]
    assert table("\n".join(["run,a,b,c", *lines[:n], ""])).n_rows == n
    with pytest.raises(InputError, match=f"line {n + 2}: .*average of the rows"):
        table("\n".join(["run,a,b,c", *lines, ""]))


def test_the_centre_of_a_design_is_a_run(table):
    corners = [(a, b) for a in (0.125, 0.875) for b in (10.0, 20.0, 30.0)] + [(0.5, 20.0)]
    lines = "".join(f"{a:.6f},{b:.6f},{3 * a + b:.6f}\n" for a, b in corners)
    assert table(f"a,b,y\n{lines}").n_rows == 7


def test_a_point_that_could_be_thousands_is_mentioned(table):
    found = table("x;y\n1.200;3\n")
    assert_array_equal(numbers(found), [[1.2, 3]])
    assert "'1.200' is read as a decimal mark" in found.notes[0]


@pytest.mark.parametrize(
    ("name", "skip", "n_rows", "second_name", "first_unit"),
    [
        ("text/PArthENoPE_880.2_standard.dat", 8, 528, "eta10", None),
        ("text/FASTOut.out", 8, 21, "GenSpeed", "s"),
        ("text/mesa.history", 6, 72, "num_zones", None),
        ("flyer/Al.trial5.design.txt", 1, 1000, "b", None),
        ("flyer/features_cdf104S.csv", 1, 1000, "V2", None),
        ("flyer/features_cdf105S.csv", 1, 1000, "V2", None),
        ("flyer/features_cdf106S.csv", 1, 1000, "V2", None),
    ],
)
def test_files_from_real_simulators(name, skip, n_rows, second_name, first_unit):
    path = SHARED / name
    if not path.exists():
        pytest.skip("the real data is absent")
    found = open_text(Location.parse(path))
    assert (found.n_rows, found.names[1], found.units[0]) == (n_rows, second_name, first_unit)
    expected = np.loadtxt(path, skiprows=skip, delimiter="," if path.suffix == ".csv" else None)
    assert_array_equal(numbers(found), expected)


def test_the_example_in_the_manual(table):
    page = (Path(__file__).parents[3] / "docs" / "text-files.md").read_text(encoding="utf-8")
    found = table(page.split("```text\n")[1].split("```")[0])
    assert found.names == ("mach", "altitude", "case", "thrust")
    assert found.units == (None, "m", None, "N")
    assert_array_equal(numbers(found), [[0.5, 1200.5, 1500], [0.8, 9000, NAN]])
