"""The members of Arrow's structs as columns with dotted names."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from rowfit.storage.cells.names import fold, wanted
from rowfit.storage.cells.nesting import Nesting

_PANDAS_SPANS = ("pandas.period", "pandas.interval")


def is_span(field: Any) -> bool:
    """Whether it holds pandas' periods or intervals, be pandas loaded or not."""
    kind = getattr(field.type, "value_type", field.type)
    name = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    return getattr(kind, "extension_name", name) in _PANDAS_SPANS


@dataclass(frozen=True)
class Leaf:
    """A column of a table, or a member of one of its structs."""

    field: Any
    """Its name is the dotted one."""
    column: int
    """The position of the table's column that it is, or lies in."""
    members: tuple[str, ...] = ()
    """The names that lead to it from there."""

    def of(self, array: Any) -> Any:
        """Return its values from those of the table's column. A null struct has null members."""
        for member in self.members:
            if (position := array.type.get_field_index(member)) < 0:
                raise ValueError(f"a struct has no member {member!r}, or has it twice")
            array = array.flatten()[position]
        return array


def leaves(fields: Iterable[Any], hint: Sequence[str] | None) -> list[Leaf]:
    """Return a table's columns, with the wanted members of structs in place of the structs.

    Where the table has a column of the same dotted name, that one counts.
    """
    nesting, columns = Nesting.of(hint), [Leaf(field, i) for i, field in enumerate(fields)]
    own = {column.field.name for column in columns}
    found = (leaf for column in columns for leaf in _opened(column, nesting))
    return [leaf for leaf in found if not (leaf.members and leaf.field.name in own)]


def _opened(leaf: Leaf, nesting: Nesting) -> Iterator[Leaf]:
    name = leaf.field.name
    if not pa.types.is_struct(leaf.field.type) or is_span(leaf.field):
        yield leaf
        return
    opens_whole = nesting.opens_whole(name)
    # An unwanted struct is still listed among the columns, for the message on a misspelt name.
    if fold(name) in nesting.named or not (nesting.takes_others or leaf.members):
        yield leaf
    for member in leaf.field.type:
        field = member.with_name(f"{name}.{member.name}")
        if opens_whole or nesting.leads_to_named(field.name):
            yield from _opened(Leaf(field, leaf.column, (*leaf.members, member.name)), nesting)


def wanted_columns(names: Sequence[str], hint: Sequence[str] | None) -> list[int]:
    """Return the positions of the columns that `hint` may refer to, or to members of."""
    holders = Nesting.of(hint).holders
    return sorted({*wanted(names, hint), *(i for i, n in enumerate(names) if fold(n) in holders)})
