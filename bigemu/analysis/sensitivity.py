"""Sobol' indices of the emulator's mean, with intervals for sampling error and emulator error.

The indices are estimated in several independent replicates. Each uses Saltelli's scheme: the mean
is evaluated on two samples A and B, and on A with each input in turn taken from B.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import stdtrit
from scipy.stats import sobol_indices

from bigemu import summary, text
from bigemu.analysis import plots
from bigemu.analysis.box import PROBES, InputBox, sample_as_data, warn_if_empty
from bigemu.analysis.columns import fit_of, narrowed, one_output, quantities, seconds_per_point
from bigemu.analysis.priors import InputPrior
from bigemu.data.blocks import Block, Rows
from bigemu.data.schema import Schema
from bigemu.emulator import Emulator
from bigemu.errors import InputError, warn
from bigemu.maths.basis import tiles
from bigemu.maths.columns.readout import Readout
from bigemu.maths.model import Model
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.store.members import Members
from bigemu.store.pooling import MOST_LINES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# The number of independent estimates. More narrow the intervals, but take time in proportion.
_REPLICATES = 8
# The fewest and the most rows in each of A and B. More lessen the sampling error, but take longer.
_BASE_ROWS = (128, 4096)
# The most points, and the most output values, that one replicate evaluates, unless the fewest rows
# need more. Higher limits gain accuracy with many inputs or outputs, but cost time and memory.
_MOST_POINTS, _MOST_VALUES = 2**18, 2**24
# The limits of the quick estimate in `bigemu info`: the points in a replicate, and the inputs above
# which it is skipped. Higher limits are more accurate and serve more models, but take longer.
_ROUGH_POINTS, _MOST_ROUGH_INPUTS = 2**11, 200
# The number of output values that are decoded at a time. More mean fewer calls, but more memory.
_TILE_VALUES = 2**21
# The rows of each replicate at which the emulator's predictive variance is computed. More give a
# steadier average, but take longer.
_ERROR_ROWS = 256
# The most inputs in a plot. More would show weaker inputs too, but in thinner bars.
_BARS = 20
_HEADER = ("output", "input", "first order", "95% interval", "total", "95% interval")


class _Replicates(NamedTuple):
    """Sums over the replicates. The last axis holds each output, and then each field pooled."""

    indices: np.ndarray  # (2, p, outputs): first order and total
    squares: np.ndarray  # the squares of `indices`
    variance: np.ndarray  # (outputs,) the variance of the emulator's mean over the box
    error: np.ndarray  # (outputs,) the emulator's predictive variance, averaged over the box


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices:
    """The share of the output's variance that each input explains.

    Every attribute is a dict by input name. For 1-D y it holds floats; otherwise arrays, with one
    entry for each output.

    Attributes
    ----------
    first_order, total_order
        An input's share alone, and its share with all its interactions.
    first_order_interval, total_order_interval
        (low, high) at 95%, allowing for sampling and for the emulator's own error.
    """

    first_order: dict[str, Any]
    total_order: dict[str, Any]
    first_order_interval: dict[str, tuple[Any, Any]]
    total_order_interval: dict[str, tuple[Any, Any]]
    _schema: Schema = field(kw_only=True)
    _prior: InputPrior = field(kw_only=True)
    _values: np.ndarray = field(kw_only=True)  # (2, 3, p, outputs and pooled): index, low, high

    def to_frame(self) -> "pd.DataFrame":
        """Return the indices as a table, with one row for each output and input.

        Returns
        -------
        pandas.DataFrame
            Indexed by output and input. The columns are ``first_order`` and ``total_order``, each
            followed by its ``_low`` and ``_high``.

        Examples
        --------
        >>> indices.to_frame()["total_order"].round(1).tolist()
        [0.8, 0.2]
        """
        import pandas as pd

        outputs = self._schema.output_names
        inputs = self._schema.input_names
        index = pd.MultiIndex.from_product([list(outputs), inputs], names=["output", "input"])
        columns = [f"{o}_order{end}" for o in ("first", "total") for end in ("", "_low", "_high")]
        values = self._values[..., : len(outputs)].transpose(3, 2, 0, 1)
        return pd.DataFrame(values.reshape(len(index), -1), index, columns)

    def plot(self, output: str | int | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each input's indices as bars, the greatest first, with their 95% intervals.

        Parameters
        ----------
        output : str or int, optional
            A name or a position; a field's name pools its cells. By default, the mean over all.
        ax : matplotlib Axes, optional
            Where to draw; by default, on a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.

        Examples
        --------
        >>> indices.plot().figure.savefig("shares.png")
        """
        values, title = self._of(output)
        order = [i for i in np.argsort(values[1, 0], kind="stable") if self._prior.is_free[i]][
            -_BARS:
        ]
        ax = plots.axes_or_new(ax)
        places = np.arange(len(order))
        bars = []
        for (index, low, high), shift, colour in zip(
            values[:, :, order], (0.19, -0.19), (plots.BLUE, plots.ORANGE), strict=True
        ):
            reach = [index - low, high - index]
            bars.append(
                ax.barh(places + shift, index, 0.38, xerr=reach, color=colour, ecolor="0.2")
            )
        names = [summary.label(self._schema.input_names[i]) for i in order]
        ax.set_yticks(places, names, parse_math=False, usetex=False)
        ax.set_xlim(left=0)
        plots.legend(ax, bars, ["alone", "with its interactions"], "lower right")
        return plots.labelled(ax, f"share of the variance of {title}", "")

    def _of(self, output: str | int | None) -> tuple[np.ndarray, str]:
        """Return one output's indices and bounds, shape (2, 3, p), and a title for them.

        With no output, return their mean over the outputs.
        """
        schema = self._schema
        k = len(self._schema.output_names)
        if output is None:
            title = (
                schema.outputs[0].name if len(schema.outputs) == 1 else "the outputs, on average"
            )
            return self._values[..., k:].mean(axis=-1), summary.label(title)
        for place, quantity in enumerate(schema.outputs, k):
            if quantity.name == output:
                return self._values[..., place], summary.label(quantity.name)
        cell = one_output(schema, output)
        return self._values[..., cell], summary.label(schema.output_names[cell])

    def __repr__(self) -> str:
        return "\n".join([self._about(), "", *text.table(_HEADER, self._rows(), (0, 1))])

    def _repr_html_(self) -> str:
        table = summary.html_table(_HEADER, self._rows(), (0, 1), most=40)
        return summary.html_card("Sobol’ indices.", self._about(), table)

    def _about(self) -> str:
        names = self._schema.input_names
        prior = self._prior
        given = prior.free[list(prior.given)].tolist()
        logged = [i for i in prior.free.tolist() if prior.box.transform.scale_of(i) == "log"]
        kinds = {"log-uniform": [i for i in logged if i not in given], "by their priors": given}
        others = "; ".join(
            f"{kind}: {summary.label(', '.join(names[i] for i in columns))}"
            for kind, columns in kinds.items()
            if columns
        )
        return f"Shares of the variance, for independent uniform inputs{others and f' ({others})'}."

    def _rows(self) -> list[list[str]]:
        """Return the table's rows, the most influential input first. A large field is pooled."""
        rows = []
        schema = self._schema
        k = len(self._schema.output_names)
        pooled = [
            summary.label(q.name) + (" (pooled)" if q.size > 1 else "") for q in schema.outputs
        ]
        each = map(summary.label, schema.output_names)
        for place, title in enumerate(each) if k <= MOST_LINES else enumerate(pooled, k):
            values = self._values[..., place]
            for i in np.argsort(-values[1, 0], kind="stable"):
                name = summary.label(schema.input_names[i])
                cells = [title, name if self._prior.is_free[i] else f"{name} (fixed)"]
                for index, low, high in values[..., i]:
                    cells += [f"{index:.3f}", f"{low:.3f} to {high:.3f}"]
                rows.append(cells)
                title = ""
        return rows


