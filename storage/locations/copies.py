"""Temporary copies of remote files that cannot be read by range.

A copy has no name on disk, so even a killed process leaves none behind. Its space is freed when
the last location that refers to it is dropped.
"""

from __future__ import annotations

import hashlib
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Iterable
from typing import IO, Any

from rowfit.core.errors import SourceError

_LINGER_SECONDS = 60.0
_SWEEP_SECONDS = 0.5
_MOST_LINGERING = 64

_lock = threading.Lock()
_living: weakref.WeakValueDictionary[str, Copy] = weakref.WeakValueDictionary()
_lingering: dict[str, Copy] = {}
_sweeper: threading.Thread | None = None


class Copy:
    """Room for one version of a file, empty until `fill`. Sent to a worker, it arrives as that
    process's own copy.

    One that `lingers` is kept for a minute after its last use, because nothing refers to it
    between a worker's tasks, or between a job's submission and its start.
    """

    def __init__(self, key: str, lingers: bool) -> None:
        self.key, self.lingers = key, lingers
        self.size, self.digest, self.used = 0, "", 0.0
        self.filling = threading.RLock()
        """Held by the thread that downloads, so that the others wait for it."""
        self._reading = threading.Lock()
        self._file: IO[bytes] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return shared, (self.key, True)

    @property
    def filled(self) -> bool:
        return self._file is not None

    def fill(self, name: str, blocks: Iterable[bytes]) -> None:
        """Take all of `blocks`, or stay empty if they raise."""
        digest = hashlib.sha256()
        try:
            file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (closed with this object)
            close = weakref.finalize(self, file.close)
            try:
                for block in blocks:
                    digest.update(block)
                    while block:
                        block = block[file.write(block) :]
            except BaseException:
                close()
                raise
        except OSError as error:
            raise SourceError(
                f"{name} cannot be read by range, and a temporary copy cannot be written: "
                f"{error.strerror}; set TMPDIR to a folder with room for it"
            ) from None
        self.size, self.digest, self._file = file.tell(), digest.hexdigest(), file
        self._note_use()

    def read(self, start: int, stop: int) -> bytes:
        """The bytes from `start` on: at least one, and none from `stop` on."""
        assert self._file is not None
        self._note_use()
        with self._reading:
            self._file.seek(start)
            return self._file.read(stop - start)

    def _note_use(self) -> None:
        global _sweeper
        if not self.lingers:
            return
        with _lock:
            self.used = time.monotonic()
            _lingering[self.key] = _lingering.pop(self.key, self)
            if len(_lingering) > _MOST_LINGERING:
                del _lingering[next(iter(_lingering))]
            if _sweeper is None:
                _sweeper = threading.Thread(target=_sweep, name="rowfit-copies", daemon=True)
                _sweeper.start()


def shared(key: str | None = None, lingers: bool = False) -> Copy:
    """This process's copy under `key`, or a new one."""
    key = key or uuid.uuid4().hex
    with _lock:
        return _living.setdefault(key, Copy(key, lingers))


def _sweep() -> None:
    global _sweeper
    while not threading.Event().wait(_SWEEP_SECONDS):
        with _lock:
            idle_since = time.monotonic() - _LINGER_SECONDS
            for key in [key for key, copy in _lingering.items() if copy.used < idle_since]:
                del _lingering[key]
            if not _lingering:
                _sweeper = None
                return
