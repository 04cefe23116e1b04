"""Arrow IPC, as a file (Feather 2) or as a stream."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from rowfit.storage.cells.messages import Places, check_expansion, decoding
from rowfit.storage.formats.columnar.arrow_sizes import FILE_MAGIC, expanded_sizes
from rowfit.storage.formats.columnar.fields import LABEL_TYPE, tables
from rowfit.storage.formats.request import Request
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
        if not (is_file or schema.metadata):
            schema = pa.schema(map(_of_first_client, schema))
        where = Places("row", first_row, content.label)
        yield from tables(schema, batches, request.options, request.columns, where)


def _of_first_client(field: Any) -> Any:
    """Release 0.1's client sent all labels as such a dictionary, whatever type they had."""
    sent = field.type == pa.dictionary(pa.int32(), pa.string()) and not field.metadata
    return field.with_metadata({LABEL_TYPE: "any"}) if sent else field


def _open(stream: IO[bytes], is_file: bool) -> tuple[Any, Iterator[Any]]:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    if is_file:
        file = pa.ipc.open_file(stream, options=options)
        return file.schema, map(file.get_batch, range(file.num_record_batches))
    reader = pa.ipc.open_stream(stream, options=options)
    return reader.schema, iter(reader)
