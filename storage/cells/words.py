"""Sorting the distinct texts of a column into missing values, numbers and words."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rowfit.core.batch import Floats
from rowfit.core.lazy import lazy
from rowfit.storage.cells import numerals
from rowfit.storage.cells.columns import strings, to_arrow, to_numpy
from rowfit.storage.cells.numerals import Marks
from rowfit.storage.options import ReadOptions

# White space, the zero-width space and the NUL that fixed-width exports pad with.
_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\0"
_REMEMBERED_BYTES = 8 << 10
_SPELLED = {**numerals.TRUTHS, **numerals.INFINITIES}


class Sort(IntEnum):
    """What a cell holds. From NUMBER on, it counts as a number in telling a column's kind."""

    MISSING = 0
    MISSING_NUMBER = 1
    TEXT = 2
    NUMBER = 3
    SPELLED = 4
    DOUBTFUL = 5
    OTHER_STYLE = 6


@dataclass(frozen=True)
class Words:
    """Per distinct text: itself, trimmed; its sort; its value. `plain` respells each NUMBER."""

    texts: Any
    sorts: NDArray[np.int8]
    values: Floats
    plain: Any

    @lazy
    def levels(self) -> list[str | None]:
        """Each word as a level, or None if it is missing."""
        return self._levels(verbatim=False)

    @lazy
    def verbatim_levels(self) -> list[str | None]:
        """The same, but 3.1 and 3.10 are two."""
        return self._levels(verbatim=True)

    def _levels(self, verbatim: bool) -> list[str | None]:
        plain = iter(self.plain.to_pylist())
        # Before version 26, pyarrow's own "NFC" takes accented letters apart.
        texts = [unicodedata.normalize("NFC", text) for text in self.texts.to_pylist()]
        levels: list[str | None] = []
        for text, sort in zip(texts, self.sorts.tolist(), strict=True):
            if sort == Sort.NUMBER:
                levels.append(
                    numerals.as_spelled(text) if verbatim else numerals.canonical(next(plain))
                )
            elif sort == Sort.SPELLED and text.lower() in numerals.TRUTHS:
                levels.append(text.lower())
            else:
                levels.append(None if sort == Sort.MISSING else text)
        return levels


def matches(texts: Any, pattern: str) -> NDArray[np.bool_]:
    """Which of `texts`, none of them null, match."""
    return to_numpy(pc.match_substring_regex(texts, pattern))


def sort_words(texts: Any, marks: Marks, options: ReadOptions, typed: bool = False) -> Words:
    """Classify valid UTF-8 texts, none of them null. In `typed` text, NA may be a level."""
    if texts.nbytes > _REMEMBERED_BYTES:
        return _sorted(texts, marks, options, typed)
    return _remembered(tuple(texts.to_pylist()), marks, options, typed)


@lru_cache(maxsize=256)
def _remembered(texts: tuple[str, ...], marks: Marks, options: ReadOptions, typed: bool) -> Words:
    """Batch after batch has the same few levels."""
    return _sorted(strings(texts), marks, options, typed)


def _sorted(texts: Any, marks: Marks, options: ReadOptions, typed: bool) -> Words:
    texts = pc.utf8_trim(texts, _PADDING)
    lower = pc.ascii_lower(texts)
    sorts = np.full(len(texts), Sort.TEXT, np.int8)
    values = np.full(len(texts), np.nan)
    if options.default_missing:
        sorts[_among(lower, numerals.MISSING_NUMBER)] = Sort.MISSING_NUMBER
        sorts[_among(texts, numerals.MISSING)] = Sort.MISSING_NUMBER if typed else Sort.MISSING
    for i in np.flatnonzero(_among(lower, list(_SPELLED))):
        sorts[i], values[i] = Sort.SPELLED, _SPELLED[lower[i].as_py()]

    plain = texts[:0]
    # The patterns take longer to compile than a small body takes to read, so text skips them.
    if matches(texts, "^[^A-Za-z]*[0-9]").any():
        number = matches(texts, marks.pattern)
        if not number.all():
            sorts[matches(texts, numerals.NUMBER_LIKE)] = Sort.OTHER_STYLE
        sorts[number] = Sort.NUMBER
        if marks.doubtful:
            sorts[matches(texts, marks.doubtful_pattern)] = Sort.DOUBTFUL
        plain = _respell(texts.filter(to_arrow(sorts == Sort.NUMBER)), marks)
        values[sorts == Sort.NUMBER] = to_numpy(plain.cast(pa.float64()))

    markers = ["", *(text.strip() for text in options.missing if isinstance(text, str))]
    absent = _among(texts, markers) | np.isin(values, numerals.marker_values(options.missing))
    plain = plain.filter(to_arrow(~absent[sorts == Sort.NUMBER]))
    sorts[absent], values[absent] = Sort.MISSING, np.nan
    return Words(texts, sorts, values, plain)


def _among(texts: Any, words: Sequence[str]) -> NDArray[np.bool_]:
    return to_numpy(pc.is_in(texts, value_set=strings(words).cast(texts.type)))


def _respell(texts: Any, marks: Marks) -> Any:
    if marks.groups:
        texts = pc.replace_substring_regex(texts, f"[{marks.groups}]", "")
    return pc.replace_substring(pc.replace_substring(texts, ",", "."), "−", "-")
