"""`rowfit backup`: a data folder's database, to a file or a pipe."""

from __future__ import annotations

import shutil
import sys
import tempfile
from pathlib import Path

from rowfit.core.errors import SpecError
from rowfit.storage.state.backup import back_up


def back_up_to(file: Path, folder: Path) -> None:
    if str(file) != "-":
        models = back_up(folder, file)
    elif sys.stdout.isatty():
        raise SpecError("a backup is not text; give a FILE, or redirect the output")
    else:
        with tempfile.TemporaryDirectory(prefix="rowfit-") as scratch:
            models = back_up(folder, copy := Path(scratch, "backup.db"))
            with copy.open("rb") as content:
                shutil.copyfileobj(content, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    print(f"backed up {models:,} model{'' if models == 1 else 's'}", file=sys.stderr)
