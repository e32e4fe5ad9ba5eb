"""Turn learned functions into the [barrier] table and the networks of a problem."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from learners.barrier.conditions import SLACK_WEIGHT
from learners.equations.model import EquationsModel, equations_note
from learners.identification.model import LEARNED_NOTE
from learners.identification.noisy.covered_inputs import refusing_uncovered, witness_inputs
from learners.scaled_problem import Model, ScaledProblem
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.expressions.parser import NAME
from systems.networks.network import Network, input_vector
from systems.problems.builder import build_problem
from systems.problems.problem import Problem
from systems.problems.problem_file import with_barrier
from systems.problems.schema import BarrierTable

# A function that takes the graph of an argument vector, and returns the graph of its value.
GraphBuilder = Callable[[Node], Node]

# The name of the network for each key of [barrier].
_NETWORKS = {"state": "state_net", "state_action": "state_action_net"}


def with_learned(
    problem: Problem,
    functions: Mapping[str, GraphBuilder],
    model: Model | None = None,
    note: str | None = None,
    **table: Any,
) -> Problem:
    """Return the problem with a new [barrier]: `table`, and a network for each of `functions`.

    If Q holds a `model`, its network gets a note that says of which kind, or else `note`.
    """
    problem = _without_barrier(problem, table)
    taken = {*problem.networks, *problem.document.define, *(problem.states * problem.inputs).names}
    networks = {}
    for key, build in functions.items():
        name = _NETWORKS[key]
        while name in taken:
            name += "_"
        arguments = problem.states.names + (problem.inputs.names if key == "state_action" else ())
        if model:
            note = equations_note(problem) if isinstance(model, EquationsModel) else LEARNED_NOTE
        notes = (note,) if note and key == "state_action" else ()
        node = build(input_vector(len(arguments)))
        node = refusing_uncovered(problem, node) if key == "state_action" else node
        networks[name] = Network(len(arguments), node, notes)
        table[key] = f"{name}({', '.join(arguments)})"
    if table.get("actions"):
        table["actions"] = witness_inputs(problem, table["actions"])
    return with_barrier(problem, BarrierTable(**table), networks)


def through_model(scaled: ScaledProblem, state: GraphBuilder) -> GraphBuilder:
    """Build Q(x, u) = the largest q among the next states of `ScaledProblem.outcomes`."""
    if isinstance(scaled.model, EquationsModel):
        return partial(scaled.model.worst_next_value, state)

    def build(vector: Node) -> Node:
        moved = scaled.model.node(vector)
        same = np.eye(len(scaled.region))
        ends = [
            graph.affine(moved, same, w) if w.any() else moved for w in scaled.disturbance_vertices
        ]
        return graph.reduce("max", [state(end) for end in ends])

    return build


def with_slack(scaled: ScaledProblem, state: GraphBuilder, level: float) -> GraphBuilder:
    """Build the Q of `learners.barrier.conditions`, for a q whose safe set is {q ≤ level}."""

    def build(vector: Node) -> Node:
        # Building q(x) from the variables themselves lets the prover share it with its own q(x).
        now = state(graph.concat(vector.args[: len(scaled.region)]))
        slack = SLACK_WEIGHT * (now - level)
        if isinstance(scaled.model, EquationsModel) and len(scaled.model.scenarios.steps) > 1:
            # With the maximum outermost, the prover takes Q ≤ κ apart into smooth premises.
            return scaled.model.worst_next_value(lambda reached: state(reached) - slack, vector)
        return through_model(scaled, state)(vector) - slack

    return build


def clipped_expert(problem: Problem) -> dict[str, str]:
    """Return the expressions of the problem's expert, clipped to the input limits."""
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
