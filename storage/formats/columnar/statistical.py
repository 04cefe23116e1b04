"""Stata, SPSS and SAS files, through pyreadstat.

It runs in a process of its own, `readstat`, since it holds Python's lock for a whole chunk and its
C parser may crash on a damaged file.
"""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from rowfit.core.errors import FormatError
from rowfit.storage.cells.columns import Cells, strings
from rowfit.storage.cells.messages import Places, check_expansion, decoding, quoted
from rowfit.storage.cells.names import wanted
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.table import Table

_NAMES = {"stata": "Stata", "spss": "SPSS", "sas": "SAS"}


def read(content: Content, request: Request, first_row: int) -> Iterator[Table]:
    """The batches of one file, which is copied to a temporary one first."""
    what = _NAMES[request.format]
    if find_spec("pyreadstat") is None:
        raise FormatError(f'reading {what} files needs an extra: pip install "rowfit[readstat]"')
    with tempfile.TemporaryDirectory(prefix="rowfit-") as folder:
        with content.open() as stream, (copy := Path(folder, "rows")).open("wb") as sink:
            shutil.copyfileobj(stream, sink)
        command = [sys.executable, "-P", "-m", f"{__package__}.readstat", request.format, str(copy)]
        command.append(request.options.encoding or "")
        with (
            tempfile.TemporaryFile() as log,
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as child,
            decoding(content.name, f"a {what} file"),
        ):
            assert child.stdout is not None
            try:
                yield from _tables(child.stdout, content, request, first_row)
                failed = child.wait()
            except pa.ArrowInvalid:
                if not (failed := child.wait()):
                    raise
            finally:
                child.kill()
            if failed:
                log.seek(0)
                lines = log.read().decode(errors="replace").splitlines()
                raise ValueError(lines[-1].rpartition("Error: ")[2] if lines else "its reader died")


def _tables(pipe: IO[bytes], content: Content, request: Request, first: int) -> Iterator[Table]:
    """Each chunk is a stream of its own, since a column's type may show only in a later one."""
    size, labelled = 0, dict[str, bool]()
    while pipe.read(1):
        chunk = pa.ipc.open_stream(pipe).read_all()
        check_expansion(content.name, size := size + chunk.nbytes, content.limit)
        labels, names = orjson.loads(chunk.schema.metadata[b"value labels"]), chunk.schema.names
        columns, notes = {}, []
        for i in wanted(names, request.columns):
            name, columns[i] = names[i], Cells(chunk[i])
            if name in labels and chunk[i].null_count < len(chunk):
                found, whole = _labelled(chunk[i].combine_chunks(), labels[name])
                if labelled.setdefault(name, whole):
                    columns[i] = found
                else:
                    notes.append(_partly_labelled(name, labels[name]))
        # pandas saves a frame's index as the first variable.
        saved = request.format == "stata" and names[0] == "index" and len(names) > 1
        index = int(saved and pa.types.is_integer(chunk[0].type))
        where = Places("row", first, content.label)
        table = Table(names, columns, len(chunk), request.options, where, index=index)
        table.notes = tuple(notes)
        yield table
        first += len(chunk)


def _labelled(values: Any, labels: list[list[Any]]) -> tuple[Cells, bool]:
    """Return a category of the labels, where a value with none is its own; and whether all had."""
    names = dict(map(tuple, labels))
    occurring = sorted(pc.unique(values).drop_null().to_pylist())
    codes = pc.index_in(values, pa.array(occurring, values.type))
    levels = strings([str(names.get(value, value)) for value in occurring])
    array = pa.DictionaryArray.from_arrays(codes, levels)
    cells = Cells(array, categorical=True, ordered=True, underlying=Cells(values))
    return cells, all(value in names for value in occurring)


def _partly_labelled(name: str, labels: list[list[Any]]) -> str:
    value, label = labels[-1]
    return (
        f"Only some values of column {quoted(name)} have labels, such as {quoted(str(value))} for "
        f"{quoted(label)}, so the values were used. Add any that marks a gap to read.missing."
    )
