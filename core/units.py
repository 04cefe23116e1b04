"""The units in which dates, durations and shares become numbers."""

DAYS = "days since 1970-01-01"
SECONDS = "seconds"
SHARES = {"%": 100.0, "％": 100.0, "‰": 1000.0}


def is_date(unit: str | None) -> bool:
    """Return whether the unit is `DAYS`, with or without a calendar's name after it."""
    return unit is not None and unit.startswith(DAYS)


def is_share(unit: str | None) -> bool:
    return unit in SHARES
