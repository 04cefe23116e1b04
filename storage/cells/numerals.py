"""How numbers are written in text: decimal and thousands marks, and the evidence for them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from rowfit.core.batch import Floats
    from rowfit.storage.options import ReadOptions

# These patterns are run by both `re` and Arrow's RE2, so they keep to the syntax the two share.
_SIGN = "[-+−]?"
_EXPONENT = "(?:[eE][-+]?[0-9]+)?"
SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'’"
_OTHER = {".": ",", ",": "."}


def _numeral(decimal: str, groups: str) -> str:
    whole = "[0-9]+"
    if groups:
        whole += f"|[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+"
    if "," in groups:
        whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # Lakhs and crores.
    return f"{_SIGN}(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"


def _any_groups(decimal: str) -> str:
    return _OTHER[decimal] + SPACES + _APOSTROPHES


WITH_POINT = f"^{_numeral('.', _any_groups('.'))}$"
WITH_COMMA = f"^{_numeral(',', _any_groups(','))}$"
_EITHER = f"(?:{WITH_POINT[1:-1]}|{WITH_COMMA[1:-1]})"
_UNIT = f"(?:[{SPACES}]?[$€£¥₹%][{SPACES}]?)?"
CURRENCY = (
    "[A-Z]{0,2}[$]|[€£¥￥₹₩₽₺₪₫฿₱₴₦円元원]|USD|EUR|GBP|JPY|CHF|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|"
    "BRL|MXN|Fr[.]|kr[.]?|zł|Kč|Ft|руб[.]?|Rs[.]?"
)
TRIMMINGS = f"^(?:[-−+({SPACES}]|{CURRENCY})+|[{SPACES}]*[^0-9.,][^0-9]*$"
"""What may stand around the digits of an amount."""
NUMBER_LIKE = f"^[(]?{_SIGN}{_UNIT}{_EITHER}{_UNIT}[)]?$"
"""Any number in any style, also as an amount of money or a percentage."""

INFINITIES = {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
TRUTHS = {"true": 1.0, "false": 0.0}
MISSING = (
    *("", "?", "NA", "N/A", "n/a", "N/a", "#N/A", "#NA", "<NA>", "\\N"),
    *("NaN", "nan", "NAN", "-NaN", "-nan", "NULL", "null", "Null"),
)
MISSING_NUMBER = ("none", "na", "n.a.", "nil", "missing", "-", "--", "–", "—", ".", "..")
"""In lower case. These are missing among numbers, but in text they may well be real levels."""

_number_like = re.compile(NUMBER_LIKE).match


def is_currency(unit: str) -> bool:
    return re.fullmatch(CURRENCY, unit) is not None


def looks_numeric(cell: str) -> bool:
    """Whether a trimmed cell is a number in some style."""
    lower = cell.lower()
    return lower in TRUTHS or lower in INFINITIES or _number_like(cell) is not None


@dataclass(frozen=True)
class Marks:
    """The style of a file's numbers.

    `doubtful` lists the marks for which 1.234 or 1,234 is refused, since nothing settles it.
    """

    decimal: str = "."
    thousands: str | None = None
    doubtful: str = ","

    @classmethod
    def of(cls, options: ReadOptions) -> Marks:
        """What the options say; where they are silent, a decimal point."""
        decimal = options.decimal or _OTHER.get(options.thousands or "")
        doubtful = "" if decimal or options.thousands is not None else ","
        return cls(decimal or ".", options.thousands, doubtful)

    @property
    def plain(self) -> bool:
        """Whether everything that a plain float parser accepts means the same here."""
        return self.decimal == "." and "." not in self.doubtful

    @property
    def groups(self) -> str:
        """The characters allowed between groups of digits."""
        if self.thousands is None:
            return _any_groups(self.decimal)
        return {" ": SPACES, "'": _APOSTROPHES}.get(self.thousands, self.thousands)

    @property
    def pattern(self) -> str:
        """Matches a number in this style."""
        return f"^{_numeral(self.decimal, self.groups)}$"

    @property
    def doubtful_pattern(self) -> str:
        """Matches a number with two readings."""
        return f"^{_SIGN}[1-9][0-9]{{0,2}}[{self.doubtful}][0-9]{{3}}$"


def marker_values(missing: Sequence[str | float]) -> list[float]:
    """The user's missing markers that are numbers, also if given as text."""
    texts = (str(marker).strip() for marker in missing)
    return [float(text) for text in texts if text in INFINITIES or is_plain(text)]


def without_markers(
    values: Floats, missing: Sequence[str | float], *, single: bool = False
) -> Floats:
    """`values` with NaN for each marker. `single` says that they were stored as float32."""
    markers = np.array(marker_values(missing))
    if not len(markers):
        return values
    if single:
        markers = markers[np.isinf(markers) | (abs(markers) <= 3.4028235e38)].astype(np.float32)
    return np.where(np.isin(values, markers), np.nan, values)


def canonical(numeral: str) -> str:
    """One spelling for a plain numeral as a level. Codes such as 007 keep their zeros."""
    if re.match("[-+]?0[0-9]", numeral):
        return numeral
    if whole := re.fullmatch(r"[+]?(-?[0-9]+)(?:\.0*)?", numeral):
        return "0" if whole[1] == "-0" else whole[1]
    value = float(numeral)
    if not math.isfinite(value):
        return numeral
    return str(int(value)) if value.is_integer() and abs(value) < 1e21 else repr(value)


def as_spelled(numeral: str) -> str:
    """The level of a numeral that is typed as text. Only a whole number has one spelling."""
    return canonical(numeral) if re.fullmatch(r"-?[0-9]+(?:\.0*)?", numeral) else numeral


def is_plain(text: str) -> bool:
    """Whether this is a numeral with no marks but a decimal point."""
    return re.fullmatch(f"[-+]?(?:[0-9]+[.]?[0-9]*|[.][0-9]+){_EXPONENT}", text) is not None


def as_level(text: str) -> str:
    """The level that somebody means who types `text`."""
    text = unicodedata.normalize("NFC", text.strip())
    return text.lower() if text.lower() in TRUTHS else as_spelled(text)
