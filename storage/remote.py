"""Locations behind `http://`, `https://` and `s3://`, with bounded retries."""

from __future__ import annotations

import fnmatch
import io
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar, cast
from urllib.parse import quote

import httpx

from rowfit.core.errors import SourceError
from rowfit.storage.location import Location

if TYPE_CHECKING:
    from obstore.store import S3Store

T = TypeVar("T")

ATTEMPTS = 5
_FIRST_WAIT = 0.1
_TRANSIENT = {408, 429, 500, 502, 503, 504}
_BUFFER_BYTES = 1 << 20


@lru_cache(maxsize=1)
def _http() -> httpx.Client:
    # Ranges count the stored bytes, so the server must not compress them on the way.
    return httpx.Client(
        timeout=httpx.Timeout(60, connect=10), headers={"Accept-Encoding": "identity"}
    )


@dataclass(frozen=True)
class HttpUrl(Location):
    url: str
    query: str = ""
    redirects: bool = True
    """Off under --source-root, since a redirect could lead anywhere."""

    @property
    def name(self) -> str:
        return str(httpx.URL(self.url).copy_with(userinfo=b""))

    def child(self, key: str) -> HttpUrl:
        return replace(self, url=f"{self.url.rstrip('/')}/{quote(key)}")

    def get(self, start: int = 0, stop: int | None = None) -> bytes | None:
        wanted = None
        if start < 0:
            wanted = str(start)
        elif start or stop is not None:
            wanted = f"{start}-{'' if stop is None else stop - 1}"

        def content(response: httpx.Response) -> bytes:
            return response.read() if response.status_code == 206 else response.read()[start:stop]

        return self._fetch(wanted, content)

    def open(self) -> BinaryIO:
        def reader(response: httpx.Response) -> BinaryIO:
            if response.status_code == 206 and _size(response).isdigit():
                return ranged_reader(self, int(_size(response)))
            copy = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
            try:
                copy.writelines(response.iter_bytes())
                copy.seek(0)
            except BaseException:
                copy.close()
                raise
            return copy

        if (file := self._fetch("0-0", reader)) is None:
            raise SourceError(f"{self.name} does not exist")
        return file

    def stamp(self) -> str | None:
        def describe(response: httpx.Response) -> str:
            version = response.headers.get("etag") or response.headers.get("last-modified")
            return f"{_size(response)}:{version}"

        return self._fetch("0-0", describe)

    def entries(self) -> list[str]:
        return []

    def _fetch(self, byte_range: str | None, use: Callable[[httpx.Response], T]) -> T | None:
        url = f"{self.url}?{self.query}" if self.query else self.url
        headers = {} if byte_range is None else {"Range": f"bytes={byte_range}"}
        for attempt in range(ATTEMPTS):
            time.sleep(_FIRST_WAIT * (2**attempt - 1))
            try:
                with _http().stream(
                    "GET", url, headers=headers, follow_redirects=self.redirects
                ) as response:
                    if response.is_success:
                        return use(response)
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                reason = str(error) or type(error).__name__
                continue
            if response.status_code == 404:
                return None
            reason = f"HTTP {response.status_code}"
            if response.is_redirect:
                reason += "; redirects are not followed, so give the final address"
            if response.status_code not in _TRANSIENT:
                raise SourceError(f"cannot read {self.name}: {reason}")
        raise SourceError(f"cannot read {self.name} after {ATTEMPTS} attempts: {reason}")


def _size(response: httpx.Response) -> str:
    if response.status_code == 206:
        return str(response.headers.get("content-range", "")).rpartition("/")[2]
    return str(response.headers.get("content-length", ""))


@lru_cache(maxsize=16)
def _bucket(name: str, environment: tuple[tuple[str, str], ...]) -> S3Store:
    """A client per bucket and set of AWS_* variables, which it reads by itself."""
    try:
        from obstore.store import S3Store
    except ImportError:
        raise SourceError("s3:// sources need an extra: pip install 'rowfit[s3]'") from None
    endpoint = dict(environment).get("AWS_ENDPOINT_URL", "")
    return S3Store(
        name,
        client_options={"allow_http": endpoint.startswith("http://")},
        retry_config={
            "max_retries": ATTEMPTS - 1,
            "retry_timeout": timedelta(minutes=2),
            "backoff": {
                "init_backoff": timedelta(seconds=_FIRST_WAIT),
                "max_backoff": timedelta(seconds=5),
                "base": 2,
            },
        },
    )


@dataclass(frozen=True)
class S3Object(Location):
    bucket: str
    key: str

    @property
    def name(self) -> str:
        return f"s3://{self.bucket}/{self.key}"

    def child(self, key: str) -> S3Object:
        return replace(self, key=f"{self.key}/{key}".strip("/"))

    def get(self, start: int = 0, stop: int | None = None) -> bytes | None:
        options: Any = None
        if start < 0:
            options = {"range": {"suffix": -start}}
        elif start or stop is not None:
            options = {"range": {"offset": start} if stop is None else (start, stop)}
        with self._store() as store:
            try:
                return bytes(store.get(self.key, options=options).bytes())
            except FileNotFoundError:
                return None

    def open(self) -> BinaryIO:
        with self._store() as store:
            return ranged_reader(self, store.head(self.key)["size"])

    def stamp(self) -> str | None:
        with self._store() as store:
            try:
                found = store.head(self.key) if self.key else None
            except FileNotFoundError:
                return None
        return None if found is None else f"{found['size']}:{found['e_tag']}"

    def entries(self) -> list[str]:
        with self._store() as store:
            listing = store.list_with_delimiter(self.key or None)
        paths = [*listing["common_prefixes"], *(item["path"] for item in listing["objects"])]
        return sorted({path.rpartition("/")[2] for path in paths if path != self.key})

    def files(self) -> list[Location]:
        parts = self.key.split("/")
        first = next((i for i, part in enumerate(parts) if "*" in part), None)
        if first is None:
            return super().files()
        folder = replace(self, key="/".join(parts[:first]))
        return [file for file in folder.files() if fnmatch.fnmatchcase(file.name, self.name)]

    @contextmanager
    def _store(self) -> Iterator[S3Store]:
        settings = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
        try:
            yield _bucket(self.bucket, settings)
        except SourceError:
            raise
        except Exception as error:  # obstore raises its own, and built-in, exceptions
            raise SourceError(f"cannot read {self.name}: {str(error).splitlines()[0]}") from None


class _Ranges(io.RawIOBase):
    def __init__(self, location: Location, size: int) -> None:
        self._location, self._size, self._position = location, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, (0, self._position, self._size)[whence] + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        stop = min(self._size, self._position + len(buffer))
        if stop <= self._position:
            return 0
        data = self._location.get(self._position, stop)
        if data is None or len(data) != stop - self._position:
            raise SourceError(f"{self._location.name} changed while it was being read")
        buffer[: len(data)] = data
        self._position = stop
        return len(data)

    def readall(self) -> bytes:
        rest = bytearray(max(0, self._size - self._position))
        self.readinto(rest)
        return bytes(rest)


def ranged_reader(location: Location, size: int) -> BinaryIO:
    """A seekable file over range requests."""
    return cast(BinaryIO, io.BufferedReader(_Ranges(location, size), _BUFFER_BYTES))
