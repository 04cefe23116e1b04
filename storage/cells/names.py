"""Matching column names as people type them."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence


def fold(name: str) -> str:
    """`name` without its case, stray spaces and choice of Unicode composition."""
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


def default_name(position: int) -> str:
    """The name of a column that has none."""
    return f"column{position + 1}"


def wanted(names: Sequence[str | None], hint: Sequence[str] | None) -> list[int]:
    """The positions of the columns that `hint` may refer to; of all named ones without a hint."""
    asked = None if hint is None else {fold(name) for name in hint}
    return [
        i for i, name in enumerate(names) if name is not None and (not asked or fold(name) in asked)
    ]


def is_row_label(name: str) -> bool:
    """Whether this is the column in which pandas saves an index that has no name."""
    return name.startswith("__index_level_")
