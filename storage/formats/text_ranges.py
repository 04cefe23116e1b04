"""The speculative partitions of text: a range of one file's bytes, or a whole file."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from rowfit.core.errors import DataError
from rowfit.storage.formats.text import Bookmark, Text, guess_bookmark, last_margin
from rowfit.storage.formats.text_file import Parser, TextFile
from rowfit.storage.source import Extent, Kinds, Partition, Position, Speculation
from rowfit.storage.table import Table

STRIDE = 4


@dataclass(frozen=True)
class _Extent(Extent):
    rows: int = 0
    reached: dict[str, Any] = field(default_factory=dict)
    assumed: dict[str, Any] = field(default_factory=dict)
    """What was guessed of the position at its start. If anything was, lines count from there."""

    def follows(self, position: Position) -> bool:
        return all(position.get(key) == value for key, value in self.assumed.items())

    def end(self, start: Position) -> Position:
        if not self.assumed or "line" not in self.reached:
            return self.reached
        if self.reached["byte"] == start["byte"]:  # one record fills the range
            return start | {"edge": self.reached["edge"]}
        return self.reached | {"line": start["line"] + self.reached["line"] - 1}

    def lines_above(self, start: Position) -> int:
        return start["line"] - 1 if self.assumed else 0


@dataclass(frozen=True)
class Range:
    """The batches of a file from `start` to the edge `stop`, or to its end."""

    number: int
    before: int
    parser: Parser
    encoding: str | None
    step: int
    start: Bookmark | int
    """A bare edge if the text before it has not been read."""
    stop: int | None = None

    @classmethod
    def rest_of(cls, file: TextFile) -> Range:
        text = file.text
        return cls(file.number, file.before, file.parser, text.encoding, text.step, text.at)

    def open(self, kinds: Kinds | None = None) -> TextFile:
        parser, start, skip = self.parser, self.start, 0
        if isinstance(start, int):
            start = guess_bookmark(parser.content, start, parser.open_lines)
        if start.edge:
            parser = parser.resumed(parser.dialect)
        else:
            parser, skip = type(parser)(parser.content, parser.request), parser.request.skip
        text = Text(parser.content, self.encoding, skip, start, self.stop, self.step)
        return TextFile(self.number, self.before, text, parser, kinds)


class _Unread(Speculation):
    def __init__(self, span: Range) -> None:
        self._range = span

    def batches(self, kinds: Kinds) -> Iterator[Table]:
        file, assumed = self._range.open(kinds), {}
        if isinstance(self._range.start, int):
            assumed = {key: file.position[key] for key in ("file", "byte", "edge", "dialect")}
        self.extent = _Extent(assumed=assumed)
        for batch in file:
            if assumed and batch.notes:
                raise DataError("a note must name its true line, as an error must")
            yield batch
        self.extent = _Extent(file.rows, file.position, assumed)


class _InHand(Speculation):
    def __init__(self, batch: Table, end: Position) -> None:
        self._batch, self.extent = batch, _Extent(len(batch), end)

    def batches(self, kinds: Kinds) -> Iterator[Table]:
        yield self._batch


def whole(file: TextFile) -> Partition:
    """Return a file that has not been begun as one partition."""
    return _speculative(partial(_Unread, Range.rest_of(file)))


def ranges(file: TextFile, size: int) -> Iterator[Partition]:
    """Yield the rest of a file in partitions of about `size` bytes, and at least one batch.

    It is read here until its dialect is known, and to its end if it cannot be read from partway.
    """
    while not file.can_seek:
        if (batch := next(file, None)) is None:
            return
        yield _speculative(partial(_InHand, batch, file.position))
    span, total = Range.rest_of(file), file.text.content.size
    if size >= 2 * STRIDE * span.step:  # fewer batches, whose edges are still edges of the grid
        span = replace(span, step=STRIDE * span.step)
    size = max(size // span.step, 1) * span.step
    for stop in range(file.text.at.edge + size, total + 1 - last_margin(), size):
        yield _speculative(partial(_Unread, replace(span, stop=stop)))
        span = replace(span, start=stop)
    yield _speculative(partial(_Unread, span))


def _speculative(read: Callable[[], Speculation]) -> Partition:
    return Partition(read, 0, None, 0, speculative=True)
