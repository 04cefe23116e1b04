"""What a model's columns were before they became floats, so that later rows mean the same."""

from __future__ import annotations

from dataclasses import dataclass, replace

from rowfit.core.batch import LabelType
from rowfit.core.errors import DataError
from rowfit.core.units import DAYS, SECONDS, is_date, is_share


@dataclass(frozen=True)
class Provenance:
    units: tuple[tuple[str, str], ...] = ()
    """By column, sorted."""
    label_type: LabelType = "any"
    labels: tuple[str, ...] | None = None
    """For a matrix: what its columns were called in their frame."""
    respelled: tuple[str, ...] = ()
    """Categories in which a numeral such as 1.50 became the level 1.5. Typed text then does too."""
    first_release: bool = False
    """Whether release 0.1 began the model, which then goes on reading cells as that did."""

    def shortens(self, column: str) -> bool:
        """Whether a numeral such as 1.50 in that column is known to have become the level 1.5."""
        return self.first_release or column in self.respelled

    def joined(self, other: Provenance) -> Provenance:
        """Return this, with what only `other` knows. Raise DataError if they disagree."""
        if other == self:
            return self
        mine, theirs = dict(self.units), dict(other.units)
        for name in sorted({*mine, *theirs}):
            _check_units(name, mine.get(name), theirs.get(name), other)
        if self.labels != other.labels and {*(self.labels or ())} & {*(other.labels or ())}:
            raise DataError("the two have other columns, or have them in another order")
        units = tuple(sorted((theirs | mine).items()))
        respelled = tuple(sorted({*self.respelled, *other.respelled}))
        return replace(self, units=units, labels=self.labels or other.labels, respelled=respelled)


def _check_units(name: str, old: str | None, new: str | None, other: Provenance) -> None:
    """A bare number is taken to be in the known unit, unless its scale would be a guess."""
    if old == new:
        return
    spans = new == SECONDS or (old == SECONDS and other.first_release)
    if (old and new) or spans or any(is_date(unit) or is_share(unit) for unit in (old, new)):
        raise DataError(f'column "{name}" has held {_held(old)}, but now {_held(new)}; convert it')


def _held(unit: str | None) -> str:
    return "bare numbers" if unit is None else "dates" if unit == DAYS else f'numbers in "{unit}"'
