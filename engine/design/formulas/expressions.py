"""The closed set of functions that a formula can compute of each row."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, Protocol

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.errors import SpecError
from rowfit.core.skipping import of_rows
from rowfit.engine.design.formulas.syntax import COMPARISONS, Node
from rowfit.storage.cells.messages import quoted

_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "I": np.positive,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
}
_OPERATORS: dict[str, Callable[[Floats, Floats], Any]] = {
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
_BY_NUMBERS = "give the numbers yourself, as in I((x - 50)/10)"
_BY_KNOTS = "use bs(x, knots=[…])"
_NEED_ALL_ROWS = {
    **dict.fromkeys(("scale", "center", "standardize", "mean", "sd", "min", "max"), _BY_NUMBERS),
    **dict.fromkeys(("ns", "cr", "cc", "cut", "rank"), _BY_KNOTS),
    **dict.fromkeys(("lag", "l", "d", "diff", "cumsum"), "add it to the table as a column"),
}


class Values(Protocol):
    """The columns that an expression is evaluated on."""

    def numbers_of(self, column: str) -> Floats: ...

    def has_level(self, column: str, level: str) -> Floats: ...


class Rows(Values, Protocol):
    """The columns of a batch, in which NaN marks a missing value."""

    def where(self, row: int) -> str: ...

    def unweighted(self) -> Floats:
        """Return a 1 for each row of weight 0, which is not learned whatever it holds."""


def columns_of(node: Node) -> Iterator[tuple[str, bool]]:
    """Yield each column, and whether it is used as a number. Raise if `node` cannot be computed."""
    if (compared := _with_text(node)) is not None:
        yield compared[0], False
        return
    if node.kind == "name" and node.source in ("True", "False", "TRUE", "FALSE"):
        raise SpecError(f"write 1 for true and 0 for false, or `{node.source}` for such a column")
    if node.kind == "number" and node.value.isdecimal() and float(node.value) > 2**53:
        raise SpecError(
            f"{quoted(node.value)} has too many digits to be exact; to compare an id with it, put "
            "it in quotes"
        )
    if node.kind == "name":
        yield node.value, True
    elif node.kind == "call":
        _check_call(node)
    elif node.kind == "dot":
        raise SpecError("a dot stands for all other columns, so it can only be a term, as in y ~ .")
    elif node.kind in ("text", "list") or (node.kind == "operator" and node.value == ":"):
        raise SpecError(
            f"{quoted(node.source)} is no number. Text can be compared with a column, as in "
            'I(town == "York"), and a name with spaces goes in `…`'
        )
    for part in node.parts:
        yield from columns_of(part)


def _check_call(node: Node) -> None:
    name = node.value.removeprefix("np.")
    if name in _NEED_ALL_ROWS:
        raise SpecError(f"{name}() needs other rows than the one at hand; {_NEED_ALL_ROWS[name]}")
    if name not in _FUNCTIONS:
        raise SpecError(
            f"{quoted(name)} is not a function here; there are {', '.join(_FUNCTIONS)}, and as "
            "whole terms C, i, bs, poly and offset"
        )
    if node.marks != ("",):
        raise SpecError(f"{quoted(node.source)}: {name}() takes one argument")


def _with_text(node: Node) -> tuple[str, str] | None:
    """Return the column and the level of a comparison such as town == "York"."""
    given = {part.kind: part.value for part in node.parts}
    if node.kind == "operator" and node.value in ("==", "!=") and given.keys() == {"name", "text"}:
        return given["name"], given["text"]
    return None


def _as_meant(node: Node, parts: Sequence[Floats]) -> list[Floats]:
    """Return the operands of a comparison with a constant, so that a 32-bit 0.1 equals 0.1.

    The list is empty unless `node` compares columns with a fractional constant.
    """
    if node.value not in COMPARISONS:
        return []
    constant = [not any(columns_of(part)) for part in node.parts]
    if sum(constant) != 1:
        return []
    if not (value := float(parts[constant.index(True)][0])) % 1:
        return []
    return [np.where(part == float(np.float32(value)), value, part) for part in parts]


def computed(node: Node, rows: Rows) -> Floats:
    """Evaluate an expression: return a value per row, or a single value for a constant.

    A missing input gives NaN. Any other result that is not finite raises DataError, unless its row
    has weight 0.
    """
    if (leaf := _leaf(node, rows)) is not None:
        return leaf
    parts = np.broadcast_arrays(*(computed(part, rows) for part in node.parts))
    with np.errstate(all="ignore"):
        values = _applied(node, parts)
    gaps = np.logical_or.reduce([np.isnan(part) for part in parts])
    if (failed := ~(np.isfinite(values) | gaps)).any():
        values = np.where(failed & (rows.unweighted() > 0), 1.0, values)
    if failed.any() and len(bad := np.flatnonzero(~(np.isfinite(values) | gaps))):
        parts = np.broadcast_arrays(*parts, values)[:-1]
        given = " and ".join(f"{part[bad[0]]:g}" for part in parts[:3])
        raise of_rows(
            f"{quoted(node.source)}, {rows.where(int(bad[0]))}: it has no finite value for "
            f"{given}; fix or remove the row, or change the formula",
            bad,
        )
    return np.where(gaps, np.nan, values) if gaps.any() else np.asarray(values, np.float64)


def computed_from_finite(node: Node, columns: Values) -> Floats | None:
    """Evaluate an expression of finite columns quickly. Return None if a step is not finite."""

    def value(node: Node) -> Floats:
        if (leaf := _leaf(node, columns)) is not None:
            return leaf
        return np.asarray(_applied(node, [value(part) for part in node.parts]), np.float64)

    try:
        with np.errstate(all="raise", under="ignore"):
            return value(node)
    except FloatingPointError:
        return None


def _leaf(node: Node, rows: Values) -> Floats | None:
    """Return the values of a column, a constant, or a comparison with text; else None."""
    if node.kind == "name":
        return rows.numbers_of(node.value)
    if node.kind == "number":
        return np.array([float(node.value)])
    if node.kind == "operator" and (compared := _with_text(node)) is not None:
        return rows.has_level(*compared) if node.value == "==" else 1 - rows.has_level(*compared)
    return None


def _applied(node: Node, parts: Sequence[Floats]) -> Any:
    """Return the result of a node's function or operator, given the values of its parts."""
    if node.kind == "sum":
        return sum(p if sign == "+" else -p for sign, p in zip(node.marks, parts, strict=True))
    if node.kind == "call":
        return _FUNCTIONS[node.value.removeprefix("np.")](parts[0])
    operands: Sequence[Floats] = _as_meant(node, parts) or parts
    return reduce(_OPERATORS[node.value], operands)
