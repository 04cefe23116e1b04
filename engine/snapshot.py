"""Models and blocks as records, for the data folder and the model file.

A solver's state is stored field by field, so its field names are part of the stored format. It is
read back against a fresh state of the same method, which fixes every type and shape: a record can
come from anyone.
"""

from __future__ import annotations

import math
from dataclasses import asdict, fields, is_dataclass, replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, TypeAdapter, ValidationError
from scipy import sparse

from rowfit.core.batch import Batch, Matrix
from rowfit.core.errors import DataError, SpecError
from rowfit.engine import history
from rowfit.engine.admission import Admit
from rowfit.engine.blocks import Block, Tally
from rowfit.engine.estimate import per_target
from rowfit.engine.layout import Layout, sorted_levels
from rowfit.engine.model import Model
from rowfit.engine.spec import explain, parse_spec
from rowfit.engine.stopping import StepWatch
from rowfit.solvers.factor import Factor
from rowfit.storage import model_file
from rowfit.storage.record import Record

Arrays = dict[str, NDArray[Any]]
_Count = Annotated[int, Field(ge=0, lt=2**62)]
_LAYOUT: TypeAdapter[Layout | None] = TypeAdapter(Layout | None)
_TALLY = TypeAdapter(Tally)


class _Header(BaseModel):
    spec: dict[str, Any]
    layout: Layout | None
    tally: Tally
    rows: _Count
    rows_read: _Count
    ended: str | None
    doubted: bool
    state: Any
    watch: Any


def to_record(model: Model) -> Record:
    arrays: Arrays = {"history": model.history}
    document = {
        "spec": model.spec.model_dump(mode="json"),
        "layout": _LAYOUT.dump_python(model.layout, mode="json"),
        "tally": asdict(model.tally),
        "rows": model.rows,
        "rows_read": model.rows_read,
        "ended": model.ended,
        "doubted": model.doubted,
        "state": _pack(model.state, "state", arrays),
        "watch": _pack(model.watch, "watch", arrays),
    }
    return Record(document, arrays)


def from_record(record: Record, admit: Admit, name: str) -> Model:
    try:
        return _model(_Header.model_validate(record.document), record.arrays, admit)
    except ValidationError as error:
        reason = explain(error.errors())
    except (SpecError, ValueError, LookupError, TypeError) as error:
        reason = str(error)
    raise DataError(f"{name} is not a valid model: {reason}")


def to_file(model: Model) -> bytes:
    """The model file. It also holds the names and coefficients, for readers that only have zarr."""
    record = to_record(model)
    names = model.names()
    arrays = {"coefficients": per_target(model.solution.x), **record.arrays}
    return model_file.pack(Record({"names": names, **record.document}, arrays))


def from_file(data: bytes, name: str, admit: Admit, max_bytes: int) -> Model:
    return from_record(model_file.unpack(data, name, max_bytes), admit, name)


def block_to_record(block: Block) -> Record:
    """A journal entry: rows that were not reduced."""
    arrays: Arrays = {}
    rows = _pack(block.content, "rows", arrays)
    layout = _LAYOUT.dump_python(block.layout, mode="json")
    return Record({"layout": layout, "rows": rows, "tally": asdict(block.tally)}, arrays)


def block_from_record(record: Record) -> Block:
    document = record.document
    layout = _LAYOUT.validate_python(document["layout"])
    template = layout and Batch.empty(layout.inputs, layout.targets)
    rows = _unpack(template, document["rows"], "rows", record.arrays)
    return Block(layout, rows, _TALLY.validate_python(document["tally"]))


def _model(header: _Header, arrays: Arrays, admit: Admit) -> Model:
    points, tally, layout = arrays["history"], header.tally, header.layout
    _require(points.ndim == 2 and points.shape[1] == len(history.FIELDS), "history")
    _require(len(points) <= history.MAX_POINTS and bool((points[:, :2] >= 1).all()), "history")
    counts = (tally.dropped, tally.absent_chunks, *tally.dropped_by_column.values())
    _require(all(0 <= count < 2**62 for count in counts), "tally")
    _require((layout is None) == (header.rows == 0) and header.rows <= header.rows_read, "rows")
    model = Model(
        parse_spec(header.spec),
        layout,
        rows=header.rows,
        rows_read=header.rows_read,
        tally=tally,
        history=points,
        ended=header.ended,
        doubted=header.doubted,
    )
    if layout is None:
        return model
    _check_layout(layout, model)
    admit(model.method)
    watch = None if model.spec.stop.tolerance is None else StepWatch.start(model.method.problem)
    state = _unpack(model.method.start(), header.state, "state", arrays)
    _require(not isinstance(state, Factor) or state.rows == header.rows, "state.rows")
    model = replace(model, state=state, watch=_unpack(watch, header.watch, "watch", arrays))
    _require(model.solution.x.shape == (len(model.names()), layout.outputs), "state")
    return model


