"""A hypothesis such as "area = 0, age = 2*rooms", as the matrix R and the values r of Rx = r."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import count, pairwise

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.errors import SpecError
from rowfit.engine.design.formulas.syntax import MAX_LENGTH, Node, Parser
from rowfit.storage.cells.messages import listed, quoted

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SIGN = re.compile(rf"{_NUMBER}|==|[-+*/=,()]|\s+")
_MOST_ROWS = 5_000


def restrictions(hypothesis: str, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Parse a hypothesis on the terms in `names`, and return R and r of Rx = r.

    A lone expression is set equal to 0, and a category's name stands for each of its terms.
    """
    if len(hypothesis) > MAX_LENGTH // 8:
        raise SpecError(f"the hypothesis is longer than {MAX_LENGTH // 8:,} characters")
    meanings = {name: [j] for j, name in enumerate(names)}
    for j, name in enumerate(names):
        if "]" in name and (whole := re.sub(r"\[[^][]*\](?=:|$)", "", name)) not in names:
            meanings.setdefault(whole, []).append(j)
    tokens = list(_tokens(hypothesis, meanings, names))
    terms = [_units(places, len(names)) for places in tokens if isinstance(places, list)]
    numbers = count()
    text = "".join(token if isinstance(token, str) else f" t{next(numbers)} " for token in tokens)
    parser, forms = Parser(text, "hypothesis"), list[Floats]()
    try:
        while True:
            sides = [_form(parser.part(), terms, len(names))]
            while parser.take("="):
                sides.append(_form(parser.part(), terms, len(names)))
            forms += [left - right for left, right in pairwise(sides)] or sides
            if not parser.take(","):
                break
        parser.finish()
    except (SpecError, ValueError, FloatingPointError):
        raise SpecError(
            f"cannot read {quoted(hypothesis)}: a hypothesis is equations of terms and numbers, "
            'as in "area = 0, age = 2*rooms". In a URL, + is written %2B'
        ) from None
    if len(rows := np.vstack(forms)) > _MOST_ROWS or not np.isfinite(rows).all():
        raise SpecError(f"a hypothesis has at most {_MOST_ROWS:,} equations, of finite numbers")
    return rows[:, :-1], -rows[:, -1]


def _tokens(
    hypothesis: str, meanings: dict[str, list[int]], names: Sequence[str]
) -> Iterator[str | list[int]]:
    """Yield numbers and operators as text, and each name as the indices of its terms.

    A name may contain operators, so the longest one that matches is taken.
    """
    sizes, rest = sorted({len(name) for name in meanings}, reverse=True), hypothesis
    while rest:
        whole = (rest[:n] for n in sizes if not re.fullmatch(r"\w\w", rest[n - 1 : n + 1]))
        if name := next((n for n in whole if n in meanings and not re.fullmatch(_NUMBER, n)), ""):
            yield meanings[name]
        elif (match := re.match("`([^`]+)`", rest)) and match[1] in meanings:
            yield meanings[(name := match[0])[1:-1]]
        elif match := _SIGN.match(rest):
            yield "=" if (name := match[0]) == "==" else name
        else:
            before = re.split(r"[\s=,*+]", hypothesis.removesuffix(rest))[-1]
            word = before + re.split(r"[\s=,*+]", rest)[0]
            hint = ". A reference level has none, since it is 0" if "[" in word else ""
            raise SpecError(f"{quoted(word)} is not a term; the terms are {listed(names)}{hint}")
        rest = rest[len(name) :]


def _units(places: list[int], terms: int) -> Floats:
    units = np.zeros((len(places), terms + 1))
    units[range(len(places)), places] = 1.0
    return units


@np.errstate(divide="raise", invalid="raise", over="raise")
def _form(node: Node, terms: list[Floats], size: int) -> Floats:
    """Return an expression as linear forms: each row has a multiple per term, then a constant.

    Raise ValueError if it is not linear.
    """
    if node.kind == "name":
        return terms[int(node.value[1:])]
    if node.kind == "number":
        return np.eye(1, size + 1, size) * float(node.value)
    parts = [_form(part, terms, size) for part in node.parts]
    if node.kind == "sum":
        signed = (
            part if sign == "+" else -part for sign, part in zip(node.marks, parts, strict=True)
        )
        return sum(signed, np.zeros((1, size + 1)))
    if node.value == "*" and not parts[0][:, :-1].any():
        parts.reverse()
    if node.value not in ("*", "/") or parts[1][:, :-1].any():
        raise ValueError
    return parts[0] * parts[1][:, -1:] if node.value == "*" else parts[0] / parts[1][:, -1:]
