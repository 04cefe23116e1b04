"""The files that a path, a folder or a glob stands for, by one rule on disk and on S3."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass

from rowfit.storage.locations.local_path import LocalPath
from rowfit.storage.locations.location import Location, RefusedError

# What Hadoop, Spark and their kin leave beside the data.
_MARKER = re.compile(
    r".*_\$folder\$|_SUCCESS|_(common_|spark_)?metadata|_(started|committed)_\d+"
    r"|_temporary|_delta_log"
)


@dataclass(frozen=True)
class DataFiles:
    files: list[Location]
    """Pinned, in reading order."""
    stamped: list[Location]
    """Those, and the empty markers that the fingerprints of stored jobs count among them."""


def data_files(location: Location) -> DataFiles:
    """The file at `location`, else the files below it, else what it matches as a glob."""
    refusal = None
    try:
        found = _below(location)
    except RefusedError as error:
        found, refusal = [], error
    if not found:
        matched = (file for match in location.matches() for file in _below(match))
        found = list({file.name: file for file in matched}.values())
    if not found and refusal is not None:
        raise refusal
    named = set(_parts(location))
    files, stamped = [], []
    for file in found:
        markers = [part for part in _parts(file) if part not in named and _MARKER.fullmatch(part)]
        if not markers:
            files.append(file)
        if not markers or (
            file.pin.size == 0 and (isinstance(file, LocalPath) or not markers[0].startswith("_"))
        ):
            stamped.append(file)
    return DataFiles(files, stamped)


def _below(location: Location) -> list[Location]:
    try:
        file = location.pinned()
    except RefusedError:
        # Where the right to list is limited to a prefix, S3 answers 403 for a folder's own name.
        if not (names := location.entries()):
            raise
    else:
        if file is not None and file.pin.size:
            return [file]
        # Some tools mark a folder on S3 with an empty object of the same name.
        if not (names := _entries(location, optional=file is not None)):
            return [] if file is None else [file]
    # Writers leave markers and checksums such as _SUCCESS and .part.crc beside the data.
    visible = (name for name in names if not name.startswith(("_", ".")))
    return [file for name in visible for file in _below(location.child(name))]


def _entries(location: Location, optional: bool) -> list[str]:
    try:
        return location.entries()
    except RefusedError:
        if not optional:
            raise
        return []


def _parts(location: Location) -> list[str]:
    return location.name.replace(os.sep, "/").split("/")
