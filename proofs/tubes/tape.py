"""A graph as a list of scalar operations. Every rewriting here is an exact identity.

A rewritten value may be undefined where the graph's is not, which only proves less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from systems.arrays import Floats, Ints
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node

MAX_OPERATIONS = 200_000
MAX_EXPONENT = 1024

# An operation has the arguments a, b, gap and switch, and the numbers p, q and r.
GIVEN = 0  # A variable, which the caller sets.
INTERVAL = 1  # Any value from p to q.
LINEAR = 2  # p·a + q·b + r
PRODUCT = 3
MAX = 4  # max(a, b), where gap is a − b.
WHERE = 5  # a if switch > 0, and otherwise b, where gap is a − b.
KINK = 6  # max(a, p·a), for p = 0 or −1.
SIGN, FLOOR, SQUARE, RECIPROCAL = range(7, 11)
POWER = 11  # a to the power p. If q is 1, a is known not to be negative.
EXP, LOG, SIN, COS, ATAN, SIGMOID, SOFTPLUS, ERF = range(12, 20)

_FUNCTIONS = {"sign": SIGN, "floor": FLOOR, "exp": EXP, "log": LOG, "sin": SIN, "cos": COS}
_FUNCTIONS |= {"atan": ATAN, "sigmoid": SIGMOID, "softplus": SOFTPLUS, "erf": ERF}


class UnsupportedGraphError(InputError):
    """The graph is too large for a tape, or uses an operation in a way that has no rule."""


class ScalarTape(NamedTuple):
    """Operation i gives value i. The first ones are the variables, in the order given."""

    code: Ints  # [operations, 5]: the opcode, a, b, gap and switch.
    numbers: Floats  # [operations, 3]: p, q and r.
    outputs: Ints


def record(outputs: Sequence[Node], variables: Sequence[str]) -> ScalarTape:
    """The tape of scalar `outputs`, which may use only these variables."""
    recorder = _Recorder(len(variables))
    found: dict[Node, list[int]] = {}
    for node in graph.walk(outputs):
        if node.op == "variable":
            found[node] = [variables.index(node.name)]
        else:
            found[node] = recorder.vector(node, [found[arg] for arg in node.args])
    rows = np.array(recorder.rows, dtype=np.float64)
    places = np.array([place for node in outputs for place in found[node]], dtype=np.int64)
    return ScalarTape(rows[:, :5].astype(np.int64), rows[:, 5:].copy(), places)


class _Recorder:
    """Two error terms, or a value and its hull, may share a place though their values differ.

    That is sound because each use of a place counts its error anew. So only the graph's own
    nodes, and never equal places, show that a product is a square.
    """

    def __init__(self, variables: int) -> None:
        self.rows: list[tuple[float, ...]] = [(GIVEN, *[0] * 7)] * variables
        self.places: dict[tuple[float, ...], int] = {}  # Equal operations are recorded once.
        self.constants: dict[int, float] = {}
        self.not_negative: set[int] = set()

    def emit(self, op: int, *args: int, p: float = 0.0, q: float = 0.0, r: float = 0.0) -> int:
        """An operation with fewer than four arguments repeats its first."""
        row = (op, *args, *[args[0] if args else 0] * (4 - len(args)), p, q, r)
        if row not in self.places:
            if len(self.rows) >= MAX_OPERATIONS:
                raise UnsupportedGraphError(
                    f"The plant takes over {MAX_OPERATIONS:,} operations for one step, which is "
                    "too many to prove at run time. Use a smaller model."
                )
            self.places[row] = len(self.rows)
            self.rows.append(row)
        signs = [arg in self.not_negative for arg in args]
        if (
            op in (SQUARE, KINK, EXP, SIGMOID, SOFTPLUS)
            or (op == POWER and (p % 2 == 0 or signs[0]))
            or (op == MAX and any(signs[:2]))
            or (op in (INTERVAL, LINEAR, PRODUCT, RECIPROCAL) and all(signs) and min(p, q, r) >= 0)
        ):
            self.not_negative.add(self.places[row])
        return self.places[row]

    def constant(self, value: float) -> int:
        place = self.emit(INTERVAL, p=value, q=value)
        self.constants[place] = value
        return place

    def linear(self, p: float, a: int, q: float = 0.0, b: int | None = None, r: float = 0.0) -> int:
        return self.emit(LINEAR, a, a if b is None else b, p=p, q=q, r=r)

    def vector(self, node: Node, args: list[list[int]]) -> list[int]:
        if node.op == "constant":
            return [self.constant(value) for value in node.data[0].tolist()]
        if node.op == "error_term":
            return [self.emit(INTERVAL, p=-1.0, q=1.0)]
        if node.op == "hull":  # At one point an affine form is an interval, which is convex.
            return args[0]
        if node.op == "select":
            return [args[0][index] for index in node.data[0]]
        if node.op == "concat":
            return [place for part in args for place in part]
        if node.op == "mul" and node.args[0] is node.args[1]:
            return [self.emit(SQUARE, place) for place in args[0]]
        if node.op == "affine":
            return [self.dot(row, bias, args[0]) for row, bias in zip(*node.data, strict=True)]
        return [self.scalar(node.op, *each) for each in zip(*args, strict=True)]

    def dot(self, weights: Floats, bias: float, places: list[int]) -> int:
        total = self.constant(float(bias))
        for weight, place in zip(weights.tolist(), places, strict=True):
            total = self.linear(1.0, total, weight, place)
        return total

    def scalar(self, op: str, a: int, b: int = 0, c: int = 0) -> int:
        if op in _FUNCTIONS:
            return self.emit(_FUNCTIONS[op], a)
        match op:
            case "add" | "sub":
                return self.linear(1.0, a, 1.0 if op == "add" else -1.0, b)
            case "neg":
                return self.linear(-1.0, a)
            case "mul":
                return self.product(a, b)
            case "div":
                return self.product(a, self.emit(RECIPROCAL, b))
            case "abs" | "relu":
                return self.emit(KINK, a, p=-1.0 if op == "abs" else 0.0)
            case "max":
                return self.emit(MAX, a, b, self.linear(1.0, a, -1.0, b))
            case "min":
                negated = self.scalar("max", self.linear(-1.0, a), self.linear(-1.0, b))
                return self.linear(-1.0, negated)
            case "where":
                return self.emit(WHERE, b, c, self.linear(1.0, b, -1.0, c), a)
            case "sqrt":
                return self.power(a, 0.5)
            case "power" if abs(self.constants.get(b, np.inf)) <= MAX_EXPONENT:
                return self.power(a, self.constants[b])
            case "tan":
                return self.scalar("div", self.emit(SIN, a), self.emit(COS, a))
            case "tanh":
                return self.linear(2.0, self.emit(SIGMOID, self.linear(2.0, a)), r=-1.0)
            case "atan2":
                return self.angle(a, b)
        raise UnsupportedGraphError(
            f"A tube cannot be carried through this use of '{op}'. Do without it."
        )

    def product(self, a: int, b: int) -> int:
        for factor, other in ((a, b), (b, a)):
            if factor in self.constants:
                return self.linear(self.constants[factor], other)
        return self.emit(PRODUCT, a, b)

    def power(self, a: int, exponent: float) -> int:
        if exponent == 2:
            return self.emit(SQUARE, a)
        return self.emit(POWER, a, p=exponent, q=float(a in self.not_negative))

    def angle(self, y: int, x: int) -> int:
        """atan2(y, x), from the arc tangent of whichever quotient is at most 1 in size."""
        eighth = self.emit(ATAN, self.constant(1.0))  # Of a turn.
        right = self.emit(ATAN, self.scalar("div", y, x))
        below, above = (self.linear(1.0, right, turn, eighth) for turn in (-4.0, 4.0))
        left = self.scalar("where", self.linear(-1.0, y), below, above)
        tilt = self.emit(ATAN, self.scalar("div", x, y))
        upright = self.linear(2.0, self.product(self.emit(SIGN, y), eighth), -1.0, tilt)
        is_level = self.scalar("sub", self.scalar("abs", x), self.scalar("abs", y))
        return self.scalar("where", is_level, self.scalar("where", x, right, left), upright)
