"""The words with which spreadsheets and reports label a row that sums up others."""

from __future__ import annotations

import re

# These patterns are run by both `re` and Arrow's RE2, so they keep to the syntax the two share.
_LAST_WORDS = (
    "(?:sub-?)?total(?:s|e|t|es)?|totaal|(?:zwischen|gesamt)?summe|(?:ins)?gesamt|"
    "(?:gesamt)?ergebnis|итого?|合計|合计|总计|総計|小計|小计|합계"
)
_LONE_WORDS = "sum|summa|suma|razem|celkem|yhteensä|toplam|всего"
_SPACE = "[ \u00a0\u202f]"
_TOTAL = (
    f"(?:(?:.{{1,40}}{_SPACE})?(?:{_LAST_WORDS})|total(?:e|es)?{_SPACE}.{{1,40}}|{_LONE_WORDS})"
    f"{_SPACE}?:?"
)
_SUMMARY = (
    r"(?:all|overall|mean|average|avg|mittelwert|moyenne|promedio|median|sd|std|stdev|"
    r"std\. dev\.|min|max|count):*"
)

LABEL = f"(?i)^{_SPACE}*(?:{_TOTAL}|{_SUMMARY}){_SPACE}*$"
"""Matches the label of a total or of a summary."""
MENTION = f"(?i)(?:^|[^a-z_])(?:{_LAST_WORDS}|{_LONE_WORDS})(?:[^a-z_]|$)"
"""Is found in any text that holds the label of a total."""
STEMS = ("tot", "sum", "amt", "bni", "zem", "kem", "lam")
"""One of these lies in each such label that is ASCII."""

_is_total = re.compile(_TOTAL, re.IGNORECASE).fullmatch
_is_summary = re.compile(_SUMMARY, re.IGNORECASE).fullmatch


def is_total(label: str) -> bool:
    return _is_total(label) is not None


def is_subtotal(label: str) -> bool:
    return re.match("sub-?total|zwischensumme|小計|小计", label, re.IGNORECASE) is not None


def is_summary(label: str) -> bool:
    """Such a word is an ordinary level as often as not."""
    return _is_summary(label) is not None
