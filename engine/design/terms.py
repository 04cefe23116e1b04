"""Terms: the columns of the design matrix. Each is a product of factors.

A factor is a numeric column, or the indicator of one level of a category. The product of no factors
is the constant.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

Levels = Mapping[str, tuple[str, ...] | None]
"""Each column's levels, the reference first; None for a numeric column."""


class TermFactor(NamedTuple):
    column: str
    level: str | None = None


Term = tuple[TermFactor, ...]


def term_name(term: Term) -> str:
    return ":".join(column if level is None else f"{column}[{level}]" for column, level in term)


@dataclass(frozen=True)
class Product:
    """Columns multiplied together. It has a term for each combination of their levels."""

    columns: tuple[str, ...]
    contrasted: frozenset[str]
    """Its categories that leave out their reference level, because other terms span it."""
    omitted: frozenset[TermFactor] = frozenset()
    """Levels that have no term although no other terms span them."""

    def size(self, levels: Levels) -> int:
        """Return how many terms it has, without listing them."""
        if self.omitted:
            return math.prod(len(self._factors(column, levels)) for column in self.columns)
        size = 1
        for column in self.columns:
            if (known := levels[column]) is not None:
                size *= max(0, len(known) - (column in self.contrasted))
        return size

    def terms(self, levels: Levels) -> Iterator[Term]:
        return itertools.product(*(self._factors(column, levels) for column in self.columns))

    def _factors(self, column: str, levels: Levels) -> list[TermFactor]:
        if (known := levels[column]) is None:
            return [TermFactor(column)]
        factors = (TermFactor(column, level) for level in known[column in self.contrasted :])
        return [factor for factor in factors if factor not in self.omitted]


def coded(
    products: Sequence[tuple[str, ...]],
    levels: Levels,
    intercept: bool,
    omitted: Sequence[TermFactor] = (),
) -> list[Product]:
    """Return the products with contrasts chosen so that no term is redundant.

    Lower orders must come first in `products`. A category leaves out its reference level if the
    product without it is in the model. Without an intercept, the first lone category keeps all its
    levels, and they stand in for the constant. The `omitted` levels are left out of every
    interaction.
    """
    present: set[frozenset[str]] = {frozenset()} if intercept else set()
    coded_products = []
    for columns in products:
        whole, categories = frozenset(columns), [c for c in columns if levels[c] is not None]
        contrasted = frozenset(c for c in categories if whole - {c} in present)
        in_full = whole - contrasted if len(columns) > 1 else frozenset()
        left_out = frozenset(factor for factor in omitted if factor.column in in_full)
        coded_products.append(Product(columns, contrasted, left_out))
        present.add(whole)
        if len(columns) == len(categories) == 1:
            present.add(frozenset())
    return coded_products
