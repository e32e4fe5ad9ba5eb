"""Turn the text of an expression or a constraint into a graph. The text is never executed."""

import math
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple, NoReturn

from systems.errors import InputError, suggestion
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.expressions.size_limit import SizeLimit
from systems.networks.network import Network

MAX_DEPTH = 100

_UNARY = ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "atan", "tanh", "sigmoid", "relu")
FUNCTIONS = (*_UNARY, "min", "max", "clip")
NAME = re.compile(r"[^\W\d]\w*")

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=]=|\S")
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_HINTS = {
    "^": "Write powers with **.",
    "<": "The safe set includes its boundary: write <=, with a margin if you need one.",
    ">": "The safe set includes its boundary: write >=, with a margin if you need one.",
    ",": "Write decimals with a point.",
    "−": "Write the minus sign as -.",
    "–": "Write the minus sign as -.",
    "≤": "Write <=.",
    "≥": "Write >=.",
}


class Scope(NamedTuple):
    """The names that an expression may use."""

    values: Mapping[str, Node]
    networks: Mapping[str, Network]
    budget: SizeLimit | None = None  # Shared by all the expressions of a problem.


def parse_expression(text: str, scope: Scope) -> Node:
    parser = _Parser(text, scope)
    node = parser.sum()
    parser.expect("", "an operator or the end")
    return node


def parse_constraint(text: str, scope: Scope) -> list[Node]:
    """Nodes that are all <= 0 exactly where the constraint holds; `a <= x <= b` gives two."""
    parser = _Parser(text, scope)
    sides, signs = [parser.sum()], []
    while parser.token in ("<=", ">="):
        signs.append(parser.take())
        sides.append(parser.sum())
    if not signs:
        parser.expect("<=", "<= or >=")
    parser.expect("", "an operator or the end")
    return [
        left - right if sign == "<=" else right - left
        for sign, (left, right) in zip(signs, pairwise(sides), strict=True)
    ]


class _Parser:
    """Recursive descent, with the precedence that Python gives these operators."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.text = text
        self.scope = scope
        self.budget = scope.budget or SizeLimit()
        self.tokens = _TOKEN.finditer(text)
        self.depth = 0
        self.token, self.column = "", 0
        self.take()

    def take(self) -> str:
        taken, match = self.token, next(self.tokens, None)
        self.token, self.column = (match[0], match.start()) if match else ("", len(self.text))
        return taken

    def fail(self, message: str, column: int | None = None) -> NoReturn:
        column = self.column if column is None else column
        start, end = max(0, column - 40), column + 40
        shown = "…" * (start > 0) + self.text[start:end] + "…" * (end < len(self.text))
        raise InputError(f'column {column + 1} of "{shown}": {message}')

    def unexpected(self, wanted: str) -> NoReturn:
        found = f"'{self.token}'" if self.token else "the end"
        self.fail(f"expected {wanted}, but found {found}. {_HINTS.get(self.token, '')}".strip())

    def expect(self, token: str, wanted: str) -> None:
        if self.token != token:
            self.unexpected(wanted)
        self.take()

    def sum(self) -> Node:
        node = self.product()
        while self.token in ("+", "-"):
            node = graph.apply(_ARITHMETIC[self.take()], node, self.product())
        return node

    def product(self) -> Node:
        node = self.factor()
        while self.token in ("*", "/"):
            node = graph.apply(_ARITHMETIC[self.take()], node, self.factor())
        return node

    def factor(self) -> Node:
        self.budget.spend(1)
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"nested more than {MAX_DEPTH} deep. Name its parts under [define].")
        if self.token in ("+", "-"):
            node = -self.factor() if self.take() == "-" else self.factor()
        else:
            node = self.atom()
            if self.token == "**":
                self.take()
                node = node ** self.factor()
        self.depth -= 1
        return node

    def atom(self) -> Node:
        column = self.column
        if _NUMBER.fullmatch(self.token):
            if not math.isfinite(float(self.token)):
                self.fail(f"{self.token} is too large for a float.")
            return graph.constant(float(self.take()))
        if NAME.fullmatch(self.token):
            name = self.take()
            return self.call(name, column) if self.token == "(" else self.value(name, column)
        self.expect("(", "a number, a name or '('")
        node = self.sum()
        self.expect(")", "')'")
        return node

    def value(self, name: str, column: int) -> Node:
        if name == "pi":
            return graph.constant(math.pi)
        if name in FUNCTIONS or name in self.scope.networks:
            self.fail(f"'{name}' needs arguments, as in {name}(x).", column)
        if name not in self.scope.values:
            hint = suggestion(name, [*self.scope.values, "pi"])
            self.fail(f"unknown name '{name}'. {hint}", column)
        return self.scope.values[name]

    def call(self, name: str, column: int) -> Node:
        known = [*self.scope.networks, *FUNCTIONS]
        if name not in known:
            self.fail(f"unknown function '{name}'. {suggestion(name, known)}", column)
        self.take()
        args = [self.sum()]
        while self.token == ",":
            self.take()
            args.append(self.sum())
        self.expect(")", "',' or ')'")
        if name in ("min", "max"):
            if len(args) < 2:
                self.fail(f"{name} takes two or more arguments.", column)
            return graph.reduce(name, args)
        network = self.scope.networks.get(name)
        wanted = network.inputs if network else 3 if name == "clip" else 1
        if len(args) != wanted:
            self.fail(f"{name} takes {wanted} argument(s), but was given {len(args)}.", column)
        if network:
            self.budget.spend_copies(network.node)
            return self.output(name, network.apply(args))
        return graph.clip(*args) if name == "clip" else graph.apply(name, *args)

    def output(self, name: str, outputs: Node) -> Node:
        if self.token != "[":
            if outputs.width > 1:
                self.fail(f"{name} has {outputs.width} outputs. Pick one, as in {name}(…)[0].")
            return outputs
        self.take()
        if not re.fullmatch("[0-9]{1,9}", self.token) or int(self.token) >= outputs.width:
            self.unexpected(f"an output of {name}, from 0 to {outputs.width - 1}")
        index = int(self.take())
        self.expect("]", "']'")
        return graph.select(outputs, [index])
