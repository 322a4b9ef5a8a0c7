"""Plots of validations and of slices through a model, and helpers that other plots share.

Each plot draws on the Matplotlib axes that it is given, or on new ones, and returns them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from bigemu import checks
from bigemu.analysis.box import InputBox
from bigemu.analysis.columns import (
    fit_of,
    narrowed_model,
    one_input,
    one_output,
)
from bigemu.analysis.validation.validate import Validation
from bigemu.data.schema import Quantity, Schema
from bigemu.data.spelling import find, listing, unknown_name
from bigemu.emulator import Emulator
from bigemu.errors import InputError, InputTypeError, MissingExtraError
from bigemu.maths.model import Model
from bigemu.summary import label, value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Name = str | int
# Above this many points, draw a density. Dots show single rows, but many hide one another.
_MOST_DOTS = 2000
BLUE, ORANGE, GREY = "#1f5fa8", "#d9600f", "#555555"
# The most curves that a legend names. A longer legend would cover the plot.
_MOST_CURVES = 8
# The number of points along a slice. More draw finer detail, but each costs a prediction.
_SLICE_POINTS = 256
_INNER_LEVELS = (0.8, 0.5)  # of the intervals that a slice shades within the one asked for
# The bins of a histogram are the most of these that get this many rows each. Fewer rows are ragged.
_PIT_BINS, _ROWS_PER_BIN = (40, 20, 10, 5), 50


def plot_predictions(
    validation: Validation, output: Name | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot predicted against true values for a sample of the rows, as a density if they are many.

    Parameters
    ----------
    validation : Validation
        The result of `validate`.
    output : str or int, optional
        A name or a position in ``validation.outputs``. Needed if there are several.
    ax : matplotlib Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X[:40], y[:40])
    >>> validation = bigemu.validate(emu, X[40:], y[40:])
    >>> ax = bigemu.plot_predictions(validation)
    """
    name, _, true, mean, _ = _sampled(validation, output)
    ax = axes_or_new(ax)
    low = min(true.min(), mean.min())
    high = max(true.max(), mean.max())
    # Use log axes for skewed values, since most rows would otherwise crowd into one corner.
    log = bool(low > 0 and high > 10 * np.median(true))
    _cloud(ax, true.ravel(), mean.ravel(), log, log)
    ax.plot([low, high], [low, high], color=ORANGE, linewidth=0.8)
    return labelled(ax, f"true {name}", f"predicted {name}")


