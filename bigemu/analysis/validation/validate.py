"""Measure a fitted emulator's errors and interval coverage on rows that it has not seen."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import reduce
from itertools import chain
from operator import add
from typing import Any

import numpy as np

from bigemu import summary, text
from bigemu.analysis.columns import fit_of
from bigemu.analysis.validation import verdict
from bigemu.analysis.validation.figures import Figures, PlottedRows
from bigemu.analysis.validation.held_out import HeldOut
from bigemu.analysis.validation.noise import noise_variances
from bigemu.analysis.validation.scoring import CURVE_LEVELS, LEVELS, Scored, Scorer, Totals
from bigemu.analysis.validation.stepped import Stepped
from bigemu.data.arguments import as_dataset
from bigemu.data.schema import Schema
from bigemu.emulator import Emulator
from bigemu.errors import warn
from bigemu.maths.basis import tiles
from bigemu.maths.joined import merged
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import numerical_work
from bigemu.store.fitted import Fitted
from bigemu.store.members import Members
from bigemu.store.pooling import MOST_LINES, Pool
from bigemu.store.stability import describe_rollouts, rollout_table
from bigemu.training.advice.notices import report_rows
from bigemu.training.masks import for_fitted

# The most regions listed for each output. More show more trouble, but in longer tables.
_WORST = 3
# A region needs this many rows to be listed among the worst. A higher limit keeps out regions that
# are bad by chance, but hides small ones.
_FEWEST_REGION_ROWS = 5
# The number of inputs named to describe a region. More locate it better, but in a longer line.
_NAMED_INPUTS = 4
# The number of held-out values that are decoded at a time. More mean fewer calls, but more memory.
_HELD_VALUES = 2**21
# Warn if more than this share of the rows lie outside the training region. A higher share warns
# less often, but lets more extrapolation pass unremarked.
_MANY_OUTSIDE = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """The result of `validate`. A figure is a float for 1-D y, else an array over the outputs.

    Attributes
    ----------
    rmse, max_error
        In the outputs' units.
    normalised_error
        RMSE over the standard deviation of the training outputs.
    r2
        One minus the squared error over the variance of these rows.
    nlpd
        Mean negative log predictive density: that of a normal on each output's own scale.
    crps
        Mean continuous ranked probability score, in the outputs' units. It judges the whole
        distribution, and lower is better.
    coverage, width : dict
        For each level, the share of rows inside the interval, and its mean width.
    outputs : tuple
        What is printed: the same figures and the worst regions, by output, with fields pooled.
    n_rows, n_dropped, n_outside : int
        Rows scored, rows dropped for NaN or infinity, and scored rows outside the training region.
    verdict : str
        One sentence on the errors and the intervals. The worst output decides it. For a model with
        a state, another follows on its rollouts.
    rollouts : dict or None
        For a model with a state, if the rows form runs: "n_runs", "horizons" with the
        "median_errors" and "worst_errors" there, "share_diverged", "share_outside",
        "law_drifts", and the "later_steps" to which they went on with "share_diverged_later".
        The error of a rollout that has diverged is None.
    """

    n_rows: int
    n_dropped: int
    n_outside: int
    rmse: Any
    normalised_error: Any
    r2: Any
    max_error: Any
    nlpd: Any
    crps: Any
    coverage: dict[float, Any]
    width: dict[float, Any]
    outputs: tuple[Figures, ...]
    _pools: tuple[Pool, ...]  # one for each of `outputs`
    _samples: tuple[PlottedRows, ...]  # likewise
    _curve: tuple[np.ndarray, np.ndarray]  # interval levels (l,), and their coverage (outputs, l)
    _pit: np.ndarray  # (outputs, bins) the shares of the probability integral transform
    _remark: str | None = None  # says that the rows trained the model, or are its held-out ones
    _cautions: tuple[str, ...] = ()  # why a model's own rows may not stand for new runs
    _stepped: Stepped | None = None  # None for a model with no state

    @property
    def verdict(self) -> str:
        return self._graded()[1]

    @property
    def rollouts(self) -> dict[str, Any] | None:
        return None if self._stepped is None else self._stepped.facts

    def _graded(self) -> tuple[int, str]:
        return verdict.headline(self.outputs, self._samples, self._cautions, self._stepped)

    def to_dict(self) -> dict[str, Any]:
        """Return the counts and `outputs` as plain JSON values, with None for what is undefined.

        Returns
        -------
        dict
            With the keys "n_rows", "n_dropped", "n_outside" and "outputs", and for a model with a
            state "rollouts".

        Examples
        --------
        >>> validation.to_dict()["n_rows"]
        20
        """
        counts = {"n_rows": self.n_rows, "n_dropped": self.n_dropped, "n_outside": self.n_outside}
        found = counts | {"outputs": [_plain(asdict(figures)) for figures in self.outputs]}
        return found if self._stepped is None else found | {"rollouts": self.rollouts}

    def __repr__(self) -> str:
        tables = ("\n".join(text.table(*table)) for table in self._tables())
        return "\n\n".join([self._headline(), *tables, *self._on_rollouts(), self.verdict])

    def _repr_html_(self) -> str:
        tables = (summary.html_table(*table, most=2 * MOST_LINES) for table in self._tables())
        return summary.html_card(
            "bigemu validation.",
            " ".join([f"{self._headline()}.", self.verdict, *self._on_rollouts()]),
            *tables,
        )

    def _on_rollouts(self) -> list[str]:
        return [] if self.rollouts is None else [describe_rollouts(self.rollouts)]

    def _headline(self) -> str:
        parts = [f"Validated on {text.count(self.n_rows, 'row')}"]
        if self.n_outside:
            parts.append(f"{self.n_outside:,} outside the training region")
        if self.n_dropped:
            parts.append(f"{self.n_dropped:,} more dropped for NaN or infinity")
        return "; ".join([*parts, *([self._remark] if self._remark else [])])

    def _tables(self) -> list[tuple[list[str], list[list[str]], tuple[int, ...]]]:
        errors = []
        intervals = []
        regions = []
        for pool, f in zip(self._pools, self.outputs, strict=True):
            rmse, relative, *others = map(
                text.figure, (f.rmse, f.normalised_error, f.max_error, f.nlpd, f.crps)
            )
            r2 = f"{f.r2:.4f}" if abs(f.r2) < 100 else text.figure(f.r2)
            errors.append([pool.label, rmse, relative, r2, *others])
            intervals.append([f.name, "coverage", *map(text.percent, f.coverage.values())])
            intervals.append(["", "mean width", *map(text.figure, f.width.values())])
            for region in f.worst_regions[: _WORST if len(self.outputs) <= _WORST else 1]:
                error = text.figure(region["normalised_error"])
                rows = f"{region['n_rows']:,}"
                regions.append([f.name, error, rows, region["where"]])
        columns = [
            [
                f.name,
                text.figure(f.median_column_error),
                text.figure(f.worst_column_error),
                f.worst_column,
            ]
            for f in self.outputs
            if f.n_columns > 1
        ]
        header = ["output", "RMSE", "normalised error", "R²", "largest error", "NLPD", "CRPS"]
        tables: list[tuple[list[str], list[list[str]], tuple[int, ...]]] = [
            (header, errors, (0,)),
            (["output", "median column's error", "worst column's", "which is"], columns, (0, 3)),
            (["output", "interval", *(f"{level:.0%}" for level in LEVELS)], intervals, (0, 1)),
            (["output", "normalised error", "rows", "worst regions"], regions, (0, 3)),
        ]
        if self.rollouts is not None:
            tables.append((*rollout_table(self.rollouts), (0,)))
        return [table for table in tables if table[1]]


def validate(emu: Emulator, X: Any = None, y: Any = None) -> Validation:
    """Measure an emulator's errors and intervals, in one pass over data of any size.

    A model with a state is also rolled out along some of the runs, which takes a second pass.

    Parameters
    ----------
    emu : Emulator
        Fitted or loaded.
    X, y
        Runs that it was not fitted on, in any form that `Emulator.fit` takes. Row weights, given
        to `open_data`, weigh every average. With none, it is judged on its own held-out rows, or
        an exact GP on each row left out in turn.

    Returns
    -------
    Validation
        Print it, read its attributes, or call ``to_dict()``.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X[:40], y[:40])
    >>> validation = bigemu.validate(emu, X[40:], y[40:])
    >>> validation.n_rows, validation.normalised_error < 0.1
    (20, True)
    """
    members = fit_of(emu)
    if X is None and y is None:
        return replace(_on_held_out(emu, members), _stepped=Stepped.of(members.fits[0], None))
    data = as_dataset(X, y, like=members.schema)
    scorers = [Scorer(fitted, data.n_rows) for fitted in members]
    with numerical_work():
        scores = [Runner().reduce(data, scorer.as_pass("validate")) for scorer in scorers]
    each = [one for one in zip(members, scorers, scores, strict=True) if one[2].tally.used]
    parts = []
    for fitted, scorer, scored in each or [(members.fits[0], scorers[0], scores[0])]:
        report_rows(data, scored.tally, fitted.model.live, "mask" if len(members) > 1 else "drop")
        with np.errstate(divide="ignore", invalid="ignore"):
            part = _finish(fitted, scorer, scored)
        remark = scorer.kept_rows.remark(scored.n_leaked, part.n_rows, data, fitted)
        parts.append(replace(part, _remark=remark))
    result = _joined(parts, Members(tuple(replace(f, tally=s.tally) for f, _, s in each)))
    result = replace(result, _stepped=Stepped.of(members.fits[0], data, not result._remark))
    if result._remark:
        warn(
            f"These figures flatter, since {result._remark}. Validate on runs that it has not "
            "seen, or read its held-out figures in `bigemu info`."
        )
    if result.n_outside > _MANY_OUTSIDE * result.n_rows:
        warn(
            f"{result.n_outside:,} of {result.n_rows:,} rows lie outside the training region, "
            "where the model extrapolates. Check their units, or train on runs there too."
        )
    return result


def _on_held_out(emu: Emulator, members: Members) -> Validation:
    each = for_fitted(emu._fitted_settings(), members)
    parts = []
    cautions = []
    for fitted, settings in zip(members, each, strict=True):
        with numerical_work():
            held = HeldOut(fitted, settings)
            cautions += held.cautions
            scorer = Scorer(fitted, len(held))
            pieces = tiles(len(held), _HELD_VALUES // len(fitted.model.live))
            scored = reduce(add, (held.scored(scorer, some) for some in pieces))
        with np.errstate(divide="ignore", invalid="ignore"):
            parts.append(_finish(fitted, scorer, held.with_exact_squares(scored)))
    how = "each left out in turn" if all(f.exact for f in members) else "held out of the fit"
    remark = f"they are the model's own, {how}"
    if any(fitted.model.coding.components is not None for fitted in members):
        remark += ", with what the principal components leave out added as noise"
    if any(fitted.decisions.grouping.was_found for fitted in members):
        remark += ", a whole run at a time"
    if "swept_inputs" in members.summary():
        remark += ", and lie on the levels of swept inputs"
    joined = _joined(parts, members)
    return replace(
        joined,
        n_rows=max(part.n_rows for part in parts),
        n_dropped=0,
        _remark=remark,
        _cautions=tuple(dict.fromkeys(cautions)),
    )


def _joined(parts: list[Validation], members: Members) -> Validation:
    """Merge the validations of the members, each of which covers its own outputs.

    The row counts are taken from `members`, so its tallies should be those of the validated rows.
    """
    if len(parts) == 1:
        return parts[0]
    lives = [fitted.model.live for fitted in members]

    def by_output(values: list[Any]) -> Any:
        if isinstance(values[0], dict):
            return {level: by_output([one[level] for one in values]) for level in values[0]}
        return merged(values, lives, -1)

    def by_line(lines: Iterable[Any]) -> list[Any]:
        found = list(chain.from_iterable(lines))
        return [found[i] for i in order]

    order = np.argsort([pool.columns[0] for part in parts for pool in part._pools])
    names = ("rmse", "normalised_error", "r2", "max_error", "nlpd", "crps", "coverage", "width")
    return Validation(
        n_rows=members.n_rows,
        n_dropped=members.n_dropped,
        n_outside=max(part.n_outside for part in parts),
        **{name: by_output([getattr(part, name) for part in parts]) for name in names},
        outputs=tuple(by_line(part.outputs for part in parts)),
        _pools=tuple(by_line(part._pools for part in parts)),
        _samples=tuple(by_line(part._samples for part in parts)),
        _curve=(CURVE_LEVELS, np.array(by_line(part._curve[1] for part in parts))),
        _pit=np.array(by_line(part._pit for part in parts)),
        _remark=next((part._remark for part in parts if part._remark), None),
    )


def _finish(fitted: Fitted, scorer: Scorer, scored: Scored) -> Validation:
    """Turn the sums of one member's pass into a `Validation`."""
    totals = scored.totals
    live = fitted.model.coding.live
    assert totals is not None

    def per_output(values: np.ndarray) -> Any:
        return float(values[0]) if fitted.schema.flat else np.where(live, values, np.nan)

    means = {name: value / totals.weight for name, value in totals.sums.items()}
    rmse = np.sqrt(means["squares"])
    std = fitted.tally.outputs.std
    kept = scored.sample.kept
    y, mean, spread = np.split(kept.N, 3, axis=1)
    sample = PlottedRows(kept.X, y, mean, spread, scorer.sampled, n_rows=scored.tally.used)
    with numerical_work():
        means["noise"] = noise_variances(fitted, sample, means["squares"])
    return Validation(
        n_rows=scored.tally.used,
        n_dropped=scored.tally.dropped,
        n_outside=int(totals.sums["outside"]),
        rmse=per_output(rmse),
        normalised_error=per_output(_ratio(rmse, std)),
        r2=per_output(1 - _ratio(totals.sums["squares"], totals.spread)),
        max_error=per_output(totals.largest),
        nlpd=per_output(means["surprise"]),
        crps=per_output(means["crps"]),
        coverage=dict(zip(LEVELS, map(per_output, means["covered"]), strict=True)),
        width=dict(zip(LEVELS, map(per_output, means["width"]), strict=True)),
        outputs=tuple(
            _figures(pool, index, totals, means, fitted.schema)
            for index, pool in enumerate(scorer.pools)
        ),
        _pools=scorer.pools,
        _samples=(sample,) * len(scorer.pools),
        _curve=(CURVE_LEVELS, means["curve"]),
        _pit=means["pit"],
    )


