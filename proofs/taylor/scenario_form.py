"""A second-order bound on q(a) − max q(bₛ), which is (20b) where Q has several scenarios.

The 2ᴸ points bₛ are the corners of a patch ψ(t), t in [−1, 1]ᴸ, which is linear in each tⱼ.
Write φ = q∘ψ. Linear interpolation in one tⱼ errs by at most max(0, −∂ⱼ²φ)/2, so for any t

    q(a) − max q(bₛ) ≤ ∇q(ξ)·(a − ψ(t)) + Σⱼ max(0, −∂ⱼ²φ(τⱼ))/2,

with some ξ between a and ψ(t), and some τⱼ in [−1, 1]ᴸ. If the patch holds a, the first term
vanishes, and the second is of the order of the uncertainty squared. Coarse boxes then suffice.
docs/soundness.md, "Scenarios", gives the argument.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proofs.taylor.scenario_matching import Match, matching_variables
from systems.box import Box
from systems.expressions import graph
from systems.expressions.derivatives import directional
from systems.expressions.graph import Node

# Whatever is built from these, and from squares, is smooth for all real arguments.
_SMOOTH = frozenset(
    {"constant", "affine", "select", "concat", "add", "sub", "neg", "mul", "tanh", "sin", "cos"}
)
_MOST_SCENARIOS = 16
# The widest argument of q, in scalars.
_WIDEST = 32

Point = tuple[Node, ...]  # One scalar for each argument of q.


class _Parts(NamedTuple):
    """The difference q(reached) − max q(corner) + slack. Here q is a graph of the `names`."""

    q: Node
    names: tuple[str, ...]
    reached: Point
    corners: list[Point]
    slack: Node

    def at(self, function: Node, point: Sequence[Node]) -> Node:
        return graph.substitute(function, dict(zip(self.names, point, strict=True)))


class SecondOrderForm(NamedTuple):
    """Four stages, each a graph of the box's variables and of the ranges that came before.

    The range of a value called y is given as the variables `ends("y")`. If `claim` is at most 0
    at a point of the box, so is the original claim.
    """

    gaps: dict[str, Node]  # The elements of a − ψ(t).
    # The elements of ∇q(ξ), and each −∂ⱼ²φ/2 − `limit`. These also range over the `axes`, which are
    # the variables t, from −1 to 1.
    slopes: dict[str, Node]
    curvatures: dict[str, Node]
    axes: tuple[str, ...]
    claim: Node
    limit: float  # The ε of the claim.
    slack: Node  # What Q subtracts from the largest q. It is one of the claim's terms.


def ends(name: str) -> tuple[str, str]:
    """The variables for the ends of a value's range. No user's name holds a space."""
    return f"{name} least", f"{name} most"


def second_order_form(claim: Node, box: Box) -> SecondOrderForm | None:
    """Return None unless the claim is (20b) for a smooth q and several scenarios."""
    if (parts := _parts(claim)) is None:
        return None
    corners = parts.corners
    sides = [tuple(dict.fromkeys(values)) for values in zip(*corners, strict=True)]
    if max(map(len, sides)) <= 2 and 2 ** sum(len(side) - 1 for side in sides) == len({*corners}):
        corners = list(itertools.product(*sides))  # They are all the corners of a box.
        offsets = [_beyond(value, side) for value, side in zip(parts.reached, sides, strict=True)]
    else:
        matches = matching_variables(parts.reached, corners, box)
        nearest = _patch(corners, [_position(match, box) for match in matches])
        offsets = [a - b for a, b in zip(parts.reached, nearest, strict=True)]
    axes = tuple(f"patch axis {axis}" for axis in range(len(corners).bit_length() - 1))
    patch = _patch(corners, [graph.variable(axis) for axis in axes])

    # An element that is the same node in every scenario and in a has no gap.
    moved = [i for i, side in enumerate(sides) if side != (parts.reached[i],)]
    gaps = {f"gap {i}": offsets[i] for i in moved}
    sizes = {i: _size(f"gap {i}") for i in moved}
    around = [
        value + sizes[i] * graph.error_term(f"share of gap {i}") if i in moved else value
        for i, value in enumerate(patch)
    ]
    slopes = {f"slope {i}": parts.at(_derivative(parts.q, parts.names[i]), around) for i in moved}
    limit = abs(claim.args[1].data[0].item())
    on_patch = parts.at(parts.q, patch)
    curvatures = {
        f"curvature {axis}": -0.5 * _derivative(_derivative(on_patch, axis), axis) - limit
        for axis in axes
    }

    # The factor 0 makes the claim undefined wherever a is. An error term is at most 1, so each one
    # here only tells the search that splitting may shrink its factor.
    terms = [parts.slack - claim.args[1], *(0 * value for value in parts.reached)]
    for name in curvatures:
        most = graph.variable(ends(name)[1]) + limit
        terms.append(graph.apply("relu", most) * graph.error_term(f"share of {name}"))
    for i in moved:
        least, most = map(graph.variable, ends(f"slope {i}"))
        terms.append(0.5 * (least + most) * offsets[i])
        terms.append(0.5 * (most - least) * sizes[i] * graph.error_term(f"share of slope {i}"))
    if not (axes and moved):
        return None
    total = graph.reduce("add", terms)
    return SecondOrderForm(gaps, slopes, curvatures, axes, total, limit, parts.slack)


def _size(name: str) -> Node:
    """The largest absolute value in the range of this name."""
    least, most = map(graph.variable, ends(name))
    return graph.apply("max", -least, most)


def _derivative(value: Node, name: str) -> Node:
    return directional([value], {name: graph.constant(1.0)})[0] or graph.constant(0.0)


def _patch(corners: Sequence[Point], positions: Sequence[Node]) -> Point:
    """Interpolate linearly in each position. At −1, the first one gives the first half."""
    if len(corners) == 1:
        return corners[0]
    half = len(corners) // 2
    ends = _patch(corners[:half], positions[1:]), _patch(corners[half:], positions[1:])
    return tuple(
        low if low is high else low + (0.5 + 0.5 * positions[0]) * _minus(high, low)
        for low, high in zip(*ends, strict=True)
    )


def _minus(a: Node, b: Node) -> Node:
    """a − b wherever both are defined, with no term that both add to, such as f in f + w."""
    if a.op == b.op == "add" and a.args[0] is b.args[0]:
        return a.args[1] - b.args[1]
    return a - b


def _beyond(value: Node, ends: Sequence[Node]) -> Node:
    """The value less the nearest number between the ends, which may be in either order."""
    if len(ends) == 1:
        return value - ends[0]
    first, second = (_minus(value, end) for end in ends)
    least, most = graph.apply("min", first, second), graph.apply("max", first, second)
    return graph.apply("relu", least) - graph.apply("relu", -most)


def _parts(claim: Node) -> _Parts | None:
    """Take apart (q(a) − Q) − limit, where Q is max q(bₛ) − slack or max (q(bₛ) − slack)."""
    if claim.op != "sub" or [arg.op for arg in claim.args] != ["sub", "constant"]:
        return None
    reached, bound = claim.args[0].args
    slack = graph.constant(0.0)
    if bound.op == "sub":
        bound, slack = bound.args
    values = [bound]
    while all(value.op == "max" for value in values) and len(values) < _MOST_SCENARIOS:
        values = [arg for value in values for arg in value.args]
    if all(value.op == "sub" and value.args[1] is values[0].args[1] for value in values):
        slack = values[0].args[1] + slack
        values = [value.args[0] for value in values]
    if len(values) == 1 or not (first := _function_and_argument(reached)):
        return None
    q, names, point = first
    others = [_function_and_argument(value) for value in values]
    corners = [each[2] for each in others if each and each[0] is q and each[1] == names]
    return _Parts(q, names, point, corners, slack) if len(corners) == len(values) else None


def _function_and_argument(value: Node) -> tuple[Node, tuple[str, ...], Point] | None:
    """Write the value as a smooth function of one vector, the argument of its first layer."""
    layers = [node for node in _above_first_layer(value) if node.op == "affine"]
    if not layers or (vector := layers[0].args[0]).width > _WIDEST:
        return None
    names = tuple(f"argument {index}" for index in range(vector.width))
    variables = [graph.variable(name) for name in names]
    rebuilt = {vector: graph.concat(variables)}
    for node in graph.walk([value]):
        if node is not vector:
            rebuilt[node] = graph.with_arguments(node, [rebuilt[arg] for arg in node.args])
    if not all(_is_smooth(node) or node in variables for node in graph.walk([rebuilt[value]])):
        return None
    return rebuilt[value], names, tuple(_element(vector, index) for index in range(vector.width))


def _above_first_layer(value: Node) -> list[Node]:
    """A path to the output from a vector of scalars, which is taken to be the state."""
    path = [value]
    while path[0].args and not (path[0].op == "concat" and len(path[0].args) == path[0].width):
        path.insert(0, min(path[0].args, key=lambda arg: not graph.variables([arg])))
    return path


def _is_smooth(node: Node) -> bool:
    if node.op == "power":
        return bool(np.all(node.args[1].data[0] == 2))
    return node.op in _SMOOTH


def _element(vector: Node, index: int) -> Node:
    """One element, without the selections and joins around it, so that equal ones are one node."""
    if vector.op == "select":
        return _element(vector.args[0], int(vector.data[0][index]))
    if vector.op in ("sin", "cos"):
        return graph.apply(vector.op, _element(vector.args[0], index))
    for part in vector.args if vector.op == "concat" else ():
        if index < part.width:
            return _element(part, index)
        index -= part.width
    return graph.select(vector, [index])


def _position(match: Match | None, box: Box) -> Node:
    """A position in [−1, 1], whatever the match is.

    With s in that range, (s + c)/(1 + c·s) is in it too for |c| < 1.
    """
    if match is None:
        return graph.constant(0.0)
    offset = graph.variable(box.names[match.column]) - float(box.centre[match.column])
    scaled = graph.clip(offset / (match.sign * float(box.width[match.column]) / 2), -1.0, 1.0)
    bend = float(np.clip(match.bend, -0.5, 0.5))
    return (scaled + bend) / (1 + bend * scaled) if bend else scaled
