"""Grade a validation's accuracy and coverage, and put the result in plain words."""

from collections.abc import Sequence
from math import isnan, sqrt
from typing import NamedTuple

import numpy as np

from bigemu import text
from bigemu.analysis.columns import predictor_of
from bigemu.analysis.validation.figures import Figures, PlottedRows
from bigemu.analysis.validation.stepped import Stepped
from bigemu.maths.joined import AnyModel
from bigemu.store.pooling import Pool
from bigemu.summary import label

GOOD, FAIR, POOR = range(3)
# Each entry is a limit on the normalised error, with the grade and the words for errors below it.
# Higher limits would praise rougher models.
_ACCURACY = (
    (0.1, GOOD, "accurate"),
    (0.3, FAIR, "fairly accurate"),
    (0.95, POOR, "only a rough guide"),
    (float("inf"), POOR, "no better than the mean"),
)
# The level of the intervals that are judged, how far their coverage may be from it, and the fewest
# rows on which they are said to hold. More leeway raises fewer false alarms, but passes worse
# intervals. Asking for more rows makes "hold" surer, but leaves more validations unjudged.
_LEVEL, _LEEWAY, _FEWEST_ROWS = 0.95, 0.02, 40
# The rows on which the noise is estimated, and the share of the squared error above which it is
# remarked on. More rows steady the estimate, but each costs a prediction. A higher share makes the
# remark surer, but rarer.
_NOISE_ROWS, _MOSTLY = 1024, 0.6


class Finding(NamedTuple):
    """A grade, the words for it in the headline, and a sentence with the figure behind it."""

    grade: int
    words: str
    evidence: str


def accuracy(f: Figures) -> Finding:
    """Grade an output's error. A line that pools unlike outputs goes by the worst of them."""
    rmse = f"The typical error (RMSE) is {text.figure(f.rmse)} {f.units or ''}".rstrip()
    if isnan(f.normalised_error):
        is_exact = f.max_error <= f.width[_LEVEL]  # which for a constant is only rounding
        grade, words = (GOOD, "exact") if is_exact else (POOR, "no better than the mean")
        return Finding(grade, words, f"{rmse}; this output never varied in training.")
    if _pools_outputs(f):
        median, worst = (
            text.figure(100 * e, 2) for e in (f.median_column_error, f.worst_column_error)
        )
        evidence = (
            f"The error (RMSE) is {median}% of the standard deviation for the typical output, and "
            f"{worst}% for the worst, {label(f.worst_column)}."
        )
        return Finding(*_graded(f.worst_column_error), evidence)
    share = text.figure(100 * f.normalised_error, 2)
    evidence = f"{rmse}, or {share}% of the output’s standard deviation."
    return Finding(*_graded(f.normalised_error), evidence)


def _pools_outputs(f: Figures) -> bool:
    return f.n_columns > 1 and not f.is_field and not isnan(f.normalised_error)


def _graded(error: float) -> tuple[int, str]:
    return next((entry for entry in _ACCURACY if error < entry[0]), _ACCURACY[-1])[1:]


def noise(f: Figures, pool: Pool, sample: PlottedRows, model: AnyModel) -> str:
    """Return a remark if the error is large enough to matter but is mostly noise, or else "".

    More runs would do little for such an error.
    """
    own = np.isin(sample.columns, pool.columns)
    narrow, columns = predictor_of(model, sample.columns[own])
    without = narrow.predictive(sample.X[:_NOISE_ROWS], noise=False).std[:, columns]
    estimate = np.mean(np.square(sample.std[:_NOISE_ROWS, own]) - np.square(without))
    if f.normalised_error >= _ACCURACY[0][0] and estimate > _MOSTLY * f.rmse**2:
        return "By the model’s estimate, most of that is noise in the runs. "
    return ""


