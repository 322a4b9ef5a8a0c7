"""The learning curve: how it is drawn, where it is shown, and that a model keeps it."""

import copy
import pickle
from dataclasses import replace
from functools import cache
from math import inf, nan
from unittest.mock import Mock
from xml.etree import ElementTree

import numpy as np
import pytest
import zarr

import bigemu
from bigemu.analysis import report
from bigemu.runtime import progress
from bigemu.runtime.curves import curve_svg
from bigemu.store.members import Members
from tests.analysis import models

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
CURVE = ((1000, 0.1), (2000, 0.001), (4000, 0.01))
X = models.points(80)
Y = models.lift_and_drag(X)


def quick(**others):
    return bigemu.Emulator(kernel="gaussian", length_scale=1.0, **others)


@cache
def masked():
    return quick(on_missing="mask").fit(X, Y.assign(drag=Y.drag[10:]))


def with_curves(emu, *curves):
    pairs = zip(emu._members, curves, strict=True)
    fits = (replace(f, decisions=replace(f.decisions, curve=curve)) for f, curve in pairs)
    twin = copy.copy(emu)
    twin._fitted = Members(tuple(fits))
    return twin


def curves_of(emu):
    return [fitted.decisions.curve for fitted in emu._members]


def drawn(points):
    """Return the parsed picture, and the pixels of its dots."""
    svg = ElementTree.fromstring(curve_svg(points))
    return svg, np.array([[float(c.get("cx")), float(c.get("cy"))] for c in svg.iter("circle")])


def test_each_point_lies_at_the_ticks_for_its_steps_and_its_error():
    svg, dots = drawn(CURVE)
    labels = {text.text: text for text in svg.iter("text")}
    ticks = [(labels[f"{steps:,}"].get("x"), labels[str(error)].get("y")) for steps, error in CURVE]
    np.testing.assert_array_equal(dots, np.array(ticks, float))
    assert dots[0, 1] < dots[2, 1] == pytest.approx(dots[:2, 1].mean(), abs=0.1)
    assert {"training steps", "validation error (log scale)"} <= labels.keys()
    assert (svg.get("role"), svg.get("fill")) == ("img", "currentColor")
    assert "0.1 after 1,000 steps, and 0.01 after 4,000 steps" in svg.get("aria-label")


@pytest.mark.parametrize(
    "points",
    [
        [(0, 1.0)],
        [(9, 0.05)],
        [(10, 0.02), (99, 0.02)],
        [(1, 1e308), (10**9, 5e-324)],
        [(np.int64(51), np.float32(0.3)), (np.int64(501), np.float32(0.007))],
    ],
)
def test_any_range_fits_in_the_picture(points):
    svg, dots = drawn(points)
    assert len(dots) == len(points) and len(svg.findall("text")) < 20
    assert (dots > 0).all() and (dots < [int(svg.get("width")), int(svg.get("height"))]).all()


@pytest.mark.parametrize("error", [0.0, nan, inf])
def test_an_error_with_no_logarithm_leaves_a_gap(error):
    svg, dots = drawn([*CURVE[:2], (3000, error), CURVE[2]])
    np.testing.assert_array_equal(dots, drawn(CURVE)[1])
    assert len(list(svg.iter("polyline"))) == 2
    assert "leaves out 1 point" in svg.get("aria-label")
    assert curve_svg([(1, error)]) == curve_svg([]) == ""


def test_each_member_keeps_its_curve_when_saved_or_pickled(tmp_path):
    curves = [(), (*CURVE, (5000, inf), (6000, 0.0))]
    emu = with_curves(masked(), *curves)
    emu.save(tmp_path / "m")
    for again in (bigemu.load(tmp_path / "m"), pickle.loads(pickle.dumps(emu))):
        assert repr(curves_of(again)) == repr(curves)  # which also compares the numbers' types


def test_new_rows_leave_the_curve_as_it_is(tmp_path):
    y = Y.lift.to_numpy()
    zarr.save_group(tmp_path / "runs.zarr", X=X[50:70], y=y[50:70])
    emu = with_curves(quick(n_centers=10, refine=False).fit(X[:50], y[:50]), CURVE)
    emu.update(tmp_path / "runs.zarr", refit="never", force=True).partial_fit(X[70:], y[70:])
    assert (emu.n_rows_, curves_of(emu)) == (80, [CURVE])


def test_the_notebook_and_the_report_show_a_curve_if_there_is_one(monkeypatch):
    monkeypatch.setattr(report, "_section", lambda *_: "")  # its plots take seconds
    validation = bigemu.validate(masked(), X + 0.01, models.lift_and_drag(X + 0.01))
    emu = with_curves(masked(), (), CURVE)
    name = emu._members.schema.output_names[emu._members.fits[1].model.live.argmax()]
    for page in (emu._repr_html_(), report._page(validation, emu)):
        assert page.count("<svg") == page.count(curve_svg(CURVE)) == 1
        assert f"network for {name} on" in page
    assert "<svg" not in masked()._repr_html_() + report._page(validation, masked())


def test_a_notebook_redraws_one_output_and_nothing_else_shows_it(monkeypatch, capsys):
    display = Mock()
    monkeypatch.setattr("IPython.display.display", display)
    progress.curve()(CURVE)
    assert not display.called and capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "_in_notebook", lambda: True)
    redraw = progress.curve()
    for count in range(4):
        redraw(CURVE[:count])
    calls = display.call_args_list + display.return_value.update.call_args_list
    assert display.call_count == 1
    assert [call.args[0]["text/html"] for call in calls] == [
        curve_svg(CURVE[:n]) for n in (1, 2, 3)
    ]
