"""A Delta table against the record of what was read: the files that its new versions append.

Its list of files cannot tell, since compacting and updating put old rows into new files.
"""

from __future__ import annotations

from dataclasses import dataclass

from rowfit.core.errors import SourceError
from rowfit.storage.growth.files import recorded_name
from rowfit.storage.growth.seen import Entry
from rowfit.storage.locations.lakes import Delta, Partitions, commit_of
from rowfit.storage.locations.location import Location


@dataclass(frozen=True)
class DeltaItem:
    table: Delta
    source: str

    @property
    def name(self) -> str:
        return recorded_name(self.table.folder)

    def entry(self) -> Entry:
        return Entry(self.source, self.table.version + 1, self.table.identity)

    def holds(self, entry: Entry) -> bool:
        return entry.stamp == self.table.identity and entry.size <= self.table.version + 1

    def appended(self, entry: Entry | None) -> tuple[list[tuple[Location, Partitions]], list[str]]:
        """Return the files with rows that `entry` lacks, and notes of what cannot be followed."""
        if entry is None:
            return self.table.files, []
        live = {file.name: values for file, values in self.table.files}
        files, notes = [], []
        for version in range(entry.size, self.table.version + 1):
            what = f'Version {version:,} of "{self.name}"'
            try:
                added, removes = commit_of(self.table.folder, version)
            except FileNotFoundError:
                notes.append(f"{what} was cleaned up before it was read, so its rows are lost.")
                continue
            except (ValueError, LookupError, TypeError, AttributeError):
                raise SourceError(f"{what} has a damaged log") from None
            if removes:
                notes.append(
                    f"{what} deletes or rewrites rows. The model keeps the old ones, and has none "
                    "that this version wrote; fit the table anew to follow it."
                )
            else:
                files += [(file, live.get(file.name, values)) for file, values in added]
        return files, notes
