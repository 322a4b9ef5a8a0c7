"""The demo's picture: the fitted surface, a slice that extends past the data, and the coverage."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bigemu.analysis.validation.validate import Validation
from bigemu.emulator import Emulator
from bigemu.simulators import ISHIGAMI
from bigemu.text import figure

_BLUE, _INK, _GREY = "#2a6fb0", "#222222", "#888888"
_X2, _X3 = 0.8, 2.0  # the values of the second and third inputs at which the slices are taken


def draw(emulator: Emulator, validation: Validation) -> Figure:
    page = Figure(figsize=(12, 4), layout="constrained")
    page.get_layout_engine().set(h_pad=0.1, w_pad=0.1)  # type: ignore[union-attr, call-arg]
    surface, section, coverage = page.subplots(1, 3, width_ratios=(1.1, 1.35, 1))
    page.suptitle(
        f"An emulator of {emulator.n_rows_:,} runs of the Ishigami function: normalised error "
        f"{figure(validation.normalised_error, 2)} on fresh runs",
        fontsize=13,
        fontweight="bold",
    )
    _surface(surface, emulator)
    _section(section, emulator)
    _coverage(coverage, validation)
    for axes in (section, coverage):
        axes.spines[["top", "right"]].set_visible(False)
    return page


def _points(*columns: Any) -> np.ndarray:
    return np.column_stack([column.ravel() for column in np.broadcast_arrays(*columns)])


def _surface(axes: Any, emulator: Emulator) -> None:
    x1, x2 = np.meshgrid(np.linspace(-np.pi, np.pi, 160), np.linspace(-np.pi, np.pi, 160))
    mean = emulator.predict(_points(x1, x2, _X3)).reshape(x1.shape)
    shades = axes.contourf(x1, x2, mean, levels=24)
    bar = axes.figure.colorbar(shades, ax=axes, ticks=MaxNLocator(integer=True))
    bar.ax.set_title("y", size=10)
    axes.axhline(_X2, color="white", linestyle="--", linewidth=1.2)
    axes.set(title=f"The emulator's mean at $x_3$ = {_X3:g}", xlabel="$x_1$", ylabel="$x_2$")


def _section(axes: Any, emulator: Emulator) -> None:
    x1 = np.linspace(-5, 5, 400)
    X = _points(x1, _X2, _X3)
    truth = ISHIGAMI.function(X)
    for edge in (-1, 1):
        axes.axvspan(edge * np.pi, edge * 5, color="#f1f1f1", zorder=0)
        where = {"ha": "center", "transform": axes.get_xaxis_transform(), "color": _GREY}
        axes.text(edge * (np.pi + 5) / 2, 0.02, "no runs", **where)
    band = {"color": _BLUE, "alpha": 0.22, "linewidth": 0, "label": "95% interval"}
    axes.fill_between(x1, *emulator.predict_interval(X), **band)
    axes.plot(x1, emulator.predict(X), color=_BLUE, linewidth=2.5, label="emulator")
    axes.plot(x1, truth, color=_INK, linestyle=(0, (2, 3)), linewidth=1.5, label="simulator")
    margin = 1.2 * np.ptp(truth)
    axes.set(xlim=(-5, 5), ylim=(truth.min() - margin, truth.max() + margin))
    axes.set(title="Along the dashed line, and past the data", xlabel="$x_1$", ylabel="y")
    axes.legend(loc="upper center", frameon=False)


def _coverage(axes: Any, validation: Validation) -> None:
    levels, (covered,) = validation._curve
    axes.plot(100 * levels, 100 * covered, color=_BLUE, linewidth=2.5, label="measured")
    axes.plot([0, 100], [0, 100], color=_INK, linestyle=(0, (2, 3)), linewidth=1.5, label="ideal")
    axes.set(xlim=(0, 100), ylim=(0, 100), title=f"Intervals on {validation.n_rows:,} fresh runs")
    axes.set(xlabel="level asked for (%)", ylabel="runs inside (%)")
    axes.legend(loc="upper left", frameon=False)