def plot_coverage(
    validation: Validation, output: Name | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the share of rows inside the interval against the interval's level.

    A curve below the diagonal means that the intervals are too narrow.

    Parameters
    ----------
    validation : Validation
        The result of `validate`.
    output : str or int, optional
        A name or a position in ``validation.outputs``. By default each gets a curve.
    ax : matplotlib Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X[:40], y[:40])
    >>> validation = bigemu.validate(emu, X[40:], y[40:])
    >>> ax = bigemu.plot_coverage(validation)
    """
    levels, coverage = _checked(validation)._curve
    chosen = range(len(coverage)) if output is None else [_pool(validation, output)]
    ax = axes_or_new(ax)
    chance = 1.96 * np.sqrt(
        levels * (1 - levels) / min(validation._samples[i].n_rows for i in chosen)
    )
    handles: list[Any] = [
        ax.fill_between(levels, levels - chance, levels + chance, color="0.85", linewidth=0)
    ]
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    curves = [
        ax.plot(levels, coverage[i], color=BLUE if len(chosen) == 1 else None) for i in chosen
    ]
    names = ["ideal, give or take chance"]
    if len(chosen) <= _MOST_CURVES:
        handles += [line for (line,) in curves]
        names += [label(validation.outputs[i].name) for i in chosen]
    legend(ax, handles, names, "upper left")
    ax.text(0.97, 0.03, "below the line: too narrow", ha="right", color=GREY, fontsize="small")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return labelled(ax, "level of the interval", "share of rows inside")


def plot_pit(
    validation: Validation, output: Name | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the probability integral transform: the predicted chance of at most each true value.

    Its histogram is flat if the predicted distributions are right. Raised ends mean that they are
    too narrow, a hump that they are too wide, and a slope that they are biased.

    Parameters
    ----------
    validation : Validation
        The result of `validate`.
    output : str or int, optional
        A name or a position in ``validation.outputs``. Needed if there are several.
    ax : matplotlib Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X[:40], y[:40])
    >>> ax = bigemu.plot_pit(bigemu.validate(emu, X[40:], y[40:]))
    """
    index = _pool(validation, output)
    n_rows = validation._samples[index].n_rows
    count = next(bins for bins in _PIT_BINS if n_rows >= _ROWS_PER_BIN * bins or bins == 5)
    density = count * validation._pit[index].reshape(count, -1).sum(axis=1)
    chance = 1.96 * np.sqrt((count - 1) / n_rows)
    ax = axes_or_new(ax)
    band = ax.axhspan(max(1 - chance, 0), 1 + chance, color="0.85", linewidth=0)
    steps = ax.stairs(density, np.linspace(0, 1, count + 1), color=BLUE, linewidth=1.5)
    names = ["ideal, give or take chance", label(validation.outputs[index].name)]
    legend(ax, [band, steps], names, "lower center")
    ax.set(xlim=(0, 1), ylim=(0, 1.1 * max(density.max(), 1 + chance, 1.3)))
    return labelled(ax, "predicted chance of at most the true value", "density of rows")


