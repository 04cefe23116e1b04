"""Read and vet Zarr metadata before the zarr library sees any of it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

from rowfit.core.errors import SourceError
from rowfit.storage.location import Location
from rowfit.storage.zipped import ZipMember

# An allow-list, since numcodecs registers codecs such as `pickle` that run code when they decode.
_CODECS = frozenset(
    "adler32 astype bitround blosc bytes bz2 crc32 crc32c delta fixedscaleoffset fletcher32 gzip "  # noqa: SIM905
    "jenkins_lookup3 lz4 lzma packbits pcodec quantize sharding_indexed shuffle transpose "
    "vlen-utf8 zfpy zlib zstd".split()
)
_MAX_METADATA_BYTES = 64 << 20


@dataclass(frozen=True)
class Node:
    """An array or a group, with its metadata as it was when first read."""

    location: Location
    metadata: dict[str, Any]
    attributes: dict[str, Any]
    consolidated: tuple[str, ...] = field(default=())
    """The members that consolidated metadata lists."""

    @property
    def is_array(self) -> bool:
        return "shape" in self.metadata

    def member(self, path: str) -> Node | None:
        parts = [part for part in path.split("/") if part]
        if not parts or any(part in (".", "..") or not part.isprintable() for part in parts):
            raise SourceError(f"{path!r} is not a name inside a Zarr group")
        return read_node(self.location.child("/".join(parts)))

    def member_names(self) -> list[str]:
        listed = {*self.consolidated, *self.location.entries()} - {"zarr.json"}
        return sorted(name for name in listed if not name.startswith("."))


def find_store(location: Location, max_chunk_bytes: int) -> Node | None:
    """The Zarr array or group at `location`, which may be a zip file."""
    if location.name.lower().endswith(".zip") and (stamp := location.stamp()) is not None:
        archive = ZipMember(location, stamp, max_chunk_bytes)
        # Zipping a folder puts the store one level down.
        top = [name for name in archive.entries() if name != "__MACOSX"]
        return read_node(archive) or (read_node(archive.child(top[0])) if len(top) == 1 else None)
    if (node := read_node(location)) is None and location.name.lower().endswith(".zarr"):
        # Some writers leave out the root's metadata, and list only the groups below it.
        return Node(location, {}, {}) if location.entries() else None
    return node


def read_node(location: Location) -> Node | None:
    """The Zarr v3 or v2 node at `location`, or None if there is none."""
    if (v3 := _document(location, "zarr.json")) is not None:
        attributes = _mapping(v3.pop("attributes", None))
        listed = _mapping(_mapping(v3.pop("consolidated_metadata", None)).get("metadata"))
        return Node(location, v3, attributes, tuple(name for name in listed if "/" not in name))
    if (v2 := _document(location, ".zarray")) is not None:
        return Node(location, v2, _document(location, ".zattrs") or {})
    if (v2 := _document(location, ".zgroup")) is not None:
        listed = _mapping((_document(location, ".zmetadata") or {}).get("metadata"))
        names = tuple(key.partition("/")[0] for key in listed if "/" in key)
        return Node(location, v2, _document(location, ".zattrs") or {}, names)
    return None


def check_codecs(node: Node) -> None:
    """Refuse every codec that is not known to be plain data."""
    metadata = node.metadata
    pending = [metadata.get(key) for key in ("codecs", "filters", "compressor")]
    while pending:
        codec = pending.pop()
        if isinstance(codec, list):
            pending.extend(codec)
        elif codec is not None:
            details = {"name": codec} if isinstance(codec, str) else _mapping(codec)
            inner = _mapping(details.get("configuration"))
            # numcodecs looks a codec up by `id`, also inside a v3 configuration.
            names = [
                item for item in (details.get("name"), details.get("id"), inner.get("id")) if item
            ]
            for name in names or [codec]:
                if str(name).removeprefix("numcodecs.") not in _CODECS:
                    raise SourceError(
                        f"{node.location.name} uses the codec {name!r}, which is not allowed; "
                        "store plain numbers or text with a codec such as zstd or blosc"
                    )
            pending += [inner.get("codecs"), inner.get("index_codecs")]


def _document(folder: Location, name: str) -> dict[str, Any] | None:
    location = folder.child(name)
    if (text := location.get(0, _MAX_METADATA_BYTES)) is None:
        return None
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SourceError(f"{location.name} is not valid Zarr metadata: {error}") from None
    if not isinstance(document, dict):
        raise SourceError(f"{location.name} is not valid Zarr metadata: it is not an object")
    return document


def _mapping(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
