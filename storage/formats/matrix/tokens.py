"""Numbers separated by white space, as the text formats for matrices have them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rowfit.core.batch import Floats, Ints
from rowfit.core.errors import DataError
from rowfit.storage.cells.columns import to_arrow, to_numpy
from rowfit.storage.cells.messages import place, quoted
from rowfit.storage.formats import text


@dataclass(frozen=True)
class Tokens:
    """Texts, and the line that each is on."""

    texts: Any
    lines: Ints
    label: str | None

    @classmethod
    def split(cls, block: bytes, line: int, comment: bytes, label: str | None) -> Tokens:
        """The words of a block that starts on `line`, without comments."""
        if comment in block:
            block = re.sub(comment + b"[^\n]*", b"", block)
        if not block.isascii():
            block = block.decode(errors="replace").replace("\u00a0", " ").encode()
        lines = text.split_at(block, text.line_ends(block)).view(pa.string())
        words = pc.ascii_split_whitespace(lines)
        numbers = line + to_numpy(pc.list_parent_indices(words))
        found = cls(words.flatten(), numbers, label)
        return found.only(to_numpy(pc.binary_length(found.texts)) > 0)

    def __len__(self) -> int:
        return len(self.lines)

    def only(self, mask: NDArray[np.bool_]) -> Tokens:
        """Those that `mask` picks."""
        return Tokens(self.texts.filter(to_arrow(mask)), self.lines[mask], self.label)

    def every(self, step: int, first: int) -> Tokens:
        """Every `step`th, from `first` on."""
        picks = np.arange(first, len(self), step)
        return Tokens(self.texts.take(to_arrow(picks)), self.lines[picks], self.label)

    def line_starts(self) -> NDArray[np.bool_]:
        """Which are the first on their line."""
        return np.diff(self.lines, prepend=0) > 0

    def refuse(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise for the first that is `bad`, if any is."""
        if bad.any():
            raise self._error(int(bad.argmax()), problem)

    def floats(self) -> Floats:
        """As numbers."""
        return self._cast(pa.float64(), "is not a number")

    def integers(self) -> Ints:
        """As indices."""
        self.refuse(~to_numpy(pc.ascii_is_decimal(self.texts)), "is not an index")
        return self._cast(pa.int64(), "is too large for an index")

    def _cast(self, kind: Any, problem: str) -> NDArray[Any]:
        try:
            return to_numpy(self.texts.cast(kind))
        except ValueError:
            low, high = 0, len(self)
        while high - low > 1:
            middle = (low + high) // 2
            try:
                self.texts[low:middle].cast(kind)
                low = middle
            except ValueError:
                high = middle
        raise self._error(low, problem)

    def _error(self, index: int, problem: str) -> DataError:
        where = place("line", int(self.lines[index]), self.label)
        return DataError(f"{where}: {quoted(self.texts[index].as_py())} {problem}")