def plot_residuals(
    validation: Validation,
    emu: Emulator,
    input: Name,
    output: Name | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the residuals (true − predicted) along one input, with their local mean and ±2 std.

    Parameters
    ----------
    validation : Validation
        The result of `validate`.
    emu : Emulator
        The one that was validated.
    input : str or int
        The name or position of the input along the x axis.
    output : str or int, optional
        A name or a position in ``validation.outputs``. Needed if there are several.
    ax : matplotlib Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X[:40], y[:40])
    >>> validation = bigemu.validate(emu, X[40:], y[40:])
    >>> ax = bigemu.plot_residuals(validation, emu, input=0)
    """
    fitted = fit_of(emu)
    name, X, true, mean, std = _sampled(validation, output)
    if X.shape[1] != len(fitted.schema.input_names):
        raise InputError("This validation is of another emulator. Pass the one that was validated.")
    column = one_input(fitted.schema, input)
    ax = axes_or_new(ax)
    x = X[:, column]
    residuals = true - mean
    log = fitted.model.transform.scale_of(column) == "log"
    _cloud(ax, np.repeat(x, true.shape[1]), residuals.ravel(), log, False)
    # More rows in a bin steady its mean; more bins show finer structure.
    bins = np.array_split(np.argsort(x), np.clip(len(x) // 25, 1, 20))
    centres = [np.median(x[rows]) for rows in bins]
    expected = np.array([2 * np.sqrt(np.square(std[rows]).mean()) for rows in bins])
    (bias,) = ax.plot(centres, [residuals[rows].mean() for rows in bins], color=ORANGE)
    band = ax.plot(centres, np.c_[expected, -expected], color="black", linewidth=1, linestyle="--")
    legend(ax, [bias, band[0]], ["mean", "±2 std expected"], "upper left")
    mark_labels(ax, fitted.schema, column)
    return labelled(ax, named(fitted.schema.inputs, column), f"error in {name}")


def plot_slice(
    emu: Emulator,
    input: Name,
    output: Name | None = None,
    *,
    bounds: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the mean along one input, dashed outside the training region, and shade quantiles.

    Parameters
    ----------
    emu : Emulator
        A fitted model.
    input : str or int
        The name or position of the input along the x axis.
    output : str or int, optional
        The name or position of one output, or of one cell of a field. Needed if there are several.
    bounds : dict or array of shape (p, 2), optional
        ``{input: (low, high)}`` sets the range and ``{other: value}`` holds another input. Those
        left out are held at a typical training point.
    level : float
        The probability that the widest band holds a new run. Those of 80% and 50% lie within it.
    ax : matplotlib Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X, y)
    >>> ax = bigemu.plot_slice(emu, input=0, bounds={1: 0.5})
    """
    members = fit_of(emu)
    level = checks.check_level(level)
    schema = members.schema
    box = InputBox.of(members, bounds)
    column = one_input(schema, input)
    cell = one_output(schema, output)
    fitted = members.owner(cell)
    if not box.free[column]:
        name = schema.input_names[column]
        raise InputError(f"{name!r} is fixed at {box.low[column]:g}. Give it a range in `bounds`.")
    if not fitted.model.coding.live[cell]:
        raise InputError(f"{schema.output_names[cell]!r} had no value in any run. Choose another.")
    X = np.tile(typical_point(fitted.model, box), (_SLICE_POINTS, 1))
    X[:, column] = x = box.at(np.linspace(0, 1, _SLICE_POINTS)[:, None])[:, column]
    model, columns = narrowed_model(fitted.model, np.array([cell]))
    found = model.distribution(X)
    mean = found.moments.mean[:, columns][:, 0]
    levels = [level, *(inner for inner in _INNER_LEVELS if inner < level)]
    ends = np.array([found.interval(own) for own in levels])[..., columns][..., 0]
    outside = model.is_outside(X)[0]
    ax = axes_or_new(ax)
    if schema.labels_of(column):
        first = np.unique(x, return_index=True)[1]
        bars = ax.vlines(x[first], *ends[0][:, first], color=BLUE)
        (dots,) = ax.plot(x[first], mean[first], "o", color=BLUE)
        legend(ax, [dots, bars], ["mean", f"{100 * level:g}% interval"], "best")
        mark_labels(ax, schema, column)
        return labelled(ax, named(schema.inputs, column), named(schema.outputs, cell))
    band, *_ = (ax.fill_between(x, *own, color=BLUE, alpha=0.17, linewidth=0) for own in ends)
    (dashed,) = ax.plot(x, mean, color=BLUE, linestyle="--", linewidth=1)
    (line,) = ax.plot(x, np.where(outside, np.nan, mean), color=BLUE)
    shaded = ", ".join(f"{100 * own:g}%" for own in levels[::-1])
    names = ["mean", f"{shaded} interval{'s' * (len(levels) > 1)}", "outside the training region"]
    shown = 3 if outside.any() else 2
    legend(ax, [line, band, dashed][:shown], names[:shown], "best")
    if box.transform.scale_of(column) == "log":
        ax.set_xscale("log")
    if fitted.model.coding.transform.scale_of(cell) == "log":
        ax.set_yscale("log")
    return labelled(ax, named(schema.inputs, column), named(schema.outputs, cell))


def typical_point(model: Model, box: InputBox) -> np.ndarray:
    """Return a point in the box that is typical of the training inputs.

    It is the middle of the training rows or, if no rows lie there, of the nearest cluster of them.
    """
    region = model.region
    transform = model.transform
    X = transform.inverse(region.metric.origin[None])
    if model.is_outside(X)[0][0]:
        cell = region.cells[np.square(region.cells).sum(axis=1).argmin()]
        X = transform.inverse(
            region.metric.origin + cell[None] @ np.linalg.pinv(region.metric.full)
        )
    return transform.nearest(X, box.low, box.high)[0]


def mark_labels(ax: "Axes", schema: Schema, column: int, axis: str = "x") -> None:
    """If the input is categorical, put its labels on the ticks of the axis."""
    if labels := schema.labels_of(column):
        places = range(len(labels)) if column in schema.text_columns else labels
        names = list(map(value, labels))
        getattr(ax, f"set_{axis}ticks")(places, names, parse_math=False, usetex=False)
        getattr(ax, f"set_{axis}margin")(0.15)


