"""Texts that are a number and more: money, percentages, accounting signs, units, and times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from rowfit.core.batch import Floats
from rowfit.core.units import DAYS, SECONDS, SHARES, is_share
from rowfit.storage.cells import times
from rowfit.storage.cells.columns import to_arrow, to_numpy
from rowfit.storage.cells.numerals import CURRENCY, SPACES, Marks, is_currency, without_markers
from rowfit.storage.cells.words import Sort, Words, matches, sort_words
from rowfit.storage.options import ReadOptions

_GAP = f"[{SPACES}]*"
_AMOUNT = (
    f"^(?P<outer>[-−+(]*){_GAP}(?P<currency>{CURRENCY})?{_GAP}(?P<inner>[-−+(]*)"
    f"(?P<digits>[.,]?[0-9](?:[0-9.,'’{SPACES}]*[0-9])?|-)(?P<close>[)]?)"
    f"(?P<gap>{_GAP})(?P<unit>[^-−+0-9.,()][^()]*?)?(?P<after>[-−)]?)$"
)
_SIGNS = {"": 1.0, "+": 1.0, "-": -1.0, "−": -1.0, "()": -1.0}
# Where these stand before a number, a comma in it separates thousands.
_WITH_POINT = ("$", "US$", "£", "¥", "￥", "₹", "₩")
_SYMBOLS = """
    µg mg g kg t oz nm µm mm cm dm m km in ft yd mi m2 m² km2 km² cm2 cm² ft2 ft² sqft sqm ha ml mL
    cl dl l L cc m3 m³ cm³ gal ms s h d km/h kmh kph mph m/s rpm ° °C °F ℃ ℉ K W kW MW Wh kWh MWh
    J kJ cal kcal hp bhp PS V mV kV mA mAh Hz kHz MHz GHz N Nm Pa hPa kPa MPa bar mbar psi mmHg dB
    ppm ppb mpg km/l kmpl mg/L mg/dL g/cm³ kg/m² kB KB MB GB TB Mbps px bpm inches feet
"""
_WORDS = "lb kg gram ton mile meter metre acre sec second min minute hr hour day week month yr year"
_UNITS = {name: name for name in _SYMBOLS.split()}
_UNITS |= {word + end: word for word in _WORDS.split() for end in ("", "s")}
_UNITS |= {"sq ft": "sqft", "m2": "m²", "km2": "km²", "Kg": "kg", "KG": "kg", "CC": "cc"}


@dataclass(frozen=True)
class Measures:
    """Per distinct text, as in `Words`, with these too read as numbers."""

    sorts: NDArray[np.int8]
    values: Floats
    units: NDArray[np.object_]
    """Empty for a bare number, and for what is no number."""


def measured(words: Words, marks: Marks, options: ReadOptions, strict: bool) -> Measures:
    """An impossible date is an error if `strict`, and else leaves all dates as text."""
    found = Measures(words.sorts.copy(), words.values.copy(), np.full(len(words.sorts), "", object))

    def unread() -> tuple[Any, Any]:
        odd = (found.sorts == Sort.TEXT) | (found.sorts == Sort.OTHER_STYLE)
        return np.flatnonzero(odd), words.texts.filter(to_arrow(odd))

    places, texts = unread()
    if not len(places) or not matches(texts, "[0-9]|-$").any():
        return found
    for read, unit in ((times.of_dates, DAYS), (times.of_spans, SECONDS)):
        try:
            values = read(texts)
        except ValueError:
            if strict:
                raise
            continue
        own = places[known := ~np.isnan(values)]
        found.sorts[own], found.values[own], found.units[own] = Sort.NUMBER, values[known], unit
    places, texts = unread()
    if (fits := matches(texts, _AMOUNT)).any():
        _read_amounts(texts.filter(to_arrow(fits)), places[fits], found, marks, options)
    return found


def _read_amounts(
    texts: Any, places: Any, found: Measures, marks: Marks, options: ReadOptions
) -> None:
    outer, currency, inner, digits, close, gap, unit, after = pc.extract_regex(
        texts, _AMOUNT
    ).flatten()
    bar = pc.utf8_lpad(pc.utf8_slice_codeunits(texts, 0, 0), 1, "|")
    parts = (outer, inner, close, after, currency, gap, unit)
    styles = pc.binary_join_element_wise(*parts, bar).dictionary_encode()
    read = [_style(text.split("|", 6), options) for text in styles.dictionary.to_pylist()]
    of_text = to_numpy(styles.indices)
    signs, units, anglo = (np.array(column)[of_text] for column in zip(*read, strict=True))

    numbers = sort_words(digits, marks, ReadOptions())
    sorts, values = numbers.sorts.copy(), numbers.values.copy()
    if (settled := anglo & (sorts == Sort.DOUBTFUL) & (marks.decimal == ".")).any():
        sure = sort_words(digits, Marks(".", None, ""), ReadOptions())
        sorts[settled], values[settled] = Sort.NUMBER, sure.values[settled]
    if options.decimal is None and marks.decimal == ".":  # €1.250 is over a thousand
        money = matches(texts, CURRENCY) & ~anglo
        sorts[money & matches(digits, r"^[1-9][0-9]{0,2}\.[0-9]{3}$")] = Sort.DOUBTFUL
    signs[matches(texts, "^[0-9]{1,2}[-−]$")] = 0.0  # a grade, or an open range
    nothing = matches(digits, "^-$") & matches(texts, CURRENCY)  # how accountants write zero
    sorts[nothing], values[nothing] = Sort.NUMBER, 0.0
    values = without_markers(values * signs, options.missing)
    for share, whole in SHARES.items():
        values[units == share] /= whole
    good = (signs != 0) & (sorts >= Sort.NUMBER)
    own = places[good]
    found.sorts[own], found.values[own], found.units[own] = sorts[good], values[good], units[good]


def _style(parts: list[str], options: ReadOptions) -> tuple[float, str, bool]:
    """Return the sign, 0 if this is no way to write a number; the unit; and whether a comma in the
    number must separate thousands."""
    *signs, currency, gap, unit = parts
    sign, unit = _SIGNS.get("".join(signs), 0.0), unit.strip()
    if currency:
        return 0.0 if unit else sign, currency, currency in _WITH_POINT
    if not unit or unit in options.units or is_share(unit) or is_currency(unit):
        return sign, unit, False
    # 4G, 5K and 12m are names, or thousands and millions, as often as not.
    joined_letter = not gap and len(unit) == 1 and unit.isascii()
    return 0.0 if joined_letter or unit not in _UNITS else sign, _UNITS.get(unit, ""), False
