"""A formula in fixest's style: targets ~ terms | absorbed effects | instrumented ~ instruments."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from rowfit.core.errors import SpecError
from rowfit.core.lazy import lazy
from rowfit.engine.design.formulas.expansion import (
    MAX_ORDER,
    MAX_PRODUCTS,
    Expansion,
    offset_variable,
    too_wide,
)
from rowfit.engine.design.formulas.expansion import Products as Products
from rowfit.engine.design.formulas.syntax import Node, Parser
from rowfit.engine.design.formulas.variable import Variable
from rowfit.storage.cells.messages import quoted
from rowfit.storage.cells.names import fold

MAX_EFFECTS = 8


@dataclass(frozen=True, eq=False)
class Formula:
    targets: tuple[Variable, ...]
    variables: tuple[Variable, ...]
    exogenous: Products
    instrumented: Products
    instruments: Products
    intercept: bool
    effects: Products
    """The absorbed effects, each given as the columns whose combinations are its levels."""
    offset: Variable | None
    has_dot: bool
    """Whether it has a dot, which stands for all columns that have no other use."""
    named: tuple[Variable, ...]
    """The variables, and also those that were only taken out, as in `. - id`."""

    @property
    def products(self) -> Products:
        return self.exogenous + self.instrumented + self.instruments

    @lazy
    def by_feature(self) -> dict[str, Variable]:
        return {feature: variable for variable in self.variables for feature in variable.features}

    @lazy
    def predictors(self) -> tuple[Variable, ...]:
        """The variables that are not only instruments."""
        used = {name for product in self.exogenous + self.instrumented for name in product}
        return tuple(variable for variable in self.variables if variable.features[0] in used)

    def dot_columns(self, columns: Iterable[str], reserved: Iterable[str]) -> tuple[str, ...]:
        """Return those of a table's columns that the dot stands for, spelled as in the formula.

        It skips `reserved` columns, those that the formula already has as a category or a basis,
        and those that are instrumented or instruments.
        """
        apart = {name for product in self.instrumented + self.instruments for name in product}
        taken = {
            fold(column)
            for variable in self.named
            if variable.is_category or variable.basis or variable.name in apart
            for column in variable.columns
        }
        taken.update(map(fold, reserved))
        names = [name for name in columns if fold(name) not in taken]
        typed = {fold(v.name): v.name for v in self.named if v.is_plain and v.name not in names}
        return tuple(typed.get(fold(name), name) for name in names)


@lru_cache(maxsize=256)
def parse_formula(text: str, dot_columns: tuple[str, ...] = ()) -> Formula:
    parser, terms = Parser(text, "formula"), Expansion(dot_columns)
    left = parser.part()
    parser.expect("~")
    exogenous = terms.side(parser.part(), first=True)
    effects, part = _after_bars(parser)
    has_dot, terms.has_dot = terms.has_dot, False
    instrumented: Products = () if part is None else terms.side(part)
    instruments: Products = () if part is None else terms.side(parser.part())
    if terms.has_dot:
        raise SpecError("a dot can only stand among the terms before the first bar")
    parser.finish()
    if part is not None and not (instrumented and instruments):
        raise SpecError("the last part of the formula needs terms on both sides of its ~")
    products = exogenous + instrumented + instruments
    if len(products) > MAX_PRODUCTS:
        raise too_wide()
    if len(set(map(frozenset, products))) < len(products):
        raise SpecError(
            "a term may stand only once among the ordinary terms, the instrumented ones and the "
            "instruments; the ordinary ones are instruments already"
        )
    if left.kind == "sum" and len(left.parts) > 1:
        raise SpecError("write several targets as c(y1, y2), and a sum as I(y1 + y2)")
    several = (left.kind, left.value) == ("call", "c") and left.parts
    targets = tuple(map(Variable.of, left.parts if several else [left]))
    if any(target.basis for target in targets):
        raise SpecError("a spline or a polynomial cannot be a target")
    if any(target.reference for target in targets):
        raise SpecError("a target has no reference level; its classes are in sorted order")
    used = {name for product in products for name in product}
    variables = tuple(v for v in terms.variables.values() if v.features[0] in used)
    names = [variable.name for variable in (*targets, *variables)]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise SpecError(f"{quoted(twice)} stands twice in the formula, as a target or in two ways")
    return Formula(
        targets,
        variables,
        exogenous,
        instrumented,
        instruments,
        terms.intercept,
        effects,
        terms.offset,
        has_dot,
        tuple(terms.variables.values()),
    )


def _after_bars(parser: Parser) -> tuple[Products, Node | None]:
    """Parse the absorbed effects and the instrumented terms, up to and including the second ~."""
    if not parser.take("|"):
        return (), None
    part = parser.part()
    if parser.take("~"):
        return (), part
    if not parser.take("|"):
        return _effects(part), None
    instrumented = parser.part()
    parser.expect("~")
    return _effects(part), instrumented


@lru_cache(maxsize=256)
def parse_offset(text: str) -> Variable:
    """Parse an offset. Text with neither parentheses nor backticks is a column's name."""
    if not set(text) & set("(`"):
        return Variable.of_column(text)
    node = (parser := Parser(text, "offset")).part()
    parser.finish()
    return offset_variable(node)


def parse_effects(names: Iterable[str]) -> Products:
    """Parse absorbed effects, each a column or several columns joined by ^."""
    return _distinct([tuple(part.strip() for part in name.split("^")) for name in names])


def _effects(node: Node) -> Products:
    def columns(part: Node) -> tuple[str, ...]:
        if part.kind == "operator" and part.value in "^:":
            return columns(part.parts[0]) + columns(part.parts[1])
        if part.kind != "name":
            raise SpecError(f"{quoted(part.source)} cannot be absorbed; list columns, or a^b")
        return (part.value.strip(),)

    if (node.kind, node.value) == ("number", "0"):
        return ()
    listed = node.kind == "sum" and "-" not in node.marks
    return _distinct(list(map(columns, node.parts if listed else [node])))


def _distinct(effects: list[tuple[str, ...]]) -> Products:
    if len(set(map(frozenset, effects))) < len(effects):
        raise SpecError("an effect is absorbed twice")
    if len(effects) > MAX_EFFECTS or not all(0 < len(e) <= MAX_ORDER and all(e) for e in effects):
        raise SpecError(f"up to {MAX_EFFECTS} effects can be absorbed, of 1 to {MAX_ORDER} columns")
    return tuple(effects)
