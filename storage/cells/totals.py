"""The words with which spreadsheets and reports label a row that sums up others."""

from __future__ import annotations

import re

TOTAL = (
    "total|sum|gesamt|razem|celkem|yhteensä|toplam|итог|всего|合計|合计|总计|総計|小計|小计|합계|"
    "totaal|ergebnis"
)
"""One of these lies in each such label."""

_TOTAL = re.compile(
    r"(?:(?:.{1,40} )?(?:(?:sub-?)?total(?:s|e|t|es)?|totaal|(?:zwischen|gesamt)?summe|"
    r"(?:ins)?gesamt|(?:gesamt)?ergebnis|итого?|合計|合计|总计|総計|小計|小计|합계)|"
    r"total(?:e|es)? .{1,40}|sum|summa|suma|razem|celkem|yhteensä|toplam|всего) ?:?",
    re.IGNORECASE,
)
_SUMMARIES = {"all", "overall", "mean", "average", "avg", "mittelwert", "moyenne", "promedio"}
_SUMMARIES |= {"median", "sd", "std", "stdev", "std. dev.", "min", "max", "count"}


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(label) is not None


def is_subtotal(label: str) -> bool:
    return re.match("sub-?total|zwischensumme|小計|小计", label, re.IGNORECASE) is not None


def is_summary(label: str) -> bool:
    """Such a word is an ordinary level as often as not."""
    return label.lower().rstrip(":") in _SUMMARIES
