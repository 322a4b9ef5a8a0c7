"""Plots, HTML summaries and the report."""

import base64
import io
import re
import sys
from dataclasses import replace
from functools import cache
from html import escape
from xml.etree import ElementTree

import numpy as np
import pytest
import sklearn
from matplotlib.figure import Figure

import bigemu
from bigemu.analysis.report import write_report
from bigemu.analysis.validation import verdict
from bigemu.simulators import UNEVEN_NOISE
from tests.analysis import models

pytestmark = pytest.mark.filterwarnings("ignore:.*no value in any row")


def axes():
    return Figure().subplots()


@cache
def validated(n=300):
    X = models.frame(models.points(n, seed=1))
    Y = models.lift_and_drag(X)
    return bigemu.validate(models.two_outputs(), X, Y.assign(drag=Y.drag + 100 * X.b))


def test_predictions_are_dots_until_they_are_many():
    ax = axes()
    assert bigemu.plot_predictions(validated(), "drag", ax=ax) is ax
    true, predicted = ax.collections[0].get_offsets().T
    assert len(true) == 300
    assert np.mean(true - predicted) == pytest.approx(50, abs=5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("true drag", "predicted drag")
    dense = bigemu.plot_predictions(validated(3000), 0, ax=axes())
    assert dense.collections[0].get_array().sum() == 3000


def test_coverage_has_a_curve_for_each_output():
    ax = bigemu.plot_coverage(validated(), ax=axes())
    at_95 = [np.interp(0.95, *line.get_data()) for line in ax.lines[1:]]
    assert at_95 == pytest.approx(validated().coverage[0.95])
    assert [t.get_text() for t in ax.get_legend().get_texts()][1:] == ["lift", "drag"]


def test_residuals_show_a_bias_along_its_input():
    ax = bigemu.plot_residuals(validated(), models.two_outputs(), "b", "drag", ax=axes())
    b, bias = ax.lines[0].get_data()
    np.testing.assert_allclose(bias, 100 * np.array(b), atol=2)


def test_a_slice_is_the_model_along_one_input():
    emu = models.mapped(noise=0.7)
    ax = bigemu.plot_slice(emu, "a", bounds={"a": (1, 1e4), "b": 1.5}, level=0.8, ax=axes())
    a, mean = ax.lines[0].get_data()
    X = np.column_stack([a, np.full(len(a), 1.5)])
    np.testing.assert_allclose(mean, emu.predict(X))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.unique(emu.predict_interval(X, 0.8)))
    np.testing.assert_array_equal(np.isnan(ax.lines[1].get_ydata()), emu.is_outside(X))
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_a_slice_through_one_cell_of_a_field():
    x, mean = bigemu.plot_slice(models.field(), 1, "y[99]", ax=axes()).lines[0].get_data()
    np.testing.assert_allclose(mean, x, atol=0.01)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: bigemu.plot_predictions(validated()), "Choose one output"),
        (lambda: bigemu.plot_coverage(validated(), "drug"), "Did you mean 'drag'"),
        (lambda: bigemu.plot_coverage(models.mapped()), "result of bigemu.validate"),
        (lambda: bigemu.plot_coverage(validated(), ax=Figure()), "one Matplotlib Axes"),
        (lambda: bigemu.plot_residuals(validated(), models.mapped(), "a", 0), "another emulator"),
        (lambda: bigemu.plot_slice(models.field(), 0), "Choose one output of these 100"),
        (lambda: bigemu.plot_slice(models.field(), 0, 3), "no value"),
        (lambda: bigemu.plot_slice(models.mapped(), 2), "numbered 0 to 1"),
        (lambda: bigemu.plot_slice(models.mapped(), "a", bounds={"a": 2}), "is fixed"),
    ],
)
def test_bad_requests_are_refused(draw, message):
    with pytest.raises(bigemu.BigemuError, match=message):
        draw()


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"`plot` extra"):
        bigemu.plot_slice(models.mapped(), "a")


