"""A column before parsing (Arrow cells) and after (numbers or labels)."""

from __future__ import annotations

import datetime as dt
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rowfit.core.batch import Floats, Ints, LabelType
from rowfit.core.units import SECONDS

_GAPS = ("NAType", "NaTType", "MaskedConstant")
_SPANS = ("Interval", "Period")  # of pandas; each is a level

Kind: TypeAlias = Literal["number", "category", "code", "numeral", "text"]
"""Text is labels of which none is a number. As a code 3.10 is not 3.1, and as a numeral it is."""


@dataclass(frozen=True)
class Numbers:
    """NaN is a missing value. The arrays may be read-only."""

    stored: NDArray[Any]
    """Of any real type. Assigning it to floats saves the copy that `values` may make."""
    unit: str | None = None
    note: str | None = None
    """What was assumed in reading them. It goes on from the column's name."""
    is_boolean: bool = False
    """Whether they were written as true and false."""

    @property
    def values(self) -> Floats:
        return np.asarray(self.stored, np.float64)


@dataclass(frozen=True)
class Labels:
    """`codes` index `levels`, with -1 for a missing value."""

    codes: Ints
    levels: tuple[str, ...]
    type: LabelType = "any"
    order: tuple[str, ...] = ()
    """The categories as their type lists them, where somebody chose that order."""
    note: str | None = None
    respelled: bool = False
    """Whether a numeral, such as 1.50, became a level that is spelled otherwise."""


class Column(Protocol):
    """Cells whose conversion can wait until they are wanted."""

    def load(self) -> Cells:
        """Never raises on account of the values: a refusal is part of the result."""


@dataclass(frozen=True)
class Cells:
    """An Arrow array, or the reason why there is none."""

    array: Any
    categorical: bool = False
    refusal: str | None = None
    refused_rows: tuple[int, ...] = ()
    objects: tuple[Sequence[Any], str] | None = None
    """If only those rows are refused: the values of all, and their decimal mark."""
    typed: bool = True
    """Whether the format has nulls and numbers of its own, so that text is meant as text."""
    ordered: bool = False
    """Whether somebody chose the order of the categories."""
    label_type: LabelType | None = None
    """Where the array's own type does not tell it."""
    is_folder: bool = False
    """Whether it is the one value of a `key=value` folder."""
    respelled: bool = False
    may_spell_na: bool = False
    """Whether some of the nulls may have been the letters NA."""
    has_clock: bool = False
    """Whether they were timestamps, although one at midnight is spelled as a bare date."""
    unit: str | None = None
    """Set if the format says that these are measurements."""
    underlying: Cells | None = None
    """What is stored: the codes behind value labels, or a time before it was decoded."""

    @classmethod
    def of(cls, array: Any, ordered: bool = False) -> Cells:
        """Cells that are categorical if their Arrow type says so."""
        categorical = pa.types.is_dictionary(array.type)
        return cls(array, categorical, ordered=categorical and (ordered or array.type.ordered))

    def as_first_released(self) -> Cells:
        """The cells as release 0.1 saw them, for a model that it began."""
        decoded = self.underlying is not None and not self.categorical
        return replace(
            self.underlying if self.underlying and decoded else self, typed=False, is_folder=False
        )

    @classmethod
    def refused(cls, what: object) -> Cells:
        """Cells of a type that no model can use."""
        return cls(None, refusal=f"values of type {what}")

    def load(self) -> Cells:
        return self

    def take(self, rows: Ints) -> Cells:
        if self.objects is not None:
            return from_objects([self.objects[0][row] for row in rows], self.objects[1])
        if self.array is None:
            return self
        array = self.array
        if pa.types.is_string_view(array.type):
            array = array.cast(pa.large_string())
        elif pa.types.is_run_end_encoded(array.type):
            array = pa.array(array.to_pylist(), array.type.value_type)
        underlying = self.underlying and self.underlying.take(rows)
        return replace(self, array=array.take(to_arrow(rows)), underlying=underlying)

    def compact(self) -> Cells:
        """A copy for pickling, since a slice would take its whole parent along."""
        if self.array is None:
            return self
        chunks = self.array.chunks if isinstance(self.array, pa.ChunkedArray) else [self.array]
        copies = [pa.concat_arrays([chunk]) for chunk in chunks]
        array, underlying = pa.chunked_array(copies, self.array.type), self.underlying
        return replace(self, array=array, underlying=underlying and underlying.compact())


