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
    """Return what `read` makes of the rows that it does not refuse, which those are, and what was
    skipped, by the file's reader too. `read` is given some rows and their indices."""
    kept, part = np.arange(len(raw)), raw
    reasons: dict[int, str] = {}
    while True:
        try:
            found = read(part, kept)
        except DataError as error:
            if (rows := rows_at_fault(error)) is None:
                raise
            first = part.where(int(rows[0]))
            reason = str(error).removeprefix(f"{raw.file}: ").replace(f", {first}", "", 1)
            for row in rows[:MOST_REASONS].tolist():
                said = reason if row == rows[0] else f"it fails the same check as {first}"
                reasons[int(kept[row])] = f"{part.where(row)}: {said}"
            part = cast(Raw, raw.take(kept := np.delete(kept, rows)))
        else:
            own = Skipped(len(raw) - len(kept), tuple(reasons[row] for row in sorted(reasons)))
            return found, kept, raw.skipped + own


def check_count(limit: float, before: Skipped, added: Skipped) -> None:
    """Raise if `added` takes the skipped rows past a limit that is a count."""
    if added.count and limit >= 1 and before.count + added.count > limit:
        reasons = added.reasons or ("a row cannot be read",)
        raise DataError(
            f"{reasons[min(len(reasons) - 1, max(0, int(limit) - before.count))]}. There are more "
            f"bad rows than the {limit:,.0f} that max_bad_rows allows"
        )


def check_share(limit: float, skipped: Skipped, rows: int) -> None:
    """Raise if the skipped ones among that many rows pass a limit that is a share."""
    if 0 < limit < 1 and skipped.count > limit * rows:
        raise DataError(
            f"{skipped.count:,} of {rows:,} rows are bad, more than the share of {limit:g} that "
            f"max_bad_rows allows. The first is {''.join(skipped.reasons[:1]) or 'not known'}"
        )
