"""Parse a formula into a syntax tree. The text is untrusted, so none of it is run as code."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from rowfit.core.errors import SpecError
from rowfit.storage.cells.messages import quoted

MAX_LENGTH, MAX_DEPTH = 20_000, 40

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*)"
    r"|`(?P<quoted>[^`]+)`|(?P<text>\"[^\"]*\"|'[^']*')|(?P<mark>\*\*|[<>=!]=|\S))"
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# How tightly each operator binds. Outside brackets, a bar divides the formula instead.
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5}
_BINDING |= {":": 6, "^": 8}
_SUM, _SIGN = 4, 7


@dataclass(frozen=True)
class Node:
    """A node of the syntax tree, whose children are `parts`.

    `marks` has an entry per part: its sign in a sum, and its keyword or "" in a call. An operator
    has two parts, but a run of | or of & is one node.
    """

    kind: Literal["number", "text", "name", "dot", "call", "list", "sum", "operator"]
    value: str = ""
    parts: tuple[Node, ...] = ()
    marks: tuple[str, ...] = ()
    source: str = field(default="", compare=False)
    depth: int = field(default=0, compare=False)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


class Parser:
    """A precedence-climbing parser of formula text. `what` names the spec's field in errors."""

    def __init__(self, text: str, what: str) -> None:
        if len(text) > MAX_LENGTH:
            raise SpecError(f"the {what} is longer than {MAX_LENGTH:,} characters")
        self._text, self._what, self._at, self._open = text, what, 0, 0
        self._tokens = [
            _Token(
                kind := str(match.lastgroup),
                match[kind],
                match.end() - len(match[0].lstrip()),
                match.end(),
            )
            for match in _TOKEN.finditer(text.rstrip())
        ]
        self._tokens.append(_Token("end", "", len(text), len(text)))

    def take(self, mark: str) -> bool:
        """Consume `mark` if it is the next token, and return whether it was."""
        if is_next := self._tokens[self._at][:2] == ("mark", mark):
            self._at += 1
        return is_next

    def expect(self, mark: str) -> None:
        if not self.take(mark):
            raise self._error(quoted(mark))

    def finish(self) -> None:
        """Raise SpecError unless all the text has been parsed."""
        if self._tokens[self._at].kind != "end":
            raise self._error("an operator such as +; a name with spaces or signs goes in `…`")

    def part(self) -> Node:
        """Return the expression up to the next bar, tilde or end."""
        return self._expression(_BINDING["|"])

    def _expression(self, above: int) -> Node:
        self._open += 1
        self._check_depth(self._open)
        start, left, compared = self._at, self._operand(), False
        while _BINDING.get(mark := self._operator(), 0) > above:
            if compared and mark in COMPARISONS:
                raise self._error("& between two comparisons, as in I(0 < x & x < 1)")
            compared = mark in COMPARISONS
            if mark in "+-":
                parts, signs = [left], ["+"]
                while (mark := self._operator()) in ("+", "-"):
                    self._at += 1
                    parts.append(self._expression(_SUM))
                    signs.append(mark)
                left = self._node(Node("sum", "", tuple(parts), tuple(signs)), start)
            elif mark in "|&":
                parts = [left]
                while self.take(mark):
                    parts.append(self._expression(_BINDING[mark]))
                left = self._node(Node("operator", mark, tuple(parts)), start)
            else:
                self._at += 1
                right = self._expression(_BINDING[mark] - (mark == "^"))
                left = self._node(Node("operator", mark, (left, right)), start)
        self._open -= 1
        return left

    def _operator(self) -> str:
        token = self._tokens[self._at]
        return token.text.replace("**", "^") if token.kind == "mark" else "none"

    def _operand(self) -> Node:
        start, token = self._at, self._tokens[self._at]
        if token.kind == "end" or (token.kind == "mark" and token.text not in "+-([."):
            raise self._error("a column, a number or a function")
        self._at += 1
        if token.kind == "name" and self.take("("):
            return self._node(Node("call", token.text, *self._arguments(")")), start)
        if token.kind == "text":
            return self._node(Node("text", token.text[1:-1]), start)
        if token.kind != "mark":
            return self._node(
                Node("number" if token.kind == "number" else "name", token.text), start
            )
        if token.text == ".":
            return self._node(Node("dot"), start)
        if token.text == "[":
            return self._node(Node("list", "", *self._arguments("]")), start)
        if token.text == "(":
            inner = self._expression(0)
            self.expect(")")
            return inner
        return self._node(Node("sum", "", (self._expression(_SIGN),), (token.text,)), start)

    def _arguments(self, closing: str) -> tuple[tuple[Node, ...], tuple[str, ...]]:
        parts, keywords = list[Node](), list[str]()
        while not self.take(closing):
            if parts:
                self.expect("," if self._tokens[self._at].kind != "end" else closing)
            first, *second = self._tokens[self._at : self._at + 2]
            named = first.kind == "name" and second[0][:2] == ("mark", "=")
            self._at += 2 * named
            keywords.append(first.text if named else "")
            parts.append(self._expression(0))
        return tuple(parts), tuple(keywords)

    def _node(self, node: Node, start: int) -> Node:
        depth = 1 + max((part.depth for part in node.parts), default=0)
        self._check_depth(depth)
        source = self._text[self._tokens[start].start : self._tokens[self._at - 1].end]
        if node.kind == "call" and node.value == "Q" and [p.kind for p in node.parts] == ["text"]:
            node = Node("name", node.parts[0].value)
        return replace(node, source=source, depth=depth)

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise SpecError(f"the {self._what} is nested more than {MAX_DEPTH} deep")

    def _error(self, expected: str) -> SpecError:
        token = self._tokens[self._at]
        actual = "its end" if token.kind == "end" else quoted(self._text[token.start :][:20])
        return SpecError(
            f"the {self._what} has {actual} at character {token.start + 1:,}; expected {expected}"
        )
