"""Turn the text of an expression or a constraint into a graph. The text is never executed."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NoReturn, Protocol

from systems.errors import InputError, spelling_hint
from systems.expressions import graph
from systems.expressions.conditions import (
    Junction,
    Predicate,
    Relation,
    choice,
    constraint_functions,
)
from systems.expressions.functions import EQUIVALENTS, FUNCTIONS, WRAP_HINT
from systems.expressions.graph import Node
from systems.expressions.size_limit import SizeLimit

MAX_DEPTH = 100

NAME = re.compile(r"[^\W\d]\w*")

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=]=|\S")
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_COMPARISONS = ("<=", ">=", "<", ">")
_HINTS = {
    "^": "Write powers with **.",
    "<": "The safe set includes its boundary: write <=, with a margin if you need one.",
    ">": "The safe set includes its boundary: write >=, with a margin if you need one.",
    ",": "Write decimals with a point.",
    "%": WRAP_HINT,
    "|": "Write `or` between two comparisons, and abs(x) for a magnitude.",
    "&": "Write `and` between two comparisons.",
    "−": "Write the minus sign as -.",
    "–": "Write the minus sign as -.",
    "≤": "Write <=.",
    "≥": "Write >=.",
}


class CallableGraph(Protocol):
    """What an expression needs of a network in order to call it."""

    @property
    def inputs(self) -> int: ...

    @property
    def node(self) -> Node: ...

    def apply(self, args: Sequence[Node]) -> Node: ...


@dataclass
class Scope:
    """The names that the expressions of one problem may use, and what they have used so far."""

    values: Mapping[str, Node]
    networks: Mapping[str, CallableGraph]
    size_limit: SizeLimit = field(default_factory=SizeLimit)
    version: int = 1  # The oldest version of the problem file that has all that was parsed.


def parse_expression(text: str, scope: Scope) -> Node:
    parser = _Parser(text, scope)
    node = parser.sum()
    parser.expect("", "an operator or the end")
    return node


def parse_constraint(text: str, scope: Scope) -> list[Node]:
    """Nodes that are all <= 0 exactly where the constraint holds; `a <= x <= b` gives two."""
    parser = _Parser(text, scope)
    predicate = parser.predicate(("<=", ">="))
    parser.expect("", "an operator or the end")
    return constraint_functions(predicate)


def _bracketed_predicates(text: str) -> set[int]:
    """The columns of the brackets that enclose comparisons, as in `(a <= b) or (c <= d)`.

    A comparison belongs to the innermost bracket around it, and to each enclosing one up to the
    nearest call.
    """
    found: set[int] = set()
    opened: list[tuple[int, bool]] = []  # The column of each open bracket, and if it is a call's.
    before = ""
    for match in _TOKEN.finditer(text):
        if match[0] == "(":
            is_call = bool(NAME.fullmatch(before)) and before not in ("and", "or")
            opened.append((match.start(), is_call))
        elif match[0] == ")" and opened:
            column, is_call = opened.pop()
            if column in found and not is_call and opened:
                found.add(opened[-1][0])
        elif match[0] in _COMPARISONS and opened:
            found.add(opened[-1][0])
        before = match[0]
    return found


class _Parser:
    """Recursive descent, with the precedence that Python gives these operators."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.text = text
        self.scope = scope
        self.tokens = _TOKEN.finditer(text)
        self.predicate_columns = _bracketed_predicates(text)
        self.depth = 0
        self.token = ""
        self.column = 0
        self.take()

    def take(self) -> str:
        """Move to the next token, and return the one that was current."""
        taken = self.token
        match = next(self.tokens, None)
        self.token = match[0] if match else ""
        self.column = match.start() if match else len(self.text)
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

    def descend(self) -> None:
        self.scope.size_limit.spend(1)
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"nested more than {MAX_DEPTH} deep. Name its parts under [define].")

    def needs_version(self, version: int) -> None:
        self.scope.version = max(self.scope.version, version)

    def predicate(self, signs: tuple[str, ...]) -> Predicate:
        """Comparisons by these `signs`, joined by `and` and `or`."""
        return self.junction("or", lambda: self.junction("and", lambda: self.comparison(signs)))

    def junction(self, word: Literal["and", "or"], part: Callable[[], Predicate]) -> Predicate:
        parts = [part()]
        while self.token == word:
            self.take()
            self.needs_version(2)
            parts.append(part())
        return parts[0] if len(parts) == 1 else Junction(word, tuple(parts))

    def comparison(self, signs: tuple[str, ...]) -> Predicate:
        if self.token == "(" and self.column in self.predicate_columns:
            self.needs_version(2)
            self.descend()
            self.take()
            inner = self.predicate(signs)
            self.expect(")", "')'")
            self.depth -= 1
            return inner
        left = self.sum()
        chain: list[Predicate] = []
        while self.token in signs:
            sign = self.take()
            right = self.sum()
            smaller, larger = (left, right) if sign[0] == "<" else (right, left)
            chain.append(Relation(smaller, larger, strict=len(sign) == 1))
            left = right
        if not chain:
            self.unexpected(" or ".join(signs))
        return Junction("and", tuple(chain))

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
        self.descend()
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
        if self.token in _COMPARISONS:
            self.fail("a comparison is not a number. Write where(a > b, 1, 0).")
        self.expect(")", "')'")
        return node

    def value(self, name: str, column: int) -> Node:
        if name == "pi":
            return graph.constant(math.pi)
        if name not in self.scope.values:
            if name in FUNCTIONS or name == "where" or name in self.scope.networks:
                self.fail(f"'{name}' needs arguments, as in {name}(x).", column)
            hint = spelling_hint(name, [*self.scope.values, "pi"])
            self.fail(f"unknown name '{name}'. {hint}", column)
        return self.scope.values[name]

    def call(self, name: str, column: int) -> Node:
        if name in self.scope.values:
            self.fail(
                f"'{name}' is a quantity of this problem, and not a function. "
                f"Write {name}*(…) for a product, or rename it to call a function of that name.",
                column,
            )
        if network := self.scope.networks.get(name):
            args = self.arguments(name, network.inputs, column)
            self.scope.size_limit.spend_copies(network.node)
            return self.output(name, network.apply(args))
        if name == "where":
            return self.where()
        if name not in FUNCTIONS:
            known = [*self.scope.networks, *FUNCTIONS, "where"]
            hint = EQUIVALENTS.get(name.casefold()) or spelling_hint(name, known)
            self.fail(f"unknown function '{name}'. {hint}", column)
        function = FUNCTIONS[name]
        self.needs_version(function.version)
        return function.build(*self.arguments(name, function.arity, column))

    def arguments(self, name: str, wanted: int | None, column: int) -> list[Node]:
        self.take()
        args = [self.sum()]
        while self.token == ",":
            self.take()
            args.append(self.sum())
        self.expect(")", "',' or ')'")
        if wanted is None and len(args) < 2:
            self.fail(f"{name} takes two or more arguments.", column)
        if wanted not in (None, len(args)):
            self.fail(f"{name} takes {wanted} argument(s), but was given {len(args)}.", column)
        return args

    def where(self) -> Node:
        usage = "as in where(a > b, x, y)"
        self.needs_version(2)
        self.descend()
        self.take()
        predicate = self.predicate(_COMPARISONS)
        self.expect(",", f"',', {usage}")
        if_true = self.sum()
        self.expect(",", f"',', {usage}")
        if_false = self.sum()
        self.expect(")", f"')', {usage}")
        self.depth -= 1
        return choice(predicate, if_true, if_false)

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
