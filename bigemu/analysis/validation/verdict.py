"""Grade a validation's accuracy and coverage, and put the result in plain words."""

from collections.abc import Sequence
from math import isnan, sqrt
from typing import NamedTuple

from bigemu import text
from bigemu.analysis.validation.figures import Figures, PlottedRows
from bigemu.analysis.validation.stepped import Stepped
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
# The share of the squared error above which it is called noise, and the least normalised error of
# which that is said. Higher ones make the remark surer, but rarer.
_MOSTLY, _NOTABLE_ERROR = 0.6, 0.01
_LEAST_SIGNAL = (
    0.03  # the R² above which a mean is graded. Below it, there may be nothing to learn.
)


class Finding(NamedTuple):
    """A grade, the words for it in the headline, and a sentence with the figure behind it."""

    grade: int
    words: str
    evidence: str


def accuracy(f: Figures) -> Finding:
    """Grade an output's error. A line that pools unlike outputs goes by the worst of them.

    If the error is mostly noise, which no emulator can predict, the grade is that of the mean.
    """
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
    if not _is_noise(f):
        return Finding(*_graded(f.normalised_error), evidence)
    evidence += " By the model’s estimate, most of that is noise in the runs."
    if f.normalised_error < _ACCURACY[0][0] or not f.r2 > _LEAST_SIGNAL:
        return Finding(*_graded(f.normalised_error), evidence)
    # The mean's own error, over the standard deviation that is left without the noise.
    own = (1 - f.noise_share) * (1 - f.r2)
    grade, words = _graded(min(f.normalised_error, sqrt(own / (own + f.r2))))
    return Finding(grade, f"{words} in its mean", evidence)


def _is_noise(f: Figures) -> bool:
    return f.noise_share > _MOSTLY and f.normalised_error >= _NOTABLE_ERROR


def _pools_outputs(f: Figures) -> bool:
    return f.n_columns > 1 and not f.is_field and not isnan(f.normalised_error)


def _graded(error: float) -> tuple[int, str]:
    return next((entry for entry in _ACCURACY if error < entry[0]), _ACCURACY[-1])[1:]


def coverage(f: Figures, n_rows: int) -> Finding:
    """Grade the 95% intervals by their coverage.

    They hold if it is within two percentage points of 95%, or within what chance allows.
    """
    held = f.coverage[_LEVEL]
    evidence = f"The 95% intervals hold {text.percent(held)} of the rows."
    if held > f.coverage_allowing_for_ties + _LEEWAY / 2:
        evidence += f" Allowing for ties, that is {text.percent(f.coverage_allowing_for_ties)}."
    # More standard errors than 2.5 would blame chance less often, and miss more real faults.
    leeway = max(_LEEWAY, 2.5 * sqrt(_LEVEL * (1 - _LEVEL) / n_rows))
    if held < _LEVEL - leeway:
        return Finding(POOR if held < 0.9 else FAIR, "are too narrow", evidence)
    if n_rows < _FEWEST_ROWS:
        return Finding(FAIR, "cannot be judged on so few rows", evidence)
    if min(held, f.coverage_allowing_for_ties) > _LEVEL + leeway and not isnan(f.normalised_error):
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
        alike = [f for f, finding in findings if finding.words == top.words]
        return top.grade, top.words + whose(alike, len(findings))

    def whose(some: list[Figures], total: int) -> str:
        names = ", ".join(label(f.name) for f in some[:2])
        names = names if len(some) <= 2 else f"{len(some)} of {len(outputs)} outputs"
        return f" for {names}" if len(some) < total else ""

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
    remarks = []
    if noisy := list(filter(_is_noise, outputs)):
        which = whose(noisy, len(outputs))
        remarks.append(
            f"By its own estimate, the error{which} is mostly noise, or detail that is finer than "
            "the rows show."
        )
    if cautions:
        sentence = f"On its own rows the emulator is {errors}, but they may not stand for new runs."
        return max(grade, FAIR), " ".join([sentence, *cautions, *remarks])
    sentence = f"The emulator is {errors}, {joint} its intervals {intervals}."
    return grade, " ".join([sentence, *remarks])
