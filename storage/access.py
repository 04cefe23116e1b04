"""Turn the text of a path or URL into a location that the caller is allowed to read."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from rowfit.core.errors import ForbiddenError, SourceError, SpecError
from rowfit.storage.location import LocalPath, Location

_SCHEME = re.compile(r"([a-zA-Z][a-zA-Z0-9+.-]*)://")


def is_absolute(text: str) -> bool:
    return bool(_SCHEME.match(text)) or text.startswith("/")


def without_secrets(text: str) -> str:
    """A path as it is; a URL without its password and its query, which may hold a signature."""
    return re.sub(r"//[^/]*@", "//", text.partition("?")[0]) if _SCHEME.match(text) else text


@dataclass(frozen=True)
class Access:
    """`roots` are the folders and URL prefixes that may be read. None allows anything."""

    roots: tuple[str, ...] | None = None
    max_chunk_bytes: int = 4 << 30

    def check_roots(self) -> None:
        for root in self.roots or ():
            if not _SCHEME.match(root) and not Path(root).is_dir():
                raise SpecError(f"--source-root {root!r} is not a folder")

    def locate(self, text: str) -> Location:
        if self.roots == ():
            raise ForbiddenError("this server reads no sources; start it with --source-root")
        if not text or not text.isprintable():
            raise SourceError(f"{text!r} is not a path or URL")
        if text.startswith("file://"):
            text = unquote(text.removeprefix("file://"))
        match = _SCHEME.match(text)
        return self._url(text, match[1].lower()) if match else self._path(text)

    def _path(self, text: str) -> LocalPath:
        if self.roots is None:
            return LocalPath(str(Path(os.path.expanduser(text)).absolute()))  # noqa: PTH111
        folders = tuple(os.path.realpath(root) for root in self.roots if not _SCHEME.match(root))
        # A relative path belongs to the first root that has it.
        options = [LocalPath(str(Path(folder, text)), folders) for folder in folders or ("/",)]
        chosen = next((path for path in options if os.path.lexists(path.path)), options[0])
        chosen.resolved()
        return chosen

    def _url(self, text: str, scheme: str) -> Location:
        from rowfit.storage.remote import HttpUrl, S3Object

        address, _, query = text.partition("#")[0].partition("?")
        if self.roots is not None and not any(_is_below(address, root) for root in self.roots):
            raise ForbiddenError("this URL is not below a prefix given by --source-root")
        if scheme in ("http", "https"):
            return HttpUrl(address, query, redirects=self.roots is None)
        if scheme == "s3":
            bucket, _, key = text[len("s3://") :].partition("/")
            return S3Object(bucket, key.strip("/"))
        raise SourceError(f"{scheme}:// is not supported; use a path, https:// or s3://")


def _is_below(url: str, root: str) -> bool:
    try:
        given, allowed = urlsplit(url), urlsplit(root)
    except ValueError:
        return False
    if (given.scheme, given.netloc.lower()) != (allowed.scheme, allowed.netloc.lower()):
        return False
    # Servers differ in how they decode and collapse a path, so allow none that needs either.
    decoded = unquote(unquote(given.path))
    if "\\" in decoded or any(part.startswith("..") for part in decoded.split("/")):
        return False
    return f"{given.path}/".startswith(f"{allowed.path.rstrip('/')}/")
