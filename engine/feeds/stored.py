"""Files, Zarr stores and Delta tables as a feed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from rowfit.core.errors import SpecError
from rowfit.engine.feeds.feed import Feed, Increment
from rowfit.engine.rows.reading import Opened, Reading
from rowfit.engine.rows.sources import Found, files_source, find_source, open_store, refusals_named
from rowfit.storage.growth.files import FileItem, sort_files
from rowfit.storage.growth.findings import Findings
from rowfit.storage.growth.seen import Changes, Entry, Seen
from rowfit.storage.locations.access import Access
from rowfit.storage.source import File, IndexedSource, NoRows

_INCREMENT_BYTES, _INCREMENT_FILES = 512 << 20, 2000


@dataclass(frozen=True)
class StoredFeed(Feed):
    text: str
    access: Access
    a: str | None = None
    b: str | None = None

    def check(self, must_exist: bool) -> None:
        with refusals_named():
            self.find() if must_exist else self.access.locate(self.text)

    def find(self) -> Found:
        """Return the store or files at the location. Raise if there are none.

        An empty local folder is accepted, since files may arrive later.
        """
        located = find_source(self.text, self.access)
        if located.store is None and not located.files.files:
            folder = Path(located.location.name)
            while any(mark in folder.name for mark in "*?["):
                folder = folder.parent
            if not (located.location.is_written_in_place and folder.is_dir()):
                raise located.absence
        return located

    def look(self, seen: Seen, reading: Reading, at_once: bool) -> Iterator[Increment]:
        with refusals_named():
            located, findings = self.find(), Findings()
            most = 2**62 if at_once else _INCREMENT_BYTES
            work = self._of_files if located.store is None else self._of_store
            moved, increments = work(located, seen, reading, most, findings)
            yield Increment(None, moved, (located.name, findings.notes()))
            yield from increments

    def _of_store(
        self, located: Found, seen: Seen, reading: Reading, most: int, findings: Findings
    ) -> tuple[Changes, Iterator[Increment]]:
        """Return no changes, and a Zarr store's new rows in increments of about `most` bytes."""
        from rowfit.storage.growth.stores import RowRange

        opened, item, uneven = open_store(
            located, reading, self.access, self.a, self.b, growing=True
        )
        source, entry = opened.source, seen.get(item.name) or Entry(item.name, 0)
        assert isinstance(source, IndexedSource)
        start = stop = entry.size
        if entry.partial or not item.holds(entry):
            findings.add("partial" if entry.partial else "changed", item.name)
        else:
            stop = item.rows if start == item.rows or item.is_written_from(start) else start
            if uneven or stop < item.rows:
                findings.add("writing", f"{item.name} (from row {stop:,})")

        def increment(first: int) -> Increment:
            last = min(stop, first + step)
            part = Opened(RowRange(source, first, last), notes=opened.notes)
            return Increment(lambda _: part, {item.name: item.up_to(last)})

        step = max(1, most // source.row_bytes)
        return {}, map(increment, range(start, stop, step))

    def _of_files(
        self, located: Found, seen: Seen, reading: Reading, most: int, findings: Findings
    ) -> tuple[Changes, Iterator[Increment]]:
        """Return the record changes that need no reading, and the increments of new rows.

        Loose files are grouped into about `most` bytes. Each Delta table is one increment.
        """
        from rowfit.storage.growth.pieces import whole_pieces

        known, tables, loose = seen.entries(), located.tables, located.loose_files(marked=True)
        if part := next((i.name for i in loose if i.file.name in located.files.partitions), None):
            raise SpecError(
                f"{part} is in a Delta table, whose files are rewritten; for only_new, give the "
                "table's own folder"
            )
        here = {item.name for item in loose} | {table.name for table in tables}
        gone = [
            name
            for name, record in known.items()
            if record.source == located.name and name not in here
        ]
        files = sort_files(loose, known, gone, findings)
        newest = (
            max((item.file.pin.time or 0.0 for item in loose), default=0.0) if files.unread else 0
        )
        pieces = whole_pieces(files.unread, newest, reading.spec.read, findings)

        increments, group, size = list[Increment](), [], 0
        for number, piece in enumerate(pieces, 1):
            group.append(piece)
            size += piece.size + _INCREMENT_BYTES // _INCREMENT_FILES
            if size >= most or number == len(pieces):
                notes = tuple(note for member in group for note in member.notes)
                opener = partial(self._open, located, [member.file for member in group], notes, {})
                entries = {member.name: member.entry for member in group}
                increments.append(Increment(opener, entries))
                group, size = [], 0
        for table in tables:
            entry = known.get(table.name)
            if entry is not None and (entry.partial or not table.holds(entry)):
                findings.add("partial" if entry.partial else "changed", table.name)
            elif entry is None or entry.size < table.entry().size:
                added, table_notes = table.appended(entry)
                # Skip files that an earlier fit of some of the table's partitions recorded by name.
                new: list[File] = [f for f, _ in added if FileItem(f, "", False).name not in known]
                values = {file.name: partitions for file, partitions in added}
                opener = partial(self._open, located, new, tuple(table_notes), values)
                increments.append(Increment(opener, {table.name: table.entry()}))
        return files.changes, iter(increments)

    def _open(
        self,
        located: Found,
        files: list[File],
        notes: tuple[str, ...],
        values: Any,
        reading: Reading,
    ) -> Opened:
        if not files:
            return Opened(NoRows(), notes=notes)
        located = replace(located, files=replace(located.files, partitions=values))
        b_file = located.b_file(self.b, self.access)
        return Opened(files_source(located, files, reading, b_file, of_many=True), notes=notes)
