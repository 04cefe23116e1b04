"""A read-only zarr store over a location, which notes the chunks that it did not find."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from rowfit.storage.locations.ledger import Ledger
from rowfit.storage.locations.location import Location


class LocationStore(Store):
    supports_writes = False
    supports_deletes = False
    supports_listing = False

    def __init__(self, location: Location, ledger: Ledger, sharded: bool) -> None:
        super().__init__(read_only=True)
        self._location, self._ledger, self._sharded = location, ledger, sharded
        self.absent: list[str] = []

    def __eq__(self, other: object) -> bool:
        return self is other

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes | memoryview | None:
        location = self._location.child(key)
        if self._sharded:  # its index and its chunks take separate reads, of one version
            file = self._ledger.pinned(location)
            return None if file is None else file.get(start, stop)
        found = self._ledger.whole(location)
        return None if found is None else found.data.data[start:stop]

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        start, stop = 0, None
        if isinstance(byte_range, RangeByteRequest):
            start, stop = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            start = byte_range.offset
        elif byte_range is not None:
            start = -byte_range.suffix
        data = await asyncio.to_thread(self.read, key, start, stop)
        if data is None:
            self.absent.append(key)
            return None
        if not len(data):  # zarr reads an empty shard as an absent one
            raise ValueError("the file is empty or cut short")
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._location.child(key).pinned) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError("arrays are opened from their metadata, never by listing")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.list()

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.list()
