"""A model's columns: its features, their levels, its classes, and the terms that they make."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from scipy import sparse

from rowfit.core.errors import DataError
from rowfit.core.lazy import lazy
from rowfit.solvers.feature_maps import AnyFeatureMap
from rowfit.solvers.problem import Recode, Relabel

Term = tuple[str, str | None]
"""A feature's name, and a level if it is categorical."""

TWO_CLASS_LOSSES = ("logistic", "hinge")
"""These give a solver one 0/1 column. The others give it a column per class."""


def sorted_levels(levels: set[str] | tuple[str, ...]) -> tuple[str, ...]:
    """Numbers first, by value, so that month 2 precedes month 10; then text by code point."""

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
class Layout:
    """Encoded rows have one column per feature and per target; a level or class is its index.

    A matrix model has no named features, only a width.
    """

    inputs: int
    targets: int
    intercept: bool
    features: tuple[Feature, ...] = ()
    classes: tuple[str, ...] | None = None
    ragged: bool = False
    """Whether columns past `inputs` are zeros rather than an error, as in LIBSVM text."""
    loss: str = "squared"
    feature_map: AnyFeatureMap | None = None
    seed: int = 0

    @lazy
    def numeric(self) -> list[str]:
        if not self.features:
            return [f"x{j}" for j in range(self.inputs)]
        return [feature.name for feature in self.features if feature.levels is None]

    @lazy
    def mapped(self) -> int:
        """How many terms the feature map makes of the numeric features. They come first."""
        inputs = len(self.numeric) if self.features else self.inputs
        return self.feature_map.width(inputs) if self.feature_map and inputs else 0

    @lazy
    def terms(self) -> list[Term]:
        """A table's terms, less the intercept and the map's. Each category leaves out its first
        level, but without an intercept the first category keeps all of its own."""
        terms: list[Term] = []
        has_constant = self.intercept
        for feature in self.features:
            if feature.levels is not None:
                terms += [(feature.name, level) for level in feature.levels[has_constant:]]
                has_constant = True
            elif self.feature_map is None:
                terms.append((feature.name, None))
        return terms

    @property
    def columns(self) -> int:
        """The width of the design matrix, less the intercept."""
        return self.mapped + len(self.terms) if self.features or self.feature_map else self.inputs

    @property
    def outputs(self) -> int:
        """The columns of b that a solver gets. A lone class has an unnamed rival."""
        if self.classes is None:
            return self.targets
        return 1 if self.loss in TWO_CLASS_LOSSES else max(2, len(self.classes))

    @property
    def absent(self) -> float | None:
        """What b holds for the classes that a row is not in, where it has a column for each."""
        return None if self.loss in TWO_CLASS_LOSSES else -1.0 if self.loss == "squared" else 0.0

    @property
    def categorical(self) -> bool:
        return any(feature.levels is not None for feature in self.features)

    def names(self) -> list[str]:
        names = ["intercept"] * self.intercept
        if self.feature_map is not None and self.mapped:
            names += self.feature_map.names(self.numeric)
        elif not self.features:
            names += self.numeric
        return names + [name if level is None else f"{name}[{level}]" for name, level in self.terms]

    def union(self, other: Layout, max_levels: int) -> Layout:
        """This layout, widened to hold rows of `other` too."""
        if other == self:
            return self
        if other.targets != self.targets:
            raise DataError(f"b has {other.targets:,} columns but the model has {self.targets:,}")
        target = _joined(Feature("b", self.classes), Feature("b", other.classes), max_levels)
        joined = replace(self, classes=target.levels)
        joined.check_classes()
        if not (self.features or other.features):
            wider, narrower = sorted((self, other), key=lambda layout: -layout.inputs)
            can_widen = narrower.ragged and (wider is self or self.feature_map is None)
            if wider.inputs > narrower.inputs and not can_widen:
                raise DataError(
                    f"A, row 0: {other.inputs:,} columns, but the model has {self.inputs:,}; "
                    f"column {narrower.inputs:,} is {'missing' if wider is self else 'extra'}"
                )
            return replace(joined, inputs=wider.inputs, ragged=self.ragged and other.ragged)
        theirs = {feature.name: feature for feature in other.features}
        if odd := set(theirs).symmetric_difference(feature.name for feature in self.features):
            raise DataError(f'column "{min(odd)}" is a feature of only one of the two')
        features = tuple(_joined(mine, theirs[mine.name], max_levels) for mine in self.features)
        if self.feature_map is not None and self.numeric != other.numeric:
            raise DataError("the feature map got its columns in another order; name the features")
        return replace(joined, features=features)

    def check_classes(self) -> None:
        if self.loss in TWO_CLASS_LOSSES and len(classes := self.classes or ()) > 2:
            shown = ", ".join(f'"{label[:40]}"' for label in classes[:4])
            raise DataError(
                f"the {self.loss} loss takes two classes, but the target has {shown}"
                f'{", …" * (len(classes) > 4)}; fix the labels, or use the loss "multinomial" '
                'for more classes or "squared" for a number'
            )

    def recode_to(self, wider: Layout) -> Recode:
        """The change from this layout's terms to those of a union that includes it."""
        size = wider.columns + self.intercept
        basis = self._basis(wider, size) if self.features else sparse.eye_array(size, format="csr")
        relabel = None
        if self.classes is not None and wider.classes not in (None, self.classes):
            order = {label: i for i, label in enumerate(wider.classes or ())}
            places = [order.pop(label) for label in self.classes]
            places += list(order.values())[: max(0, 2 - len(places))]
            relabel = Relabel(tuple(places), len(wider.classes or ()), self.absent)
        return Recode(basis, wider.columns - self.columns, self.intercept, relabel)

    def _basis(self, wider: Layout, size: int) -> sparse.csr_array:
        old = {feature.name: feature.levels or () for feature in self.features}
        fresh = [
            (feature.name, level)
            for feature in wider.features
            for level in sorted(set(feature.levels or ()) - set(old[feature.name]))
        ]
        first = self.intercept + self.mapped
        index = {term: i for i, term in enumerate([*self.terms, *fresh], first)}

        def indicators(name: str) -> list[int]:
            return [i for (owner, _), i in index.items() if owner == name]

        entries = [(1.0, i, i) for i in range(first)]
        for column, term in enumerate(wider.terms, first):
            if term in index:
                entries.append((1.0, index[term], column))
                continue
            # The old reference level is the constant less every other level of its feature.
            constant = [0] if self.intercept else indicators(next(n for n in old if old[n]))
            entries += [(1.0, row, column) for row in constant]
            entries += [(-1.0, row, column) for row in indicators(term[0])]
        values, rows, columns = map(list, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(size, size))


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
    check_level_count(mine.name, len(levels), max_levels)
    return mine if len(levels) == len(mine.levels) else Feature(mine.name, sorted_levels(levels))


def check_level_count(name: str, count: int, max_levels: int) -> None:
    if count > max_levels:
        raise DataError(
            f'column "{name}" has more than {max_levels:,} levels, like an id or a timestamp; '
            "list it under exclude or leave it out of features, or raise max_levels"
        )


def check_class_count(name: str, count: int, max_levels: int) -> None:
    if count > max_levels:
        raise DataError(
            f'the target "{name}" has more than {max_levels:,} different values, too many for '
            'classes; fit a number with the loss "squared", or raise max_levels'
        )
