"""History matching: rule out the inputs whose outputs cannot be what was observed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from bigemu import checks, summary, text
from bigemu.analysis.box import InputBox, sample_as_data, spread_sample
from bigemu.analysis.columns import fit_of, seconds_per_point
from bigemu.analysis.failing import warn_of_failures
from bigemu.analysis.inverse.corners import corner
from bigemu.analysis.inverse.observations import Observations
from bigemu.analysis.inverse.survivors import Screened, Screener, Survivors
from bigemu.data.arguments import open_inputs
from bigemu.data.dataset import Dataset
from bigemu.data.selection.unwritten import unwritten_notes
from bigemu.emulator import Emulator
from bigemu.errors import InputError, warn
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.store.members import Members
from bigemu.store.pooling import MOST_LINES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The default number of candidate points. More find smaller regions, but each costs a prediction.
DEFAULT_CANDIDATES = 100_000
# The most rows and the most input values in a block of generated candidates. Larger blocks are
# fewer and cover the box more evenly, but take more memory.
_BLOCK_ROWS, _BLOCK_VALUES = 2**14, 2**21
# The most values of surviving points that the pass returns to the client. Beyond that, a second
# pass finds the points again when they are needed. A higher limit spares that pass more often, but
# takes more memory.
_MOST_CARRIED = 2**21
# Warn if more than this share of the surviving points lie outside the training region. A higher
# share warns less often, but lets more extrapolation pass unremarked.
_MANY_OUTSIDE = 0.1
# The most points in a plot. More draw a finer picture, but may have to be found by a second pass.
_PLOTTED = 10_000
_HEADER = ("input", "lowest kept", "highest kept", "least implausible")


@dataclass(frozen=True, repr=False, eq=False)
class HistoryMatch:
    """The candidates that the observations do not rule out.

    Attributes
    ----------
    fraction : float
        The share of the candidates that is not ruled out: `n_kept` over `n_candidates`.
    points : array of shape (n_kept, p)
        Those candidates, in their order. If they are very many, reading this makes a second pass.
    implausibility : array of shape (n_kept,)
        The implausibility of each of those points.
    ruled_out_by : dict
        For each observed output, the share of the candidates that it rules out by itself.
    """

    fraction: float
    n_kept: int
    n_candidates: int
    _survivors: Survivors = field(kw_only=True)
    _box: InputBox = field(kw_only=True)

    @property
    def points(self) -> np.ndarray:
        return self._survivors.schema.spelt(self._all[:, :-1])

    @property
    def implausibility(self) -> np.ndarray:
        return self._all[:, -1]

    @property
    def ruled_out_by(self) -> dict[str, float]:
        shares = (self._survivors.screened.ruled_out / self.n_candidates).tolist()
        return dict(zip(self._survivors.judge.names, shares, strict=True))

    def plot(self) -> "Figure":
        """Draw a corner plot of the points that are not ruled out, within the box.

        Returns
        -------
        matplotlib Figure
            It shows up to 10,000 points, and the eight inputs that are narrowed most.

        Examples
        --------
        >>> match.plot().savefig("kept.png")
        """
        if not self.n_kept:
            raise InputError("Every candidate is ruled out, so there is nothing to plot.")
        X = spread_sample(self._survivors.data, _PLOTTED)
        return corner(X, self._survivors.schema, self._box)

    def save(self, path: Any, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write the points and their implausibility to CSV, Parquet or Zarr, in bounded memory.

        Parameters
        ----------
        path : path or URL
            Its ending chooses the format. Only the points of an earlier match are replaced.
        storage_options : dict, optional
            For fsspec, when `path` is a URL.

        Examples
        --------
        >>> match.save("kept.csv")
        >>> bigemu.suggest(emu, 4, candidates="kept.csv").shape
        (4, 2)
        """
        self._survivors.save(path, storage_options)

    @cached_property
    def _all(self) -> np.ndarray:
        return self._survivors.gather()

    def _facts(self) -> dict[str, Any]:
        screened = self._survivors.screened
        schema = self._survivors.schema
        names = schema.input_names
        ends = np.array([screened.kept.low, screened.kept.high])[:, :-1]
        ranges = schema.spelt(ends).T if self.n_kept else ()
        return {
            "fraction": self.fraction,
            "n_kept": self.n_kept,
            "n_candidates": self.n_candidates,
            "ranges": dict(zip(names, ranges, strict=True)) if self.n_kept else None,
            "least_implausible": dict(zip(names, schema.spelt(screened.best[:-1]), strict=True)),
            "ruled_out_by": self.ruled_out_by,
            "lowest_implausibility": screened.best[-1],
        }

    def __repr__(self) -> str:
        tables = ("\n".join(text.table(*table)) for table in self._tables())
        return "\n\n".join([self._headline(), *tables])

    def _repr_html_(self) -> str:
        tables = (summary.html_table(*table) for table in self._tables())
        return summary.html_card("History match.", self._headline(), *tables)

    def _tables(self) -> list[tuple[Sequence[str], list[list[str]]]]:
        shares = sorted(self.ruled_out_by.items(), key=lambda item: -item[1])[:MOST_LINES]
        blame = [[summary.label(name), text.percent(share)] for name, share in shares]
        tables: list[tuple[Sequence[str], list[list[str]]]] = []
        tables += [(_HEADER, self._rows())] if self.n_kept else []
        return tables + [(("output", "rules out by itself"), blame)] * (len(blame) > 1)

    def _headline(self) -> str:
        share = text.figure(100 * self.fraction)
        return (
            f"{self.n_kept:,} of {text.count(self.n_candidates, 'candidate')} ({share}%) are not "
            f"ruled out at implausibility {self._survivors.judge.threshold:g}."
        )

    def _rows(self) -> list[list[str]]:
        facts = self._facts()
        return [
            [summary.label(name), *summary.span(*facts["ranges"][name]), summary.value(best)]
            for name, best in facts["least_implausible"].items()
        ]


