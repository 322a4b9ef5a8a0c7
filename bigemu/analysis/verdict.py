"""A validation in plain words."""

from math import isnan, sqrt
from typing import NamedTuple

import numpy as np

from bigemu import text
from bigemu.analysis.columns import predictor_of
from bigemu.analysis.validation import Figures, Validation
from bigemu.maths.model import Model
from bigemu.summary import label

GOOD, FAIR, POOR = range(3)
# Below each normalised error: its grade and its words.
_ACCURACY = (
    (0.1, GOOD, "accurate"),
    (0.3, FAIR, "fairly accurate"),
    (0.95, POOR, "only a rough guide"),
    (float("inf"), POOR, "no better than the mean"),
)
_LEVEL, _LEEWAY, _FEWEST_ROWS = 0.95, 0.02, 40
_NOISE_ROWS, _MOSTLY = 1024, 0.6


class Finding(NamedTuple):
    grade: int
    words: str
    evidence: str


def accuracy(f: Figures) -> Finding:
    rmse = f"The typical error (RMSE) is {text.figure(f.rmse)} {f.units or ''}".rstrip()
    if isnan(f.normalised_error):
        grade, words = (POOR, "no better than the mean") if f.rmse else (GOOD, "exact")
        return Finding(grade, words, f"{rmse}; this output never varied in training.")
    grade, words = next((a[1:] for a in _ACCURACY if f.normalised_error < a[0]), _ACCURACY[-1][1:])
    share = text.figure(100 * f.normalised_error, 2)
    return Finding(grade, words, f"{rmse}, or {share}% of the output’s standard deviation.")


def noise(validation: Validation, model: Model, index: int) -> str:
    """A remark if the error is large enough to matter, and more runs would do little for it."""
    sample, f = validation._sample, validation.outputs[index]
    own = np.isin(sample.columns, validation._pools[index].columns)
    narrow, columns = predictor_of(model, sample.columns[own])
    without = narrow.mean_and_std(sample.X[:_NOISE_ROWS], noise=False)[1][:, columns]
    estimate = np.mean(np.square(sample.std[:_NOISE_ROWS, own]) - np.square(without))
    if f.normalised_error >= _ACCURACY[0][0] and estimate > _MOSTLY * f.rmse**2:
        return "By the model’s estimate, most of that is noise in the runs. "
    return ""


def coverage(f: Figures, n_rows: int) -> Finding:
    """Intervals hold if they are within two points of their level, or within what chance allows."""
    held = f.coverage[_LEVEL]
    evidence = f"The 95% intervals hold {text.percent(held)} of the rows."
    leeway = max(_LEEWAY, 2.5 * sqrt(_LEVEL * (1 - _LEVEL) / n_rows))
    if held < _LEVEL - leeway:
        return Finding(POOR if held < 0.9 else FAIR, "are too narrow", evidence)
    if n_rows < _FEWEST_ROWS:
        return Finding(FAIR, "cannot be judged on so few rows", evidence)
    if held > _LEVEL + leeway and not isnan(f.normalised_error):
        return Finding(FAIR, "are wider than they need be", evidence)
    return Finding(GOOD, "hold", evidence)


def headline(validation: Validation) -> tuple[int, str]:
    """The grade and one sentence, which go by the worst output."""
    outputs = validation.outputs

    def worst(findings: list[tuple[Figures, Finding]]) -> tuple[int, str]:
        top = max((finding for _, finding in findings), key=lambda finding: finding.grade)
        names = [label(f.name) for f, finding in findings if finding.words == top.words]
        some = ", ".join(names) if len(names) <= 2 else f"{len(names)} of {len(outputs)} outputs"
        return top.grade, top.words + f" for {some}" * (len(names) < len(findings))

    telling = [f for f in outputs if not isnan(f.normalised_error) or f.rmse] or list(outputs)
    first = worst([(f, accuracy(f)) for f in telling])
    second = worst([(f, coverage(f, validation.n_rows)) for f in outputs])
    joint = "and" if (first[0] == GOOD) == (second[0] == GOOD) else "but"
    return max(
        first[0], second[0]
    ), f"The emulator is {first[1]}, {joint} its intervals {second[1]}."
