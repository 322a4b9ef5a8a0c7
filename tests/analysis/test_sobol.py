import numpy as np
import pytest
from distributed import Client

import bigemu
from bigemu.simulators import ISHIGAMI
from tests.analysis import models

pytestmark = pytest.mark.filterwarnings("ignore:.*no value in any row")
FIRST, TOTAL = [0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]
CUBE = [(-np.pi, np.pi)] * 3


def values(by_name):
    return np.array(list(by_name.values()))


def holds(intervals, exact):
    low, high = values(intervals).T
    return (low - 1e-4 <= exact) & (exact <= high + 1e-4)


def test_ishigami_is_within_a_hundredth():
    found = bigemu.sobol(bigemu.Emulator(kernel="gaussian").fit(*ISHIGAMI.run(400)), CUBE)
    errors = np.r_[values(found.first_order) - FIRST, values(found.total_order) - TOTAL]
    print(f"Ishigami: largest error {np.abs(errors).max():.4f}")
    assert values(found.first_order) == pytest.approx(FIRST, abs=0.01)
    assert values(found.total_order) == pytest.approx(TOTAL, abs=0.01)
    assert holds(found.first_order_interval, FIRST).all()
    assert holds(found.total_order_interval, TOTAL).all()
    assert np.ptp(values(found.total_order_interval), axis=1).max() < 0.05


def test_intervals_allow_for_a_poor_emulator():
    found = bigemu.sobol(bigemu.Emulator(kernel="gaussian").fit(*ISHIGAMI.run(50, 1)), CUBE)
    assert np.abs(values(found.total_order) - TOTAL).max() > 0.03
    assert holds(found.total_order_interval, TOTAL).all()


@pytest.mark.slow
def test_ishigami_from_a_streamed_model_with_patches_and_default_bounds():
    emu = bigemu.Emulator(128, kernel="gaussian", length_scale=1.5, refine=True)
    found = bigemu.sobol(emu.fit(*ISHIGAMI.run(30_000)))
    assert values(found.first_order) == pytest.approx(FIRST, abs=0.01)
    assert values(found.total_order) == pytest.approx(TOTAL, abs=0.01)


def test_each_output_has_its_own_indices():
    found = bigemu.sobol(models.two_outputs(), dict.fromkeys("abc", (0, 1)))
    first, total = [[0.2, 3 / 7], [0.8, 0], [0, 3 / 7]], [[0.2, 4 / 7], [0.8, 0], [0, 4 / 7]]
    assert list(found.first_order) == ["a", "b", "c"]
    np.testing.assert_allclose(values(found.first_order), first, atol=0.003)
    np.testing.assert_allclose(values(found.total_order), total, atol=0.003)
    row = found.to_frame().loc["drag", "c"]
    assert row.total_order == found.total_order["c"][1]
    assert row.first_order_high == found.first_order_interval["c"][1][1]


def test_named_bounds_narrow_or_fix_an_input():
    found = bigemu.sobol(models.two_outputs(), {"B": (0, 0.5), "a": (0, 1), "c": 0.5})
    np.testing.assert_allclose(values(found.total_order), [[0.5, 1], [0.5, 0], [0, 0]], atol=0.003)
    assert not np.any(found.total_order_interval["c"])
    assert "c (fixed)" in repr(found)


def test_one_free_input_explains_everything():
    found = bigemu.sobol(models.mapped(), {"a": 3})
    assert found.first_order == pytest.approx({"a": 0, "b": 1}, abs=0.003)


def test_a_field_has_indices_by_cell_and_is_shown_pooled():
    found = bigemu.sobol(models.field(), [(0, 1)] * 3)
    share = np.linspace(0, 1, 100)
    exact = share**2 / (share**2 + (1 - share) ** 2)
    exact[3], exact[4] = np.nan, 0
    np.testing.assert_allclose(found.first_order["X[1]"], exact, atol=0.005)
    share = np.delete(share, [3, 4])
    pooled = (share**2).sum() / (share**2 + (1 - share) ** 2).sum()
    assert float(repr(found).split("\n")[3].split()[3]) == pytest.approx(pooled, abs=0.003)


def test_a_few_unnamed_outputs_are_shown_one_by_one():
    X = models.points(30, 2)
    emu = bigemu.Emulator(kernel="gaussian", length_scale=2.0).fit(X, X * [1, 1000])
    lines = repr(bigemu.sobol(emu)).split("\n")
    assert [lines[i].split()[:3] for i in (3, 5)] == [
        [f"y[{i}]", f"X[{i}]", "1.000"] for i in (0, 1)
    ]
    assert ">y[1]<" in emu._repr_html_()


def test_a_logged_input_is_log_uniform_and_the_output_keeps_its_units():
    found = bigemu.sobol(models.mapped(), {"a": (1, 100), "b": (1, 2)})
    mean, square = 99 / np.log(100), 9999 / (2 * np.log(100))
    variance = square * 7 / 3 - (mean * 1.5) ** 2
    exact = {"a": (square - mean**2) * 1.5**2 / variance, "b": mean**2 / 12 / variance}
    assert found.first_order == pytest.approx(exact, abs=0.003)
    assert "log-uniform: a" in repr(found)


def test_it_warns_when_the_box_is_mostly_empty(recwarn):
    bigemu.sobol(models.borehole())
    assert not [w for w in recwarn if "box" in str(w.message)]
    t, wobble = models.points(150, 2).T
    X = np.column_stack([t, t + 0.05 * wobble])
    emu = bigemu.Emulator(kernel="gaussian", length_scale=0.5).fit(X, X.sum(axis=1))
    with pytest.warns(bigemu.BigemuWarning, match="holds no training data"):
        bigemu.sobol(emu)


@pytest.mark.slow
def test_a_cluster_gives_the_same_indices(cluster_address):
    here = bigemu.sobol(models.two_outputs()).to_frame()
    with Client(cluster_address):
        np.testing.assert_allclose(bigemu.sobol(models.two_outputs()).to_frame(), here, atol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"aa": (1, 2)}, "Did you mean 'a'"),
        ({"y": (1, 2)}, "no 'y' in the model's inputs"),
        ({"a": (2, 1)}, "lower first"),
        ({"a": (1, np.inf)}, "finite"),
        ({"a": (1, 2, 3)}, "two finite"),
        ({"a": "12"}, "two finite"),
        ({"a": (0, 1)}, "log scale"),
        ({"a": 2, "b": 1}, "Every input is fixed"),
        ({"a": (1, 2), "A": (1, 3)}, "more than once"),
        ([(1, 2)], "each of the 2 inputs"),
        ((1, 2), "each of the 2 inputs"),
        ("a", "must be a dict"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(bigemu.BigemuError, match=message):
        bigemu.sobol(models.mapped(), bounds)


@pytest.mark.parametrize(
    ("emu", "message"), [("m.zarr", "load"), (bigemu.Emulator(), "not fitted")]
)
def test_it_needs_a_fitted_emulator(emu, message):
    with pytest.raises(bigemu.BigemuError, match=message):
        bigemu.sobol(emu)
