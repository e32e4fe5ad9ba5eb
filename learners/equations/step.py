"""The plant's own step, as a graph of the reading and the input that a filter can evaluate.

In discrete time it is the problem's equations, node for node. In continuous time it is the Taylor
step that the proof uses, without its error terms. No proof takes it for the plant: it becomes a
part of Q, and the obligation `invariant` covers whatever it misses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from learners.equations.jumps import Switch, across_seam, ramp, with_weights
from learners.equations.singularities import is_regular, with_limits
from proofs.integration import scheme_for
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.flow import MAX_ORDER, VectorField
from systems.dynamics.periodic import Period, shortest_change
from systems.dynamics.step import EquationsStep
from systems.dynamics.uncertainty import Uncertainty
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# The least half-width of the band around a jump, as a share of the range of its condition.
_LEAST_BAND = 0.002
# The band exceeds the largest sampled change of the condition by this factor.
_BAND_FACTOR = 1.2
# A step with poles sees states clipped to the sampled ones, widened by this share of their range.
_CLIP_PADDING = 0.25


@dataclass(frozen=True, eq=False)
class PlantStep:
    """f(y − e, u, p): the next state, with no disturbance, no next sensor error and no wrapping."""

    nodes: tuple[Node, ...]
    # Its variables other than the reading and the input: the parameters, the sensor errors e, and
    # for each jump the side, from −1 to 1, to which its ramp is moved.
    uncertain: Box

    def at(self, values: Mapping[str, float]) -> list[Node]:
        """The step with these uncertain values, and the others at the middle of their ranges."""
        fixed = self.uncertain.named(self.uncertain.centre) | dict(values)
        constants = {name: graph.constant(value) for name, value in fixed.items()}
        return graph.substitute_all(self.nodes, constants)


def plant_step(problem: Problem, pairs: Floats, highest_order: int = MAX_ORDER + 1) -> PlantStep:
    """Build the step. It is continuous, and finite on the whole domain.

    `pairs` are samples (y, u) of the region where it must follow the plant. `highest_order` limits
    the degree of the Taylor step.
    """
    uncertainty = Uncertainty(problem)
    known = problem.states * problem.inputs
    uncertain = problem.parameters * uncertainty.errors
    rng = np.random.default_rng(0)
    points = np.hstack([pairs, uncertain.sample(len(pairs), rng)])

    equations, switches = with_weights(_seamed_equations(problem, pairs), set(known.names))
    start = uncertainty.true_state()
    if problem.derivatives is None:
        nodes = graph.substitute_all(equations, dict(zip(problem.states.names, start, strict=True)))
    else:
        nodes = _integrated(problem, equations, start, highest_order)

    # Each weight is decided by the reading, and is held through the step.
    weights: dict[str, Node] = {}
    sides = Box.of({f"{switch.name} side": (-1, 1) for switch in switches})
    for switch, side in zip(switches, sides.names, strict=True):
        band = _band(problem, switch, points, (known * uncertain).names)
        condition = graph.substitute(switch.condition, weights)
        weights[switch.name] = ramp(condition, graph.variable(side), band)
    nodes = graph.substitute_all(nodes, weights)

    box = known * uncertain * sides
    if not is_regular(nodes, box, problem.states.width):
        nodes = with_limits(nodes, box.names, np.hstack([points, sides.sample(len(pairs), rng)]))
        nodes = graph.substitute_all(nodes, _clipped_readings(problem, pairs))
    return PlantStep(tuple(nodes), uncertain * sides)


def has_seam(function: Function, points: Floats, period: Period, own_column: bool = False) -> bool:
    """Whether a function of the states, and then of other variables, changes over one period.

    With `own_column`, the function gives a next state, which may itself move by whole periods.
    """
    shifted = points.copy()
    shifted[:, period.index] += period.length
    values = function(points)
    with np.errstate(invalid="ignore"):
        change = function(shifted) - values
        change = shortest_change([period], change) if own_column else change
        differs = ~(np.abs(change) <= 1e-7 * (np.abs(values) + period.length))
    return bool(differs[np.isfinite(values)].any())


def _seamed_equations(problem: Problem, pairs: Floats) -> list[Node]:
    """The equations, with a branch at each seam that the true state can pass and that matters."""
    equations = list(problem.dynamics or problem.derivatives or ())
    is_discrete = problem.derivatives is None
    function = Function(equations, (problem.states * problem.inputs * problem.parameters).names)
    points = np.hstack([pairs, np.tile(problem.parameters.centre, (len(pairs), 1))])
    for period in problem.periods:
        error = problem.measurement.low[period.index], problem.measurement.high[period.index]
        can_pass = any(error) or not is_discrete
        if can_pass and has_seam(function, points, period, own_column=is_discrete):
            equations = [
                across_seam(node, period) if period.name in graph.variables([node]) else node
                for node in equations
            ]
    return equations


def _integrated(
    problem: Problem, derivatives: Sequence[Node], start: Sequence[Node], highest_order: int
) -> list[Node]:
    """The state after the sample time, for derivatives that have no jumps."""
    scheme = scheme_for(problem)
    assert scheme is not None
    assert problem.sample_time is not None
    # The proof's remainder is the next term of the series. It is narrow, but need not be small.
    scheme = replace(scheme, order=min(scheme.order + 1, highest_order))
    field = VectorField(problem.states.names, derivatives)
    state = field.polynomial(start, graph.constant(problem.sample_time), scheme)
    if not any(node.op == "where" for node in graph.walk(state)):
        return state
    # The Taylor step jumps at a kink of the derivatives, and a Runge–Kutta step does not.
    state = list(start)
    for _ in range(scheme.substeps):
        state = _runge_kutta(field, state, problem.sample_time / scheme.substeps, scheme.order)
    return state


def _runge_kutta(field: VectorField, state: list[Node], step: float, order: int) -> list[Node]:
    """One step of the midpoint rule, or of the classical method for an order above 2."""

    def moved(time: float, rates: Sequence[Node]) -> list[Node]:
        return [x + time * rate for x, rate in zip(state, rates, strict=True)]

    def rates_at(point: Sequence[Node]) -> list[Node]:
        return graph.substitute_all(field.derivatives, dict(zip(field.names, point, strict=True)))

    k1 = rates_at(state)
    k2 = rates_at(moved(step / 2, k1))
    if order <= 2:
        return moved(step, k2)
    k3 = rates_at(moved(step / 2, k2))
    k4 = rates_at(moved(step, k3))
    return moved(step / 6, [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)])


@np.errstate(invalid="ignore")
def _band(problem: Problem, switch: Switch, points: Floats, names: tuple[str, ...]) -> float:
    """How far the plant's condition can be from its value at the reading, near the switch.

    Sensor error moves it, and in continuous time so does the state's motion during the step.
    """
    condition = Function([switch.exact_condition], names)
    values = condition(points)[:, 0]
    sizes = np.where(np.isfinite(values), np.abs(values), np.inf)
    rows = np.argsort(sizes)[: 1 + len(points) // 10]
    near = points[rows]
    count = len(problem.states)
    uncertain = Uncertainty(problem).split(near, names)
    path = (near[:, :count] - uncertain.error)[:, None]
    if problem.derivatives is not None:
        inputs = near[:, count : count + len(problem.inputs)]
        later = EquationsStep(problem).path(path[:, 0], inputs, uncertain.parameters, instants=2)
        path = np.concatenate([path, later], axis=1)
    moved = [condition(np.hstack([states, near[:, count:]])) for states in path.swapaxes(0, 1)]
    changes = np.abs(np.hstack(moved) - values[rows, None])
    change = changes[np.isfinite(changes)].max(initial=0)
    least = _LEAST_BAND * sizes[np.isfinite(sizes)].max(initial=0)
    return float(_BAND_FACTOR * change + least) or 1.0


def _clipped_readings(problem: Problem, pairs: Floats) -> dict[str, Node]:
    """Each state whose range reaches far beyond the samples, clipped to stay near them."""
    domain = problem.states
    states = pairs[:, : len(domain)]
    padding = _CLIP_PADDING * np.ptp(states, axis=0)
    low = states.min(axis=0) - padding
    high = states.max(axis=0) + padding
    return {
        name: graph.clip(graph.variable(name), float(low[index]), float(high[index]))
        for index, name in enumerate(domain.names)
        if low[index] > domain.low[index] or high[index] < domain.high[index]
    }
