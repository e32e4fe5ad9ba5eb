"""Write the fitted network as a [barrier], whose level and threshold are both 0.

Q(x, u) is the largest q_i(g(x, u)) + offset_i, where the q_i are the parts of q. Two changes leave
the admitted inputs as they are, and steer a filter that finds none and so takes that of least Q:

- Q is capped by floor + slope·‖u − π(x)‖₁. The filter then follows the backup policy π, whose
  safety the labels are about. Descending q instead is less safe, since q is only a fit.
- Q is raised steeply where the next state is about to break a constraint, even under π.
"""

from collections.abc import Sequence

import numpy as np

from learners.barrier.export import clipped_expert, with_learned
from learners.methods.backup_barrier.labels import Labeller
from learners.methods.backup_barrier.network import BarrierNetwork
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.builder import build_problem
from systems.problems.problem import Problem

# The cap on Q, in units of the scales. It is steep so that it hides little of the rest.
_BACKUP_FLOOR = 1e-6
_BACKUP_SLOPE = 1e3
_BREACH_SLOPE = 30.0  # Of Q, by a constraint that has less than half of its pad left.


def with_barrier_of(
    problem: Problem, labeller: Labeller, network: BarrierNetwork, offsets: Floats
) -> Problem:
    """The user's `problem`, with the barrier, and with the backup policy as its witness."""
    plant = labeller.plant
    names = problem.states.names
    with_expert = labeller.backup.problem

    def of(functions: Sequence[Node], states: Sequence[Node]) -> Node:
        values = dict(zip(names, states, strict=True))
        return graph.concat(graph.substitute_all(functions, values))

    def constraints(states: Node) -> Node:
        return of(plant.constraints, [graph.select(states, [i]) for i in range(len(names))])

    def state(vector: Node) -> Node:
        # With the maximum outermost, a sampler can reject most states without the network.
        padded = _largest(constraints(vector) + graph.constant(network.pads))
        return graph.apply("max", padded, _largest(constraints(vector) + network.node(vector)))

    def state_action(vector: Node) -> Node:
        states, inputs = vector.args[: len(names)], graph.concat(vector.args[len(names) :])
        shift = problem.disturbance.centre
        reached = plant.model.node(vector) + graph.constant(shift)
        # Nothing need be defined beyond the domain, so the distance to it stands in there.
        beyond_period = np.isin(names, problem.periodic) * problem.states.width
        low = graph.constant(problem.states.low - beyond_period)
        high = graph.constant(problem.states.high + beyond_period)
        within = graph.clip(reached, low, high)
        added = graph.apply("max", network.node(within), graph.constant(network.pads))
        beyond = _norm(reached - within, plant.nominal.state_scale)
        value = _largest(constraints(within) + added + graph.constant(offsets)) + beyond

        assert with_expert.expert is not None
        limits = map(graph.constant, (problem.inputs.low, problem.inputs.high))
        backup = graph.clip(of(with_expert.expert, states), *limits)
        distance = _norm(inputs - backup, plant.nominal.input_scale)
        capped = graph.apply("min", value, _BACKUP_FLOOR + _BACKUP_SLOPE * distance)
        breach = _largest(constraints(within) + graph.constant(network.pads / 2 + offsets)) + beyond
        return graph.apply("max", capped, graph.apply("max", breach, _BREACH_SLOPE * breach))

    functions = {"state": state, "state_action": state_action}
    learned = with_learned(with_expert, functions, plant.model, expert=clipped_expert(with_expert))
    document = learned.document.model_copy(update={"learning": problem.document.learning})
    return build_problem(document, learned.networks, problem.source)


def _largest(vector: Node) -> Node:
    """The largest element, found by halving so that the filter needs few instructions."""
    while vector.width > 1:
        half = -(-vector.width // 2)
        last = range(vector.width - half, vector.width)
        vector = graph.apply("max", graph.select(vector, range(half)), graph.select(vector, last))
    return vector


def _norm(vector: Node, scale: Floats) -> Node:
    return graph.affine(graph.apply("abs", vector), 1 / scale[None], [0.0])
