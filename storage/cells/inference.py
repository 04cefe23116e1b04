"""Whether a column that nobody has declared holds numbers or labels, and what is in doubt.

A note goes on from the column's name, as in: Column "day" holds dates…
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rowfit.core.batch import Ints
from rowfit.core.units import DAYS, SECONDS, is_share
from rowfit.storage.cells import numerals, times
from rowfit.storage.cells.columns import Cells, Kind, to_arrow
from rowfit.storage.cells.measures import Measures
from rowfit.storage.cells.messages import listed, quoted
from rowfit.storage.cells.words import Sort, Words, matches

_PADDED = r"^\s*0[0-9]+\s*$"
_TRAILING = r"^[0-9]+\.[0-9]*[1-9]0+$"
_SAMPLE = 1024
_CURRENCY_SIGNS = tuple("$€£¥₹")
"""These make a number an amount beyond doubt. "USD 1" may as well be the name of a price band."""
_OR_LEVELS = "For a term per value, list it under categorical."


def kind_of(cells: Cells, words: Words, measures: Measures, codes: Ints) -> Kind:
    sorts = words.sorts
    numeric, textual = sorts >= Sort.NUMBER, measures.sorts == Sort.TEXT
    if cells.typed and not (sorts == Sort.TEXT).any() and _are_codes(words, len(codes)):
        return "category"
    if numeric.any():
        counts = np.bincount(codes + 1, minlength=len(sorts) + 1)[1:]
        return "number" if counts @ (measures.sorts >= Sort.NUMBER) >= counts @ textual else "text"
    if textual.any() or len(units := set(measures.units) - {""}) != 1:
        return "text"
    if ((sorts == Sort.MISSING_NUMBER) & matches(words.texts, "^(?i:none|nil)$")).any():
        return "text"  # beside 5 mg and 50 mg, that is a dose
    if (unit := units.pop()) in (DAYS, SECONDS) and not matches(words.texts, "day|P").any():
        with_clock = cells.has_clock or times.show_a_clock(words.texts)
        is_scale = times.are_a_scale(measures.values, unit, len(codes), with_clock)
        return "number" if is_scale else "text"
    return "number"


def _are_codes(words: Words, rows: int) -> bool:
    """Whether text holds numerals that would lose something as numbers: 007, or 3.1 and 3.10."""
    whole = matches(words.texts, "^[0-9]+$")[words.sorts >= Sort.NUMBER].all()
    if whole and matches(words.texts, _PADDED).any():
        return True
    return 2 * len(words.sorts) <= rows and merged_pair(words) is not None


def merged_pair(words: Words) -> tuple[str, str] | None:
    """Return two spellings of one fraction, of which one has more zeros at its end."""
    suspects = matches(words.texts, _TRAILING)
    texts = set(words.texts.to_pylist()) if suspects.any() else set()
    longer = (words.texts[i].as_py() for i in np.flatnonzero(suspects))
    return next(((text.rstrip("0"), text) for text in longer if text.rstrip("0") in texts), None)


def _merged_codes(words: Words, verbatim: bool) -> tuple[str, str] | None:
    """Return two numerals that became one level, if they lie among words or have an exponent."""
    numbers = np.flatnonzero(words.sorts == Sort.NUMBER).tolist()
    if len(numbers) < 2 or not matches(words.texts, "[A-Za-z]")[words.sorts >= Sort.TEXT].any():
        return None
    levels, texts = words.verbatim_levels if verbatim else words.levels, words.texts.to_pylist()
    first: dict[str | None, str] = {}
    pairs = ((first.setdefault(levels[i], texts[i]), texts[i]) for i in numbers)
    return next((pair for pair in pairs if pair[0] != pair[1]), None)


def are_only_markers(words: Words) -> bool:
    """Whether typed text shows nothing of its kind. A column of NA alone is a level."""
    if (words.sorts > Sort.MISSING_NUMBER).any():
        return False
    texts = set(words.texts.to_pylist())
    return texts <= set(numerals.MISSING) and texts != {"NA"}


def padding_note(texts: Any, at_either_end: bool = False) -> str | None:
    """For text that is being read as numbers."""
    some = texts[:_SAMPLE].drop_null()
    if not (padded := matches(some, f"{_PADDED}|{_TRAILING}" if at_either_end else _PADDED)).any():
        return None
    return (
        f"has values such as {quoted(some[int(padded.argmax())].as_py())}, and was fitted as a "
        "number. If they are codes, list it under categorical; if not, under numeric."
    )


def unit_note(unit: str | None) -> str | None:
    """For a column that was inferred to be numbers in `unit`."""
    if unit is None or unit in _CURRENCY_SIGNS:
        return None
    if unit == DAYS:
        return f"holds dates or times, and was fitted as a trend in {DAYS}. {_OR_LEVELS}"
    if is_share(unit):
        return f"is in {unit}, and was read as a share of 1: 5% is 0.05."
    return f"was read as numbers in {quoted(unit)}. {_OR_LEVELS}"


def label_note(cells: Cells, words: Words, measures: Measures | None, verbatim: bool) -> str | None:
    """For a column that is being read as labels."""
    if not verbatim and (words.sorts == Sort.NUMBER).any() and (pair := merged_pair(words)):
        return (
            f"has both {quoted(pair[0])} and {quoted(pair[1])}, which are one number and so one "
            "level. A format with a text type, such as Parquet, keeps them apart."
        )
    if pair := _merged_codes(words, verbatim):
        return (
            f"has both {quoted(pair[0])} and {quoted(pair[1])}, which are one number and so one "
            "level. If they are codes, put a letter before each."
        )
    if measures is not None and cells.typed and (pair := merged_pair(words)):
        return (
            f"has both {quoted(pair[0])} and {quoted(pair[1])} as text, and was taken as a "
            "category. List it under numeric, or under categorical."
        )
    if measures is not None and cells.typed:
        padded = words.texts.filter(to_arrow(matches(words.texts, _PADDED)))
        if len(padded) and not (words.sorts == Sort.TEXT).any():
            return (
                f"has text such as {quoted(padded[0].as_py())}, and was taken as a category. For "
                "a slope, list it under numeric; if they are codes, under categorical."
            )
    if cells.typed and not cells.categorical:
        unsure = np.flatnonzero(words.sorts == Sort.MISSING_NUMBER)
        if kept := [t for i in unsure if (t := words.texts[i].as_py()) in numerals.MISSING]:
            return (
                f"has the level {quoted(min(kept))}: typed text has nulls of its own. If it marks "
                "a gap, add it to read.missing."
            )
    if measures is not None and not (measures.sorts == Sort.TEXT).any():
        units = sorted(set(measures.units) - {""})
        if len(units) > 1:
            return (
                f"holds numbers in {listed(units)}, and was taken as a category. For a slope, "
                "give it in one unit; else list it under categorical."
            )
    if cells.may_spell_na and cells.array.null_count and matches(words.texts, "^[A-Z]{2}$").all():
        return (
            'holds two-letter codes, and "NA" was read as a gap. If it is a code, set '
            "read.default_missing to false."
        )
    return None
