"""Times by the CF conventions, which xarray follows: a count of some unit since some date."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rowfit.core.units import DAYS, SECONDS, is_date

if TYPE_CHECKING:
    from rowfit.storage.cells.columns import Cells

_DAY = 86_400
_SECONDS = {"day": _DAY, "d": _DAY, "hour": 3600, "hr": 3600, "h": 3600, "minute": 60, "min": 60}
_SECONDS |= {"second": 1, "sec": 1, "": 1}
_FRACTIONS = {"millisecond": 10**3, "microsecond": 10**6, "nanosecond": 10**9}
_SINCE = re.compile(
    r"(\w+) since (-?\d+)(?:-(\d\d?)(?:-(\d\d?))?)?"
    r"(?:[ T](\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)? ?(?:Z|UTC|([-+])(\d\d?):?(\d\d)?)?"
)
_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30]).tolist()
_YEARS = {"noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "360_day": 360}
_REAL = ("standard", "gregorian", "proleptic_gregorian", "julian")
_NOT_A_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True)
class TimeCoding:
    """A stored value v is `origin` + v·`seconds`/`parts` seconds, and is fitted in `unit`."""

    unit: str
    seconds: int
    parts: int
    origin: float = 0.0

    def cells(self, stored: Any) -> Cells:
        """`stored` has NaN for a gap."""
        import pyarrow as pa  # a fit of a matrix has no need of it

        from rowfit.storage.cells.columns import Cells, to_arrow

        seconds = self.origin + stored.astype(np.float64) * self.seconds / self.parts
        underlying, gaps = Cells(to_arrow(stored)), ~(np.abs(seconds) < 9e12)
        if self.unit != DAYS:
            values = seconds if self.unit == SECONDS else seconds / _DAY
            return Cells(to_arrow(values), unit=self.unit, underlying=underlying)
        ticks = np.where(gaps, 0, np.round(seconds * 1e6)).astype(np.int64)
        array = pa.array(ticks, pa.timestamp("us"), mask=gaps)
        return Cells(array, unit=DAYS, underlying=underlying)


def time_coding(attributes: Mapping[str, Any]) -> TimeCoding | None:
    """Return how an array holds times or durations, if it does. Raise ValueError if unreadably."""
    units = str(attributes.get("units", "")).strip()
    if str(attributes.get("dtype", "")).startswith("timedelta64"):
        return TimeCoding(SECONDS, *_length(units, None))
    if " since " not in units:
        return None
    calendar = str(attributes.get("calendar", "standard")).lower()
    if (found := _SINCE.fullmatch(units)) is None or calendar not in (*_REAL, *_YEARS):
        raise ValueError(f"{units!r} in the calendar {calendar!r} is no time that can be read")
    name, year, month, day, hour, minute, second, sign, *zone = found.groups()
    if not 1 <= int(month or 1) <= 12:
        raise ValueError(f"{units!r} has no such month")
    origin = _DAY * _days(int(year), int(month or 1), int(day or 1), calendar)
    origin += 3600 * int(hour or 0) + 60 * int(minute or 0)
    origin -= int(f"{sign or '+'}1") * (3600 * int(zone[0] or 0) + 60 * int(zone[1] or 0))
    unit = DAYS if calendar in _REAL else f"{DAYS} in years of {_YEARS[calendar]} days"
    return TimeCoding(unit, *_length(name, calendar), origin + float(second or 0))


def time_attributes(unit: str | None) -> dict[str, str]:
    """Return the attributes of an array of numbers in `unit`: the reverse of `time_coding`."""
    if unit == SECONDS:
        return {"units": SECONDS, "dtype": "timedelta64[ns]"}
    if unit is None or not is_date(unit):
        return {}
    calendar = "proleptic_gregorian" if unit == DAYS else f"{unit.split()[-2]}_day"
    return {"units": DAYS, "calendar": calendar}


def marks_gaps(attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> list[int]:
    """Return the integer with which xarray stores NaT, for an array that may hold it."""
    timed = " since " in str(attributes.get("units")) or "timedelta" in str(attributes.get("dtype"))
    timed = timed or str(attributes.get("units")).removesuffix("s") in (*_SECONDS, *_FRACTIONS)
    return [_NOT_A_TIME] if timed and dtype.kind == "i" and dtype.itemsize == 8 else []


def _length(name: str, calendar: str | None) -> tuple[int, int]:
    name = name.lower().removesuffix("s")
    if name == "month" and calendar == "360_day":
        return 30 * _DAY, 1
    if name not in (*_SECONDS, *_FRACTIONS):
        raise ValueError(f"its unit of time, {name!r}, has no fixed length")
    return _SECONDS.get(name, 1), _FRACTIONS.get(name, 1)


def _days(year: int, month: int, day: int, calendar: str) -> int:
    """Return the days from 1970-01-01 to a date. The standard calendar is Julian until 1582."""
    if (length := _YEARS.get(calendar)) is not None:
        before = 30 * (month - 1) if length == 360 else _BEFORE_MONTH[month - 1]
        return (year - 1970) * length + before + (length == 366 and month > 2) + day - 1
    past = year - (month <= 2)  # the last year whose leap day, if any, has gone by
    days = 365 * (year - 1) + past // 4 + _BEFORE_MONTH[month - 1] + day - 719_163
    early = calendar != "proleptic_gregorian" and (year, month, day) < (1582, 10, 15)
    return int(days - 2 if early or calendar == "julian" else days - past // 100 + past // 400)