def strings(texts: Sequence[str]) -> Any:
    """A few texts as an Arrow array. `pa.array` would import pandas, which is slow to load."""
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def to_numpy(array: Any) -> NDArray[Any]:
    """Arrow numbers or booleans in numpy, without `to_numpy`'s import of pandas.

    What lies under a null is arbitrary.
    """
    if array.type == pa.bool_():
        return to_numpy(array.cast(pa.uint8())).view(np.bool_)
    code = "f" if pa.types.is_floating(array.type) else str(array.type)[0]
    dtype = np.dtype(f"{code}{array.type.byte_width}")
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def to_arrow(values: NDArray[Any]) -> Any:
    """The reverse of `to_numpy`."""
    if values.dtype == np.bool_:
        return to_arrow(values.view(np.uint8)).cast(pa.bool_())
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    buffers = [None, pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def spell(value: object, decimal: str) -> str | None:
    """A scalar as a text file with that decimal mark would hold it; None if it is no scalar."""
    if isinstance(value, str):
        return value
    if value is None or type(value).__name__ in _GAPS:
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int) and value.bit_length() > 1024:
        return "inf" if value > 0 else "-inf"
    if isinstance(value, numbers.Real | Decimal):
        return str(value).replace(".", decimal)
    if isinstance(value, dt.date | dt.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, dt.timedelta | np.datetime64) or type(value).__name__ in _SPANS:
        return str(value)
    return None


def from_objects(values: Sequence[Any], decimal: str) -> Cells:
    """Python values of any mix of types. A mix becomes text, which is then parsed as CSV is."""
    if (found := set(map(type, values))) == {float}:
        return Cells(to_arrow(np.fromiter(values, np.float64, len(values))))
    types = found - {type(None)}
    if len(types) > 1:  # pandas marks a gap in any column with NaN
        values = [None if _is_gap(value) else value for value in values]
        types = set(map(type, values)) - {type(None)}
    try:
        if all(issubclass(kind, str) for kind in types):
            return Cells(pa.array(values, pa.large_string()))
        if types <= {bool, np.bool_}:
            return Cells(pa.array(values, pa.bool_()))
        if types == {int}:
            return Cells(pa.array(values, pa.int64()))
        if types <= {int, float}:
            return Cells(pa.array(values, pa.float64()))
    except (pa.ArrowException, OverflowError, UnicodeError):
        pass  # Integers too large for the type, or lone surrogates.
    spellings = [spell(value, decimal) for value in values]
    if odd := tuple(row for row, text in enumerate(spellings) if text is None):
        refused = Cells.refused(type(values[odd[0]]).__name__)
        return replace(refused, refused_rows=odd, objects=(values, decimal))
    texts = [(text or "").encode(errors="backslashreplace") for text in spellings]
    spans = all(kind.__name__ in _SPANS for kind in types)
    spelled = Cells(pa.array(texts, pa.large_string()), categorical=spans, typed=False)
    if all(issubclass(kind, dt.datetime) for kind in types):
        return replace(spelled, has_clock=True)
    if all(issubclass(kind, dt.timedelta) for kind in types):
        seconds = [np.nan if value is None else value.total_seconds() for value in values]
        return Cells(to_arrow(np.array(seconds)), unit=SECONDS, underlying=spelled)
    return spelled


def _is_gap(value: Any) -> bool:
    return value != value if isinstance(value, float) else type(value).__name__ in _GAPS


def from_numpy(values: NDArray[Any] | Numbers | Labels | Cells, decimal: str) -> Cells:
    """A 1-D array of any dtype, or a column that is already made."""
    if isinstance(values, Cells):
        return values
    if isinstance(values, Numbers):
        return Cells(to_arrow(values.values), unit=values.unit)
    if isinstance(values, Labels):
        codes = pa.array(values.codes, mask=values.codes < 0)
        array = pa.DictionaryArray.from_arrays(codes, strings(values.levels))
        return Cells(array, categorical=True, label_type=values.type)
    if values.ndim != 1:
        return Cells.refused(f"{values.ndim}-D array")
    if isinstance(values, np.ma.MaskedArray) or values.dtype.kind in "OUT":
        return from_objects(values.tolist(), decimal)
    if values.dtype.kind in "biuf":
        return Cells(to_arrow(values if values.itemsize <= 8 else values.astype(np.float64)))
    try:
        array = pa.array(values)
        return Cells(array.view(pa.string()) if values.dtype.kind == "S" else array)
    except (pa.ArrowException, TypeError, ValueError):
        return Cells.refused(values.dtype)
