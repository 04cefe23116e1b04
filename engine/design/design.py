"""A design: the terms and the coding of the target that a spec gives for a schema."""

from __future__ import annotations

from dataclasses import dataclass, replace

from rowfit.core.errors import DataError
from rowfit.core.lazy import lazy
from rowfit.engine.design.feature_maps import AnyFeatureMap
from rowfit.engine.design.formulas.formula import Formula
from rowfit.engine.design.schema import Feature, Schema
from rowfit.engine.design.terms import Levels, Product, Term, TermFactor, coded, term_name
from rowfit.solvers.families import Family
from rowfit.storage.cells.names import fold


@dataclass(frozen=True)
class Design:
    """The layout of a model's design matrix and targets.

    Coefficients come in this order: the intercept, the feature map's outputs, then `terms`.
    """

    schema: Schema
    intercept: bool
    family: Family
    feature_map: AnyFeatureMap | None = None
    seed: int = 0
    formula: Formula | None = None
    reference: tuple[tuple[str, str], ...] = ()
    """Pairs of a column and its chosen reference level, which applies once a row has had it."""
    absorbs: bool = False
    """Whether effects stand in for the intercept, which then has no coefficient."""

    @lazy
    def levels(self) -> Levels:
        """Each feature's levels, with the reference level first; None for a numeric feature."""
        chosen = {fold(name): level for name, level in self.reference}

        def ordered(feature: Feature) -> tuple[str, ...] | None:
            if not chosen or (first := chosen.get(fold(feature.name))) not in (
                feature.levels or ()
            ):
                return feature.levels
            return tuple(sorted(feature.levels or (), key=lambda level: level != first))

        return {feature.name: ordered(feature) for feature in self.schema.features}

    def references(self) -> dict[str, str]:
        """Return the level that the others are compared with, for each category that has one."""
        contrasted = {name for product in self.products for name in product.contrasted}
        contrasted |= {factor.column for factor in self._named_references if self._omits(factor)}
        return {
            name: levels[0] for name, levels in self.levels.items() if levels and name in contrasted
        }

    def _omits(self, factor: TermFactor) -> bool:
        return any(factor in product.omitted for product in self.products)

    @lazy
    def _named_references(self) -> set[TermFactor]:
        """The reference levels that the user chose, and that some row has had."""
        chosen = {fold(name): level for name, level in self.reference}
        firsts = (TermFactor(name, levels[0]) for name, levels in self.levels.items() if levels)
        return {factor for factor in firsts if chosen.get(fold(factor.column)) == factor.level}

    @lazy
    def reference_terms(self) -> tuple[int, ...]:
        """The places of the terms that hold a chosen reference level, as in treated:C(year)."""
        named, first = self._named_references, int(self.intercept and not self.absorbs)
        if all(factor.column in p.contrasted for factor in named for p in self._with(factor)):
            return ()
        places = enumerate(self.terms, first + self.mapped)
        return tuple(place for place, term in places if not named.isdisjoint(term))

    def _with(self, factor: TermFactor) -> list[Product]:
        return [product for product in self.products if factor.column in product.columns]

    @lazy
    def products(self) -> list[Product]:
        """The products of columns that make up `terms`.

        Without a formula there is one per feature, except the numeric features that a feature map
        replaces.
        """
        if (formula := self.formula) is not None:  # each stage is a regression of its own
            omitted = [
                TermFactor(v.name, v.reference) for v in formula.variables if v.omits_reference
            ]
            second, first = (
                coded(formula.exogenous + stage, self.levels, self.intercept, omitted)
                for stage in (formula.instrumented, formula.instruments)
            )
            return second + first[len(formula.exogenous) :]
        lone = [
            (name,)
            for name, levels in self.levels.items()
            if levels is not None or self.feature_map is None
        ]
        return coded(lone, self.levels, self.intercept)

    @lazy
    def has_interactions(self) -> bool:
        """Whether the formula's products differ from the plain list of features, in order."""
        if self.formula is None:
            return False
        return self.formula.products != tuple((name,) for name in self.levels)

    @lazy
    def instrumentation(self) -> tuple[int, int]:
        """The numbers of instrumented terms and of instruments, which end `terms` in that order."""
        if self.formula is None or not self.formula.instruments:
            return 0, 0
        sizes, count = [p.size(self.levels) for p in self.products], len(self.formula.instruments)
        return sum(sizes[len(self.formula.exogenous) : -count]), sum(sizes[-count:])

    @lazy
    def terms(self) -> list[Term]:
        """The terms of all products. Empty for a matrix model, which uses its columns as given."""
        return [term for product in self.products for term in product.terms(self.levels)]

    @lazy
    def mapped(self) -> int:
        """How many outputs the feature map has."""
        if self.feature_map is None:
            return 0
        inputs = len(self.schema.numeric_names()) if self.levels else self.schema.inputs
        return self.feature_map.width(inputs) if inputs else 0

    @lazy
    def columns(self) -> int:
        """The width of the design matrix, less the intercept."""
        if self.schema.features or self.feature_map:
            return self.mapped + sum(product.size(self.levels) for product in self.products)
        return self.schema.inputs

    @property
    def outputs(self) -> int:
        """The number of columns of b that a solver gets.

        With a column per class there are at least two, even while only one class has been seen.
        """
        if self.schema.classes is None:
            return self.schema.targets
        return 1 if self.absent is None else max(2, len(self.schema.classes))

    @property
    def absent(self) -> float | None:
        """What b holds for the classes that a row is not in; None if b is one 0/1 column."""
        return None if self.family.target == "two classes" else self.family.absent

    def names(self) -> list[str]:
        """Return the name of each coefficient."""
        names = ["intercept"] if self.intercept and not self.absorbs else []
        if self.feature_map is not None and self.mapped:
            names += self.feature_map.names(self.schema.numeric_names())
        elif not self.schema.features:
            names += self.schema.numeric_names()
        shown = self.terms[: len(self.terms) - self.instrumentation[1]]
        return names + list(map(term_name, shown))

    def union(self, other: Schema, max_levels: int) -> Schema:
        """Return this design's schema, widened to hold rows of `other` too."""
        joined = self.schema.with_classes_of(other, max_levels)
        check_classes(joined, self.family)
        joined = joined.with_features_of(other, max_levels, may_widen=self.feature_map is None)
        if self.feature_map and joined.features and joined.numeric_names() != other.numeric_names():
            raise DataError("the feature map got its columns in another order; name the features")
        return replace(joined, provenance=joined.provenance.joined(other.provenance))


def check_classes(schema: Schema, family: Family) -> None:
    """Raise DataError if a two-class family is given more than two classes."""
    if family.target == "two classes" and len(classes := schema.classes or ()) > 2:
        shown = [f'"{label[:40]}"' for label in classes[:4]]
        if len(classes) > 4:
            shown.append("…")
        raise DataError(
            f"the {family.name} loss takes two classes, but the target has {', '.join(shown)}; "
            'fix the labels, or use the loss "multinomial" for more classes or "squared" for a '
            "number"
        )