def sobol(emu: Emulator, bounds: Any = None, *, priors: Any = None) -> SobolIndices:
    """Estimate the variance-based sensitivity (Sobol' indices) of each output to each input.

    Parameters
    ----------
    emu : Emulator
        A fitted model. The indices are of its mean, in the outputs' own units.
    bounds : dict or array of shape (p, 2), optional
        ``{name: (low, high)}``, or ``{name: value}`` to fix an input. Inputs that are left out keep
        their training range. Inputs are taken as independent and uniform, or log-uniform if the
        model has them in `log`.
    priors : dict by input name, optional
        SciPy distributions for inputs that are not uniform. They are cut off only by `bounds` that
        you give.

    Returns
    -------
    SobolIndices
        First-order and total indices by input name, with 95% intervals.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X, y)
    >>> indices = bigemu.sobol(emu)
    >>> [round(share, 1) for share in indices.first_order.values()]
    [0.8, 0.2]
    """
    members = fit_of(emu)
    prior = InputPrior.of(members, bounds, priors)
    ends = prior.inputs_at(np.outer([0, 1], np.ones(len(prior.is_free))))
    for column in np.flatnonzero(members.model.transform.refused(ends).any(axis=0)):
        raise InputError(
            f"{members.schema.input_names[column]!r} is modelled on a log scale, and its prior "
            f"reaches {ends[0, column]:g}. Give it a positive one, or cut it off by `bounds`."
        )
    if any(fitted.decisions.one_at_a_time for fitted in members):
        warn(
            "The runs vary one input at a time, so the model knows no interaction, and these "
            "indices may be far from the simulator's. Add runs that vary the inputs together."
        )
    warn_if_empty(members, prior.sample(PROBES), "these indices rest on extrapolation")
    return _estimate(members, prior, _MOST_POINTS)


