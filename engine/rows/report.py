"""What reading left out or assumed. It adds up over batches, and becomes warnings."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

_MAX_NOTES = 20


@dataclass(frozen=True)
class ReadReport:
    dropped: int = 0
    dropped_by_column: dict[str, int] = field(default_factory=dict)
    absent_chunks: int = 0
    notes: tuple[str, ...] = ()

    def __add__(self, other: ReadReport) -> ReadReport:
        if other == NOTHING:
            return self
        return ReadReport(
            self.dropped + other.dropped,
            dict(Counter(self.dropped_by_column) + Counter(other.dropped_by_column)),
            self.absent_chunks + other.absent_chunks,
            tuple(dict.fromkeys(self.notes + other.notes))[:_MAX_NOTES],
        )


NOTHING = ReadReport()
