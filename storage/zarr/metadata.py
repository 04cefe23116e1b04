"""Read and vet Zarr metadata before the zarr library sees any of it."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from rowfit.core.errors import SourceError
from rowfit.storage.locations.location import Location, RefusedError
from rowfit.storage.locations.version import Version, changed
from rowfit.storage.locations.zipped import ZipMember

# An allow-list, since numcodecs registers codecs such as `pickle` that run code when they decode.
_CODECS = frozenset(
    "adler32 astype bitround blosc bytes bz2 crc32 crc32c delta fixedscaleoffset fletcher32 gzip "  # noqa: SIM905
    "jenkins_lookup3 lz4 lzma packbits pcodec quantize sharding_indexed shuffle transpose "
    "vlen-utf8 zfpy zlib zstd".split()
)
_MAX_METADATA_BYTES = 64 << 20


@dataclass(frozen=True)
class Document:
    """A file of metadata, as it was when read."""

    location: Location
    version: Version
    content: dict[str, Any]

    def check(self) -> None:
        """Raise if it was written since, as it is when its array is replaced or resized."""
        now = self.location.whole(_MAX_METADATA_BYTES)
        if now is None or self.version.contradicts(now.version):
            raise changed(self.location.name)


@dataclass(frozen=True)
class Node:
    """An array or a group, with its metadata as it was when first read."""

    location: Location
    metadata: dict[str, Any]
    attributes: dict[str, Any]
    consolidated: tuple[str, ...] = field(default=())
    """The members that consolidated metadata lists."""
    document: Document | None = None
    """Where `metadata` came from."""
    notes: tuple[str, ...] = ()

    @property
    def is_array(self) -> bool:
        return "shape" in self.metadata

    def member(self, path: str) -> Node | None:
        parts = [part for part in path.split("/") if part]
        if not parts or any(part in (".", "..") or not part.isprintable() for part in parts):
            raise SourceError(f"{path!r} is not a name inside a Zarr group")
        return read_node(self.location.child("/".join(parts)))

    def member_names(self) -> list[str]:
        listed = set(self.consolidated)
        with suppress(RefusedError):  # it is then like a store over HTTP, which has no listing
            listed.update(self.location.entries())
        return sorted(
            name
            for name in listed - {"zarr.json"}
            if not name.startswith(".") and not name.endswith("_$folder$")
        )


def find_store(location: Location, max_chunk_bytes: int) -> Node | None:
    """The Zarr array or group at `location`, which may be a zip file."""
    if location.name.lower().endswith(".zip") and (file := location.pinned()) is not None:
        archive = ZipMember(file, max_chunk_bytes)
        # Zipping a folder puts the store one level down.
        top = [name for name in archive.entries() if name != "__MACOSX"]
        return read_node(archive) or (read_node(archive.child(top[0])) if len(top) == 1 else None)
    if (node := read_node(location)) is None and location.name.lower().endswith(".zarr"):
        # Some writers leave out the root's metadata, and list only the groups below it.
        return Node(location, {}, {}) if location.entries() else None
    return node


def read_node(location: Location) -> Node | None:
    """The Zarr v3 or v2 node at `location`, or None if there is none.

    Without the right to list, a bucket answers 403 for a file that is not there. So a refusal is
    raised only if none of the names that metadata may have can be read.
    """
    refusals = []
    for name in ("zarr.json", ".zarray", ".zgroup"):
        try:
            document = _document(location, name)
        except RefusedError as error:
            refusals.append(error)
            continue
        if document is not None and name == "zarr.json":
            return _v3_node(location, document)
        if document is not None:
            return _v2_node(location, document, hides_absence=bool(refusals))
    if refusals:
        raise refusals[0]
    return None


def _v3_node(location: Location, document: Document) -> Node:
    metadata = document.content
    attributes = _mapping(metadata.pop("attributes", None))
    listed = _mapping(_mapping(metadata.pop("consolidated_metadata", None)).get("metadata"))
    names = tuple(name for name in listed if "/" not in name)
    return Node(location, metadata, attributes, names, document)


def _v2_node(location: Location, document: Document, hides_absence: bool) -> Node:
    notes: list[str] = []

    def optional(name: str) -> dict[str, Any]:
        try:
            found = _document(location, name)
        except RefusedError:
            if not hides_absence:
                raise
            notes.append(
                f"{location.name}/{name} was refused, as absent files are there, and was taken to "
                "be absent. If it exists, its scale and fill values were not applied"
            )
            return {}
        return {} if found is None else found.content

    listed = {} if "shape" in document.content else _mapping(optional(".zmetadata").get("metadata"))
    names = tuple(key.partition("/")[0] for key in listed if "/" in key)
    attributes = optional(".zattrs")
    return Node(location, document.content, attributes, names, document, tuple(notes))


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


def _document(folder: Location, name: str) -> Document | None:
    location = folder.child(name)
    if (found := location.whole(_MAX_METADATA_BYTES)) is None:
        return None
    try:
        document = json.loads(found.data.tobytes())
    except (ValueError, RecursionError) as error:
        raise SourceError(f"{location.name} is not valid Zarr metadata: {error}") from None
    if not isinstance(document, dict):
        raise SourceError(f"{location.name} is not valid Zarr metadata: it is not an object")
    return Document(location, found.version, document)


def _mapping(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
