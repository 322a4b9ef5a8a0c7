"""Find the inputs at which an output is least or greatest, by multi-start L-BFGS-B."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri
from scipy.stats import qmc

from bigemu import checks, summary, text
from bigemu.analysis.box import InputBox
from bigemu.analysis.columns import fit_of, narrowed_model, one_output
from bigemu.emulator import Emulator
from bigemu.errors import InputError, warn
from bigemu.maths.kernels import has_own_distance
from bigemu.runtime.threads import numerical_work

# The number of points scanned first, and the most that then start a local search. More points find
# narrower basins. More starts try more basins, but each costs a search.
_SCANNED, _STARTS = 2**13, 24
# The least distance between two starts, as a share of the box's side. A smaller one spends more of
# the starts on the best basin.
_APART = 0.1
# The most risk of a failed run that an optimum may have. More lets it lie nearer a failing region.
_MOST_RISK = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """The best inputs that were found, and what the emulator predicts there.

    Attributes
    ----------
    x : array of shape (p,)
        The best inputs, in the model's order and your units.
    mean, std : float
        The output's mean and std at `x`, as `Emulator.predict` gives them.
    interval : (float, float)
        The interval that holds a run at `x` with probability 95%.
    is_outside : bool
        Whether `x` is outside the training region.
    failure_probability : float
        The chance that a run at `x` fails, as `Emulator.failure_probability` gives it.
    """

    x: np.ndarray
    mean: float
    std: float
    interval: tuple[float, float]
    is_outside: bool
    failure_probability: float
    _input_names: tuple[str, ...] = field(kw_only=True)
    _title: str = field(kw_only=True)

    def __repr__(self) -> str:
        return "\n".join([self._headline(), "", *text.table(("input", "at"), self._rows())])

    def _repr_html_(self) -> str:
        table = summary.html_table(("input", "at"), self._rows())
        return summary.html_card("Optimum.", self._headline(), table)

    def _headline(self) -> str:
        low, high = summary.span(*self.interval)
        return f"The {self._title} is {text.figure(self.mean, 5)} (95% interval {low} to {high})."

    def _rows(self) -> list[list[str]]:
        pairs = zip(self._input_names, self.x, strict=True)
        return [[summary.label(name), summary.value(value, 6)] for name, value in pairs]


def optimize(
    emu: Emulator, output: str | int | None = None, *, maximize: bool = False, bounds: Any = None
) -> Optimum:
    """Find the inputs in a box at which the emulator's mean is least, from many starts.

    If runs have failed in some region, the search keeps out of it, and warns if that matters.

    Parameters
    ----------
    emu : Emulator
        A fitted model.
    output : str or int, optional
        The name or position of one output, or of one cell of a field. Needed if there are several.
    maximize : bool
        Find the greatest instead.
    bounds : dict or array of shape (p, 2), optional
        ``{name: (low, high)}``, or ``{name: value}`` to fix an input. Inputs that are left out keep
        their training range.

    Returns
    -------
    Optimum
        Print it, or read ``x``, ``mean``, ``std`` and ``interval``.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = (X[:, 0] - 0.3) ** 2 + (X[:, 1] - 0.6) ** 2
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X, y)
    >>> bigemu.optimize(emu).x.round(2)
    array([0.3, 0.6])
    """
    members = fit_of(emu)
    sign = -1 if checks.one_of("maximize", maximize, (True, False)) else 1
    schema = members.schema
    box = InputBox.of(members, bounds)
    cell = one_output(members.schema, output)
    owner = members.owner(cell).model
    name = schema.output_names[cell]
    if not owner.live[cell]:
        raise InputError(f"{name!r} had no value in any run. Choose another output.")
    model, columns = narrowed_model(owner, np.array([cell]))

    def value(shares: np.ndarray) -> np.ndarray:
        return sign * model.mean(box.at(shares))[0][:, columns][:, 0]

    def slope(share: np.ndarray) -> np.ndarray:
        X = box.at(share[None])
        return sign * model.gradient(X)[0][0, columns][0] * box.rates(X[0])

    def room(shares: np.ndarray) -> np.ndarray:
        """Return how far these points are within the limit on the risk, in probits."""
        risks = members.owner(cell).failures.risk(box.at(np.atleast_2d(shares)))
        return ndtri(_MOST_RISK) - ndtri(np.clip(risks, 1e-6, 1 - 1e-6))

    def search(ranked: np.ndarray, **method: Any) -> list[np.ndarray]:
        """Return where a local search ends, from each of the best points that lie apart."""
        return [
            minimize(
                lambda share: (value(share[None])[0] - values.min()) / scale,
                start,
                jac=(lambda share: slope(share) / scale) if has_slope else None,
                bounds=[(0, 1)] * len(start),
                **method,
            ).x
            for start in _starts(ranked, box.free)
        ]

    def best_of(points: Any) -> np.ndarray:
        return min(points, key=lambda share: value(share[None])[0])

    with numerical_work():
        shares = qmc.Sobol(len(box.low), rng=np.random.default_rng(0)).random(_SCANNED)
        values = value(shares)
        # Scale the objective by the spread of the lower half of the values. For an output that
        # spans decades, the overall spread would hide the differences near the optimum.
        scale = (np.median(values) - values.min()) or 1.0
        has_slope = not has_own_distance(owner.mixture.global_network.basis.kernel)
        ranked = shares[np.argsort(values)]
        limits = {"ftol": 1e-12, "maxiter": 200}
        best = best_of(search(ranked, method="L-BFGS-B", options={**limits, "gtol": 1e-8}))
        if room(best)[0] < 0 and len(safe := ranked[room(ranked) > 0]):
            keep_out = {"type": "ineq", "fun": room}
            ends = search(safe, method="SLSQP", constraints=keep_out, options=limits)
            best = best_of([safe[0], *(end for end in ends if room(end)[0] > -1e-3)])
            warn(
                "The emulator predicts better values where runs may fail, so this is the best that "
                f"lies outside that region. Its risk of a failure is at most {_MOST_RISK:.0%}."
            )
        elif room(best)[0] < 0:
            warn("Runs may fail anywhere within these bounds, the optimum included. Widen them.")
    X = box.at(best[None])
    if (outcomes := members.owner(cell).outcomes) and outcomes.has_failed_at(X)[0]:
        warn("A run at this very point has failed. Find out why before you run it again.")
    found = model.distribution(X)
    figures = (found.moments.mean, found.moments.std, *found.interval(0.95))
    mean, std, *interval = (float(values[0, columns][0]) for values in figures)
    if is_outside := bool(model.is_outside(X)[0][0]):
        warn(
            "The optimum lies outside the training region, where the emulator extrapolates. "
            "Run the simulator there and update, or narrow `bounds`."
        )
    return Optimum(
        schema.spelt(X)[0],
        mean,
        std,
        (interval[0], interval[1]),
        is_outside,
        failure_probability=float(members.owner(cell).failures.probability(X)[0]),
        _input_names=schema.input_names,
        _title=f"{'greatest' if maximize else 'least'} {summary.label(name)}",
    )


def _starts(ranked: np.ndarray, free: np.ndarray) -> list[np.ndarray]:
    """Return the best of the `ranked` points, skipping any that is close to a better start."""
    starts: list[np.ndarray] = []
    while len(ranked) and len(starts) < _STARTS:
        starts.append(ranked[0])
        ranked = ranked[np.abs(ranked - ranked[0])[:, free].max(axis=1) > _APART]
    return starts
