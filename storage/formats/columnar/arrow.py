"""Arrow IPC, as a file (Feather 2) or as a stream."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from rowfit.storage.cells.columns import Cells
from rowfit.storage.cells.messages import Places, check_expansion, decoding
from rowfit.storage.cells.names import is_row_label, wanted
from rowfit.storage.formats.columnar.arrow_sizes import FILE_MAGIC, expanded_sizes
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.spans import rows_per_batch
from rowfit.storage.formats.streams import Content, read_fully
from rowfit.storage.table import Table


def read(content: Content, request: Request, first_row: int) -> Iterator[Table]:
    """The batches of one file. A batch is decoded whole, so the writer decides the memory."""
    with content.open(seekable=True) as stream, decoding(content.name, "Arrow IPC"):
        is_file = read_fully(stream, len(FILE_MAGIC)) == FILE_MAGIC
        total = 0
        for size in expanded_sizes(stream, is_file=is_file):
            total += size
            check_expansion(content.name, total, content.limit)
        stream.seek(0)
        schema, batches = _open(stream, is_file)
        kept = [i for i, name in enumerate(schema.names) if not is_row_label(name)]
        names = [schema.field(i).name for i in kept]
        used = wanted(names, request.columns)
        step = rows_per_batch(8 * max(len(used), 8))
        for batch in _gathered(batches, step):
            # Arrow trusts the offsets in a file, and would read out of bounds on bad ones.
            arrays = {i: batch.column(kept[i]) for i in used}
            for array in arrays.values():
                array.validate(full=True)
            for start in range(0, len(batch), step):
                rows = min(step, len(batch) - start)
                columns = {i: Cells.of(array.slice(start, rows)) for i, array in arrays.items()}
                where = Places("row", first_row, content.label)
                yield Table(names, columns, rows, request.options, where)
                first_row += rows


def _open(stream: IO[bytes], is_file: bool) -> tuple[Any, Iterator[Any]]:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    if is_file:
        file = pa.ipc.open_file(stream, options=options)
        return file.schema, map(file.get_batch, range(file.num_record_batches))
    reader = pa.ipc.open_stream(stream, options=options)
    return reader.schema, iter(reader)


def _gathered(batches: Iterator[Any], rows: int) -> Iterator[Any]:
    """Short batches joined into tables, since every batch has a fixed cost."""
    held: list[Any] = []
    count = 0
    for batch in batches:
        batch.validate()
        held.append(batch)
        count += len(batch)
        if count >= rows // 8 or len(held) == 1024:
            yield pa.Table.from_batches(held)
            held, count = [], 0
    if held:
        yield pa.Table.from_batches(held)
