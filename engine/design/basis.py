"""The change of basis that carries a state from one design to a wider one."""

from __future__ import annotations

from collections.abc import Iterator

from scipy import sparse

from rowfit.engine.design.design import Design
from rowfit.engine.design.terms import Term, TermFactor
from rowfit.solvers.problem import Recode, Relabel


def change_of_basis(old: Design, new: Design) -> Recode:
    """Return the linear map from the terms of `old` to those of `new`.

    The schema of `new` must include that of `old`, or have the same levels in fewer columns.
    """
    added = max(0, new.columns - old.columns)
    size = old.columns + old.intercept + added
    basis = _basis(old, new, size) if old.levels else sparse.eye_array(size, format="csr")
    return Recode(basis, added, old.intercept, _relabel(old, new))


def _relabel(old: Design, new: Design) -> Relabel | None:
    """Return where the old classes stand among the new ones, or None if they are unchanged."""
    before, after = old.schema.classes, new.schema.classes
    if before is None or after is None or after == before:
        return None
    order = {label: i for i, label in enumerate(after)}
    places = [order.pop(label) for label in before]
    places += list(order.values())[: max(0, 2 - len(places))]
    return Relabel(tuple(places), len(after), old.absent)


def _basis(old: Design, new: Design, size: int) -> sparse.csr_array:
    """Return the matrix whose columns write each new term as a signed sum of old terms.

    The old terms are padded with those of the new levels, which are zero in all rows so far.
    """
    levels = {
        name: known and (*known, *sorted(set(new.levels.get(name) or ()) - set(known)))
        for name, known in old.levels.items()
    }
    padded = (term for product in old.products for term in product.terms(levels))
    first = old.intercept + old.mapped
    places = {frozenset(t): i for i, t in enumerate(dict.fromkeys([*old.terms, *padded]), first)}
    contrasted = {frozenset(product.columns): product.contrasted for product in old.products}
    omitted = {frozenset(product.columns): product.omitted for product in old.products}
    if old.intercept:
        places[frozenset()] = 0

    def summands(term: Term, sign: float) -> Iterator[tuple[float, int]]:
        if (place := places.get(frozenset(term))) is not None:
            yield sign, place
        elif not term:  # the levels of the first category add up to the constant
            lone = (product.columns[0] for product in old.products if len(product.columns) == 1)
            name = next(name for name in lone if levels[name])
            for level in levels[name] or ():
                yield sign, places[frozenset([TermFactor(name, level)])]
        elif omitted[frozenset(factor.column for factor in term)].isdisjoint(term):
            # An old reference level is 1 less every other level of its category.
            left_out = contrasted[frozenset(factor.column for factor in term)]
            name = next(c for c, level in term if c in left_out and level == (levels[c] or "")[0])
            rest = tuple(factor for factor in term if factor.column != name)
            yield from summands(rest, sign)
            for level in (levels[name] or ())[1:]:
                yield from summands((*rest, TermFactor(name, level)), -sign)

    entries = [(1.0, i, i) for i in range(first)]
    for column, term in enumerate(new.terms, first):
        entries += [(sign, row, column) for sign, row in summands(term, 1.0)]
    values, rows, columns = map(list, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(size, new.columns + new.intercept))
