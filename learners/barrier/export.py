"""From learned functions to the [barrier] table and the networks of a problem."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from learners.barrier.conditions import SLACK_WEIGHT
from learners.core.scaled_problem import ScaledProblem
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.expressions.parser import NAME
from systems.networks.network import Network, input_vector
from systems.problems.builder import build_problem
from systems.problems.problem import Problem
from systems.problems.problem_file import with_barrier
from systems.problems.schema import BarrierTable

# A function as a graph: from the vector of its arguments to its value.
GraphBuilder = Callable[[Node], Node]

_NETWORKS = {"state": "state_net", "state_action": "state_action_net"}


def with_learned(problem: Problem, functions: Mapping[str, GraphBuilder], **table: Any) -> Problem:
    """The problem with a new [barrier]: `table`, and a network for each key of `functions`."""
    problem = _without_barrier(problem, table)
    taken = {*problem.networks, *problem.document.define, *(problem.states * problem.inputs).names}
    networks = {}
    for key, build in functions.items():
        name = _NETWORKS[key]
        while name in taken:
            name += "_"
        arguments = problem.states.names + (problem.inputs.names if key == "state_action" else ())
        networks[name] = Network(len(arguments), build(input_vector(len(arguments))))
        table[key] = f"{name}({', '.join(arguments)})"
    return with_barrier(problem, BarrierTable(**table), networks)


def through_model(scaled: ScaledProblem, state: GraphBuilder) -> GraphBuilder:
    """Q(x, u) = the largest of q(g(x, u) + w), over the corners w of the disturbance box."""

    def build(vector: Node) -> Node:
        moved = scaled.model.node(vector)
        same = np.eye(len(scaled.region))
        ends = [
            graph.affine(moved, same, w) if w.any() else moved for w in scaled.disturbance_vertices
        ]
        return graph.reduce("max", [state(end) for end in ends])

    return build


def with_slack(scaled: ScaledProblem, state: GraphBuilder, level: float) -> GraphBuilder:
    """Q as `learners.barrier.conditions` defines it, for a q whose safe set is {q ≤ level}."""

    def build(vector: Node) -> Node:
        # Built from the variables themselves, q(x) is the very node that the prover has anyway.
        now = state(graph.concat(vector.args[: len(scaled.region)]))
        return through_model(scaled, state)(vector) - SLACK_WEIGHT * (now - level)

    return build


def clipped_expert(problem: Problem) -> dict[str, str]:
    """The text of the problem's expert, kept within the input limits."""
    texts = problem.document.learning.expert
    box = problem.inputs
    assert texts is not None
    limits = zip(box.names, box.low.tolist(), box.high.tolist(), strict=True)
    return {name: f"clip({texts[name]}, {low!r}, {high!r})" for name, low, high in limits}


def _without_barrier(problem: Problem, table: Mapping[str, Any]) -> Problem:
    """Drop the old barrier, with the networks that nothing else mentions."""
    document = problem.document.model_copy(update={"barrier": None, "networks": {}})
    words = set(NAME.findall(str([document.plain(), table])))
    kept = {name: network for name, network in problem.networks.items() if name in words}
    return build_problem(document, kept, problem.source)
