"""Files against the record of what was read: which are new, longer, renamed, changed or gone."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rowfit.core.lazy import lazy
from rowfit.storage.growth.findings import Findings
from rowfit.storage.growth.seen import Entry, short_digest
from rowfit.storage.locations.location import Location

END_BYTES = 16 << 10
_TELLING_BYTES = 1 << 10  # two shorter files may well be alike by chance
_MOST_ROTATED = 8
_UNFINISHED = re.compile(r"(?i)(?:\.(?:tmp|temp|part|partial|filepart|crdownload|inprogress)|~)$")
_SIGNING = re.compile(
    r"(?i)x-(?:amz|goog)-.*|signature|expires|awsaccesskeyid|token|sig|s[etpvr]|spr|sk[a-z]+"
)


def recorded_name(location: Location) -> str:
    """A query may choose the rows, so it counts, but it may be secret, so only by its digest."""
    if "://" not in location.name:
        return os.path.normpath(location.name)
    asked = [p for p in location.asked.split("&") if p and not _SIGNING.fullmatch(p.split("=")[0])]
    return location.name + (f"?{short_digest(*map(str.encode, sorted(asked)))}" if asked else "")


@dataclass(frozen=True)
class FileItem:
    file: Location
    source: str
    marked: bool
    """Whether it is worth two more reads to know it by its content."""

    @lazy
    def name(self) -> str:
        return recorded_name(self.file)

    @property
    def size(self) -> int:
        return self.file.pin.size or 0

    @lazy
    def stamp(self) -> str:
        return short_digest(self.file.pin.mark.encode())

    def mark(self, size: int) -> str:
        """Of the first `size` bytes."""
        file = self.file.growing()
        if size <= 2 * END_BYTES:
            return short_digest(file.get(0, size))
        return short_digest(file.get(0, END_BYTES), file.get(size - END_BYTES, size))

    def entry(self) -> Entry:
        return self.up_to(self.size)

    def up_to(self, size: int, lines: int = 0) -> Entry:
        return Entry(self.source, size, self.stamp, self.mark(size) if self.marked else "", lines)

    def holds(self, entry: Entry) -> bool:
        if entry.stamp == self.stamp:
            return True
        return bool(entry.mark) and entry.size <= self.size and self.mark(entry.size) == entry.mark


@dataclass
class Sorted:
    unread: list[tuple[FileItem, Entry | None]] = field(default_factory=list)
    """Each new or longer file, with what has been learned of it."""
    changes: dict[str, Entry | None] = field(default_factory=dict)
    """To the record, for files that were renamed or only touched."""


def sort_files(
    items: Sequence[FileItem], known: Mapping[str, Entry], gone: Sequence[str], found: Findings
) -> Sorted:
    """`gone` are the source's entries that it no longer has."""
    result, learned, strangers = Sorted(), dict[str, Entry](), list[FileItem]()
    for item in items:
        if (entry := known.get(item.name)) is not None and item.holds(entry):
            learned[item.name] = entry
        elif entry is not None or (item.size and not _UNFINISHED.search(item.name)):
            strangers.append(item)
    lost = [item.name for item in strangers if item.name in known] + list(gone)[::-1]
    renamed = _renamed(strangers, known, learned, lost)
    left = set(renamed.values()).intersection(lost)
    result.changes |= dict.fromkeys(left)
    for name in gone:
        if name not in left:
            found.add("gone", name)
    strange = {item.name for item in strangers}
    for item in items:
        if item.name in renamed:
            entry = known[renamed[item.name]]._replace(source=item.source, stamp=item.stamp)
            result.changes[item.name] = learned[item.name] = entry
        if (entry := learned.get(item.name)) is not None:
            _sort_learned(item, entry, result, found)
        elif item.name in known and item.name not in left:
            found.add("changed", item.name)
        elif item.name in strange and item.size:
            result.unread.append((item, None))
    return result


def _sort_learned(item: FileItem, entry: Entry, result: Sorted, found: Findings) -> None:
    if entry.partial:
        found.add("partial", item.name)
    elif item.size > entry.size:
        result.unread.append((item, entry))
    elif entry.stamp != item.stamp and entry.size > 2 * END_BYTES:  # its middle may be another
        found.add("changed", item.name)
    elif entry.stamp != item.stamp:
        result.changes[item.name] = entry._replace(stamp=item.stamp)


def _renamed(
    strangers: list[FileItem],
    known: Mapping[str, Entry],
    in_place: Mapping[str, Entry],
    lost: list[str],
) -> dict[str, str]:
    """Return the name that each of these files was learned under, if any.

    A copy of a file that is still in its place is a file of its own, as it is in any fit.
    """
    if not strangers:
        return {}
    away: dict[int, dict[str, str]] = {}
    for name, entry in known.items():
        if entry.mark and name not in in_place:
            away.setdefault(entry.size, {})[entry.mark] = name
    renamed: dict[str, str] = {}
    rotated = [name for name in lost[:_MOST_ROTATED] if known[name].mark]
    for item in strangers:
        alike = away.get(item.size, {})
        old = alike.pop(item.mark(item.size), None) if alike else None
        if old is None or not (item.size > _TELLING_BYTES or known[old].stamp == item.stamp):
            longer = (name for name in rotated if known[name].size < item.size)
            old = next((name for name in longer if item.holds(known[name])), None)
        if old is not None:
            renamed[item.name], rotated = old, [name for name in rotated if name != old]
    return renamed
