"""Corner plots: a histogram of each input, and a scatter plot of each pair of inputs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bigemu.analysis import plots
from bigemu.analysis.box import InputBox
from bigemu.data.schema import Schema

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The most inputs that are drawn. More would make the panels smaller.
_MOST_INPUTS = 8
# The bins in a histogram, and the most dots in a panel. More resolve finer, but look rougher.
_BINS, _DOTS = 30, 3000


def corner(X: np.ndarray, schema: Schema, box: InputBox, fills_box: bool = True) -> "Figure":
    """Draw a corner plot of the points X. With `fills_box`, the axes span the whole box.

    If there are many inputs, it shows those whose spread is the smallest share of their range.
    """
    varied = np.flatnonzero(box.free | (np.ptp(X, axis=0) > 0))
    shares = X.std(axis=0)[varied] / np.maximum(box.high - box.low, np.ptp(X, axis=0))[varied]
    shown = np.sort(varied[np.argsort(shares, kind="stable")[:_MOST_INPUTS]]).tolist()
    side = max(3.8, 1.7 * len(shown) + 0.8)
    figure = plots.new_figure(side, side)
    grid = figure.subplots(len(shown), len(shown), squeeze=False, sharex="col")
    edges = {j: _edges(X[:, j], j, schema, box, fills_box) for j in shown}
    for row, up in enumerate(shown):
        for column, across in enumerate(shown):
            ax = grid[row, column]
            if column > row:
                ax.remove()
                continue
            if column == row:
                ax.hist(X[:, up], edges[up], color=plots.BLUE)
                ax.set_yticks([])
                ax.spines["left"].set_visible(False)
            else:
                dots = X[:: -(-len(X) // _DOTS)]
                style = {"s": 4, "alpha": 0.3, "linewidths": 0, "rasterized": True}
                ax.scatter(dots[:, across], dots[:, up], color=plots.BLUE, **style)
                _scale(ax, "y", edges[up], up, schema=schema, box=box)
                ax.tick_params(labelleft=column == 0)
            _scale(ax, "x", edges[across], across, schema=schema, box=box)
            ax.spines[["top", "right"]].set_visible(False)
            x_name = plots.named(schema.inputs, across) if row == len(shown) - 1 else ""
            plots.labelled(ax, x_name, plots.named(schema.inputs, up) if column == 0 < row else "")
    return figure


def _edges(x: np.ndarray, j: int, schema: Schema, box: InputBox, fills_box: bool) -> np.ndarray:
    ends = np.r_[x, box.low[j], box.high[j]] if fills_box or schema.labels_of(j) else x
    low = ends.min()
    high = ends.max()
    if schema.labels_of(j) or low == high:
        low = low - 0.5
        high = high + 0.5
    return (np.geomspace if box.transform.scale_of(j) == "log" and low > 0 else np.linspace)(
        low, high, _BINS + 1
    )


def _scale(ax: Any, axis: str, edges: np.ndarray, j: int, schema: Schema, box: InputBox) -> None:
    if box.transform.scale_of(j) == "log" and edges[-1] > 10 * edges[0] > 0:
        ax.set(**{f"{axis}scale": "log"})
    else:
        ax.locator_params(axis=axis, nbins=3)
    plots.mark_labels(ax, schema, j, axis)
    ax.set(**{f"{axis}lim": edges[[0, -1]]})
