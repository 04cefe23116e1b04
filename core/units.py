"""The units in which dates and durations become numbers."""

DAYS = "days since 1970-01-01"
SECONDS = "seconds"


def is_date(unit: str | None) -> bool:
    """A model calendar's unit has its name after `DAYS`."""
    return unit is not None and unit.startswith(DAYS)
