"""The units in which dates, durations and shares become numbers."""

DAYS = "days since 1970-01-01"
SECONDS = "seconds"
SHARES = {"%": 100.0, "％": 100.0, "‰": 1000.0}


def is_date(unit: str | None) -> bool:
    """A model calendar's unit has its name after `DAYS`."""
    return unit is not None and unit.startswith(DAYS)


def is_share(unit: str | None) -> bool:
    return unit in SHARES
