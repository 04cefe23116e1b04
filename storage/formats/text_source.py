"""CSV, TSV or NDJSON files as one source, which is read in order or by many tasks at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from rowfit.core.errors import RowfitError
from rowfit.core.lazy import lazy
from rowfit.storage.formats import text, text_ranges
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.formats.text import Bookmark, Text, can_seek, encoding_of
from rowfit.storage.formats.text_file import Parser, TextFile
from rowfit.storage.formats.window import Window
from rowfit.storage.source import Partition, Position, SplittableSource, failing, moved_rows
from rowfit.storage.table import Table

# Less than this is read before dask has been loaded and its tasks have got going.
_LEAST_SPLIT_BYTES = 64 << 20
# A task is neither interrupted nor checkpointed, so it must not take long.
_LARGEST_PACKED_TASK_BYTES = 256 << 20
_USUAL_EXPANSION = 4


@dataclass(frozen=True)
class TextSource(SplittableSource):
    contents: tuple[Content, ...]
    request: Request
    parser: type[Parser]

    @property
    def split_bytes(self) -> int:
        return self._split_bytes

    @property
    def least_batches(self) -> int:
        return self.split_bytes // (text_ranges.STRIDE * text.BLOCK_BYTES)

    @lazy
    def _split_bytes(self) -> int:
        total = sum(each.size * (_USUAL_EXPANSION if each.layers else 1) for each in self.contents)
        total -= sum(each.file.start for each in self.contents if isinstance(each.file, Window))
        if total < _LEAST_SPLIT_BYTES:
            return 0
        first, given = self.contents[0], self.request.options.encoding
        return total if len(self.contents) > 1 or can_seek(first, encoding_of(first, given)) else 0

    def batches(self) -> Iterator[Table]:
        for number in range(len(self.contents)):
            yield from self._open(number, 0)

    def partitions(self, after: Position, rows_read: int) -> Iterator[Partition]:
        try:
            for file in self._after(after, rows_read):
                for batch in file:
                    rows_read += len(batch)
                    yield Partition(partial(list, [batch]), len(batch), file.position, rows_read)
        except RowfitError as error:
            yield failing(error, rows_read)

    def split(self, after: Position, rows_read: int, size: int) -> Iterator[Partition]:
        try:
            for file in self._after(after, rows_read):
                content = file.text.content
                most = max(size, file.text.step - 1)
                if content.layers:
                    most = _LARGEST_PACKED_TASK_BYTES if size else -1
                if not file.begun and content.size <= most:
                    yield text_ranges.whole(file)
                else:
                    yield from text_ranges.ranges(file, size)
        except RowfitError as error:
            yield replace(failing(error, 0), speculative=True)

    def _after(self, position: Position, rows_read: int) -> Iterator[TextFile]:
        """Yield the files that have not ended at `position`, the first of them read that far.

        An integer counts batches, and an edit may have moved the text under any other position.
        Both are found again by reading `rows_read` rows.
        """
        if isinstance(position, dict) and position["file"] <= len(self.contents):
            number = position["file"]
            if position["before"] == sum(content.size for content in self.contents[:number]):
                files = self._files(number)
                if "byte" not in position:
                    return _past(files, position.get("rows", 0), rows_read)
                if (first := next(files, None)) and (first := _moved_to(first, position)):
                    return chain([first], files)
        return _past(self._files(0), rows_read, rows_read)

    def _files(self, first: int) -> Iterator[TextFile]:
        before = 0
        for number, content in enumerate(self.contents):
            if number >= first:
                yield self._open(number, before)
            before += content.size

    def _open(self, number: int, before: int) -> TextFile:
        content, request = self.contents[number], self.request
        lines = Text(content, request.options.encoding, request.skip)
        file = TextFile(number, before, lines, self.parser(content, request))
        if not (isinstance(window := content.file, Window) and window.start):
            return file
        # Bad rows may have been passed over before, and the new ones are read again.
        file.parser.request = replace(request, skips_bad_rows=True)
        next(file, None)  # for the delimiter and the header
        file.parser.request = request
        start = Bookmark(window.start, window.start, window.line)
        return replace(text_ranges.Range.rest_of(file), start=start).open()


def _moved_to(file: TextFile, position: Position) -> TextFile | None:
    """Return a reading from the bookmark in `position`, or None if that no longer fits."""
    start = Bookmark(*(position[name] for name in Bookmark._fields))
    next(file, None)  # for the delimiter and the header
    if not (file.can_seek and start.fits(file.text.content)):
        return None
    parser = file.parser.resumed(position["dialect"])
    return replace(text_ranges.Range.rest_of(file), parser=parser, start=start).open()


def _past(files: Iterator[TextFile], rows: int, rows_read: int) -> Iterator[TextFile]:
    """Return `files` with their first `rows` rows read, which must be whole batches."""
    if not rows:
        return files
    for file in files:
        for batch in file:
            if not (rows := rows - len(batch)):
                return chain([file], files)
            if rows < 0:
                raise moved_rows(rows_read)
    raise moved_rows(rows_read)
