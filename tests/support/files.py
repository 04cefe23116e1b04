"""Files in memory and on disk, and plain Python views of what the readers make of them."""

from __future__ import annotations

import io
import math
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from rowfit.storage.formats.registry import open_files
from rowfit.storage.options import ReadOptions
from rowfit.storage.source import IndexedSource
from rowfit.storage.table import Numbers


@dataclass(frozen=True)
class MemoryFile:
    data: bytes
    name: str = "body"

    def open(self):
        return io.BytesIO(self.data)


@dataclass(frozen=True)
class DiskFile:
    name: str

    def open(self):
        return Path(self.name).open("rb")


def public_file(relative):
    folder = os.environ.get("ROWFIT_TEST_DATA")
    if not folder:
        pytest.skip("ROWFIT_TEST_DATA does not name the folder of public data sets")
    return DiskFile(str(Path(folder, relative)))


def as_file(data, name="body"):
    if isinstance(data, str | bytes):
        return MemoryFile(data.encode() if isinstance(data, str) else data, name)
    return data


def opened(data, *, name="body", hint=None, b=None, limit=None, targets=1, **options):
    return open_files(
        [as_file(part, name) for part in (data if isinstance(data, list) else [data])],
        ReadOptions(**options),
        columns=hint,
        b_file=None if b is None else as_file(b, "b"),
        max_expanded_bytes=limit,
        targets=targets,
    )


def pieces_of(source):
    if isinstance(source, IndexedSource):
        return list(source.read([(0, source.rows)]))
    return list(source.batches())


def cells(table, name, kind=None):
    """One column as a list, with None for a missing value."""
    column = table.column(name, kind)
    if column is None:
        return [None] * len(table)
    if isinstance(column, Numbers):
        return [None if math.isnan(value) else value for value in column.values.tolist()]
    return [None if code < 0 else column.levels[code] for code in column.codes.tolist()]


def read_table(data, *, kind=None, **arguments):
    """The hinted columns, or else all, as a dict of lists."""
    columns = {}
    for table in pieces_of(opened(data, **arguments)):
        for name in arguments.get("hint") or table.names:
            columns.setdefault(name, []).extend(cells(table, name, kind))
    return columns


def read_matrix(data, **arguments):
    """Dense A, and b or None."""
    batches = pieces_of(opened(data, **arguments))
    blocks = [p.A.toarray() if sparse.issparse(p.A) else p.A for p in batches]
    width = max(block.shape[1] for block in blocks)
    A = np.vstack([np.pad(block, ((0, 0), (0, width - block.shape[1]))) for block in blocks])
    return A, None if batches[0].b is None else np.vstack([raw.b for raw in batches])


def written(write):
    """What `write` puts into the stream it is given."""
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def workbook(**sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def arrow_bytes(table, *, file=False, compression=None, rows=None):
    import pyarrow as pa

    stream = io.BytesIO()
    new = pa.ipc.new_file if file else pa.ipc.new_stream
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with new(stream, table.schema, options=options) as writer:
        writer.write_table(table, rows)
    return stream.getvalue()


def parquet_bytes(table, **options):
    import pyarrow.parquet as pq

    return written(lambda stream: pq.write_table(table, stream, **options))


def npy_bytes(array):
    return written(lambda stream: np.save(stream, array))
