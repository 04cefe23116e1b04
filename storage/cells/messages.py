"""The parts of error messages that the readers share: values, places and damage."""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from rowfit.core.batch import Ints
from rowfit.core.errors import DataError, LimitError, RowfitError, SourceError

UNDECODED = "\ufffd"


def quoted(value: str) -> str:
    """A value from the input, short and safe to print."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in value[:60])
    return f'"{shown}…"' if len(value) > 60 else f'"{shown}"'


def listed(names: Sequence[str]) -> str:
    """The first few of `names`."""
    more = f" and {len(names) - 20:,} more" if len(names) > 20 else ""
    return ", ".join(map(quoted, names[:20])) + more


def encoding_advice(value: str) -> str:
    """What to do about text whose code page nothing in the file records."""
    return f'{quoted(value)} is not UTF-8; set read.encoding, such as "cp1252" for Western Windows'


def row_number(row: int) -> str:
    """Return the name of a row, counted from 0."""
    return place("row", row)


def place(unit: str, number: int, file: str | None = None) -> str:
    """Such as "line 1,204". `file` is given only when the source has several."""
    return f"{unit} {number:,}" + (f" ({file})" if file else "")


@dataclass(frozen=True)
class Places:
    """Names the rows of a batch, given the number of its first row or of every row."""

    unit: str
    numbers: int | Ints
    file: str | None = None

    def __call__(self, row: int) -> str:
        number = self.numbers + row if isinstance(self.numbers, int) else int(self.numbers[row])
        return place(self.unit, number, self.file)


@dataclass(frozen=True)
class Among:
    """Names some of a batch's rows as the whole batch does."""

    where: Callable[[int], str]
    rows: Ints

    def __call__(self, row: int) -> str:
        return self.where(int(self.rows[row]))


def check_expansion(name: str, size: int, limit: int | None) -> None:
    """Refuse input that would take `size` bytes."""
    if limit is not None and size > limit:
        raise LimitError(
            f"{name} expands to more than {limit:,} bytes; split it into smaller parts"
        )


@contextmanager
def decoding(name: str, what: str) -> Iterator[None]:
    """Translate whatever a library raises on damaged input; none of them keeps to one type."""
    try:
        yield
    except RowfitError:
        raise
    except MemoryError as error:
        raise LimitError(f"{name} needs more memory than there is") from error
    except Exception as error:
        # A damaged offset makes a seek fail with EINVAL; other numbers are faults of the storage.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise SourceError(f"cannot read {name}: {error.strerror}") from error
        reason = quoted(str(error).strip() or type(error).__name__)
        raise DataError(f"{name} is truncated, damaged or not {what}: {reason}") from error


@contextmanager
def naming(file: str | None) -> Iterator[None]:
    """See that an error names the file, if that is one of several."""
    try:
        yield
    except DataError as error:
        if file is None or file in str(error):
            raise
        error.args = (f"{file}: {error}",)
        raise
