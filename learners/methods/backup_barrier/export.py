"""Write the fitted network as a [barrier], whose level and threshold are both 0.

    Q(x, u) = min{ max over i of (q_i(g(x, u)) + offset_i),  floor + slope·‖u − π(x)‖₁ }

The q_i are the parts of q, and π is the backup policy. The second term is always positive, so it
admits nothing. A filter that finds no admitted input takes that of least Q, and the term makes this
π(x), which the labels are about. The input of least q(g(x, u)) may break a constraint at once.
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

# The second term of Q, in units of the scales. It is steep so that it hides little of the first.
_BACKUP_FLOOR = 1e-6
_BACKUP_SLOPE = 1e3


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
        value = _largest(constraints(within) + added + graph.constant(offsets))
        value += _norm(reached - within, plant.nominal.state_scale)

        assert with_expert.expert is not None
        limits = map(graph.constant, (problem.inputs.low, problem.inputs.high))
        backup = graph.clip(of(with_expert.expert, states), *limits)
        distance = _norm(inputs - backup, plant.nominal.input_scale)
        return graph.apply("min", value, _BACKUP_FLOOR + _BACKUP_SLOPE * distance)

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
