"""The rows decide how a table is split, whatever its header looks like."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bigemu import open_data
from bigemu.data.locations import Location
from bigemu.data.readers.text.table import open_text
from bigemu.errors import InputError

GAPS = [",", ", ", " , ", ",\t", ";", "; ", "|", " | ", "\t", " ", "    "]
PLAIN = ["rpm", "torque", "fuel_flow", "egt", "boost"]
BRACKETED = ["rpm (1/min, input)", "load [N, m]", "f(g(a, b), c)", "egt (K; output)", "p{1,2}"]


def opened(folder, text):
    (path := folder / "table.txt").write_text(text)
    table = open_text(Location.parse(path))
    return table, table.read(np.flatnonzero(table.numeric), 0, table.n_rows)


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    gaps=st.tuples(st.sampled_from(GAPS), st.sampled_from(GAPS)),
    names=st.sampled_from([PLAIN, BRACKETED]),
    mark=st.sampled_from(["", "# "]),
    digits=st.lists(st.sampled_from([0, 1, 3, 3]), min_size=2, max_size=5),
    seed=st.integers(0, 99),
)
def test_any_separator_under_any_header(tmp_path_factory, gaps, names, mark, digits, seed):
    if names is BRACKETED and gaps[0] == " ":
        return  # nothing marks where such names end
    names = names[: len(digits)]
    drawn = np.random.default_rng(seed).uniform(1, 900, (3, len(digits)))
    cells = [[f"{value:.{n}f}" for value, n in zip(row, digits, strict=True)] for row in drawn]
    lines = [mark + gaps[0].join(names), *map(gaps[1].join, cells), ""]
    try:
        table, values = opened(tmp_path_factory.getbasetemp(), "\n".join(lines))
    except InputError:
        assert gaps[1] == "," and digits[0] == 0 and len(digits) == 2  # it may be one column
        return
    assert table.names == tuple(names)
    assert_array_equal(values, np.array(cells, float))


def test_a_repeat_of_bracketed_names_is_skipped(tmp_path):
    part = "rpm (1/min, in),egt (K, out)\n2.500,7.125\n"
    assert opened(tmp_path, part * 2)[1].tolist() == [[2.5, 7.125]] * 2


def test_a_label_with_a_space_does_not_make_a_header_of_the_first_row(tmp_path):
    assert opened(tmp_path, "-1.5,2b\n4.5,job 7\n")[1].tolist() == [[-1.5], [4.5]]


def test_units_are_split_as_their_names_are(tmp_path):
    table, values = opened(tmp_path, "rpm egt\n(Hz) (K)\n2.500, 7.125\n3.000, 8.250\n")
    assert (table.names, table.units) == (("rpm", "egt"), ("Hz", "K"))
    assert values.tolist() == [[2.5, 7.125], [3, 8.25]]


@pytest.mark.parametrize("text", ["mass flow\n0,5\n1,25\n", "a b c\n2.500, 7.125 1.000\n"])
def test_a_comma_that_may_be_either_is_refused(tmp_path, text):
    with pytest.raises(InputError):
        opened(tmp_path, text)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("# t u v", "# t v u"),
        ("t u v", "% T, V, U"),
        ("# t u v", "# t u w"),
        ("# t[s] u v", "# t[ms] u v"),
        ("# t u v", "# columns: t (s) v (m) u (m)"),
        ("#! FIELDS t u v", "#! FIELDS v u t"),
        ("# the columns are t u v", "# the columns are t v u"),
        ("# t u v", "# from here on v t u are logged"),
        ("# 1:t 2:u 3:v", "# 1:t 2:v 3:u"),
    ],
)
def test_a_comment_that_renames_the_columns_is_refused(tmp_path, first, second):
    with pytest.raises(InputError, match=r"line 3: .*second header"):
        opened(tmp_path, f"{first}\n1 5 7\n{second}\n2 8 6\n")
    assert len(opened(tmp_path, f"{first}\n1 5 7\n{first}\n2 8 6\n{second}\n")[1]) == 2


@pytest.mark.parametrize(
    "remark", ["# t = 5 s", "# after the restart", "# v plotted against t", "# t u 2"]
)
def test_other_comments_among_the_rows_are_skipped(tmp_path, remark):
    assert len(opened(tmp_path, f"# t u v\n1 5 7\n{remark}\n2 8 6\n")[1]) == 2


@pytest.mark.parametrize(
    "rows",
    ["job7,oops\njob8,2\n", "first,Diverged\nnext,2\n", "hot,x\nhot,y\nhot,2\nhot,3\nhot,4\n"],
)
def test_a_first_run_that_failed_is_not_a_header(tmp_path, rows):
    with pytest.raises(InputError, match=r"line 2: .* in column 'lift' is not a number"):
        opened(tmp_path, f"case,lift\n{rows}")


def test_a_header_of_several_comments_may_not_change(tmp_path):
    for first, second in [("# (s) (m)", "# t u\n# (s) (mm)"), ("# batch 1", "# b\n# u t")]:
        with pytest.raises(InputError, match=r"line 5: .*second header"):
            opened(tmp_path, f"# t u\n{first}\n1 5\n{second}\n2 8\n")


def test_a_column_may_be_called_error(tmp_path):
    assert opened(tmp_path, "Study\ncase,error\njob7,2\n")[0].names == ("case", "error")


def test_a_column_called_error_is_no_failed_run(tmp_path):
    (path := tmp_path / "runs.csv").write_text("grid,time,result\nh,dt,error\n1.5,2,3\n4,5,6.5\n")
    with pytest.raises(InputError, match="could hold the column names"):
        open_data(path, "grid", "result")
