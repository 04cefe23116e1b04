"""A JSON request: `{"A", "b", "weights"}` with A dense or CSR, an event, or a table."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, cast

import numpy as np
import orjson
import simdjson
from scipy import sparse

from rowfit.core.batch import Floats, Matrix
from rowfit.core.errors import DataError, LimitError
from rowfit.storage.cells.messages import Places, listed
from rowfit.storage.cells.names import expected
from rowfit.storage.cells.nesting import Nesting
from rowfit.storage.matrices import as_labels, as_numbers
from rowfit.storage.options import ReadOptions
from rowfit.storage.source import Arrays, RawBatch, sent_texts

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_SHAPES = 'send {"A": [[…]], "b": […]} or {"records": [{…}]}'
_SLICE = 1 << 20


def check_depth(text: bytes, max_depth: int) -> int:
    """The nesting depth, found without parsing, so that no parser recurses past the limit."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    deepest = level = quotes = 0
    for start in range(0, len(text), _SLICE):  # short calls, since each holds the GIL
        marks = text[start : start + _SLICE].translate(None, _NOT_STRUCTURE)
        # Every other stretch between quotes is inside a string.
        stretches = marks.split(b'"')
        steps = memoryview(b"".join(stretches[quotes % 2 :: 2]).translate(_STEPS)).cast("b")
        deepest = max(deepest, max(accumulate(steps, initial=level)))
        level, quotes = level + sum(steps), quotes + len(stretches) - 1
    if deepest > max_depth:
        raise LimitError(
            f"the JSON is nested {deepest:,} deep and the limit is {max_depth} "
            "(ROWFIT_MAX_JSON_DEPTH)"
        )
    return deepest


