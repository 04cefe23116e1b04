"""Expand the operators on a formula's right side into products of variables."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from rowfit.core.errors import SpecError
from rowfit.engine.design.formulas.syntax import COMPARISONS, Node
from rowfit.engine.design.formulas.variable import Variable, split_interaction
from rowfit.storage.cells.messages import quoted

MAX_PRODUCTS, MAX_ORDER = 5_000, 8

Products = tuple[tuple[str, ...], ...]
"""A list of products, each given as the names of the features that it multiplies."""


def offset_variable(node: Node) -> Variable:
    if (variable := Variable.of(node)).is_category or variable.basis:
        raise SpecError(f"the offset {quoted(node.source)} must be one number")
    return variable


def too_wide() -> SpecError:
    return SpecError(
        f"the formula expands to more than {MAX_PRODUCTS:,} terms, or to a product of more than "
        f"{MAX_ORDER} factors"
    )


_Expanded = dict[frozenset[str], tuple[Variable, ...]]
"""Products in their order, by the names of their variables."""


class Expansion:
    """Expands a formula's parts, and gathers their variables. A dot stands for `dot_columns`."""

    def __init__(self, dot_columns: Sequence[str]) -> None:
        self._dot_columns, self.has_dot = dot_columns, False
        self.variables: dict[Node | str, Variable] = {}
        self.offset: Variable | None = None
        self.intercept, self._work = True, 0

    def side(self, node: Node, first: bool = False) -> Products:
        """Expand one side of a formula into its products of features, lower orders first."""
        products: list[tuple[str, ...]] = []
        for product in sorted(self._expanded(node, first).values(), key=len):
            more = itertools.product(*(variable.features for variable in product))
            products += itertools.islice(more, MAX_PRODUCTS + 1)
            if len(products) > MAX_PRODUCTS:
                raise too_wide()
        return tuple(products)

    def _expanded(self, node: Node, outermost: bool = False) -> _Expanded:
        if node.kind == "sum":
            products: _Expanded = {}
            for sign, part in zip(node.marks, node.parts, strict=True):
                if outermost and (part.kind, part.value, sign) == ("number", "1", "-"):
                    self.intercept = False
                elif sign == "+":
                    products |= self._expanded(part, outermost)
                else:
                    for key in self._expanded(part):
                        products.pop(key, None)
            return products
        if outermost and node.kind == "number" and node.value in ("0", "1"):
            self.intercept = node.value == "1"
            return {}
        if outermost and (node.kind, node.value, node.marks) == ("call", "offset", ("",)):
            if self.offset is not None:
                raise SpecError("the formula has two offsets; add them up in one")
            self.offset = offset_variable(node.parts[0])
            return {}
        if (node.kind, node.value) in (("number", "0"), ("number", "1"), ("call", "offset")):
            raise SpecError(
                f"{quoted(node.source)} can only be added to the terms before the first bar"
            )
        if node.kind == "dot":
            self.has_dot = True
            columns = (self._single(Node("name", name)) for name in self._dot_columns)
            return {key: product for column in columns for key, product in column.items()}
        if (factors := split_interaction(node)) is not None:
            return self._crossed(*map(self._single, factors))
        if node.kind == "operator" and node.value not in (*COMPARISONS, "&", "|"):
            return self._combined(node)
        return self._single(node)

    def _single(self, node: Node) -> _Expanded:
        key = node.value.strip() if node.kind == "name" else node
        variable = self.variables.get(key) or self.variables.setdefault(key, Variable.of(node))
        return {frozenset([variable.name]): (variable,)}

    def _combined(self, node: Node) -> _Expanded:
        first, second = node.parts
        if node.value == "^" and first.kind not in ("sum", "operator", "dot"):
            return self._single(node)  # a power, as in fixest
        left = self._expanded(first)
        if node.value == "^":
            if second.value not in list(map(str, range(1, MAX_ORDER + 1))):
                raise SpecError(f"{quoted(node.source)}: put a power of a sum inside I()")
            power = left
            for _ in range(int(second.value) - 1):
                power = power | self._crossed(power, left)
            return power
        right = self._expanded(second)
        if node.value == "/":
            every = tuple(dict.fromkeys(v for product in left.values() for v in product))
            return left | self._crossed({frozenset(): every}, right)
        crossed = self._crossed(left, right)
        return crossed if node.value == ":" else left | right | crossed

    def _crossed(self, left: _Expanded, right: _Expanded) -> _Expanded:
        """Return the interaction of each product in `left` with each in `right`."""
        self._work += len(left) * len(right)
        if self._work > 10 * MAX_PRODUCTS:
            raise too_wide()
        products: _Expanded = {}
        for one, other in itertools.product(left.values(), right.values()):
            both = {variable.name: variable for variable in one + other}
            if len(both) > MAX_ORDER:
                raise too_wide()
            products.setdefault(frozenset(both), tuple(both.values()))
        return products