def _check_layout(layout: Layout, model: Model) -> None:
    spec, names = model.spec, {feature.name for feature in layout.features}
    parts = (layout.inputs, layout.targets, layout.features, layout.classes, layout.ragged)
    _require(layout == spec.layout(*parts) and layout.targets >= 1, "layout")
    _require(spec.loss == "squared" or layout.classes is not None, "layout")
    layout.check_classes()
    if spec.target is None:
        _require(layout.inputs >= 1 and not layout.features, "layout")
    else:
        _require(layout.inputs == len(layout.features) == len(names), "layout")
    for levels in (layout.classes, *(feature.levels for feature in layout.features)):
        _require(levels is None or () != levels == sorted_levels(set(levels)), "layout")


def _require(condition: bool, path: str) -> None:
    if not condition:
        raise ValueError(f"{path} has the wrong type, shape or values")


def _pack(value: Any, path: str, arrays: Arrays) -> Any:
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return "array"
    if isinstance(value, sparse.csr_array):
        arrays[f"{path}.data"] = value.data
        arrays[f"{path}.indices"] = value.indices.astype(np.int64)
        arrays[f"{path}.indptr"] = value.indptr.astype(np.int64)
        return "csr"
    if is_dataclass(value):
        return {
            field.name: _pack(getattr(value, field.name), f"{path}.{field.name}", arrays)
            for field in fields(value)
        }
    return value.item() if isinstance(value, np.generic) else value


def _unpack(template: Any, stored: Any, path: str, arrays: Arrays) -> Any:
    if isinstance(template, Batch):
        return _unpack_rows(template, stored, path, arrays)
    if isinstance(template, np.ndarray):
        rows = len(template) or len(arrays[path])
        return _array(arrays, path, (rows, *template.shape[1:]), template.dtype)
    if is_dataclass(template) and not isinstance(template, type):
        parts = {
            f.name: _unpack(getattr(template, f.name), stored[f.name], f"{path}.{f.name}", arrays)
            for f in fields(template)
        }
        value = replace(template, **parts)
        return _checked_factor(value, path) if isinstance(value, Factor) else value
    _require(type(stored) is type(template), path)
    _require(not isinstance(stored, float) or math.isfinite(stored), path)
    _require(not isinstance(stored, int) or 0 <= stored < 2**62, path)
    return stored


def _array(arrays: Arrays, path: str, shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    array = arrays[path]
    _require(array.shape == shape and array.dtype == dtype and bool(np.isfinite(array).all()), path)
    return array


def _unpack_rows(template: Batch, stored: Any, path: str, arrays: Arrays) -> Batch:
    m, n = len(arrays[f"{path}.b"]), template.A.shape[1]
    b = _array(arrays, f"{path}.b", (m, template.b.shape[1]), float)
    weights = stored["weights"] and _array(arrays, f"{path}.weights", (m,), float)
    _require(weights is None or bool((weights > 0).all()), f"{path}.weights")
    A: Matrix
    if stored["A"] == "csr":
        indptr = _array(arrays, f"{path}.A.indptr", (m + 1,), np.int64)
        data = _array(arrays, f"{path}.A.data", (int(indptr[-1]),), float)
        indices = _array(arrays, f"{path}.A.indices", data.shape, np.int64)
        A = sparse.csr_array((data, indices, indptr), shape=(m, n))
        A.check_format(full_check=True)
    else:
        A = _array(arrays, f"{path}.A", (m, n), float)
    return Batch(
        A, b, weights, stored["groups"] and _array(arrays, f"{path}.groups", (m,), np.int64)
    )


def _checked_factor(factor: Factor, path: str) -> Factor:
    largest = max(np.abs(factor.origin).max(), np.abs(factor.offset).max())
    _require(0 <= factor.weight < 1e200 and (factor.weight > 0) == (factor.rows > 0), path)
    _require(largest < 1e155 and np.abs(factor.R).max() < 1e250, path)
    _require(not np.tril(factor.R, -1).any(), f"{path}.R")
    return replace(factor, R=np.asfortranarray(factor.R))
