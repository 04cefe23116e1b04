"""The matrices in a Zarr store: dense, or CSR as AnnData stores it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from rowfit.core.errors import LimitError, SourceError
from rowfit.storage.locations.ledger import Ledger
from rowfit.storage.matrices import RowArray
from rowfit.storage.zarr.array import ZarrArray
from rowfit.storage.zarr.metadata import Document, Node

STORE_FORMAT = 1


class Opener:
    """Opens arrays under one set of rules, and remembers them to describe the source."""

    def __init__(self, max_chunk_bytes: int, strict: bool, growing: bool = False) -> None:
        self.max_chunk_bytes, self._strict = max_chunk_bytes, strict
        self.opened: list[ZarrArray] = []
        self.ledger, self._growing = Ledger(growing=growing), growing
        self.by_row: list[ZarrArray] = []
        self.uneven = False

    def line_up(self, *arrays: RowArray | None) -> None:
        """Note the arrays that have an entry for each row. In a growing store some may be ahead of
        the others, and are cut."""
        found = [array for array in arrays if array is not None and array.shape]
        self.by_row = [array for array in found if isinstance(array, ZarrArray)]
        self.uneven = len(lengths := {array.shape[0] for array in found}) > 1
        for array in found if self._growing else ():
            array.shape = (min(lengths), *array.shape[1:])

    def array(self, node: Node) -> ZarrArray:
        if not node.is_array:
            raise SourceError(f"{node.location.name} is a group, not an array{holding(node)}")
        self.opened.append(ZarrArray(node, self.max_chunk_bytes, self._strict, self.ledger))
        return self.opened[-1]

    def documents(self) -> tuple[Document, ...]:
        return tuple(array.node.document for array in self.opened if array.node.document)

    def matrix(self, node: Node) -> RowArray:
        encoding = node.attributes.get("encoding-type")
        if encoding == "csc_matrix":
            raise SourceError(f"{node.location.name} is stored by column (CSC); store it as CSR")
        return CsrArray(node, self) if encoding == "csr_matrix" else self.array(node)


def member(group: Node, name: str, hint: str = "") -> Node:
    if (node := group.member(name)) is None:
        raise SourceError(f'{group.location.name} has no array "{name}"{holding(group)}{hint}')
    return node


def holding(group: Node) -> str:
    names = group.member_names()
    return f" (it holds {', '.join(names[:12])}{', …' * (len(names) > 12)})" if names else ""


class CsrArray:
    def __init__(self, group: Node, opener: Opener) -> None:
        self.name, self._max_bytes = group.location.name, opener.max_chunk_bytes
        self._data, self._indices, self._indptr = (
            opener.array(member(group, part)) for part in ("data", "indices", "indptr")
        )
        shape = group.attributes.get("shape")
        if not (
            isinstance(shape, list)
            and len(shape) == 2
            and all(isinstance(size, int) and 0 <= size < 2**62 for size in shape)
            and self._indptr.shape == (shape[0] + 1,)
            and len(self._data.shape) == 1
            and self._data.shape == self._indices.shape
            and {self._indices.dtype.kind, self._indptr.dtype.kind} <= set("iu")
        ):
            raise SourceError(f"{self.name}: its shape, data, indices and indptr do not agree")
        self.shape: tuple[int, ...] = tuple(shape)
        self.dtype: np.dtype[Any] = self._data.dtype
        entries = max(1, self._data.shape[0])
        self.row_bytes = 16 + 12 * entries // max(1, shape[0])
        self.inner: tuple[int, ...] = (max(1, shape[0] * self._data.inner[0] // entries),)
        self.outer: tuple[int, ...] = self.inner

    def rows(self, start: int, stop: int) -> tuple[Any, int]:
        indptr, absent = self._indptr.rows(start, stop + 1)
        indptr = indptr.astype(np.int64)
        first, last = int(indptr[0]), int(indptr[-1])
        where = f"{self.name}, rows {start:,} to {stop:,}"
        if first < 0 or last > self._data.shape[0] or (np.diff(indptr) < 0).any():
            raise SourceError(f"{where}: indptr is out of order or out of range")
        if 12 * (last - first) > self._max_bytes:
            raise LimitError(f"{where} hold {last - first:,} values; raise ROWFIT_MAX_CHUNK_BYTES")
        shape = (stop - start, self.shape[1])
        if first == last:
            return sparse.csr_array(shape), absent
        (data, no_data), (indices, no_indices) = (
            part.rows(first, last) for part in (self._data, self._indices)
        )
        if indices.min() < 0 or indices.max() >= shape[1]:
            raise SourceError(f"{where}: a column index is outside 0 to {shape[1] - 1:,}")
        parts = (data.astype(np.float64), indices.astype(np.int64), indptr - first)
        return sparse.csr_array(parts, shape), absent + no_data + no_indices


def own_attributes(group: Node) -> dict[str, Any]:
    """What `rowfit convert` recorded about a store, if it wrote it."""
    own = group.attributes.get("rowfit")
    if not isinstance(own, dict):
        return {}
    if own.get("store_format") != STORE_FORMAT:
        raise SourceError(
            f"{group.location.name} is a model file, or was converted by a newer rowfit"
        )
    return own
