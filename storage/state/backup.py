"""Copy a data folder's database, while a server goes on writing to it."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from pathlib import Path

from rowfit.core.errors import StorageError
from rowfit.storage.state.atomic import replacing

DATABASE_NAME = "rowfit.db"


def back_up(folder: Path, copy: Path) -> int:
    """Write the database as of one commit to `copy`, and return how many models it holds."""
    database = (folder / DATABASE_NAME).resolve()
    if not database.is_file():
        raise StorageError(f"{str(folder)!r} holds no {DATABASE_NAME}; give the --data-dir")
    if copy.resolve().parent == database.parent and copy.resolve().name.startswith(DATABASE_NAME):
        raise StorageError(f"{str(copy)!r} would replace the server's own files; choose another")
    try:
        with replacing(copy) as draft:
            with closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as source:
                source.execute("VACUUM INTO ?", (str(draft.absolute()),))
            with closing(sqlite3.connect(draft)) as written:
                return int(written.execute("SELECT count(*) FROM models").fetchone()[0])
    except sqlite3.Error as error:
        raise StorageError(f"cannot back up {str(folder)!r} to {str(copy)!r}: {error}") from None
