"""The program behind `statistical`: it writes a file's chunks to its output as Arrow streams."""

from __future__ import annotations

import sys
from itertools import count
from pathlib import Path

import orjson
import pyarrow as pa
import pyreadstat

_CHUNK_CELLS = 1 << 21


def convert(kind: str, path: str, encoding: str) -> None:
    with Path(path).open("rb") as file:
        head = file.read(256)
    read = {
        "stata": pyreadstat.read_dta,
        "spss": pyreadstat.read_sav,
        "sas": pyreadstat.read_xport if head.startswith(b"HEADER") else pyreadstat.read_sas7bdat,
    }[kind]
    options = {"output_format": "dict", "encoding": encoding or None}
    about = read(path, metadataonly=True, **options)[1]
    labels = {name: list(own.items()) for name, own in about.variable_value_labels.items() if own}
    said = {b"value labels": orjson.dumps(labels)}
    step = max(1, _CHUNK_CELLS // len(about.column_names))
    for start in count(0, step):
        columns = read(path, row_offset=start, row_limit=step, **options)[0]
        chunk = pa.table({name: pa.array(own, from_pandas=True) for name, own in columns.items()})
        if len(chunk):
            sys.stdout.buffer.write(b"+")
            with pa.ipc.new_stream(sys.stdout.buffer, chunk.schema.with_metadata(said)) as writer:
                writer.write(chunk)
        if len(chunk) < step:
            if start + len(chunk) < (about.number_rows or 0):
                raise ValueError("it has fewer rows than its header says")
            return


if __name__ == "__main__":
    convert(*sys.argv[1:])
