"""Draw a learning curve as inline SVG, for a notebook during and after a fit, and for the report.

The text and the axes take the colour of the page's text, so they suit light and dark themes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from bigemu.text import count, figure

CurvePoints = Sequence[tuple[int, float]]  # the training steps so far, and the validation error

_WIDTH = 420
_HEIGHT = 230
# The edges of the plotting area, in pixels from the picture's top left corner.
_LEFT = 72
_RIGHT = _WIDTH - 32
_TOP = 28
_BOTTOM = _HEIGHT - 42
_BLUE = "#2b83d6"  # its contrast is about 4 to 1, against both white and near-black
# The most gaps between the ticks of an axis. More would be easier to read off, but crowd the text.
_MOST_GAPS = 5
_ROUND_DIGITS = (1, 2, 5)


@dataclass(frozen=True)
class _PixelScale:
    """A linear map from values to pixels, on which the first and last ticks are the axis's ends."""

    ticks: dict[float, str]  # the label at each value, in increasing order
    start: int
    stop: int

    def __call__(self, value: float) -> float:
        share = (value - min(self.ticks)) / (max(self.ticks) - min(self.ticks))
        return round(self.start + share * (self.stop - self.start), 1)


def curve_svg(points: CurvePoints) -> str:
    """Return a picture of the error against the steps, or "" if no point can be drawn.

    An error that is zero or not finite has no place on a logarithmic axis, so it leaves a gap.
    """
    drawn = list(filter(_is_drawable, points))
    if not drawn:
        return ""
    powers = [math.log10(error) for _, error in drawn]
    x = _PixelScale(_step_ticks(max(steps for steps, _ in points)), _LEFT, _RIGHT)
    y = _PixelScale(_error_ticks(min(powers), max(powers)), _BOTTOM, _TOP)
    return (
        f'<svg role="img" aria-label="{describe_curve(points)}" width="{_WIDTH}" '
        f'height="{_HEIGHT}" viewBox="0 0 {_WIDTH} {_HEIGHT}" style="max-width:100%;height:auto" '
        'font-family="sans-serif" font-size="12" fill="currentColor" text-anchor="middle">'
        f'<text x="{_LEFT}" y="14" text-anchor="start" font-weight="bold">Learning curve</text>'
        f'<text x="{_RIGHT}" y="14" text-anchor="end">{_describe_point(drawn[-1])}</text>'
        f"{_axes(x, y)}{_line(points, x, y)}</svg>"
    )


def describe_curve(points: CurvePoints) -> str:
    """Return the curve in words, for screen readers and for front ends that show only text."""
    drawn = list(filter(_is_drawable, points))
    if not drawn:
        return ""
    text = f"Learning curve: the validation error is {_describe_point(drawn[0])}"
    if len(drawn) > 1:
        text += f", and {_describe_point(drawn[-1])}"
    if left_out := len(points) - len(drawn):
        text += f". It leaves out {count(left_out, 'point')} whose error is zero or not finite"
    return f"{text}."


def _is_drawable(point: tuple[int, float]) -> bool:
    _, error = point
    return 0 < error < math.inf


def _describe_point(point: tuple[int, float]) -> str:
    steps, error = point
    return f"{figure(error, 2)} after {count(steps, 'step')}"


def _step_ticks(last: int) -> dict[float, str]:
    """Return evenly spaced, round numbers of steps, from zero to `last` or just beyond."""
    gaps = (digit * 10**power for power in range(len(str(last))) for digit in _ROUND_DIGITS)
    gap = next(gap for gap in gaps if gap * _MOST_GAPS >= last)
    return {steps: f"{steps:,}" for steps in range(0, max(last, 1) + gap, gap)}


def _error_ticks(low: float, high: float) -> dict[float, str]:
    """Return round errors, by their base-10 logarithms, that enclose those from `low` to `high`."""
    # The margin keeps the ends of the axis apart even if there is only one error.
    low -= 0.01
    high += 0.01
    first = math.floor(low)
    last = math.ceil(high)
    digits = _ROUND_DIGITS if high - low < _MOST_GAPS / len(_ROUND_DIGITS) else (1,)
    stride = math.ceil((last - first) / _MOST_GAPS)
    ticks = {
        power + math.log10(digit): figure(float(f"{digit}e{power}"))
        for power in range(first, last + stride, stride)
        for digit in digits
    }
    bottom = max(value for value in ticks if value <= low)
    top = min(value for value in ticks if value >= high)
    return {value: label for value, label in ticks.items() if bottom <= value <= top}


def _axes(x: _PixelScale, y: _PixelScale) -> str:
    """Return the grid, the ticks' labels and the axes' titles."""
    grid = [f"M{x(value)} {_TOP}V{_BOTTOM}" for value in x.ticks]
    grid += [f"M{_LEFT} {y(value)}H{_RIGHT}" for value in y.ticks]
    parts = [f'<path d="{"".join(grid)}" fill="none" stroke="currentColor" opacity=".2"/>']
    for value, label in x.ticks.items():
        parts.append(f'<text x="{x(value)}" y="{_BOTTOM + 17}">{label}</text>')
    for value, label in y.ticks.items():
        parts.append(
            f'<text x="{_LEFT - 6}" y="{y(value)}" dy="4" text-anchor="end">{label}</text>'
        )
    return (
        f'{"".join(parts)}<text x="{(_LEFT + _RIGHT) // 2}" y="{_HEIGHT - 6}">training steps</text>'
        f'<text transform="translate(13 {(_TOP + _BOTTOM) // 2}) rotate(-90)">'
        "validation error (log scale)</text>"
    )


def _line(points: CurvePoints, x: _PixelScale, y: _PixelScale) -> str:
    """Return a dot for each point that can be drawn, and a line through each run of them."""
    parts = []
    for is_drawable, run in groupby(points, _is_drawable):
        if is_drawable:
            pixels = [(x(steps), y(math.log10(error))) for steps, error in run]
            path = " ".join(f"{across},{down}" for across, down in pixels)
            parts.append(f'<polyline points="{path}" fill="none" stroke="{_BLUE}"/>')
            parts += [f'<circle cx="{across}" cy="{down}" r="2"/>' for across, down in pixels]
    return f'<g fill="{_BLUE}" stroke-width="1.5" stroke-linejoin="round">{"".join(parts)}</g>'