def coverage(f: Figures, n_rows: int) -> Finding:
    """Grade the 95% intervals by their coverage.

    They hold if it is within two percentage points of 95%, or within what chance allows.
    """
    held = f.coverage[_LEVEL]
    evidence = f"The 95% intervals hold {text.percent(held)} of the rows."
    # More standard errors than 2.5 would blame chance less often, and miss more real faults.
    leeway = max(_LEEWAY, 2.5 * sqrt(_LEVEL * (1 - _LEVEL) / n_rows))
    if held < _LEVEL - leeway:
        return Finding(POOR if held < 0.9 else FAIR, "are too narrow", evidence)
    if n_rows < _FEWEST_ROWS:
        return Finding(FAIR, "cannot be judged on so few rows", evidence)
    if held > _LEVEL + leeway and not isnan(f.normalised_error):
        return Finding(FAIR, "are wider than they need be", evidence)
    return Finding(GOOD, "hold", evidence)


def headline(
    outputs: Sequence[Figures],
    samples: Sequence[PlottedRows],
    cautions: Sequence[str] = (),
    stepped: Stepped | None = None,
) -> tuple[int, str]:
    """Return the overall grade and the verdict. The worst output decides both.

    `cautions` are reasons why these rows may not stand for new runs. They follow the verdict. A
    model with a state is judged by how it is `stepped` too.
    """
    if stepped is not None and (found := stepped.diverging) is not None:
        whose = "" if found is stepped.found else " on its own held-out runs"
        return POOR, (
            f"The emulator is unstable: {found.n_diverged:,} of "
            f"{text.count(found.n_runs, 'rollout')} diverged{whose}, whatever one step's error."
        )
    grade, sentence = _of_one_step(outputs, samples, cautions)
    if stepped is None:
        return grade, sentence
    own, words = _of_rollouts(stepped)
    return max(grade, own), f"For one step, {sentence[0].lower()}{sentence[1:]} {words}"


def _of_rollouts(stepped: Stepped) -> tuple[int, str]:
    """Grade rollouts of which none has diverged, by how long their median error stays small."""
    if (found := stepped.found) is None:
        return FAIR, stepped.doubt or ""
    limit = _ACCURACY[0][0]
    steps = text.count(int(found.horizons[-1]), "step")
    words = f"Its rollouts follow the runs for all {steps}."
    if (lost := found.horizons[found.median_errors >= limit]).size:
        words = (
            f"Its rollouts stay bounded for {steps}, but their normalised error passes {limit} by "
            f"step {lost[0]:,}. In a chaotic system it must, in the end."
        )
    grade = FAIR if lost.size or stepped.doubt else GOOD
    return grade, " ".join(filter(None, [words, stepped.doubt]))


def _of_one_step(
    outputs: Sequence[Figures], samples: Sequence[PlottedRows], cautions: Sequence[str]
) -> tuple[int, str]:
    def worst(findings: list[tuple[Figures, Finding]]) -> tuple[int, str]:
        top = max((finding for _, finding in findings), key=lambda finding: finding.grade)
        names = [label(f.name) for f, finding in findings if finding.words == top.words]
        some = ", ".join(names) if len(names) <= 2 else f"{len(names)} of {len(outputs)} outputs"
        return top.grade, f"{top.words} for {some}" if len(names) < len(findings) else top.words

    findings = [(f, accuracy(f)) for f in outputs]
    telling = [(f, found) for f, found in findings if found.words != "exact"] or findings
    error_grade, errors = worst(telling)
    decisive = max(telling, key=lambda pair: pair[1].grade)
    if (
        _pools_outputs(f := decisive[0])
        and (typical := _graded(f.median_column_error)[1]) != decisive[1].words
    ):
        errors = (
            f"{typical} for the typical output of {label(f.name)} and {decisive[1].words} for the "
            f"worst, {label(f.worst_column)}"
        )
    interval_grade, intervals = worst(
        [(f, coverage(f, rows.n_rows)) for f, rows in zip(outputs, samples, strict=True)]
    )
    joint = "and" if (error_grade == GOOD) == (interval_grade == GOOD) else "but"
    grade = max(error_grade, interval_grade)
    if cautions:
        sentence = f"On its own rows the emulator is {errors}, but they may not stand for new runs."
        return max(grade, FAIR), " ".join([sentence, *cautions])
    return grade, f"The emulator is {errors}, {joint} its intervals {intervals}."