def _figures(
    pool: Pool, index: int, totals: Totals, means: dict[str, np.ndarray], schema: Schema
) -> Figures:
    median, greatest, column = pool.median_and_worst(means["squares"])
    error = pool.relative(means["squares"])
    is_sampled = np.isfinite(means["noise"])
    noise, of_sampled = pool.relative(np.where(is_sampled, [means["noise"], means["squares"]], 0))
    return Figures(
        pool.name,
        pool.units,
        n_columns=len(pool.columns),
        rmse=pool.rms(np.sqrt(means["squares"])),
        normalised_error=float(np.sqrt(error)),
        r2=float(1 - _ratio(error, pool.relative(totals.spread / totals.weight))),
        max_error=float(totals.largest[pool.columns].max()),
        nlpd=float(pool.mean(means["surprise"])),
        coverage=dict(zip(LEVELS, pool.mean(means["covered"]).tolist(), strict=True)),
        width=dict(zip(LEVELS, pool.mean(means["width"]).tolist(), strict=True)),
        worst_regions=_worst_regions(totals, index, schema),
        is_field=pool.is_field,
        median_column_error=median,
        worst_column_error=greatest,
        worst_column=schema.output_names[column],
        crps=float(pool.mean(means["crps"])),
        coverage_allowing_for_ties=float(means["pit"][index, 1:-1].sum()),
        noise_share=float(_ratio(noise, of_sampled)),
    )


