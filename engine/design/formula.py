"""A formula in fixest's style: targets ~ terms | absorbed effects | instrumented ~ instruments."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from rowfit.core.errors import SpecError
from rowfit.core.lazy import lazy
from rowfit.engine.design.expressions import columns_of
from rowfit.engine.design.splines import Spline
from rowfit.engine.design.syntax import COMPARISONS, Node, Parser
from rowfit.storage.cells.messages import quoted

MAX_PRODUCTS, MAX_ORDER, MAX_EFFECTS = 5_000, 8, 8

Products = tuple[tuple[str, ...], ...]
"""Each is the names of the features that are multiplied."""


@dataclass(frozen=True)
class Variable:
    """What a target, a feature or an offset is made from. A spline makes several features."""

    name: str
    column: str | None = None
    """Set if it is one column as it stands."""
    is_category: bool = False
    expression: Node | None = None
    spline: Spline | None = None
    source: str = ""
    """As it was typed, unless it is a plain column."""

    @staticmethod
    def of_column(name: str) -> Variable:
        return Variable(name, name)

    @staticmethod
    def of(node: Node) -> Variable:
        name = " ".join(node.source.split())
        if node.kind == "name":
            return Variable.of_column(node.value.strip())
        if node.kind == "call" and node.value in ("C", "i", "factor", "as.factor"):
            if node.marks != ("",) or node.parts[0].kind != "name":
                raise SpecError(f"{quoted(name)} takes one column; choose its level by reference")
            return Variable(name, node.parts[0].value.strip(), is_category=True, source=node.source)
        spline = Spline.of(node) if (node.kind, node.value) == ("call", "bs") else None
        found = Variable(
            name, None, False, spline.argument if spline else node, spline, node.source
        )
        if not found.uses:
            raise SpecError(f"{quoted(name)} uses no column; a name such as 2020 goes in `…`")
        return found

    @lazy
    def uses(self) -> tuple[tuple[str, bool | None], ...]:
        """Each column, and whether it is used as a number; None if its cells decide."""
        if self.expression is not None:
            return tuple(dict.fromkeys(columns_of(self.expression)))
        return ((self.column or "", False if self.is_category else None),)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for column, _ in self.uses))

    @property
    def features(self) -> list[str]:
        if self.spline is None:
            return [self.name]
        return [f"{self.name}[{j}]" for j in range(self.spline.width)]


@dataclass(frozen=True, eq=False)
class Formula:
    targets: tuple[Variable, ...]
    variables: tuple[Variable, ...]
    exogenous: Products
    instrumented: Products
    instruments: Products
    intercept: bool
    effects: Products
    """Each is the columns whose combination is absorbed."""
    offset: Variable | None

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


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    parser, terms = Parser(text, "formula"), _Terms()
    left = parser.part()
    parser.expect("~")
    exogenous = terms.side(parser.part(), first=True)
    effects, part = _after_bars(parser)
    instrumented: Products = () if part is None else terms.side(part)
    instruments: Products = () if part is None else terms.side(parser.part())
    parser.finish()
    if part is not None and not (instrumented and instruments):
        raise SpecError("the last part of the formula needs terms on both sides of its ~")
    products = exogenous + instrumented + instruments
    if len(products) > MAX_PRODUCTS:
        raise _too_wide()
    if len(set(map(frozenset, products))) < len(products):
        raise SpecError(
            "a term may stand only once among the ordinary terms, the instrumented ones and the "
            "instruments; the ordinary ones are instruments already"
        )
    if left.kind == "sum" and len(left.parts) > 1:
        raise SpecError("write several targets as c(y1, y2), and a sum as I(y1 + y2)")
    several = (left.kind, left.value) == ("call", "c") and left.parts
    targets = tuple(map(Variable.of, left.parts if several else [left]))
    if any(target.spline for target in targets):
        raise SpecError("a spline cannot be a target")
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
    )


def _after_bars(parser: Parser) -> tuple[Products, Node | None]:
    """Return the effects, and the instrumented terms with the tilde after them passed over."""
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
    """Text with neither brackets nor backticks is the name of a column."""
    if not set(text) & set("(`"):
        return Variable.of_column(text)
    node = (parser := Parser(text, "offset")).part()
    parser.finish()
    return _numeric(node)


def _numeric(node: Node) -> Variable:
    if (variable := Variable.of(node)).is_category or variable.spline:
        raise SpecError(f"the offset {quoted(node.source)} must be one number")
    return variable


def parse_effects(names: Iterable[str]) -> Products:
    """Each is a column, or several joined by ^."""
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


def _too_wide() -> SpecError:
    return SpecError(
        f"the formula expands to more than {MAX_PRODUCTS:,} terms, or to a product of more than "
        f"{MAX_ORDER} factors"
    )


_Expanded = dict[frozenset[str], tuple[Variable, ...]]
"""Products in their order, by the names of their variables."""


class _Terms:
    """Expands the operators of a formula's right side, and gathers its variables."""

    def __init__(self) -> None:
        self.variables: dict[Node | str, Variable] = {}
        self.offset: Variable | None = None
        self.intercept, self._work = True, 0

    def side(self, node: Node, first: bool = False) -> Products:
        """Return the products of features, lower orders first."""
        found: list[tuple[str, ...]] = []
        for product in sorted(self._expanded(node, first).values(), key=len):
            more = itertools.product(*(variable.features for variable in product))
            found += itertools.islice(more, MAX_PRODUCTS + 1)
            if len(found) > MAX_PRODUCTS:
                raise _too_wide()
        return tuple(found)

    def _expanded(self, node: Node, outermost: bool = False) -> _Expanded:
        if node.kind == "sum":
            found: _Expanded = {}
            for sign, part in zip(node.marks, node.parts, strict=True):
                if outermost and (part.kind, part.value, sign) == ("number", "1", "-"):
                    self.intercept = False
                elif sign == "+":
                    found |= self._expanded(part, outermost)
                else:
                    for key in self._expanded(part):
                        found.pop(key, None)
            return found
        if outermost and node.kind == "number" and node.value in ("0", "1"):
            self.intercept = node.value == "1"
            return {}
        if outermost and (node.kind, node.value, node.marks) == ("call", "offset", ("",)):
            if self.offset is not None:
                raise SpecError("the formula has two offsets; add them up in one")
            self.offset = _numeric(node.parts[0])
            return {}
        if (node.kind, node.value) in (("number", "0"), ("number", "1"), ("call", "offset")):
            raise SpecError(
                f"{quoted(node.source)} can only be added to the terms before the first bar"
            )
        if node.kind == "operator" and node.value not in (*COMPARISONS, "&", "|"):
            return self._combined(node)
        return self._single(node)

    def _single(self, node: Node) -> _Expanded:
        key = node.value.strip() if node.kind == "name" else node
        variable = self.variables.get(key) or self.variables.setdefault(key, Variable.of(node))
        return {frozenset([variable.name]): (variable,)}

    def _combined(self, node: Node) -> _Expanded:
        first, second = node.parts
        if node.value == "^" and first.kind not in ("sum", "operator"):  # a power, as in fixest
            return self._single(node)
        left = self._expanded(first)
        if node.value == "^":
            if second.value not in list(map(str, range(1, MAX_ORDER + 1))):
                raise SpecError(f"{quoted(node.source)}: put a power of a sum inside I()")
            found = left
            for _ in range(int(second.value) - 1):
                found = found | self._crossed(found, left)
            return found
        right = self._expanded(second)
        if node.value == "/":
            every = tuple(dict.fromkeys(v for product in left.values() for v in product))
            return left | self._crossed({frozenset(): every}, right)
        crossed = self._crossed(left, right)
        return crossed if node.value == ":" else left | right | crossed

    def _crossed(self, left: _Expanded, right: _Expanded) -> _Expanded:
        self._work += len(left) * len(right)
        if self._work > 10 * MAX_PRODUCTS:
            raise _too_wide()
        found: _Expanded = {}
        for one, other in itertools.product(left.values(), right.values()):
            both = {variable.name: variable for variable in one + other}
            if len(both) > MAX_ORDER:
                raise _too_wide()
            found.setdefault(frozenset(both), tuple(both.values()))
        return found
