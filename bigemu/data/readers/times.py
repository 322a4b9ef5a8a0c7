"""Dates and durations as plain numbers, and conversion between time units and calendars."""

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from bigemu.data.readers.extras import require
from bigemu.errors import InputError

EPOCH = "seconds since 1970-01-01"
GREGORIAN = "proleptic_gregorian"
_SECONDS = {
    name: seconds
    for names, seconds in [
        ("days day d", 86400.0),
        ("hours hour hrs hr h", 3600.0),
        ("minutes minute mins min", 60.0),
        ("seconds second secs sec s", 1.0),
        ("milliseconds millisecond ms", 1e-3),
        ("microseconds microsecond us", 1e-6),
        ("nanoseconds nanosecond ns", 1e-9),
    ]
    for name in names.split()
}
_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
# These calendars count the same real days, and differ only in the dates that they give them.
_REAL = {"standard", GREGORIAN, "julian"}
_SINCE = re.compile(r"\s*(\w+)\s+since\s+(\S.*)", re.IGNORECASE)
_ORIGIN = re.compile(  # as UDUNITS writes it
    r"""(?: (?P<year>[+-]?\d{1,4}|[+-]?\d{5,}(?=-)) (?:-(?P<month>\d\d?) (?:-(?P<day>\d\d?))?)?
        | (?P<packed>\d{8}) )
    (?: (?:[T_]|\s+) (?P<hour>\d\d?)
        (?: :?(?P<minute>\d\d?) (?: :?(?P<second>\d\d?(?:\.\d*)?) )? )? )?
    \s* (?:Z|\(?UTC\)?|GMT)?
    \s* (?: (?P<sign>[+-]|(?<=\s)) (?P<zone_hour>\d\d??)
        (?: :?(?P<zone_minute>\d\d|(?<=:)\d) )? )?""",
    re.IGNORECASE | re.VERBOSE,
)


def calendar_of(units: str | None, calendar: Any) -> str | None:
    """Return the calendar's usual name if `units` are those of a date, and otherwise None."""
    if not _SINCE.fullmatch(units or ""):
        return None
    name = str(calendar or "standard").strip().lower()
    return _CALENDARS.get(name, name)


def same_days(first: str | None, second: str | None) -> bool:
    return first == second or {first, second} <= _REAL


def reckoning(values: Any) -> tuple[str | None, str | None]:
    """Return the units and calendar in which `to_numbers` gives these values.

    Both are None for plain numbers.
    """
    if values.dtype.kind == "M":
        return EPOCH, GREGORIAN
    if values.dtype.kind == "m":
        return "seconds", None
    if isinstance(values, np.ndarray) and values.dtype.kind == "O" and values.size:
        first = values.flat[0]
        if hasattr(first, "calendar"):
            return EPOCH, calendar_of(EPOCH, first.calendar)
        if hasattr(first, "toordinal"):
            return EPOCH, GREGORIAN
    return None, None


def to_numbers(values: np.ndarray) -> np.ndarray:
    """Convert dates to seconds since 1970, and durations to seconds. Leave others as they are."""
    if values.dtype.kind == "M":
        return np.asarray((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype.kind != "O" or (calendar := reckoning(values)[1]) is None:
        return values
    if not hasattr(values.flat[0], "calendar"):
        return to_numbers(values.astype("datetime64[us]"))
    return np.asarray(require("cftime").date2num(values, EPOCH, calendar), np.float64)


@dataclass(frozen=True)
class Rescale:
    """A linear conversion between two units of time."""

    scale: float
    offset: float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.scale < 1:  # dividing by 86400 is exact for whole days; multiplying is not
            return values / round(1 / self.scale) + self.offset
        return values * round(self.scale) + self.offset


@dataclass(frozen=True)
class Redate:
    """A conversion between time units and calendars that goes by way of dates.

    Between real-world calendars it keeps the instant. Otherwise it keeps the date and the time of
    day, and a day that the target's month lacks becomes that month's last.
    """

    source: tuple[str, str]  # units and calendar
    target: tuple[str, str]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        cftime = require("cftime")
        distinct, index = np.unique(values, return_inverse=True)
        known = np.isfinite(distinct)
        if known.any():
            (units, scale), (new_units, new_scale) = map(
                _for_cftime, (self.source[0], self.target[0])
            )
            dates = cftime.num2date(distinct[known] * scale, units, self.source[1])
            moved = [self._move(cftime, date) for date in dates]
            distinct[known] = cftime.date2num(moved, new_units, self.target[1]) / new_scale
        return distinct[index].reshape(values.shape)

    def _move(self, cftime: Any, date: Any) -> Any:
        if self.source[1] == self.target[1]:
            return date
        if same_days(self.source[1], self.target[1]):
            return date.change_calendar(self.target[1])
        first = cftime.datetime(date.year, date.month, 1, calendar=self.target[1])
        days = min(date.day, first.daysinmonth) - 1
        seconds = 3600 * date.hour + 60 * date.minute + date.second
        return first + timedelta(days, seconds, date.microsecond)


def converter(
    source: tuple[str | None, str | None], target: tuple[str | None, str | None]
) -> Rescale | Redate | None:
    """Return a function from one (units, calendar) to another; None unless both are times."""
    units, calendar = source
    new_units, new_calendar = target
    if units is None or new_units is None or (calendar is None) != (new_calendar is None):
        return None
    if calendar is None or new_calendar is None:
        step = _SECONDS.get(units)
        new_step = _SECONDS.get(new_units)
        # A lone "s", "h" or "d" need not be a time, so one side must spell its unit out.
        spelt = max(len(units), len(new_units)) > 3
        return Rescale(step / new_step) if step and new_step and spelt else None
    redate = Redate((units, calendar), (new_units, new_calendar))
    try:
        origin = float(redate(np.zeros(1))[0])
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Times in {units!r} ({calendar}) cannot be converted to {new_units!r} "
            f"({new_calendar}): {error}. Store both in days, hours or seconds since a date."
        ) from None
    step, new_step = (_SECONDS.get(u.split()[0].lower()) for u in (units, new_units))
    if step and new_step and same_days(calendar, new_calendar):
        return Rescale(step / new_step, origin)
    return redate


def _for_cftime(units: str) -> tuple[str, float]:
    """Rewrite time units so that cftime parses all of them, and return a factor for values.

    cftime ignores whatever it does not understand, such as the hour in "2000-01-01 12". The factor
    is 1 except for nanoseconds, which become microseconds.
    """
    since = _SINCE.fullmatch(units)
    if since is None or (origin := _ORIGIN.fullmatch(since[2].strip())) is None:
        raise ValueError(f"{units!r} has no origin of the form 2000-01-31 12:00:00 +01:00")
    packed = origin["packed"]
    found = origin.groupdict()
    if packed:
        found |= {"year": packed[:4], "month": packed[4:6], "day": packed[6:]}
    date = "-".join(found[name] or "1" for name in ("year", "month", "day"))
    hour, minute, zone_hour, zone_minute = (
        f"{int(found[name] or 0):02}" for name in ("hour", "minute", "zone_hour", "zone_minute")
    )
    time = f"{hour}:{minute}:{min(float(found['second'] or 0), 59.999999):09.6f}"
    zone = f"{found['sign'] or '+'}{zone_hour}:{zone_minute}"
    step, scale = (
        ("microseconds", 1e-3) if _SECONDS.get(since[1].lower()) == 1e-9 else (since[1], 1.0)
    )
    return f"{step} since {date} {time} {zone}", scale