def _worst_regions(totals: Totals, pool: int, schema: Schema) -> tuple[dict[str, Any], ...]:
    rows, weights, squares = totals.sums["regions"][[0, 1, 2 + pool]]
    errors = np.sqrt(squares / weights)
    candidates = np.flatnonzero((rows >= _FEWEST_REGION_ROWS) & (errors > 0))
    # List at most half of the regions, since "worst" means nothing without others to compare.
    worst = candidates[np.argsort(-errors[candidates])][: min(_WORST, len(candidates) // 2)]
    extent = totals.high.max(axis=0) - totals.low.min(axis=0)
    units = [q.units for q in schema.inputs for _ in range(q.size)]

    def describe(region: int) -> dict[str, Any]:
        ends = np.array([totals.low[region], totals.high[region]])
        names = schema.input_names
        shares = _ratio(np.ptp(ends, axis=0), extent)
        low, high = schema.spelt(ends).tolist()
        narrow = np.sort(np.argsort(shares, kind="stable")[:_NAMED_INPUTS])
        return {
            "n_rows": int(rows[region]),
            "normalised_error": float(errors[region]),
            "share_of_error": float(squares[region] / squares.sum()),
            "ranges": {n: (a, b) for n, a, b in zip(names, low, high, strict=True)},
            "where": ", ".join(_range(names[i], low[i], high[i], units[i]) for i in narrow),
        }

    return tuple(map(describe, worst))


def _range(name: str, low: Any, high: Any, units: str | None) -> str:
    """Describe an input's range in words, with enough digits to tell the ends apart."""
    if isinstance(low, str):
        return f"{name} {low if low == high else 'of several labels'}"
    if low == high:
        return f"{name} {low:.12g} {units or ''}".rstrip()
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    ends = f"{text.figure(low, digits)} to {text.figure(high, digits)}"
    return f"{name} {ends} {units or ''}".rstrip()


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value
