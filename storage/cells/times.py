"""Dates and times as days since 1970 began in UTC, and durations and clock times as seconds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rowfit.core.batch import Floats
from rowfit.core.units import DAYS, SECONDS
from rowfit.storage.cells.columns import to_arrow, to_numpy
from rowfit.storage.cells.words import matches

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY = 86_400
_FEW, _MOST_LEVELS = 8, 50
_DATE = r"^\d{4}-\d\d-\d\d"
_CLOCK = r"[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?"
_ZONE = r" ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)"
# As Python, pandas and SQL print a duration, or a time of day.
_SPAN = r"^(?:(?P<d>-?\d+) days?,? \+?)?(?P<minus>-?)(?P<h>\d+):(?P<m>\d\d):(?P<s>\d\d(?:\.\d+)?)$"
_ISO_SPAN = (
    r"^(?P<minus>-?)P(?:(?P<d>\d+)D)?T(?:(?P<h>\d+)H)?(?:(?P<m>\d+)M)?(?:(?P<s>\d+(?:\.\d+)?)S)?$"
)


def of_typed(array: Any) -> tuple[Floats, str]:
    """Return an array of a temporal type as numbers, with NaN for a null, and their unit."""
    kind = array.type
    ticks = to_numpy(array.view(pa.int32() if kind.bit_width == 32 else pa.int64()))
    is_date = pa.types.is_date(kind) or pa.types.is_timestamp(kind)
    per_unit = _PER_SECOND[getattr(kind, "unit", "ms")] * (_DAY if is_date else 1)
    whole, part = np.divmod(ticks.astype(np.int64), 1 if kind == pa.date32() else per_unit)
    values: Floats = whole + part / per_unit
    values[to_numpy(array.is_null())] = np.nan
    return values, DAYS if is_date else SECONDS


def as_durations(intervals: Any) -> Any:
    """Return SQL's intervals of months, days and nanoseconds. Raise if any has months."""
    parts = np.frombuffer(intervals.buffers()[1], "i4,i4,i8", len(intervals), 16 * intervals.offset)
    gaps = to_numpy(intervals.is_null())
    if parts["f0"][~gaps].any():
        raise pa.ArrowInvalid("an interval of months has no fixed length")
    microseconds = parts["f1"].astype(np.int64) * _DAY * 10**6 + parts["f2"] // 1000
    return pa.array(microseconds, pa.duration("us"), mask=gaps)


def of_dates(texts: Any) -> Floats:
    """Return the days of each ISO 8601 text, and NaN for any other. One with no zone is in UTC."""
    values = np.full(len(texts), np.nan)
    texts = pc.replace_substring_regex(texts, r"^(\d{4})/(\d\d)/", r"\1-\2-")
    for pattern, zone in ((f"{_DATE}(?:{_CLOCK})?$", None), (f"{_DATE}{_CLOCK}{_ZONE}$", "UTC")):
        if (found := matches(texts, pattern)).any():
            own = pc.replace_substring_regex(texts.filter(to_arrow(found)), r"(\.\d{6})\d+", r"\1")
            if zone:
                own = pc.replace_substring(own, "UTC", "Z")
                own = pc.replace_substring_regex(own, " ([-+Z])", r"\1")
            values[found] = of_typed(own.cast(pa.timestamp("us", zone)))[0]
    return values


def of_spans(texts: Any) -> Floats:
    """Return the seconds of each text such as 1 days 02:30:00, and NaN for any other."""
    values = np.full(len(texts), np.nan)
    for pattern in (_SPAN, _ISO_SPAN):
        if (found := matches(texts, pattern) & matches(texts, r"T\d|:")).any():
            parts = pc.extract_regex(texts.filter(to_arrow(found)), pattern)
            d, h, m, s = (
                to_numpy(pc.utf8_lpad(parts.field(name), 1, "0").cast(pa.float64()))
                for name in "dhms"
            )
            sign = np.where(matches(parts.field("minus"), "-"), -1, 1)
            days = _DAY * d * (sign if pattern is _ISO_SPAN else 1)
            values[found] = days + sign * (3600 * h + 60 * m + s)
    return values


def show_a_clock(texts: Any) -> bool:
    return bool(matches(texts, f"[0-9]{_CLOCK}").any())


def are_a_scale(values: Floats, unit: str, rows: int, with_clock: bool) -> bool:
    """Whether the dates or clock times of that many rows are points on a line, not a few levels.

    Dates that come `with_clock` are timestamps, also if they all fall at midnight.
    """
    distinct = np.unique(values[~np.isnan(values)])
    stamps = unit == DAYS and (with_clock or bool((distinct % 1).any()))
    seldom_repeated = 2 * len(distinct) > rows and (stamps or len(distinct) >= _FEW)
    return seldom_repeated or len(distinct) > _MOST_LEVELS
