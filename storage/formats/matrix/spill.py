"""Putting matrix entries into row order through a temporary file."""

from __future__ import annotations

import io
import struct
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Floats, Ints

_ENTRY = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_LINK = struct.Struct("<qq")


class Spill:
    """Entries filed by band of `band_rows` rows.

    Each run of entries points back to the previous one of its band, so memory holds just one
    offset for a band, however the entries were ordered.
    """

    def __init__(self, file: IO[bytes], band_rows: int) -> None:
        self._file, self._band_rows = file, band_rows
        self._last: dict[int, int] = {}

    def add(self, rows: Ints, columns: Ints, values: Floats) -> None:
        """File some entries."""
        if not len(rows):
            return
        bands = rows // self._band_rows
        order = np.argsort(bands, kind="stable")
        entries = np.empty(len(rows), _ENTRY)
        entries["row"], entries["column"] = rows[order] % self._band_rows, columns[order]
        entries["value"] = values[order]
        present, starts = np.unique(bands[order], return_index=True)
        self._file.seek(0, io.SEEK_END)
        for band, run in zip(present.tolist(), np.split(entries, starts[1:]), strict=True):
            link = _LINK.pack(self._last.get(band, -1), len(run))
            self._last[band] = self._file.tell()
            self._file.write(link + run.tobytes())

    def band(self, index: int) -> NDArray[Any]:
        """The entries of one band: `row` within it, `column` and `value`."""
        runs = []
        offset = self._last.get(index, -1)
        while offset >= 0:
            self._file.seek(offset)
            offset, count = _LINK.unpack(self._file.read(_LINK.size))
            runs.append(self._file.read(count * _ENTRY.itemsize))
        return np.frombuffer(b"".join(reversed(runs)), _ENTRY)
