"""A schema: the columns that rows have, with the levels and classes seen in them."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from rowfit.core.errors import DataError
from rowfit.engine.design.provenance import Provenance

_READ_AS_NUMBER = re.compile(
    r"\d+\.?\d*|"
    r"\d+:\d\d:\d\d[\d.]*|\d{4}(-\d\d-|/\d\d/)\d\d([ T]\d\d:\d\d[\d:.]* ?(Z|UTC|[-+][\d:]+)?)?"
)


def sorted_levels(levels: Iterable[str]) -> tuple[str, ...]:
    """Sort levels: numbers by value, so that month 2 precedes month 10; then text by code point."""

    def key(level: str) -> tuple[float, str]:
        try:
            number = float(level)
        except ValueError:
            number = math.inf
        return number if math.isfinite(number) else math.inf, level

    return tuple(sorted(levels, key=key))


@dataclass(frozen=True)
class Feature:
    name: str
    levels: tuple[str, ...] | None = None
    """Sorted. None for a numeric feature."""


@dataclass(frozen=True)
class Schema:
    """The features and the targets of some rows. In encoded rows, a level or class is its index.

    A matrix model has no named features, only a width.
    """

    inputs: int
    targets: int
    features: tuple[Feature, ...] = ()
    classes: tuple[str, ...] | None = None
    ragged: bool = False
    """Whether columns past `inputs` are zeros rather than an error, as in LIBSVM text."""
    provenance: Provenance = Provenance()  # noqa: RUF009 (it is frozen)

    @property
    def categorical(self) -> bool:
        return any(feature.levels is not None for feature in self.features)

    @property
    def categories(self) -> list[Feature]:
        return [feature for feature in self.features if feature.levels is not None]

    def with_categories(self, categories: Iterable[Feature]) -> Schema:
        """Return the schema with these in place of its categories, in their order."""
        others = iter(categories)
        features = (next(others) if old.levels is not None else old for old in self.features)
        return replace(self, features=tuple(features))

    def numeric_names(self) -> list[str]:
        if not self.features:
            return [f"x{j}" for j in range(self.inputs)]
        return [feature.name for feature in self.features if feature.levels is None]

    def has_columns_of(self, other: Schema) -> bool:
        """Whether the two have the same columns in the same order, whatever their levels."""
        if other is self:
            return True
        if not self.features:
            return replace(other, classes=self.classes) == self
        return [f.name for f in self.features] == [f.name for f in other.features]

    def with_classes_of(self, other: Schema, max_levels: int) -> Schema:
        """Return this schema with the classes of both."""
        if other.targets != self.targets:
            raise DataError(f"b has {other.targets:,} columns but the model has {self.targets:,}")
        target = _joined(Feature("b", self.classes), Feature("b", other.classes), max_levels)
        return replace(self, classes=target.levels)

    def with_features_of(self, other: Schema, max_levels: int, may_widen: bool) -> Schema:
        """Return this schema with the levels of both, or for ragged matrices the larger width."""
        if not (self.features or other.features):
            wider, narrower = sorted((self, other), key=lambda schema: -schema.inputs)
            can_widen = narrower.ragged and (wider is self or may_widen)
            if wider.inputs > narrower.inputs and not can_widen:
                raise DataError(
                    f"A, row 0: {other.inputs:,} columns, but the model has {self.inputs:,}; "
                    f"column {narrower.inputs:,} is {'missing' if wider is self else 'extra'}"
                )
            return replace(self, inputs=wider.inputs, ragged=self.ragged and other.ragged)
        theirs = {feature.name: feature for feature in other.features}
        if odd := set(theirs).symmetric_difference(feature.name for feature in self.features):
            raise DataError(f'column "{min(odd)}" is a feature of only one of the two')
        features = tuple(_joined(mine, theirs[mine.name], max_levels) for mine in self.features)
        return replace(self, features=features)


def _joined(mine: Feature, theirs: Feature, max_levels: int) -> Feature:
    if mine.levels is None and theirs.levels is None:
        return mine
    if mine.levels is None or theirs.levels is None:
        example = (mine.levels or theirs.levels or ("",))[0]
        raise DataError(
            f'column "{mine.name}" holds numbers in some rows and text, such as "{example}", in '
            f'others; fix it, or list "{mine.name}" under categorical'
        )
    levels = {*mine.levels, *theirs.levels}
    check_level_count(mine.name, levels, max_levels)
    return mine if len(levels) == len(mine.levels) else Feature(mine.name, sorted_levels(levels))


def check_level_count(name: str, levels: Collection[str], max_levels: int) -> None:
    if len(levels) > max_levels:
        example = min(levels)
        trend = f"{trend_advice(example)}, " if example[0].isdigit() else ""
        raise DataError(
            f'column "{name}" has more than {max_levels:,} levels, like an id or a timestamp; '
            f"list it under exclude or leave it out of features, {trend}absorb it, or raise "
            "max_levels"
        )


def trend_advice(level: str) -> str:
    """Return advice on fitting a slope to a column of dates, times or numerals like `level`."""
    if _READ_AS_NUMBER.fullmatch(level):
        return "list it under numeric for a trend"
    spelling = "13:45:00" if re.match(r"\d\d?:", level) else "2024-12-31"
    return f"write it as in {spelling} for a trend"


def check_class_count(name: str, count: int, max_levels: int) -> None:
    if count > max_levels:
        raise DataError(
            f'the target "{name}" has more than {max_levels:,} different values, too many for '
            'classes; fit a number with the loss "squared", or raise max_levels'
        )
