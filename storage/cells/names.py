"""Matching column names as people type them."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence


def fold(name: str) -> str:
    """`name` without its case, stray spaces and choice of Unicode composition."""
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


def default_name(position: int) -> str:
    """The name of a column that has none."""
    return f"column{position + 1}"


class AllBut(tuple[str, ...]):
    """A hint that names no column to read, but some that need not be."""

    left_out: frozenset[str] = frozenset()

    @staticmethod
    def of(names: Iterable[str]) -> AllBut:
        hint = AllBut()
        hint.left_out = frozenset(map(fold, names))
        return hint


def wanted(names: Sequence[str | None], hint: Sequence[str] | None) -> list[int]:
    """The positions of the columns that `hint` may refer to; of all named ones without a hint."""
    folded = {i: fold(name) for i, name in enumerate(names) if name is not None}
    if isinstance(hint, AllBut):  # of two names that are alike, only one may be meant
        counts = Counter(folded.values())
        return [i for i, name in folded.items() if name not in hint.left_out or counts[name] > 1]
    asked = {fold(name) for name in hint or ()}
    return [i for i, name in folded.items() if not asked or name in asked]


def is_row_label(name: str) -> bool:
    """Whether this is the column in which pandas saves an index that has no name."""
    return name.startswith("__index_level_")
