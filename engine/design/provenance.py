"""What a model's columns were before they became floats, so that later rows mean the same."""

from __future__ import annotations

from dataclasses import dataclass, replace

from rowfit.core.batch import LabelType
from rowfit.core.errors import DataError
from rowfit.core.units import DAYS, SECONDS, is_date, is_share


@dataclass(frozen=True)
class Provenance:
    """The units, labels and spelling rules of the columns that a model was fitted on."""

    units: tuple[tuple[str, str], ...] = ()
    """Pairs of a column and its unit, sorted."""
    label_type: LabelType = "any"
    labels: tuple[str, ...] | None = None
    """For a matrix: what its columns were called in their frame."""
    respelled: tuple[str, ...] = ()
    """Categories in which a numeral such as 1.50 became the level 1.5, as later text must too."""
    first_release: bool = False
    """Whether release 0.1 created the model. If so, cells are read by that release's rules."""

    def shortens(self, column: str) -> bool:
        """Whether a numeral such as 1.50 in that column is known to have become the level 1.5."""
        return self.first_release or column in self.respelled

    def joined(self, other: Provenance) -> Provenance:
        """Return the union of the two provenances. Raise DataError if they disagree."""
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
    """Raise DataError if a column's old and new units conflict.

    Numbers without a unit are taken to be in the known one, unless their scale would be a guess.
    """
    if old == new:
        return
    is_duration = new == SECONDS or (old == SECONDS and other.first_release)
    if (old and new) or is_duration or any(is_date(unit) or is_share(unit) for unit in (old, new)):
        raise DataError(f'column "{name}" has held {_held(old)}, but now {_held(new)}; convert it')


def _held(unit: str | None) -> str:
    return "bare numbers" if unit is None else "dates" if unit == DAYS else f'numbers in "{unit}"'