def history_match(
    emu: Emulator,
    observed: Any,
    observed_std: Any,
    *,
    discrepancy_std: Any = 0,
    candidates: Any = None,
    bounds: Any = None,
    threshold: float = 3,
) -> HistoryMatch:
    """Find the inputs that could have given the observations, in one pass over the candidates.

    A point's implausibility is the largest, over the observed outputs, of
    ``|observed − mean| / sqrt(std² + observed_std² + discrepancy_std²)``.

    Parameters
    ----------
    emu : Emulator
        A fitted model.
    observed : float, array, dict by output name, or table
        An output that is left out, or NaN, was not observed. A table is a frame or a path.
    observed_std, discrepancy_std : float, array or dict by output name
        The error of the observations, and that of the simulator against reality. None takes the
        first from the table.
    candidates : int or data, optional
        A number of points to spread over `bounds`, by default 100,000; or the points themselves,
        in any form that `Emulator.predict` takes.
    bounds : dict or array of shape (p, 2), optional
        ``{name: (low, high)}``, or ``{name: value}`` to fix an input. Inputs that are left out keep
        their training range.
    threshold : float
        A point is ruled out if its implausibility is above this.

    Returns
    -------
    HistoryMatch
        Print it, read ``fraction``, ``points`` and ``implausibility``, or call ``save`` or
        ``plot``. `suggest` takes it as its candidates.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X, y)
    >>> match = bigemu.history_match(emu, observed=1.0, observed_std=0.05, candidates=1000)
    >>> 0 < match.fraction < 0.5
    True
    """
    members = fit_of(emu)
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not float(threshold) > 0:
        raise InputError(f"threshold must be a number above zero, such as 3, not {threshold!r}.")
    observations = Observations.of(members, observed, observed_std, discrepancy_std)
    judge = Screener(observations, float(threshold), members)
    data = _candidates(members, candidates, bounds)
    count = len(observations.values)
    cost = seconds_per_point(members, with_std=True) + 3e-8 * count
    join = partial(Screened.joined, most_carried=_MOST_CARRIED)
    job = Pass("match", partial(Screened.of, judge), join, cost)
    screened = Runner().reduce(data, job)
    _report_rows(data, screened)
    _report_result(screened, judge.threshold, count)
    survivors = Survivors(members.schema, data, judge, screened)
    n_kept = screened.kept.count
    return HistoryMatch(
        n_kept / screened.judged,
        n_kept,
        screened.judged,
        _survivors=survivors,
        _box=InputBox.of(members, bounds),
    )


def _candidates(members: Members, candidates: Any, bounds: Any) -> Dataset:
    if candidates is None or isinstance(candidates, Integral | Real):
        n = DEFAULT_CANDIDATES if candidates is None else candidates
        n = checks.whole_number("candidates", n, "some points, or ")
        affordable = 2 ** int(np.log2(_BLOCK_VALUES / len(members.schema.input_names)))
        return sample_as_data(InputBox.of(members, bounds), n, min(_BLOCK_ROWS, affordable))
    if bounds is not None:
        raise InputError(
            "bounds say where candidates are made, and these candidates are given. "
            "Drop bounds, or give candidates as a number."
        )
    return open_inputs(candidates, members.schema)


def _report_rows(data: Dataset, screened: Screened) -> None:
    fault = "an input is NaN or infinite, or not above zero on a log scale"
    if not screened.judged:
        raise InputError(f"None of the {data.n_rows:,} candidates can be judged: {fault}.")
    for note in (*data.notes, *unwritten_notes(screened.unwritten, screened.doubtful)):
        warn(note)
    if unusable := data.n_rows - screened.judged - screened.unwritten:
        warn(f"Left out {unusable:,} of {data.n_rows:,} candidates, in which {fault}.")


def _report_result(screened: Screened, threshold: float, count: int) -> None:
    if not screened.kept.count:
        warn(
            f"Every candidate is ruled out; the lowest implausibility is {screened.best[-1]:.3g}. "
            "Check the observations' units and errors, allow for discrepancy_std, or try more "
            "candidates or other bounds."
        )
    elif screened.outside > _MANY_OUTSIDE * screened.kept.count:
        warn(
            f"{screened.outside / screened.kept.count:.0%} of the points not ruled out lie "
            "outside the training region, where the emulator knows too little to rule much out. "
            "Add runs there, or leave that region out."
        )
    warn_of_failures(screened.failing / max(screened.kept.count, 1), "the points not ruled out")
    # Each observation may rule out the true inputs by chance. Warn when their number raises that
    # risk above 5%. A higher limit would warn less, but lose the true inputs in silence more often.
    alone = 2 * ndtr(threshold) - 1
    if alone**count < 0.95 * alone and 1 - alone**count > 0.05:
        enough = np.ceil(10 * ndtri((1 + 0.95 ** (1 / count)) / 2)) / 10
        warn(
            f"If the errors of these {count:,} observations are independent, threshold="
            f"{threshold:g} rules out the true inputs {1 - alone**count:.0%} of the time. "
            f"threshold={enough:g} would keep that under 5%."
        )
