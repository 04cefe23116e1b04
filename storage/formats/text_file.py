"""The batches of one file of records on lines, and the position that each ends at."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.formats.text import Parsed, Text, can_seek
from rowfit.storage.source import Kinds
from rowfit.storage.table import Table


class Parser(ABC):
    """Makes a batch of each block of one file. It can be sent to a worker.

    Its first batch settles all that it needs to parse any later block, but for its `dialect`.
    """

    def __init__(self, content: Content, request: Request) -> None:
        self.content, self.request = content, request

    @abstractmethod
    def parse(self, block: bytes, line: int, kinds: Kinds | None, last: bool) -> Parsed[Table]:
        """Return the whole records of `block`, whose first line is number `line`.

        `kinds` is given only to the tasks of a large source, which may be slow to start.
        """

    def finish(self) -> Table | None:
        """Return a last batch, once the file has ended."""
        return None

    @property
    def dialect(self) -> Any:
        """What the blocks so far have shown that bears on later ones, as a JSON value."""
        return None

    def resumed(self, dialect: Any) -> Self:
        """Return a parser for the blocks that follow those which showed `dialect`."""
        return self

    def open_lines(self, block: bytes) -> int:
        """Guess what `parse` would leave of lines that may start within a record."""
        return 0


class TextFile:
    """A reading of the source's file `number`, which has `before` bytes of other files before it.

    A position names the file and, unless it is at the file's start, holds a bookmark and a dialect;
    or, where the file cannot be read from partway, the rows that it has given.
    """

    def __init__(
        self, number: int, before: int, text: Text, parser: Parser, kinds: Kinds | None = None
    ) -> None:
        self.number, self.before, self.text, self.parser = number, before, text, parser
        self.rows = 0
        self._batches = _batches(text, parser, kinds)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Table:
        batch = next(self._batches)
        self.rows += len(batch)
        self.text.content.place(batch)
        return batch

    @property
    def begun(self) -> bool:
        return self.text.at.edge > 0

    @property
    def can_seek(self) -> bool:
        """Whether another reading can go on from here."""
        text = self.text
        return self.begun and not text.ended and can_seek(text.content, text.encoding)

    @property
    def position(self) -> dict[str, Any]:
        if self.text.ended:
            return {"file": self.number + 1, "before": self.before + self.text.content.size}
        file = {"file": self.number, "before": self.before}
        if self.can_seek:
            return file | self.text.at._asdict() | {"dialect": self.parser.dialect}
        return file | {"rows": self.rows}


def _batches(text: Text, parser: Parser, kinds: Kinds | None) -> Iterator[Table]:
    yield from text.parsed(lambda block, line: parser.parse(block, line, kinds, text.in_last_block))
    if text.ended and (last := parser.finish()) is not None:
        yield last
