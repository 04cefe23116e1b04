"""Check a model's first rows for formulas that mean something else in other packages."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from rowfit.core.errors import DataError, SpecError
from rowfit.engine.design.formulas.expressions import computed
from rowfit.engine.design.formulas.formula import Formula, Products
from rowfit.engine.design.formulas.syntax import COMPARISONS, Node
from rowfit.engine.rows.tables.variables import Variables
from rowfit.storage.cells.messages import quoted

_OTHER_MEANINGS = {
    "|": (
        "or",
        "It is no random effect, as in lme4. For an intercept per group, absorb it: y ~ x | g. "
        "For a slope per group, add x:C(g).",
    ),
    "&": ("and", "It is no interaction, as in Julia. For one, write x:z."),
}


def check_logic(formula: Formula, rows: Variables) -> Iterator[str]:
    """Yield a warning for each term with | or & outside I(), unless it joins comparisons.

    Raise SpecError if one of its sides is not true or false.
    """
    for variable in formula.variables:
        if variable.basis or (node := variable.expression) is None or not _is_logical(node):
            continue
        if sides := list(_unclear_sides(node)):
            word, advice = _OTHER_MEANINGS[node.value]
            text = (
                f'In {quoted(variable.name)}, {node.value} means a logical "{word}". {advice} If '
                f'"{word}" is meant, put the term inside I().'
            )
            if not all(_is_true_or_false(side, rows) for side in sides):
                raise SpecError(text)
            yield text


def _is_logical(node: Node) -> bool:
    return node.kind == "operator" and node.value in _OTHER_MEANINGS


def _unclear_sides(node: Node) -> Iterator[Node]:
    for part in node.parts:
        if _is_logical(part):
            yield from _unclear_sides(part)
        elif not (part.kind == "operator" and part.value in COMPARISONS):
            yield part


def _is_true_or_false(side: Node, rows: Variables) -> bool:
    if side.kind in ("number", "sum"):
        return False
    try:
        values = computed(side, rows)
    except DataError:
        if side.kind != "name" or rows.reader.table.find(side.value) is None:
            raise
        return False
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def truth_notes(formula: Formula, effects: Products, truths: Collection[str]) -> Iterator[str]:
    """Yield a warning for each product such as t:x, with t in `truths`, where x is no term.

    R takes such a t as a category and gives each of its values a slope. Here it is 0 or 1.
    """
    present = {frozenset(product) for product in formula.products}
    absorbed = {frozenset(effect) for effect in effects}
    for product in formula.products:
        for name in (name for name in product if name in truths and len(product) > 1):
            rest = [formula.by_feature[other] for other in product if other != name]
            spanned = frozenset(product) - {name} in present
            spanned = spanned or frozenset(v.column or "" for v in rest) in absorbed
            if not (spanned or any(variable.source.startswith("i(") for variable in rest)):
                others = ":".join(variable.name for variable in rest)
                yield (
                    f"Column {quoted(name)} is true or false, and counts as 1 or 0, so "
                    f"{name}:{others} gives the false rows no slope. For a slope each, as in R, "
                    f"write C({name}):{others}. If that is not wanted, list it under numeric."
                )
