"""Periodic states, such as a heading, which every function of a problem sees wrapped.

A state with the range [low, high] has the period P = high − low, rounded down to a float. Its
wrapped value is x − k·P in [low, low + P), where k = floor((x − low)/P) counts the turns. The
*seam* is where the wrapped value jumps from one end of the range to the other.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from systems.arrays import Bools, Floats
from systems.expressions import graph
from systems.expressions.derivatives import Tangent, tangent_of
from systems.expressions.evaluation import Function
from systems.expressions.functions import HALF_PI
from systems.expressions.graph import Node, apply

MAX_TURNS = 10**6  # The filter takes a periodic state up to this many periods outside its range.

_TWO_PI = 4 * HALF_PI
_LINEAR = ("add", "sub", "neg", "affine", "select", "concat")
_PHASE_TOLERANCE = 1e-9  # A period within this of a multiple of 2π counts as that multiple.
_MOST_SEAMS = 3  # Looking at both sides of a seam takes three copies of a function.


@dataclass(frozen=True)
class Period:
    """One periodic state: its name, its column among the states, and its range."""

    name: str
    index: int
    low: float
    high: float

    @property
    def length(self) -> float:
        nearest = self.high - self.low
        is_above = Fraction(nearest) > Fraction(self.high) - Fraction(self.low)
        return math.nextafter(nearest, 0.0) if is_above else nearest

    @property
    def end(self) -> float:
        """The least float that is not below low + P. Any float in [low, end) is already wrapped."""
        nearest = self.low + self.length
        is_below = Fraction(nearest) < Fraction(self.low) + Fraction(self.length)
        return math.nextafter(nearest, math.inf) if is_below else nearest

    @property
    def last(self) -> float:
        """The greatest float that is already wrapped."""
        return math.nextafter(self.end, -math.inf)

    @property
    def wrapping_error(self) -> float:
        """Bounds the three roundings of `wrap`, which always picks the right side of the seam."""
        return 2.0**-50 * (abs(self.low) + abs(self.high))

    @np.errstate(invalid="ignore")
    def wrap(self, values: Floats) -> Floats:
        """The wrapped values. The filter and the exported C follow the same steps.

        A result is at most `last`, so wrapping it again cannot move it across the seam.
        """
        offset = self._remainder(values) - self._remainder(np.asarray(self.low))
        wrapped = self.low + np.where(offset < 0, offset + self.length, offset)
        inside = (values >= self.low) & (values < self.end)
        return np.where(inside, values, np.clip(wrapped, self.low, self.last))

    def _remainder(self, values: Floats) -> Floats:
        """Exactly the value less a whole number of periods, in [−P/2, P/2).

        fmod is exact, and so is the difference of two floats within a factor of two (Sterbenz).
        """
        length = self.length
        rest = np.fmod(values, length)
        rest = np.where(2 * rest >= length, rest - length, rest)
        return np.where(2 * rest < -length, rest + length, rest)

    def turns(self, value: Node, offset: float = 0.0) -> Node:
        shares = (value - self.low) / self.length
        return apply("floor", shares + offset if offset else shares)


def wrap_states(periods: Sequence[Period], states: Floats) -> Floats:
    """A copy of `states` [..., states] with each periodic column wrapped."""
    wrapped = np.array(states, dtype=np.float64)
    for period in periods:
        wrapped[..., period.index] = period.wrap(wrapped[..., period.index])
    return wrapped


def shortest_change(periods: Sequence[Period], change: Floats) -> Floats:
    """A difference of states, with each periodic column taken the short way round."""
    shortest = np.array(change, dtype=np.float64)
    for period in periods:
        column = shortest[..., period.index]
        column -= period.length * np.round(column / period.length)
    return shortest


def of_unwrapped(output: Node, periods: Sequence[Period], modulo: float = 0.0) -> Node:
    """The output as a function of unwrapped states: it sees each of these states wrapped.

    The result equals that exactly, or up to a multiple of `modulo` if one is given. It is written
    so that its bounds stay tight on a box that straddles a seam.
    """
    seams = 0
    for period in periods:
        if period.name in graph.variables([output]):
            seamless = _without_seam(output, period, modulo)
            seams += seamless is None
            output = seamless or _on_both_sides(output, period, affordable=seams <= _MOST_SEAMS)
    return output


def at_wrapped(
    output: Node, values: Mapping[str, Node], periods: Sequence[Period], modulo: float = 0.0
) -> Node:
    """The output at `values`, which may be unwrapped. A state's own variable needs no wrapping."""
    moved = [each for each in periods if values[each.name] is not graph.variable(each.name)]
    return graph.substitute(of_unwrapped(output, moved, modulo), values)


