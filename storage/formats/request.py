"""What the caller asked of a reader."""

from __future__ import annotations

from dataclasses import dataclass

from rowfit.storage.cells.names import expected
from rowfit.storage.options import Format, ReadOptions
from rowfit.storage.source import Source


@dataclass(frozen=True)
class Request:
    """The arguments of `open_files`, with the format known and the file of targets opened."""

    format: Format
    options: ReadOptions
    columns: tuple[str, ...] | None = None
    b: Source | None = None
    targets: int = 1
    skips_bad_rows: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """Those that the table is expected to have."""
        return expected(self.columns)

    @property
    def skip(self) -> int:
        """How many lines are known to lie above the table."""
        return self.options.skip_rows or 0

    @property
    def keeps_empty_rows(self) -> bool:
        """Rows with no targets line up with something else, so one of empty cells still counts."""
        return not self.targets
