"""Replace a file in one step: after a crash it holds all of the new bytes, or the old ones."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rowfit.core.errors import StorageError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write. Unless the block raises, that file is synced and becomes `path`."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".rowfit-") as folder:
            yield (draft := Path(folder, "draft"))
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            draft.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise StorageError(f"cannot write {str(path)!r}: {error.strerror}") from None


def sync_folder(path: Path) -> None:
    if not hasattr(os, "O_DIRECTORY"):  # Windows cannot open a folder
        return
    folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
