"""ORC files, a stripe at a time."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow as pa
from pyarrow import orc

from rowfit.storage.cells.messages import Places, decoding
from rowfit.storage.formats.columnar.fields import tables
from rowfit.storage.formats.columnar.structs import wanted_columns
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.table import Table


def read(content: Content, request: Request, first_row: int) -> Iterator[Table]:
    """The batches of one file."""
    with content.open(seekable=True) as stream, decoding(content.name, "ORC"):
        file = orc.ORCFile(stream)
        schema = file.schema
        positions = wanted_columns(schema.names, request.columns) or [0]
        used = [name for i, name in enumerate(schema.names) if i in positions]

        def stripe(number: int) -> pa.RecordBatch:
            found = file.read_stripe(number, used)
            unread = pa.nulls(len(found))
            columns = [found[name] if name in used else unread for name in schema.names]
            return pa.record_batch(columns, schema.names)

        stripes, where = map(stripe, range(file.nstripes)), Places("row", first_row, content.label)
        yield from tables(schema, stripes, request.options, request.columns, where)
