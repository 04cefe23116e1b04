"""A formula's variables: a column, a category, an expression, or a basis of several features."""

from __future__ import annotations

from dataclasses import dataclass

from rowfit.core.errors import SpecError
from rowfit.core.lazy import lazy
from rowfit.engine.design.formulas.expressions import columns_of
from rowfit.engine.design.formulas.splines import BASES, Polynomial, Spline
from rowfit.engine.design.formulas.syntax import Node
from rowfit.storage.cells import numerals
from rowfit.storage.cells.messages import quoted

_CATEGORY_CALLS = ("C", "i", "factor", "as.factor", "relevel")
_TRUTHS = ("True", "False", "TRUE", "FALSE")


@dataclass(frozen=True)
class Variable:
    """A column or expression that gives a target, an offset or a feature. A basis gives several."""

    name: str
    column: str | None = None
    """The column's name, or None if the variable is computed from an expression."""
    is_category: bool = False
    expression: Node | None = None
    basis: Spline | Polynomial | None = None
    source: str = ""
    """The variable's text in the formula. Empty for a plain column."""
    reference: str | None = None
    """The reference level, if the formula names one."""
    omits_reference: bool = False
    """Whether that level has no term in an interaction either, as in fixest's i()."""

    @staticmethod
    def of_column(name: str) -> Variable:
        return Variable(name, name)

    @staticmethod
    def of(node: Node) -> Variable:
        if node.kind == "name":
            return Variable.of_column(node.value.strip())
        if node.kind == "call" and node.value in _CATEGORY_CALLS:
            return _category(node)
        basis = BASES[node.value](node) if node.kind == "call" and node.value in BASES else None
        expression = basis.argument if basis else node
        variable = Variable(_name(node), None, False, expression, basis, node.source)
        if not variable.uses:
            raise SpecError(
                f"{quoted(variable.name)} uses no column; a name such as 2020 goes in `…`"
            )
        return variable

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
    def is_plain(self) -> bool:
        return self.column is not None and not self.is_category

    @property
    def features(self) -> list[str]:
        if self.basis is None:
            return [self.name]
        return [f"{self.name}[{label}]" for label in self.basis.labels]


def split_interaction(call: Node) -> tuple[Node, Node] | None:
    """Split fixest's i(year, treated, ref=3) into i(year, ref=3) and treated; else return None."""
    if (call.kind, call.value) != ("call", "i") or call.marks[:2] not in (("", ""), ("", "var")):
        return None
    parts = call.parts[:1] + call.parts[2:]
    marks = ("", *(mark or "ref" for mark in call.marks[2:]))
    arguments = (f"{m}={p.source}" if m else p.source for m, p in zip(marks, parts, strict=True))
    return Node("call", "i", parts, marks, f"i({', '.join(arguments)})"), call.parts[1]


def _name(node: Node) -> str:
    return " ".join(node.source.split())


def _category(call: Node) -> Variable:
    """Return the variable of C(k), C(k, Treatment(2)), i(k, ref=2) or relevel(factor(k), 2)."""
    column = call.parts[0] if call.marks[:1] == ("",) else None
    if column is not None and (call.value, column.kind, column.marks) == ("relevel", "call", ("",)):
        column = column.parts[0] if column.value in _CATEGORY_CALLS else None
    keywords, chosen = call.marks[1:], call.parts[1:]
    allowed = ("ref", "") if call.value == "relevel" else ("ref",)
    if call.value == "C" and [part.value for part in chosen] == ["Treatment"]:
        keywords, chosen, allowed = chosen[0].marks, chosen[0].parts, ("reference", "")
    reference = _level(chosen[0]) if len(chosen) == 1 and keywords[0] in allowed else None
    if column is None or column.kind != "name" or (chosen and reference is None):
        raise SpecError(
            f"{quoted(_name(call))} takes a column, and at most one reference level. Write "
            'C(k), C(k, Treatment("York")), i(k, ref=2) or i(k, x, ref=2)'
        )
    return Variable(
        _name(call),
        column.value.strip(),
        is_category=True,
        source=call.source,
        reference=reference,
        omits_reference=call.value == "i" and reference is not None,
    )


def _level(node: Node) -> str | None:
    """Return the level that a constant stands for, or None if the node is no constant."""
    if node.kind == "text" or (node.kind == "name" and node.source in _TRUTHS):
        return numerals.as_level(node.value) or None
    if node.marks == ("-",) and node.parts[0].kind == "number":
        return numerals.canonical(f"-{node.parts[0].value}")
    return numerals.canonical(node.value) if node.kind == "number" else None