def new_figure(width: float, height: float) -> Any:
    return matplotlib("pyplot").figure(figsize=(width, height), layout="constrained")


def matplotlib(module: str) -> Any:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise MissingExtraError(
            "Plots need Matplotlib. Install it, or bigemu's `plot` extra."
        ) from error


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is None:
        return new_figure(5, 3.8).add_subplot()
    if not isinstance(ax, matplotlib("axes").Axes):
        raise InputTypeError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def _cloud(ax: "Axes", x: np.ndarray, y: np.ndarray, log_x: bool, log_y: bool) -> None:
    """Draw a scatter plot, or a hexagonal density plot if the points are many."""
    scales: Any = {"xscale": "log" if log_x else "linear", "yscale": "log" if log_y else "linear"}
    if len(x) <= _MOST_DOTS:
        ax.scatter(x, y, s=9, color=BLUE, alpha=0.5, linewidths=0, rasterized=True)
        ax.set(**scales)
        return
    shades = matplotlib("colors").LinearSegmentedColormap.from_list("", ["#c4daf0", "#123c6e"])
    ax.hexbin(
        x, y, gridsize=(64, 28), bins="log", mincnt=1, cmap=shades, linewidths=0, **scales
    ).set_rasterized(True)


def labelled(ax: "Axes", x: str, y: str) -> "Axes":
    """Label the axes with plain text, so that a dollar sign in a name starts no formula."""
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)
    return ax


def legend(ax: "Axes", handles: list[Any], names: list[str], where: Any) -> None:
    found = ax.legend(handles, ["-"] * len(names), loc=where, fontsize="small", edgecolor="none")
    for entry, name in zip(found.get_texts(), names, strict=True):
        entry.set(text=name, parse_math=False, usetex=False)


def _checked(validation: Any) -> Validation:
    if not isinstance(validation, Validation):
        raise InputTypeError(
            f"This plot takes the result of bigemu.validate, not a {type(validation).__name__}."
        )
    return validation


def _pool(validation: Validation, output: Name | None) -> int:
    """Return the index in `validation.outputs` that a name or a position selects."""
    names = [figures.name for figures in _checked(validation).outputs]
    if output is None and len(names) > 1:
        raise InputError(f"Choose one output to plot, from {listing(names)}.")
    if output is None or (not isinstance(output, str) and output in range(len(names))):
        return int(output or 0)
    if (found := find(str(output), names)) is None:
        raise unknown_name(str(output), names, "the validated outputs")
    return names.index(found)


def _sampled(validation: Validation, output: Name | None) -> tuple[Any, ...]:
    """Return an output's label, the sampled inputs, and its true values, means and stds there.

    The last three have shape (n, sampled cells). They are standardised if the cells' scales differ.
    """
    index = _pool(validation, output)
    pool = validation._pools[index]
    sample = validation._samples[index]
    own = np.isin(sample.columns, pool.columns)
    true, mean, std = (values[:, own] for values in (sample.y, sample.mean, sample.std))
    if not np.ptp(pool.scale):
        return label(pool.name, pool.units), sample.X, true, mean, std
    shift = true.mean(axis=0)
    scale = pool.scale[np.searchsorted(pool.columns, sample.columns[own])]
    standardised = ((true - shift) / scale, (mean - shift) / scale, std / scale)
    return label(pool.name, "stds"), sample.X, *standardised


def named(quantities: tuple[Quantity, ...], column: int) -> str:
    """Return the axis label of a column: its name and its units."""
    ends = np.cumsum([q.size for q in quantities])
    owner = int(np.searchsorted(ends, column, side="right"))
    quantity = quantities[owner]
    return label(quantity.cell_name(column - ends[owner] + quantity.size), quantity.units)
