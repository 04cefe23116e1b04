"""One batch of a table. A column is parsed only when it is asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray

from rowfit.core.errors import DataError
from rowfit.storage.cells.columns import Cells, Column, Kind, Labels, Numbers, from_numpy
from rowfit.storage.cells.messages import UNDECODED, encoding_advice, listed, quoted, row_number
from rowfit.storage.cells.names import fold
from rowfit.storage.cells.numerals import Marks
from rowfit.storage.cells.parse import BadCell, holds_codes, read_cells
from rowfit.storage.options import ReadOptions

__all__ = ["Kind", "Labels", "Numbers", "Table"]


class Table:
    """Rows with named columns.

    `columns` holds, by position in `names`, those that may be asked for. In an `open_ended` table
    (JSON records), a name that is absent is a column of missing values.
    """

    def __init__(
        self,
        names: Sequence[str],
        columns: Mapping[int, Column],
        rows: int,
        options: ReadOptions,
        where: Callable[[int], str] = row_number,
        *,
        marks: Marks | None = None,
        open_ended: bool = False,
    ) -> None:
        self.names = tuple(name.strip() for name in names)
        self.open_ended = open_ended
        self.absent_chunks = 0
        self._columns = columns
        self._rows = rows
        self._where = where
        self._missing = options.missing
        self._marks = marks or Marks.of(options)
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._positions.setdefault(fold(name), []).append(position)

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, NDArray[Any] | Labels],
        options: ReadOptions,
        where: Callable[[int], str] = row_number,
    ) -> Table:
        """A table of 1-D arrays of equal length. It can be pickled if `where` can."""
        lengths = {len(a.codes if isinstance(a, Labels) else a) for a in arrays.values()}
        if len(lengths) > 1:
            raise DataError(f"columns differ in length, from {min(lengths):,} to {max(lengths):,}")
        decimal = Marks.of(options).decimal
        columns = {i: from_numpy(array, decimal) for i, array in enumerate(arrays.values())}
        return cls(list(arrays), columns, max(lengths, default=0), options, where)

    def __len__(self) -> int:
        return self._rows

    def __getstate__(self) -> dict[str, Any]:
        columns = {i: column.load().compact() for i, column in self._columns.items()}
        return {**self.__dict__, "_columns": columns}

    def where(self, row: int) -> str:
        """Where a row of this batch lies in its source, such as "line 1,204"."""
        return self._where(int(row))

    def find(self, name: str) -> str | None:
        """The column called `name`, or else the only one that differs just in case and spaces."""
        position = self._position(name)
        return None if position is None else self.names[position]

    def column(self, name: str, kind: Kind | None = None) -> Numbers | Labels | None:
        """Parse a column as `kind`. With no kind it is inferred, and None means all missing."""
        position = self._position(name)
        if position is None:
            if not self.open_ended:
                raise DataError(f"no column {quoted(name)}; the columns are {listed(self.names)}")
            cells = Cells(pa.nulls(self._rows))
        elif position in self._columns:
            cells = self._columns[position].load()
        else:
            raise DataError(f"column {quoted(name)} is not among those the file was opened for")
        try:
            return read_cells(cells, kind, self._marks, self._missing)
        except BadCell as bad:
            place = "" if bad.row is None else f", {self.where(bad.row)}"
            raise DataError(f"column {quoted(name)}{place}: {bad.explain(name)}") from None

    def holds_codes(self, name: str) -> bool:
        """Whether a float would not keep some of a column's values apart: 007, or a long id."""
        position = self._position(name)
        return position is not None and holds_codes(self._columns[position].load())

    def _position(self, name: str) -> int | None:
        near = self._positions.get(fold(name), [])
        found = [i for i in near if self.names[i] == name.strip()] or near
        if len(found) > 1:
            raise DataError(
                f"column {quoted(name)} could be any of {listed([self.names[i] for i in found])} "
                f"(columns {', '.join(str(i + 1) for i in found[:8])}); give them distinct names"
            )
        if UNDECODED in name or not (found or name.isascii()):
            for other in (name, *self.names):
                if UNDECODED in other:
                    raise DataError(f"the header: {encoding_advice(other)}")
        return found[0] if found else None