def rough_shares(members: Members) -> np.ndarray | None:
    """Quickly estimate each input's total index, averaged over the outputs.

    Returns None if fewer than two inputs vary, or so many that it would take long.
    """
    seen = members.inputs
    if not 1 < np.sum(seen.low < seen.high) <= _MOST_ROUGH_INPUTS:
        return None
    prior = InputPrior.of(members, None, None)
    return _estimate(members, prior, _ROUGH_POINTS)._of(None)[0][1, 0]


def _estimate(members: Members, prior: InputPrior, most_points: int) -> SobolIndices:
    models = [fitted.model for fitted in members]
    schema = members.schema
    free = prior.is_free
    designs = len(prior.free) + 2
    k = len(schema.output_names)
    affordable = min(most_points, _MOST_VALUES // k) // designs
    n = 2 ** int(np.log2(np.clip(affordable, *_BASE_ROWS)))
    twice = InputBox.unit(2 * len(free))  # each of its points is a row of A beside a row of B
    cost = designs * (seconds_per_point(members, with_std=False) + 2e-8 * k)
    starts = np.array([cells.start for _, cells in quantities(schema)])
    job = Pass("sobol", partial(_replicate, models, prior, starts), _add, cost)
    values = _with_intervals(Runner().reduce(sample_as_data(twice, _REPLICATES * n, n), job))
    values[..., :k][..., ~members.model.live] = np.nan
    values[:, 1:, ~free] = values[:, :1, ~free]

    def by_input(array: np.ndarray) -> list[Any]:
        return array[:, 0].tolist() if schema.flat else list(array[:, :k])

    def named(entries: Any) -> dict[str, Any]:
        return dict(zip(schema.input_names, entries, strict=True))

    return SobolIndices(
        *(named(by_input(order[0])) for order in values),
        *(named(zip(by_input(low), by_input(high), strict=True)) for _, low, high in values),
        _schema=schema,
        _prior=prior,
        _values=values,
    )


def _replicate(
    models: list[Model], prior: InputPrior, starts: np.ndarray, rows: Rows, _: Block
) -> _Replicates:
    """Estimate the indices from one block of points, whose columns are A and then B."""
    A, B = map(prior.inputs_at, np.hsplit(rows.X, 2))
    each = zip(*(_indices(model, prior.is_free, A, B) for model in models), strict=True)
    indices, variance = (np.sum(parts, axis=0) for parts in each)

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-1)

    error = np.sum([_own_variance(m, A[:_ERROR_ROWS]) for m in models], 0)
    whole = pooled(variance)
    indices = np.dstack([indices, pooled(indices * variance) / np.where(whole > 0, whole, 1)])
    return _Replicates(indices, indices**2, np.r_[variance, whole], np.r_[error, pooled(error)])


