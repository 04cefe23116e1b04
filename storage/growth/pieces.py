"""The part of a new or longer file that is whole, and so can be learned now."""

from __future__ import annotations

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from rowfit.core.errors import DataError, FormatError, SourceError
from rowfit.storage.formats import text
from rowfit.storage.formats.delimited.dialect import find_delimiter
from rowfit.storage.formats.delimited.records import open_lines
from rowfit.storage.formats.detect import detect_format
from rowfit.storage.formats.registry import open_files
from rowfit.storage.formats.streams import Content, unwrap
from rowfit.storage.formats.window import Window
from rowfit.storage.growth.files import FileItem
from rowfit.storage.growth.findings import FRESH_SECONDS, SETTLING_SECONDS, Findings
from rowfit.storage.growth.seen import Entry
from rowfit.storage.options import ReadOptions
from rowfit.storage.source import File, SequentialSource

_READ_BYTES = 1 << 22


@dataclass(frozen=True)
class Piece:
    name: str
    file: File
    size: int
    entry: Entry
    """Once it is learned."""
    notes: tuple[str, ...] = ()


def whole_pieces(
    unread: Sequence[tuple[FileItem, Entry | None]],
    newest: float,
    options: ReadOptions,
    found: Findings,
) -> list[Piece]:
    """`newest` is the time of the source's latest change."""
    pieces = []
    for item, entry in unread:
        if (lines := _lines_format(item, options)) is not None:
            piece = _new_lines(item, entry, lines, newest, options, found)
            pieces += [piece] if piece else []
        elif entry is not None:
            found.add("changed", item.name)
        elif (reason := _why_unfinished(item, options)) is not None:
            found.add("writing", f"{item.name} ({reason})")
        else:
            pieces.append(Piece(item.name, item.file, item.size, item.entry()))
    return pieces


def _age(item: FileItem) -> float:
    """Endless where nobody can see a file while it is written."""
    at = item.file.pin.time
    return time.time() - at if item.file.is_written_in_place and at is not None else float("inf")


def _lines_format(item: FileItem, options: ReadOptions) -> str | None:
    """Return the file's format, if it is one of lines that can be read from partway."""
    try:
        content, head = unwrap(Content(Window(item.file.growing(), item.size)))
        kind = options.format or detect_format(item.name, content.suffix, head, options.encoding)
    except DataError:  # whoever reads it says why
        return None
    seekable = text.can_seek(content, text.encoding_of(content, options.encoding))
    return (
        kind if kind in ("csv", "tsv", "ndjson") and seekable and not options.skip_footer else None
    )


def _why_unfinished(item: FileItem, options: ReadOptions) -> str | None:
    """A fresh file counts once it has stood still for a moment, and can be read to its end."""
    if (age := _age(item)) > FRESH_SECONDS:
        return None
    time.sleep(SETTLING_SECONDS - age if 0 <= age < SETTLING_SECONDS else 0.0)
    try:
        source = open_files([item.file], options, targets=0, skips_bad_rows=True)
        for _ in source.batches() if isinstance(source, SequentialSource) else ():
            pass
    except SourceError:
        return "it is changing"
    except DataError as error:
        if isinstance(error, FormatError) and item.size > 16:
            raise
        return str(error).replace(item.file.name, "it")
    return None


def _new_lines(
    item: FileItem,
    entry: Entry | None,
    kind: str,
    newest: float,
    options: ReadOptions,
    found: Findings,
) -> Piece | None:
    content, fresh = Content(Window(item.file.growing(), item.size)), _age(item) < FRESH_SECONDS
    stop, notes = item.size, tuple[str, ...]()
    # A writer may rest in the middle of a line, but hardly once it has gone on to another file.
    if item.file.is_written_in_place and (fresh or (item.file.pin.time or newest) >= newest):
        quoted = partial(_open_lines, content, kind, options)
        stop = text.guess_bookmark(content, item.size, quoted if fresh else lambda _: 0).byte
    if stop < item.size:
        found.add("unended", item.name)
    start, line = 0, 0
    if entry is not None:
        start, continued = _next_line(content, entry.size)
        if start >= stop:
            return None
        line = (entry.lines or _count_lines(content, 0, entry.size)) + (start > entry.size)
        if continued:
            notes = (
                f"Line {line:,} of {item.name} was learned before the rest of it was written.",
            )
    if not stop:
        return None
    after = item.up_to(stop, line + _count_lines(content, start, stop) if start else 0)
    window = Window(item.file.growing(), stop, start, line + 1)
    return Piece(item.name, window, stop - start, after, notes)


def _open_lines(content: Content, kind: str, options: ReadOptions, block: bytes) -> int:
    if kind == "ndjson" or not options.quoting or b'"' not in block:
        return 0
    head = content.head().replace(b"\r", b"\n").rpartition(b"\n")[0] + b"\n"
    usual = "\t" if kind == "tsv" else ","
    return open_lines(block, options.delimiter or find_delimiter(head, (), usual))


def _next_line(content: Content, at: int) -> tuple[int, bool]:
    """Return where the first line at or after `at` starts, and whether text lies before that."""
    with content.open() as stream:
        stream.seek(max(0, at - 1))
        data = stream.read(1 << 16)
    if not at or data[:1] == b"\n" or (data[:1] == b"\r" and data[1:2] != b"\n"):
        return at, False
    end = re.search(rb"\r\n?|\n", data[1:])
    return (at + end.end(), end.start() > 0) if end else (content.size, False)


def _count_lines(content: Content, start: int, stop: int) -> int:
    feeds = returns = 0
    with content.open() as stream:
        stream.seek(start)
        while start < stop and (data := stream.read(min(_READ_BYTES, stop - start))):
            feeds, start = feeds + data.count(b"\n"), start + len(data)
            returns += 0 if feeds else data.count(b"\r")
    return feeds or returns
