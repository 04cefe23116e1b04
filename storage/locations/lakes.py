"""Folders of Parquet files of which only a log knows which count: Delta, Iceberg and Hudi."""

from __future__ import annotations

import json
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from rowfit.core.errors import FormatError, SourceError
from rowfit.storage.locations.location import Location

Partitions = dict[str, str]
"""The values of the columns that a file does not hold itself."""

_LOG = "_delta_log"
_ENTRY = re.compile(r"(\d{20})\.(json|checkpoint\..*(?:parquet|json))")
# The reader features that leave each row of a listed file as it is stored.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}
_EXPORT = "Export its current rows as Parquet, or give rowfit.fit an Arrow stream of them"


@dataclass(frozen=True)
class Delta:
    folder: Location
    identity: str
    version: int
    files: list[tuple[Location, Partitions]]
    """Those that count in this version."""


def refuse_unread(folder: Location, names: Sequence[str]) -> None:
    """Raise if `folder`, whose entries are `names`, is a table whose log rowfit does not read."""
    if ".hoodie" in names:
        raise _refusal(folder, "a Hudi table")
    if "metadata" in names and any(
        name.endswith((".metadata.json", ".metadata.json.gz"))
        for name in folder.child("metadata").entries()
    ):
        raise _refusal(folder, "an Iceberg table")


def delta_in(folder: Location, names: Sequence[str]) -> Delta | None:
    """Return the table in `folder`, or None if it is just a folder."""
    refuse_unread(folder, names)
    if _LOG not in names:
        return None
    log = folder.child(_LOG)
    if not (entries := [found for name in log.entries() if (found := _ENTRY.fullmatch(name))]):
        return None
    identity, version, added = _read_log(folder, log, entries)
    files = []
    for action in sorted(added, key=lambda action: action["path"]):
        if (file := _listed_file(folder, action["path"])) is None:
            raise _not_in(folder, action["path"])
        files.append((file, _partitions(action)))
    return Delta(folder, identity, version, files)


def commit_of(folder: Location, version: int) -> tuple[list[tuple[Location, Partitions]], bool]:
    """Return the files in which a version wrote new rows, and whether it removed any rows.

    Raise FileNotFoundError if its log or one of those files has been cleaned up.
    """
    if (found := folder.child(_LOG).child(f"{version:020}.json").whole()) is None:
        raise FileNotFoundError
    actions = [json.loads(line) for line in found.data.tobytes().splitlines() if line.strip()]
    added, removed = (
        [own for action in actions if (own := action.get(kind)) and own["dataChange"]]
        for kind in ("add", "remove")
    )
    files = []
    for own in () if removed else added:
        if (file := _listed_file(folder, own["path"])) is None:
            raise FileNotFoundError
        files.append((file, {k: v or "" for k, v in own["partitionValues"].items()}))
    return files, bool(removed)


def _refusal(folder: Location, what: str) -> FormatError:
    return FormatError(
        f"{folder.name} is {what}, whose folder also holds rows that were deleted or replaced. "
        + _EXPORT
    )


def _read_log(
    folder: Location, log: Location, entries: list[re.Match[str]]
) -> tuple[str, int, list[dict[str, Any]]]:
    """Return the table's id, its version, and the actions that added its files.

    deltalake reads a copy of the log, so that it reaches nothing that the source may not.
    """
    try:
        import deltalake
    except ImportError:
        raise FormatError(
            f'{folder.name} is a Delta table, which needs an extra: pip install "rowfit[delta]"'
        ) from None
    import pyarrow as pa

    # The latest checkpoint may still be being written.
    checkpoints = sorted({found[1] for found in entries if found[2] != "json"})
    first = checkpoints[-2] if len(checkpoints) > 1 else ""
    names = [found[0] for found in entries if found[1] >= first]
    names += [f"_sidecars/{name}" for name in log.child("_sidecars").entries()]
    with tempfile.TemporaryDirectory(prefix="rowfit-") as scratch:
        Path(scratch, _LOG, "_sidecars").mkdir(parents=True)
        for name in names:
            if (file := log.child(name).pinned()) is not None:
                with file.open() as stream, Path(scratch, _LOG, name).open("wb") as sink:
                    shutil.copyfileobj(stream, sink)
        try:
            table = deltalake.DeltaTable(scratch)
            features = set(table.protocol().reader_features or ()) - _HARMLESS - {"columnMapping"}
            if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
                features.add("columnMapping")
            if not features:
                added = pa.table(table.get_add_actions(flatten=True)).to_pylist()
                return str(table.metadata().id), table.version(), added
        except Exception as error:  # it raises its own, and built-in, exceptions
            reason = str(error).partition("\n")[0].replace(scratch, folder.name)
            raise SourceError(f"cannot read the Delta log of {folder.name}: {reason}") from None
    raise FormatError(
        f"{folder.name} is a Delta table that uses {', '.join(sorted(features))}, which rowfit "
        f"does not apply. {_EXPORT}"
    )


def _listed_file(folder: Location, path: str) -> Location | None:
    path = unquote(path)
    outside = re.match(r"[/\\]|[a-zA-Z][a-zA-Z0-9+.-]*:[/\\]", path) or ".." in re.split(
        r"[/\\]", path
    )
    if outside:
        raise _not_in(folder, path)
    return folder.child(path).pinned()


def _not_in(folder: Location, path: str) -> SourceError:
    return SourceError(
        f"the Delta log of {folder.name} lists {unquote(path)!r}, which is not in it"
    )


def _partitions(action: dict[str, Any]) -> Partitions:
    values = {k.partition(".")[2]: v for k, v in action.items() if k.startswith("partition.")}
    return {key: "" if value is None else str(value) for key, value in values.items()}