def _on_both_sides(output: Node, period: Period, *, affordable: bool) -> Node:
    """Near a seam, branch on the side first, and then evaluate the function on each side.

    Bounding the wrapped value first would give the whole range. Each branch is exact wherever it
    is taken, so it does not matter where the region that counts as near ends.
    """
    x = graph.variable(period.name)

    def at(value: Node) -> Node:
        return graph.substitute(output, {period.name: value})

    far = at(x - period.length * period.turns(x))
    if not affordable:
        return far
    beside_seam = x - period.length * period.turns(x, 0.5)  # In [low − P/2, low + P/2).
    near = graph.where(period.low - beside_seam, at(beside_seam + period.length), at(beside_seam))
    is_near = apply("cos", (x - period.low) * (2 * math.pi / period.length))
    return graph.where(is_near, near, far)


class _Dependence(NamedTuple):
    """How the elements of a node depend on a periodic state x, apart from periodic functions."""

    present: Bools
    nonlinear: Bools
    slope: Tangent  # ∂/∂x, a constant graph. It is meaningful where the dependence is linear.


def _without_seam(output: Node, period: Period, modulo: float) -> Node | None:
    """The output at the wrapped x, if x enters only through sines and cosines of its own period.

    For a phase a(x) of constant slope c, and any whole number m,

        sin(a(x − k·P)) = sin(a(x) − k·(c·P − 2π·m)).

    The last term is as small as the rounding of π, so it hardly matters that k jumps.
    """
    turns = period.turns(graph.variable(period.name))
    rebuilt: dict[Node, Node] = {}
    found: dict[Node, _Dependence] = {}
    constant: set[Node] = set()

    def corrected(phase: Node, cycle: Node) -> Node | None:
        _, nonlinear, slope = found[phase]
        if nonlinear.any() or slope is None:
            return None
        advance = slope * period.length
        cycles = Function([advance / cycle], ())(np.empty((1, 0)))[0]
        if not np.all(np.abs(cycles - np.round(cycles)) <= _PHASE_TOLERANCE):
            return None
        excess = advance - cycle * graph.constant(np.round(cycles))
        return rebuilt[phase] if excess is graph.constant(0.0) else rebuilt[phase] - turns * excess

    for node in graph.walk([output]):
        if node.op == "constant" or (node.args and constant.issuperset(node.args)):
            constant.add(node)
        args = [rebuilt[arg] for arg in node.args]
        is_wave = node.op in ("sin", "cos") and found[node.args[0]].present.any()
        if is_wave and (phase := corrected(node.args[0], _TWO_PI)):
            rebuilt[node] = apply(node.op, phase)
            found[node] = _independent(node)
        else:
            rebuilt[node] = graph.with_arguments(node, args)
            found[node] = _dependence(node, period.name, found, constant)
    if not found[output].present.any():
        return rebuilt[output]
    return corrected(output, graph.constant(modulo)) if modulo else None


def _independent(node: Node) -> _Dependence:
    return _Dependence(np.zeros(node.width, dtype=bool), np.zeros(node.width, dtype=bool), None)


def _dependence(
    node: Node, name: str, found: Mapping[Node, _Dependence], constant: set[Node]
) -> _Dependence:
    args = [found[arg] for arg in node.args]
    if node.op == "variable" and node.name == name:
        return _Dependence(np.ones(1, dtype=bool), np.zeros(1, dtype=bool), graph.constant(1.0))
    if not any(arg.present.any() for arg in args):
        return _independent(node)
    present = _reached(node, [arg.present for arg in args])
    is_scaling = (node.op in ("mul", "div") and node.args[1] in constant) or (
        node.op == "mul" and node.args[0] in constant
    )
    if node.op not in _LINEAR and not is_scaling:
        return _Dependence(present, present, None)
    nonlinear = _reached(node, [arg.nonlinear for arg in args])
    return _Dependence(present, nonlinear, tangent_of(node, [arg.slope for arg in args]))


def _reached(node: Node, marked: list[Bools]) -> Bools:
    """The elements of a node that are computed from marked elements of its arguments."""
    if node.op == "affine":
        return np.asarray((node.data[0][:, marked[0]] != 0).any(axis=1))
    if node.op == "select":
        return np.asarray(marked[0][node.data[0]])
    return np.concatenate(marked) if node.op == "concat" else np.any(marked, axis=0)