def parse_json(text: bytes) -> Any:
    """Python's json writes NaN and Infinity bare. They are read, so their cell can be named."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass
    try:
        document = json.loads(text)
        json.dumps(document, ensure_ascii=False).encode()  # refuses half a surrogate pair
    except (ValueError, RecursionError) as error:
        raise DataError(f"the body is not valid JSON: {error}") from None
    return document


def read_json_rows(
    text: bytes, options: ReadOptions, max_depth: int, hint: Sequence[str] | None = None
) -> RawBatch:
    """`hint` is given where a table is expected."""
    flat = check_depth(text, max_depth) <= 3
    document: Any
    try:
        # simdjson fills arrays directly, without a Python object per number.
        document = simdjson.Parser().parse(text)
    except (ValueError, RuntimeError):
        document = parse_json(text)
    if _is_list(document):
        document = {"records": document}
    if not isinstance(document, dict | simdjson.Object):
        raise DataError(f"the body is not a JSON object; {_SHAPES}")
    keys = list(document.keys())
    is_table = hint is not None
    if "records" in keys and (not is_table or len(keys) == 1 or _is_list(document["records"])):
        from rowfit.storage.formats.json.layouts import rows_table
        from rowfit.storage.formats.json.records import records_table

        _only(keys, {"records"})
        if not isinstance(records := _native(document["records"]), list):
            raise DataError("records must be a list of objects")
        where = Places("record", 0)
        if hint is None:
            return records_table(records, options, where)
        return rows_table(records, options, hint, where)
    if is_table and ("A" not in keys or {*expected(hint)} & {*keys}):
        from rowfit.storage.formats.json.layouts import laid_out
        from rowfit.storage.formats.json.records import records_table

        if Nesting.of(hint).is_event(native := _native(document)):
            return records_table([native], options, Places("record", 0), hint)
        _only(keys, keys)
        if (table := laid_out(native, options, hint, Places("record", 0))) is not None:
            return table
        if "A" not in keys:
            raise DataError(
                f"the body has none of the model's columns, such as {listed(expected(hint))}; its "
                f"fields are {listed(keys) or 'none'}. Send one event {{…}}, or a list [{{…}}]"
            )
    _only(keys, {"A", "b", "weights", "labels", "notes"})
    if "A" not in keys:
        raise DataError(f"the body has no A; {_SHAPES}")
    given = {key: value for key in keys if (value := document[key]) is not None}
    A: Matrix
    if isinstance(given.get("A"), dict | simdjson.Object):
        A = _csr(_native(given["A"]))
    else:
        A = _numbers("A", given.get("A"), flat)
        if not A.size and not len(A):
            A = A.reshape(0, 0)
        elif A.ndim != 2 or not A.shape[1]:
            raise DataError("A, row 0: expected a list of numbers, as in [[1, 2], [3, 4]]")
    classes, y = None, given.get("b")
    first = y[0] if isinstance(y, list | simdjson.Array) and len(y) else None
    if isinstance(first, str):
        codes, classes = as_labels(_native(y))
        given["b"] = list(codes)
    b, weights = (_numbers(k, given[k], flat) if k in given else None for k in ("b", "weights"))
    for name, values, ranks in (("b", b, (1, 2)), ("weights", weights, (1,))):
        if values is not None and (values.ndim not in ranks or 0 in values.shape[1:]):
            raise DataError(f"{name} must be a list with one entry for each row of A")
        if values is not None and len(values) != A.shape[0]:
            raise DataError(f"A has {A.shape[0]:,} rows but {name} has {len(values):,}")
    labels, notes = (sent_texts(key, _native(given.get(key))) for key in ("labels", "notes"))
    return Arrays(
        A,
        b[:, None] if b is not None and b.ndim == 1 else b,
        weights,
        classes=classes,
        label_type="boolean" if isinstance(first, bool) else "any",
        labels=labels,
        notes=notes or (),
    )


def _only(keys: list[str], allowed: Iterable[str]) -> None:
    if unknown := set(keys).difference(allowed):
        raise DataError(f"unknown field {min(unknown)[:40]!r}; {_SHAPES}")
    if len(set(keys)) < len(keys):
        raise DataError("a field appears twice in the body, so some rows would be lost")


def _is_list(value: Any) -> bool:
    return isinstance(value, list | simdjson.Array)


def _native(value: Any) -> Any:
    if isinstance(value, simdjson.Array):
        return value.as_list()
    return value.as_dict() if isinstance(value, simdjson.Object) else value


def _numbers(name: str, value: Any, flat: bool) -> Floats:
    if flat and isinstance(value, simdjson.Array):
        try:
            numbers = np.frombuffer(value.as_buffer(of_type="d"))
            widths = {len(row) if isinstance(row, simdjson.Array) else None for row in value}
            if widths == {None}:
                return numbers
            if len(widths) == 1:
                return numbers.reshape(len(numbers) // max(1, widths.pop() or 0), -1)
        except (TypeError, ValueError):
            pass  # the slow path names the cell
    if not isinstance(value := _native(value), list):
        raise DataError(f"{name} must be a list")
    return np.asarray(as_numbers(name, value), np.float64)


def _csr(parts: dict[str, Any]) -> Matrix:
    if set(parts) != {"data", "indices", "indptr", "shape"}:
        raise DataError("a sparse A has exactly the fields data, indices, indptr and shape")
    data, indices, indptr, shape = (
        _numbers(f"A.{key}", parts[key], False) for key in ("data", "indices", "indptr", "shape")
    )
    for key, values in (("indices", indices), ("indptr", indptr), ("shape", shape)):
        if (
            values.ndim != 1
            or not ((values >= 0) & (values < 2**53) & (values == np.floor(values))).all()
        ):
            raise DataError(f"A.{key} must be a list of whole numbers, none negative")
    if len(shape) != 2 or not shape[1]:
        raise DataError("A.shape must be [rows, columns]")
    if len(indptr) != shape[0] + 1 or indptr[-1] != data.size:
        raise DataError("A.indptr must have one entry per row, then the length of A.data")
    try:
        arrays = (data, indices.astype(np.int64), indptr.astype(np.int64))
        A: Any = sparse.csr_array(arrays, shape=(int(shape[0]), int(shape[1])))
        A.check_format(full_check=True)
    except ValueError as error:
        raise DataError(f"A is not a valid CSR matrix: {error}") from None
    return cast(Matrix, A)
