"""Where bytes live, and whether they may be read. Every read of a source passes through here."""

from __future__ import annotations

import glob
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from rowfit.core.errors import ForbiddenError, SourceError


class Location(ABC):
    """A file or folder. It holds nothing open, so it can be sent to a worker."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The path or URL, without credentials."""

    @abstractmethod
    def child(self, key: str) -> Location: ...

    @abstractmethod
    def get(self, start: int = 0, stop: int | None = None) -> bytes | None:
        """The bytes `[start:stop]`, or None if there is no such file. `start` may be negative."""

    def as_array(self) -> NDArray[np.uint8] | None:
        """All the bytes, or None if there is no such file."""
        return None if (data := self.get()) is None else np.frombuffer(data, np.uint8)

    @abstractmethod
    def open(self) -> BinaryIO: ...

    @abstractmethod
    def stamp(self) -> str | None:
        """A value that changes when the file does, or None if this is not a file."""

    @abstractmethod
    def entries(self) -> list[str]:
        """The names directly inside this folder, sorted; none where it cannot be listed."""

    def files(self) -> list[Location]:
        """This file, or the data files below this folder."""
        if self.stamp() is not None:
            return [self]
        # Writers leave markers and checksums such as _SUCCESS and .part.crc beside the data.
        visible = (name for name in self.entries() if not name.startswith(("_", ".")))
        return [file for name in visible for file in self.child(name).files()]


@dataclass(frozen=True)
class LocalPath(Location):
    """A path. With `roots`, each access resolves links first and must land below one of them."""

    path: str
    roots: tuple[str, ...] | None = None

    @property
    def name(self) -> str:
        return self.path

    def child(self, key: str) -> LocalPath:
        return replace(self, path=str(Path(self.path, key)))

    def resolved(self) -> Path:
        with self._reading():
            real = Path(os.path.realpath(self.path))
        if self.roots is not None and not any(real.is_relative_to(root) for root in self.roots):
            raise ForbiddenError(f"{self.path!r} is outside the folders given by --source-root")
        return real

    def get(self, start: int = 0, stop: int | None = None) -> bytes | None:
        real = self.resolved()
        with self._reading():
            if not real.is_file():
                return None
            with real.open("rb", buffering=0) as file:
                if start == 0 and stop is None:
                    return file.readall()
                first, last, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
                return os.pread(file.fileno(), max(0, last - first), first)

    def as_array(self) -> NDArray[np.uint8] | None:
        real = self.resolved()
        with self._reading():
            return np.fromfile(real, np.uint8) if real.is_file() else None

    def open(self) -> BinaryIO:
        with self._reading():
            return self.resolved().open("rb")

    def stamp(self) -> str | None:
        real = self.resolved()
        with self._reading():
            if not real.is_file():
                return None
            status = real.stat()
        return f"{status.st_size}:{status.st_mtime_ns}"

    def entries(self) -> list[str]:
        real = self.resolved()
        with self._reading():
            return sorted(entry.name for entry in real.iterdir()) if real.is_dir() else []

    def files(self) -> list[Location]:
        found = super().files()
        if found or not any(mark in self.path for mark in "*?["):
            return found
        with self._reading():
            matches = sorted(glob.glob(self.path, recursive=True))  # noqa: PTH207
        files = (file for match in matches for file in Location.files(replace(self, path=match)))
        return list(dict.fromkeys(files))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise SourceError(f"cannot read {self.path!r}: {reason}") from None
