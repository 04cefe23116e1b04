"""Matching column names as people type them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

_ROW_LABEL = re.compile(
    r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?|\.\.\.1|[Rr]ow\.?names|_row"
)


def fold(name: str) -> str:
    """`name` without its case, stray spaces and choice of Unicode composition."""
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


def default_name(position: int) -> str:
    """The name of a column that has none."""
    return f"column{position + 1}"


class AllBut(tuple[str, ...]):
    """A hint that lists no column to read. Some need not be, and some are known to be there."""

    left_out: frozenset[str] = frozenset()
    known: tuple[str, ...] = ()

    @staticmethod
    def of(left_out: Iterable[str], known: Iterable[str]) -> AllBut:
        hint = AllBut()
        hint.left_out, hint.known = frozenset(map(fold, left_out)), tuple(known)
        return hint


def expected(hint: Sequence[str] | None) -> tuple[str, ...]:
    """The names that a table with this hint should have."""
    return hint.known if isinstance(hint, AllBut) else tuple(hint or ())


def with_parts(names: Iterable[str]) -> list[str]:
    """Return the names, and for each such as state^year also the columns that it combines."""
    return [each for name in names for each in dict.fromkeys([name, *parts_of(name)])]


def parts_of(name: str) -> list[str]:
    parts = [part.strip() for part in name.split("^")]
    return parts if all(parts) else [name]


def wanted(names: Sequence[str], hint: Sequence[str] | None) -> list[int]:
    """The positions of the columns that `hint` may refer to; of all without a hint."""
    folded = [fold(name) or default_name(i) for i, name in enumerate(names)]
    asked = set(map(fold, with_parts(expected(hint))))
    if hint and not isinstance(hint, AllBut):
        return [i for i, name in enumerate(folded) if name in asked]
    left_out = set(hint.left_out if isinstance(hint, AllBut) else ())
    left_out |= {name for name in folded if name.startswith("__index_level_")} - asked
    counts = Counter(folded)  # of two names that are alike, only one may be meant
    return [i for i, name in enumerate(folded) if name not in left_out or counts[name] > 1]


def is_row_label(name: str) -> bool:
    """Whether pandas, dask or R gave this name to a row index that had none."""
    return _ROW_LABEL.fullmatch(name) is not None