def _indices(
    model: Model, free: np.ndarray, A: np.ndarray, B: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first-order and total indices (2, p, k), and the outputs' variances (k,).

    An output that this model does not predict gets zeros.
    """
    coding = model.coding
    n = len(A)
    swapped = [np.arange(len(free)) == i for i in np.flatnonzero(free)]
    designs = (np.where(from_B, B, A) for from_B in (False, True, *swapped))
    decoded = _outputs_at(model, designs)
    live = np.flatnonzero(coding.live)
    k = len(coding.live)
    indices = np.zeros((2, len(free), k))
    variance = np.zeros(k)
    for tile in tiles(len(live), _TILE_VALUES // (n * (2 + len(swapped)))):
        f = decoded(live[tile]).transpose(0, 2, 1)  # (designs, outputs, n)
        # Subtract one value, so that a constant output has a variance of exactly zero.
        f = f - f[0, :, :1]
        # SciPy fails on one input with one output, so always add a dummy input that has no effect.
        found = sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": np.r_[f[2:], f[:1]]}, n=n)
        for order, result in zip(indices, (found.first_order, found.total_order), strict=True):
            order[np.ix_(free, live[tile])] = np.atleast_2d(result).T[:-1]
        variance[live[tile]] = f[:2].var(axis=(0, 2))
    return indices, variance


def _outputs_at(model: Model, designs: Iterable[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that gives some live outputs at the designs, (designs, n, outputs).

    A field is kept as its principal components, and its cells are decoded only when asked for.
    """
    if model.coding.reads_inputs:
        Y = np.array([model.mean(X)[0] for X in designs])
        return lambda columns: Y[..., columns]
    N = np.array([model.surface.mean(model.transform(X)) for X in designs])

    def decoded(columns: np.ndarray) -> np.ndarray:
        narrow, read = narrowed(model.coding, columns)
        bounds = Readout(model.transform, narrow).bounds
        return bounds.clipped(narrow.transform.inverse(narrow.mapped(N[..., read])))

    return decoded


def _own_variance(model: Model, X: np.ndarray) -> np.ndarray:
    """Return each output's predictive variance without noise, averaged over the rows of X."""
    parts = tiles(len(X), _TILE_VALUES // len(model.coding.live))
    total = sum(np.square(model.predictive(X[rows], noise=False).std).sum(axis=0) for rows in parts)
    return np.nan_to_num(total) / len(X)


def _add(left: _Replicates, right: _Replicates) -> _Replicates:
    return _Replicates(*map(np.add, left, right))


def _with_intervals(sums: _Replicates) -> np.ndarray:
    """Return each index with its lower and upper bounds, shape (2, 3, p, outputs).

    The independent replicates give a Student-t interval for the sampling error. A bootstrap would
    wrongly treat these quasi-random samples as random ones.

    The interval is then widened for the emulator's error. An index is sin² of the angle between the
    function and a subspace, and an error that is a share ε of the function's std changes that angle
    by at most arcsin ε.
    """
    mean = sums.indices / _REPLICATES
    spread = np.sqrt(np.maximum(sums.squares / _REPLICATES - mean**2, 0) / (_REPLICATES - 1))
    half = stdtrit(_REPLICATES - 1, 0.975) * spread
    share = np.divide(sums.error, sums.variance, 0 * sums.variance, where=sums.variance > 0)

    def angle(squared_sine: np.ndarray) -> np.ndarray:
        return np.arcsin(np.sqrt(np.clip(squared_sine, 0, 1)))

    turned = (angle(mean + sign * half) + sign * angle(share) for sign in (-1, 1))
    low, high = (np.sin(np.clip(end, 0, np.pi / 2)) ** 2 for end in turned)
    index = np.clip(mean, 0, 1)
    return np.stack([index, np.minimum(low, index), np.maximum(high, index)], axis=1)
