"""Detect sentinel values that mark failed runs, and columns that would suit a logarithm.

Real zeros, plateaus, levels and heavy tails must not be flagged, so each rule asks for more than a
large magnitude.
"""

import re

import numpy as np

# What people write for "no value": all nines, the ends of the integers, and huge round numbers.
_CUSTOMARY = re.compile(r"-9+(\.9+)?|9{3,}(\.9+)?|-?3276[78]|65535|-?[\d.]+e\+([2-9]\d|\d{3})")
# The gap from the other values, as a multiple of their range, that makes a sentinel of any value,
# of a customary one, and of a repeated customary one. Smaller gaps notice more, with more false
# alarms.
_WILD_GAP, _CUSTOMARY_GAP, _REPEATED_GAP = 100, 2, 0.05
# A column has no heavy tail if its range is within this many times that of its middle 80%.
_LIGHT_TAIL = 4
# The most distinct sentinels at one end of a column. More are taken for a second mode of the data.
_MOST_WILD = 3
# With fewer distinct values than this, a column is a set of levels, which may lie anywhere.
_LEAST_DISTINCT = 8
# A value must occur this often to count as repeated.
_LEAST_REPEATS = 3
# A logarithm is suggested if the ninth decile is more than this many times the first.
_DECADES = 500


def sentinel_values(values: np.ndarray, is_output: bool) -> list[float]:
    """Return the values in one column that look like sentinels, such as −999 or 1e30."""
    distinct, counts = np.unique(values, return_counts=True)
    found = [
        *_beyond_a_gap(distinct, counts),
        *(-v for v in _beyond_a_gap(-distinct[::-1], counts[::-1], -1)),
    ]
    if is_output:
        repeated = (v for v in distinct[counts >= _LEAST_REPEATS][:_MOST_WILD] if v not in found)
        found += [v for v in repeated if _is_a_spike(v, values, distinct)]
    return [float(value) for value in found if value != 0]


def _beyond_a_gap(distinct: np.ndarray, counts: np.ndarray, sign: int = 1) -> list[float]:
    """Return the highest few of these sorted values, if they lie far above the rest.

    To search the low end, pass the values negated and reversed, with `sign` −1.
    """
    for count in range(min(_MOST_WILD, len(distinct) - 2), 0, -1):
        rest = distinct[:-count]
        high = distinct[-count:]
        # The lowest few may be sentinels too, so they do not count in the range.
        core = rest[_MOST_WILD:] if len(rest) >= _LEAST_DISTINCT + _MOST_WILD else rest
        span = core[-1] - core[0]
        gap = high[0] - rest[-1]
        middle = np.ptp(np.quantile(core, [0.1, 0.9]))
        is_even = len(rest) >= _LEAST_DISTINCT and span < _LIGHT_TAIL * middle
        is_even = is_even and not spans_decades(sign * rest)
        if is_even and gap > _WILD_GAP * span and counts[-count:].sum() < 0.9 * counts.sum():
            return list(high)
        far = gap > (_CUSTOMARY_GAP if is_even else _WILD_GAP) * span
        alone_in_sign = sign < 0 and rest[-1] <= 0 and high[0] >= 99  # as -999 among positives
        if (far or alone_in_sign) and all(is_customary(sign * value) for value in high):
            return list(high)
    return []


def is_customary(value: float) -> bool:
    """Return whether a value is one that people commonly write for "no value"."""
    return bool(_CUSTOMARY.fullmatch(f"{value:.6g}"))


def _is_a_spike(value: float, values: np.ndarray, distinct: np.ndarray) -> bool:
    """Return whether a repeated value, such as −1, is a sentinel in a continuous output.

    It must be −1 or customary. It must also lie inside the other values' range, or so far outside
    that they do not lead up to it, as they would to a real plateau.
    """
    others = distinct[distinct != value]
    varies_freely = len(others) >= max(_LEAST_DISTINCT, 0.8 * np.count_nonzero(values != value))
    if not (varies_freely and (value == -1 or is_customary(value))):
        return False
    is_inside = others[0] < value < others[-1]
    nearest = np.sort(np.abs(others - value))[:_LEAST_DISTINCT]
    gap_is_wide = nearest[0] > max(_REPEATED_GAP * np.ptp(others), 2 * np.ptp(nearest))
    return bool(is_inside or gap_is_wide)


def spans_decades(values: np.ndarray) -> bool:
    """Return whether the values are positive and spread over several orders of magnitude."""
    if len(values) < _LEAST_DISTINCT or values.min() <= 0:
        return False
    low, high = np.quantile(values, [0.1, 0.9])
    return bool(high > _DECADES * low)
