"""Build Q for a user's state barrier q: the worst q at the next reading, by the plant's step."""

from functools import partial

import numpy as np

from learners.constraints import TightenedConstraints
from learners.core.data import sample_with_faces
from learners.equations.model import EquationsModel, equations_model, equations_note
from learners.equations.singularities import with_limits
from learners.equations.unwrapping import of_next_state
from proofs.rounding_error import error_bound
from proofs.taylor.bounder import Encloser
from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.networks.network import Network, input_names
from systems.problems.problem import Problem
from systems.problems.problem_file import with_barrier

_NOTE = "sacbf built this Q from the given state barrier."

# The states that are drawn in one round, and those of the safe set that are kept.
_DRAWN = 40_000
_KEPT = 2000
# Leaving the domain by this share of a state's range raises Q by the whole range of q on the set.
_FACE_SCALE = 0.01


def sample_safe_set(
    problem: Problem, q: Node, level: float | None, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Return states with q ≤ level, half of them near the boundary, and that level.

    With no `level`, it is the highest at which the set seems to meet the constraints. If the set
    seems empty, the states are those with the least q.
    """
    function = Function([q], problem.states.names)
    constraints = TightenedConstraints(problem, np.zeros(len(problem.safe)))
    box = problem.states
    highest = np.inf if level is None else level
    for _ in range(8):  # A small set is found by shrinking the box around the least values.
        states = sample_with_faces(box, _DRAWN, rng)
        values = np.nan_to_num(function(states)[:, 0], nan=np.inf, posinf=np.inf)
        if level is None:
            highest = min(
                highest, values[~(constraints(states) <= 0).all(axis=1)].min(initial=1e60)
            )
        order = np.argsort(values, kind="stable")
        inside = order[: max(np.count_nonzero(values <= highest), _KEPT // 10)]
        if len(inside) >= 2 * _KEPT:
            break
        padding = 0.25 * np.ptp(states[inside], axis=0)
        ends = states[inside].min(axis=0) - padding, states[inside].max(axis=0) + padding
        box = Box(box.names, *map(problem.states.clip, ends))
    rows = np.union1d(inside[-_KEPT // 2 :], rng.permutation(inside)[: _KEPT // 2])
    if highest == 1e60:  # No state breaks a constraint.
        highest = values[np.isfinite(values)].max(initial=0)
    return states[rows], float(highest)


def worst_next_value(problem: Problem, q: Node, states: Floats, level: float) -> Node:
    """Return Q, which follows the plant around `states`, for a safe set {q ≤ `level`}."""
    inputs = sample_with_faces(problem.inputs, len(states), np.random.default_rng(0))
    model = equations_model(problem, states, inputs)
    box = problem.states * problem.inputs
    vector = graph.concat([graph.variable(name) for name in box.names])
    worst = model.worst_next_value(of_next_state(problem, q), vector)
    pairs = np.hstack([states, inputs])
    most = Encloser([error_bound(worst)], (), (), box.names).enclose(box.low[None], box.high[None])
    if not np.isfinite(most).all():  # q may be undefined beyond the domain.
        worst = with_limits([worst], box.names, pairs)[0]

    values = Function([worst, q], box.names)(pairs)
    if faces := _crossed_faces(model, pairs[values[:, 0] <= level], vector):
        size = float(np.ptp(values[np.isfinite(values[:, 1]), 1])) or 1.0
        return graph.reduce("max", [worst, *(level + size / _FACE_SCALE * each for each in faces)])
    return worst


def _crossed_faces(model: EquationsModel, pairs: Floats, vector: Node) -> list[Node]:
    """For each face of the domain that one of these steps crosses, how far beyond it a step goes.

    The distance is a share of the state's range. q alone would admit such a step.
    """
    domain = model.problem.states
    faces = []
    for index, name in enumerate(domain.names):
        if name in model.problem.periodic or not domain.width[index]:
            continue
        for sign, end in ((1.0, domain.high[index]), (-1.0, domain.low[index])):
            weight = sign * np.eye(len(domain))[[index]] / domain.width[index]
            bias = [-sign * end / domain.width[index]]
            beyond = model.worst_next_value(partial(graph.affine, weight=weight, bias=bias), vector)
            if np.any(Function([beyond], [each.name for each in vector.args])(pairs) > 1e-9):
                faces.append(beyond)
    return faces


def completed(problem: Problem, state_action: Node, actions: Floats | None) -> Problem:
    """The problem with this Q, and with `actions` as the witness unless it has its own."""
    table = problem.document.barrier
    assert table is not None
    arguments = problem.states.names + problem.inputs.names
    taken = {*problem.networks, *problem.document.define, *arguments, *problem.parameters.names}
    name = "state_action_net"
    while name in taken:
        name += "_"
    inputs = dict(zip(arguments, map(graph.variable, input_names(len(arguments))), strict=True))
    node = graph.substitute(state_action, inputs)
    note = f"{_NOTE} {equations_note(problem)}"
    network = Network(len(arguments), -node if table.safe_when == "positive" else node, (note,))
    entries: dict[str, object] = {"state_action": f"{name}({', '.join(arguments)})"}
    if actions is not None:
        entries["actions"] = actions.tolist()
    return with_barrier(problem, table.model_copy(update=entries), {name: network})
