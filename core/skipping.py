"""Rows that cannot be read: errors that know which they are, and the count of those skipped."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rowfit.core.errors import DataError

MOST_REASONS = 5


def of_rows(message: str, rows: ArrayLike) -> DataError:
    """Return an error that is the fault of just these rows of a batch. It names the first."""
    error = DataError(message)
    vars(error)["_rows"] = np.unique(np.asarray(rows, np.int64))
    return error


def rows_at_fault(error: DataError) -> NDArray[np.int64] | None:
    return vars(error).get("_rows")


@dataclass(frozen=True)
class Skipped:
    count: int = 0
    reasons: tuple[str, ...] = ()
    """Of the first few. Each starts with its row's place."""

    def __add__(self, other: Skipped) -> Skipped:
        if not other.count:
            return self
        return Skipped(self.count + other.count, (self.reasons + other.reasons)[:MOST_REASONS])

    def below(self, lines: int) -> Skipped:
        """Return the same rows, in text that turned out to have that many more lines above it."""

        def moved(found: re.Match[str]) -> str:
            return f"line {int(found[1].replace(',', '')) + lines:,}"

        reasons = (re.sub(r"^line ([\d,]*\d)", moved, reason) for reason in self.reasons)
        return replace(self, reasons=tuple(reasons))


NONE_SKIPPED = Skipped()