def test_an_emulator_shows_its_fit_once_it_has_one():
    html = models.two_outputs()._repr_mimebundle_()["text/html"]
    assert html == models.two_outputs()._repr_html_()
    assert "Fitted to 80 rows" in html and ">drag<" in html
    assert len(models.field()._repr_html_()) < 3000
    assert "sk-container" in bigemu.Emulator()._repr_mimebundle_()["text/html"]
    with sklearn.config_context(display="text"):
        assert list(bigemu.Emulator()._repr_mimebundle_()) == ["text/plain"]


def test_names_stay_text(tmp_path):
    emu, X, y = models.oddly_named()
    validation = bigemu.validate(emu, X, y)
    write_report(validation, emu, tmp_path / "r.html")
    report = (tmp_path / "r.html").read_text("utf-8")
    results = [bigemu.sobol(emu), bigemu.history_match(emu, 1, 0.1, candidates=500)]
    for page in [report, emu._repr_html_(), *(result._repr_html_() for result in results)]:
        assert escape(models.ODD_NAMES[0]) in page
        assert "<script" not in page and "\x1b" not in page
    assert "\x1b" not in repr(results[0])
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', report)
    words = {t for i in images for t in ElementTree.fromstring(base64.b64decode(i)).itertext()}
    assert {*models.ODD_NAMES[:2], r"_\x1b[31m&amp;"} <= words
    assert len(images) == report.count("src=") == 4 and "href" not in report


def test_a_report_opens_with_its_verdict_and_replaces_only_a_report(tmp_path):
    X = models.points(200, seed=2)
    validation = bigemu.validate(models.field(), X, models.field_of(X) + 0.05)
    path = tmp_path / "new" / "r.html"
    for _ in range(2):
        write_report(validation, models.field(), path)
    opening = re.search(r"<body>\s*<header[^>]*><h1>(.*?)</h1>", path.read_text("utf-8"))[1]
    assert opening == "The emulator is fairly accurate, and its intervals are too narrow."
    path.write_text("<!doctype html>mine")
    for taken in (path, path.parent):
        with pytest.raises(FileExistsError, match="left alone"):
            write_report(validation, models.field(), taken)
    assert [p.read_text() for p in path.parent.iterdir()] == ["<!doctype html>mine"]


@pytest.mark.parametrize(
    ("error", "covered", "rows", "sentence"),
    [
        (0.01, 0.94, 10**6, "accurate, and its intervals hold"),
        (0.01, 0.91, 10**6, "accurate, but its intervals are too narrow"),
        (0.01, 0.91, 100, "accurate, and its intervals hold"),
        (0.01, 0.999, 1000, "accurate, but its intervals are wider than they need be"),
        (0.5, 1.0, 10, "only a rough guide, and its intervals cannot be judged on so few rows"),
        (1.2, 0.95, 1000, "no better than the mean, but its intervals hold"),
    ],
)
def test_the_verdict_follows_the_figures(error, covered, rows, sentence):
    figures = replace(validated().outputs[0], normalised_error=error, coverage={0.95: covered})
    sample = validated()._samples[0]._replace(n_rows=rows)
    found = replace(validated(), outputs=(figures,), _samples=(sample,))
    assert found.verdict == f"The emulator is {sentence}."


def test_the_verdict_names_the_worst_output():
    assert validated().verdict.startswith("The emulator is fairly accurate for drag,")


def test_the_verdict_tells_noise_from_misfit():
    X, y = UNEVEN_NOISE.run(1200)
    emu = bigemu.Emulator(kernel="gaussian").fit(X[:200], y[:200])

    assert "noise" in verdict.accuracy(bigemu.validate(emu, X[200:], y[200:]).outputs[0]).evidence
    assert "noise" not in verdict.accuracy(validated().outputs[1]).evidence


def test_new_axes_are_made_if_none_are_given():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    ax = bigemu.plot_slice(models.oddly_named()[0], 0)
    ax.figure.savefig(io.BytesIO())
    assert plt.fignum_exists(ax.figure.number)
    plt.close(ax.figure)
