"""Rows that cannot be read: errors that know which they are, and the count of those skipped."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rowfit.core.errors import DataError

MOST_REASONS = 5


def of_rows(message: str, rows: ArrayLike) -> DataError:
    """Return a DataError that records which rows of a batch caused it.

    `message` should name the first of them.
    """
    error = DataError(message)
    vars(error)["_rows"] = np.unique(np.asarray(rows, np.int64))
    return error


def rows_at_fault(error: DataError) -> NDArray[np.int64] | None:
    """Return the rows that `of_rows` recorded in the error, or None if it has none."""
    return vars(error).get("_rows")


@dataclass(frozen=True)
class Skipped:
    """The number of bad rows that were skipped, with the first few reasons."""

    count: int = 0
    reasons: tuple[str, ...] = ()
    """Each starts with its row's location, such as "line 12"."""

    def __add__(self, other: Skipped) -> Skipped:
        if not other.count:
            return self
        return Skipped(self.count + other.count, (self.reasons + other.reasons)[:MOST_REASONS])

    def below(self, lines: int) -> Skipped:
        """Return a copy with `lines` added to the line number in each reason."""

        def moved(match: re.Match[str]) -> str:
            return f"line {int(match[1].replace(',', '')) + lines:,}"

        reasons = (re.sub(r"^line ([\d,]*\d)", moved, reason) for reason in self.reasons)
        return replace(self, reasons=tuple(reasons))


NONE_SKIPPED = Skipped()
