"""`max_bad_rows`: leave out the rows that cannot be read, up to a limit."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from rowfit.core.batch import Ints
from rowfit.core.errors import DataError
from rowfit.core.skipping import MOST_REASONS, Skipped, rows_at_fault
from rowfit.storage.source import RawBatch

T = TypeVar("T")
Raw = TypeVar("Raw", bound=RawBatch)


def without_bad_rows(raw: Raw, read: Callable[[Raw, Ints], T]) -> tuple[T, Ints, Skipped]:
    """Call `read(rows, indices)`, dropping the rows that it refuses until it succeeds.

    Return its result, the indices of the rows kept, and all skipped rows, the file reader's too.
    """
    kept, part = np.arange(len(raw)), raw
    reasons: dict[int, str] = {}
    while True:
        try:
            result = read(part, kept)
        except DataError as error:
            if (rows := rows_at_fault(error)) is None:
                raise
            first = part.where(int(rows[0]))
            reason = str(error).removeprefix(f"{raw.file}: ").replace(f", {first}", "", 1)
            for row in rows[:MOST_REASONS].tolist():
                message = reason if row == rows[0] else f"it fails the same check as {first}"
                reasons[int(kept[row])] = f"{part.where(row)}: {message}"
            part = cast(Raw, raw.take(kept := np.delete(kept, rows)))
        else:
            refused = Skipped(len(raw) - len(kept), tuple(reasons[row] for row in sorted(reasons)))
            return result, kept, raw.skipped + refused


def check_count(limit: float, before: Skipped, added: Skipped) -> None:
    """Raise DataError if `limit` is a count, and `added` takes the skipped rows past it."""
    if added.count and limit >= 1 and before.count + added.count > limit:
        reasons = added.reasons or ("a row cannot be read",)
        raise DataError(
            f"{reasons[min(len(reasons) - 1, max(0, int(limit) - before.count))]}. There are more "
            f"bad rows than the {limit:,.0f} that max_bad_rows allows"
        )


def check_share(limit: float, skipped: Skipped, rows: int) -> None:
    """Raise DataError if `limit` is a share, and more than that share of `rows` was skipped."""
    if 0 < limit < 1 and skipped.count > limit * rows:
        raise DataError(
            f"{skipped.count:,} of {rows:,} rows are bad, more than the share of {limit:g} that "
            f"max_bad_rows allows. The first is {''.join(skipped.reasons[:1]) or 'not known'}"
        )
