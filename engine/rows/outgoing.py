"""Rows as request bodies: the reverse of `bodies`, for the client."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson
from scipy import sparse

from rowfit.core.lazy import lazy
from rowfit.engine.rows.bodies import Body
from rowfit.engine.rows.sources import Opened, Reading
from rowfit.storage.source import Arrays, RawBatch

if TYPE_CHECKING:
    from rowfit.storage.table import Kind, Table

Slicer = Callable[[slice], Body]


class Packer:
    """Turns a source's batches into bodies of any range of their rows."""

    def __init__(self, reading: Reading, opened: Opened) -> None:
        self._reading, self._opened = reading, opened
        self._kinds: dict[str, Kind] = {}

    @lazy
    def _full_width(self) -> int:
        """LIBSVM text does not state its width, and a request must."""
        return max(int(p.A.shape[1]) for p in self._opened.batches() if isinstance(p, Arrays))

    def slicer(self, raw: RawBatch) -> Slicer:
        if isinstance(raw, Arrays):
            return lambda rows: self._matrix(raw, rows)
        return self._table(raw)

    def _matrix(self, raw: Arrays, rows: slice) -> Body:
        A, b = raw.A[rows], None if raw.b is None else raw.b[rows]
        simple = raw.weights is None and raw.classes is None and (b is None or b.shape[1] == 1)
        if isinstance(A, np.ndarray) and simple:
            np.save(content := io.BytesIO(), A if b is None else np.hstack([A, b]))
            return Body(content.getvalue(), "application/x-npy")
        document: dict[str, Any] = {"A": A, "b": b}
        if isinstance(A, sparse.csr_array):
            shape = (A.shape[0], self._full_width if raw.ragged_width else A.shape[1])
            document["A"] = {
                "data": A.data,
                "indices": A.indices,
                "indptr": A.indptr,
                "shape": shape,
            }
        if b is not None and raw.classes is not None:
            document["b"] = [raw.classes[int(code)] for code in b[:, 0]]
        if raw.weights is not None:
            document["weights"] = raw.weights[rows]
        return Body(orjson.dumps(document, default=_spelled))

    def _table(self, table: Table) -> Slicer:
        """Columns are typed here, where an error can name the line of the user's own file."""
        import pyarrow as pa

        from rowfit.storage.cells.names import fold
        from rowfit.storage.table import Labels

        spec = self._reading.spec
        labels = [name for role, name in spec.side_columns.items() if role.kind == "label"]
        labels += spec.targets if spec.family.has_classes else ()
        declared = {fold(name) for name in (*spec.categorical, *labels)}
        columns = {}
        excluded = {table.find(name) for name in spec.exclude}  # sent empty, whatever they hold
        for name in self._reading.columns or table.names:
            kind = "category" if fold(name) in declared else self._kinds.get(fold(name))
            column = None if name in excluded else table.column(name, kind)
            if column is None:
                columns[name] = pa.nulls(len(table))
            elif isinstance(column, Labels):
                self._kinds[fold(name)] = "text"
                codes = pa.array(column.codes.astype(np.int32), mask=column.codes < 0)
                columns[name] = pa.DictionaryArray.from_arrays(
                    codes, pa.array(column.levels, pa.string())
                )
            else:
                self._kinds[fold(name)] = "number"
                columns[name] = pa.array(column.values)
        whole = pa.table(columns)

        def body(rows: slice) -> Body:
            with pa.ipc.new_stream(sink := io.BytesIO(), whole.schema) as writer:
                writer.write(whole[rows])
            return Body(sink.getvalue(), "application/vnd.apache.arrow.stream")

        return body


def _spelled(array: Any) -> Any:
    """orjson writes infinity as null, which would pass for a gap. The largest float is refused."""
    return np.nan_to_num(array, nan=np.nan).tolist()
