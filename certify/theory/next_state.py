"""The next reading as a graph: from equations, from samples and a Jacobian bound, or as observed.

Without measurement error, a reading is the state itself.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from certify.theory.thresholds import round_up
from proofs.obligation import Choices
from systems.arrays import Floats
from systems.box import LARGEST_LIMIT, Box
from systems.dynamics.equations import state_reached
from systems.dynamics.flow import Scheme
from systems.dynamics.uncertainty import Uncertainty
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# A sample's next state is taken to be right to within this share of the domain's largest limit.
SAMPLE_ACCURACY = 2.0**-40

TIME = "time in step"  # The variable for the time since the last sample.


class Path(NamedTuple):
    """The true state during a step, in terms of the reading, the input and the `box`."""

    nodes: tuple[Node, ...]
    box: Box  # The last variable is TIME.


@dataclass(frozen=True, eq=False)
class Successor:
    """y⁺, in terms of the reading, the input, the variables of `box` and a row of `choices`.

    Periodic states are not wrapped here.
    """

    nodes: tuple[Node, ...]
    box: Box  # The variables of the problem's `Uncertainty` come first.
    is_exact: bool = False  # Whether it comes from equations.
    choices: Choices | None = None
    held: int = 0  # This many variables at the end of the box must not be split.
    scheme: Scheme | None = None  # In continuous time: how the flow is enclosed,
    path: Path | None = None  # and the state between two samples.
    influence: Mapping[str, float] = field(default_factory=dict)  # Only guides the search.


def from_equations(problem: Problem, scheme: Scheme | None = None) -> Successor:
    """`scheme` is needed for [derivatives], and for nothing else."""
    assert problem.has_equations
    if (scheme is None) != (problem.derivatives is None):
        raise InputError("its integration scheme does not fit its equations. Certify again.")
    uncertainty = Uncertainty(problem)
    start = uncertainty.true_state()
    nodes = uncertainty.next_reading(state_reached(problem, start, scheme))
    path = None
    if problem.derivatives is not None and problem.sample_time is not None:
        box = problem.parameters * uncertainty.errors * Box.of({TIME: (0, problem.sample_time)})
        path = Path(state_reached(problem, start, scheme, graph.variable(TIME)), box)
    return Successor(nodes, uncertainty.box, is_exact=True, scheme=scheme, path=path)


def observed(problem: Problem, *, logged: bool) -> Successor:
    """The next state is a variable, for a simulator or a log to fill in.

    A log holds readings, which already include the disturbance and the measurement error. A
    simulator must be given the true state, y − e.
    """
    box = Box.of({f"{name} next": (-LARGEST_LIMIT, LARGEST_LIMIT) for name in problem.states.names})
    nodes = tuple(map(graph.variable, box.names))
    if logged:
        return Successor(nodes, box)
    uncertainty = Uncertainty(problem)
    return Successor(uncertainty.next_reading(nodes), uncertainty.box * box)


def sample_names(problem: Problem) -> tuple[str, ...]:
    pairs = problem.states.names + problem.inputs.names
    return (*(f"{name} sampled" for name in pairs), *(f"{n} next" for n in problem.states.names))


def from_samples(problem: Problem, samples: Choices, *, logged: bool) -> Successor:
    """For a sample (zₖ, yₖ) and z = (true state, input), the mean value theorem gives

        f(z) = yₖ + J·(z − zₖ) + s∘(R·|z − zₖ| + r), for some s in [−1, 1]ⁿ,

    where J ± R is the stated Jacobian and r is the sample's own uncertainty. Which s it is depends
    on the sample, so s is held: one sample must serve all its values.
    """
    assert problem.jacobian is not None
    uncertainty = Uncertainty(problem)
    row = _vector(samples.names)
    pair = graph.concat([*uncertainty.true_state(), *map(graph.variable, problem.inputs.names)])
    shift = pair - graph.select(row, range(pair.width))
    if logged and problem.has_measurement_error:  # The log's true state is its reading less eₖ.
        shift += graph.concat([_logged_errors(problem), graph.constant(0 * problem.inputs.low)])
    slope, slope_radius = _centred(*problem.jacobian)
    offset, radius = _centred(*sample_error(problem, logged=logged))
    unknown = Box.of({f"{name} unknown": (-1, 1) for name in problem.states.names})
    spread = graph.affine(graph.apply("abs", shift), slope_radius, radius)
    reached = graph.select(row, range(pair.width, row.width))
    vector = reached + graph.affine(shift, slope, -offset) + _vector(unknown.names) * spread
    nodes = tuple(graph.select(vector, [index]) for index in range(vector.width))
    box = uncertainty.box * unknown
    return Successor(uncertainty.next_reading(nodes), box, choices=samples, held=len(unknown))


def sample_error(problem: Problem, *, logged: bool) -> tuple[Floats, Floats]:
    """The range of a sample's next state less f at its true state."""
    error = SAMPLE_ACCURACY * np.maximum(abs(problem.states.low), abs(problem.states.high))
    low, high = -error, error
    added = [problem.disturbance, *[problem.measurement] * problem.has_measurement_error]
    for box in added if logged else ():
        low, high = np.nextafter(box.low + low, -np.inf), np.nextafter(box.high + high, np.inf)
    return low, high


def _logged_errors(problem: Problem) -> Node:
    centre, radius = _centred(problem.measurement.low, problem.measurement.high)
    terms = [graph.error_term(f"{name} logged error") for name in problem.states.names]
    return graph.affine(graph.concat(terms), np.diag(radius), centre)


def _centred(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """A centre, and a radius that reaches both ends."""
    centre = 0.5 * (low + high)
    ends = zip(*(map(Fraction, part.flat) for part in (low, centre, high)), strict=True)
    radius = [round_up(max(middle - least, most - middle)) for least, middle, most in ends]
    return centre, np.reshape(radius, centre.shape)


def _vector(names: tuple[str, ...]) -> Node:
    return graph.concat([graph.variable(name) for name in names])
