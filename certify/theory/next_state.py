"""The next state as a graph: from equations, from samples and a Jacobian bound, or as observed."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from certify.theory.thresholds import round_up
from proofs.obligation import Choices
from systems.arrays import Floats
from systems.box import LARGEST_LIMIT, Box
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# A sample's next state is taken to be right to within this share of the domain's largest limit.
SAMPLE_ACCURACY = 2.0**-40


@dataclass(frozen=True, eq=False)
class Successor:
    """x⁺, in terms of the state, the input, the variables of `box` and a row of `choices`."""

    nodes: tuple[Node, ...]
    box: Box  # The disturbances come first.
    is_exact: bool = False
    choices: Choices | None = None
    held: int = 0


def disturbances(problem: Problem) -> Box:
    """One variable for each state that is disturbed. No user's name holds a space."""
    box = problem.disturbance
    ranges = zip(box.names, box.low, box.high, strict=True)
    return Box.of({f"{name} disturbance": (low, high) for name, low, high in ranges if low or high})


def from_equations(problem: Problem) -> Successor:
    assert problem.dynamics is not None
    return Successor(_disturbed(problem, problem.dynamics), disturbances(problem), is_exact=True)


def observed(problem: Problem, *, logged: bool) -> Successor:
    """The next state is a variable, for a simulator or a log to fill in."""
    box = Box.of({f"{name} next": (-LARGEST_LIMIT, LARGEST_LIMIT) for name in problem.states.names})
    nodes = tuple(map(graph.variable, box.names))
    if logged:
        return Successor(nodes, box)
    return Successor(_disturbed(problem, nodes), disturbances(problem) * box)


def sample_names(problem: Problem) -> tuple[str, ...]:
    pairs = problem.states.names + problem.inputs.names
    return (*(f"{name} sampled" for name in pairs), *(f"{n} next" for n in problem.states.names))


def from_samples(problem: Problem, samples: Choices, *, logged: bool) -> Successor:
    """For a sample (zₖ, yₖ) and z both in the convex D × U, the mean value theorem gives

        f(z) = yₖ + J·(z − zₖ) + s∘(R·|z − zₖ| + r), for some s in [−1, 1]ⁿ,

    where J ± R is the stated Jacobian and r is the sample's own uncertainty. Which s it is depends
    on the sample, so s is held: one sample must serve all its values.
    """
    assert problem.jacobian is not None
    pairs, row = problem.states.names + problem.inputs.names, _vector(samples.names)
    shift = _vector(pairs) - graph.select(row, range(len(pairs)))
    slope, slope_radius = _centred(*problem.jacobian)
    offset, radius = _centred(*sample_error(problem, logged=logged))
    unknown = Box.of({f"{name} unknown": (-1, 1) for name in problem.states.names})
    spread = graph.affine(graph.apply("abs", shift), slope_radius, radius)
    reached = graph.select(row, range(len(pairs), row.width))
    vector = reached + graph.affine(shift, slope, -offset) + _vector(unknown.names) * spread
    nodes = tuple(graph.select(vector, [index]) for index in range(vector.width))
    box = disturbances(problem) * unknown
    return Successor(_disturbed(problem, nodes), box, choices=samples, held=len(unknown))


def sample_error(problem: Problem, *, logged: bool) -> tuple[Floats, Floats]:
    """The range of a sample's next state less f."""
    error = SAMPLE_ACCURACY * np.maximum(abs(problem.states.low), abs(problem.states.high))
    if not logged:
        return -error, error
    low, high = problem.disturbance.low - error, problem.disturbance.high + error
    return np.nextafter(low, -np.inf), np.nextafter(high, np.inf)


def _centred(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """A centre, and a radius that reaches both ends."""
    centre = 0.5 * (low + high)
    ends = zip(*(map(Fraction, part.flat) for part in (low, centre, high)), strict=True)
    radius = [round_up(max(middle - least, most - middle)) for least, middle, most in ends]
    return centre, np.reshape(radius, centre.shape)


def _vector(names: tuple[str, ...]) -> Node:
    return graph.concat([graph.variable(name) for name in names])


def _disturbed(problem: Problem, nodes: tuple[Node, ...]) -> tuple[Node, ...]:
    present = disturbances(problem).names
    names = (f"{name} disturbance" for name in problem.states.names)
    return tuple(
        node + graph.variable(name) if name in present else node
        for node, name in zip(nodes, names, strict=True)
    )
