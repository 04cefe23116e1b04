"""A formula with some of its terms left out."""

from __future__ import annotations

from collections.abc import Sequence

from rowfit.core.errors import SpecError
from rowfit.engine.design.formulas.formula import Formula, Products
from rowfit.engine.design.formulas.variable import Variable
from rowfit.storage.cells.messages import listed, quoted
from rowfit.storage.cells.names import fold


def variables_of(formula: Formula, product: tuple[str, ...]) -> tuple[Variable, ...]:
    """Return the variable behind each feature of a product. A spline's features share one."""
    return tuple(formula.by_feature[feature] for feature in product)


def formula_without(formula: Formula, names: Sequence[str]) -> str:
    """Return the text of the formula without the named terms, or any term built from them.

    Each name is a column, a variable such as log(x), or a product such as x:town.
    """
    all_products = {variables_of(formula, product) for product in formula.products}
    dropped: set[tuple[Variable, ...]] = set()
    for name in names:
        for spelled in (str.strip, fold):
            if matching := {
                product
                for product in all_products
                for parts in ([name], name.split(":"))
                if {*map(spelled, parts)}
                <= {spelled(n) for v in product for n in (v.name, *v.columns)}
            }:
                break
        else:
            if fold(name) in {fold(column) for effect in formula.effects for column in effect}:
                raise SpecError(f"{quoted(name)} is absorbed; to leave it out, fit the rows again")
            known = [variable.name for variable in formula.variables]
            raise SpecError(
                f"the model's terms have no column {quoted(name)}, only {listed(known)}"
            )
        dropped |= matching

    def side(products: Products) -> list[str]:
        kept = dict.fromkeys(variables_of(formula, product) for product in products)
        return [":".join(map(_text, product)) for product in kept if product not in dropped]

    terms = [str(int(formula.intercept)), *side(formula.exogenous)]
    terms += [f"offset({_text(formula.offset)})"] if formula.offset else []
    parts = [f"c({', '.join(map(_text, formula.targets))}) ~ {' + '.join(terms)}"]
    if formula.effects:
        parts.append(" + ".join("^".join(map(_column, effect)) for effect in formula.effects))
    if instrumented := side(formula.instrumented):
        if not (instruments := side(formula.instruments)):
            raise SpecError("that would leave the model no instrument")
        parts.append(f"{' + '.join(instrumented)} ~ {' + '.join(instruments)}")
    return " | ".join(parts)


def _text(variable: Variable) -> str:
    return _column(variable.name) if variable.is_plain else f"({variable.source})"


def _column(name: str) -> str:
    return name if name.isidentifier() else f'Q("{name}")' if "`" in name else f"`{name}`"
