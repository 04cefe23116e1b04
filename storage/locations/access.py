"""Turn the text of a path or URL into a location that the caller is allowed to read."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path, PurePath
from urllib.parse import unquote, urlsplit

from rowfit.core.errors import ForbiddenError, SourceError, SpecError
from rowfit.storage.locations import copies
from rowfit.storage.locations.local_path import LocalPath
from rowfit.storage.locations.location import Location

_SCHEME = re.compile(r"([a-zA-Z][a-zA-Z0-9+.-]+)://")  # one letter is a Windows drive


def is_absolute(text: str) -> bool:
    return bool(_SCHEME.match(text)) or text.startswith("/") or PurePath(text).is_absolute()


def without_secrets(text: str) -> str:
    """A path as it is; a URL without its password and its query, which may hold a signature."""
    if not (match := _SCHEME.match(text)):
        return text
    # On S3 a question mark is a wildcard, unless what follows it has the look of a query.
    query = r"\?[\w.-]+=" if match[1].lower() == "s3" else r"\?"
    return re.sub(r"//[^/]*@", "//", re.split(query, text)[0])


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
            if text.startswith("/") and PurePath(text[1:]).drive:  # file:///C:/rows.csv
                text = text[1:]
        match = _SCHEME.match(text)
        return self._url(text, match[1].lower()) if match else self._path(text)

    def check_topic(self, url: str) -> None:
        """Brokers come under the roots too."""
        if self.roots is not None and not any(_is_below(url, root) for root in self.roots):
            raise ForbiddenError("this broker or topic is not given by --source-root")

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
        address, _, query = text.partition("#")[0].partition("?")
        # S3 has no query or fragment: those marks are part of the key, and so of the check.
        spelled = _as_key if scheme == "s3" else str
        checked = spelled(text if scheme == "s3" else address)
        above = [root for root in self.roots or () if _is_below(checked, spelled(root))]
        if self.roots is not None and not above:
            raise ForbiddenError("this URL is not below a prefix given by --source-root")
        # A server opens a job's source when it is submitted, and again when it starts.
        copy = copies.shared(lingers=self.roots is not None)
        if scheme in ("http", "https"):
            from rowfit.storage.locations.http_url import HttpUrl

            redirects = self.roots is None
            return HttpUrl(address, query, redirects, max_bytes=self.max_chunk_bytes, copy=copy)
        if scheme == "s3":
            from rowfit.storage.locations.s3_object import S3Object

            bucket, key = _bucket_and_key(text)
            if "@" in bucket:
                raise SourceError("an s3:// URL takes no keys; set them as AWS_* variables")
            root = min((_bucket_and_key(root)[1] for root in above), key=len, default="")
            return S3Object(bucket, key, root, max_bytes=self.max_chunk_bytes, copy=copy)
        if scheme == "kafka":
            raise SourceError("a topic can only be learned from, by a job or with only_new")
        raise SourceError(f"{scheme}:// is not supported; use a path, https:// or s3://")


def _bucket_and_key(url: str) -> tuple[str, str]:
    bucket, _, key = url[len("s3://") :].partition("/")
    return bucket, key.strip("/")


def _as_key(url: str) -> str:
    return url.replace("%", "%25").replace("?", "%3F").replace("#", "%23")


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
