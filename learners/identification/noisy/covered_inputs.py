"""How a learner keeps the safe set and the admitted inputs to a fitted model's coverage.

The region becomes a constraint of training, and each listed input is moved into the range that the
log has tried. Q then gets a term that refuses all other inputs. The obligation `covered` decides.
"""

import itertools
from dataclasses import replace

import numpy as np

from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.networks.network import input_vector
from systems.problems.problem import Problem

# The witness is a grid of inputs, with at most this many values of one, and this many in all.
_MOST_LEVELS = 17
_MOST_INPUTS = 125
# Q's term rises from 0 to the depth of Q between these two distances inside a logged range, and
# training keeps to the third. Each is a share of the input's whole range.
_RISES_FROM = 0.028
_REFUSED_FROM = 0.01
_TRAINED_WITHIN = 0.03
# The pairs of a reading and an input at which the depth of Q is measured.
_SAMPLES = 4000


def with_region(problem: Problem) -> Problem:
    """The problem for training, in which leaving the log's region breaks a constraint."""
    if problem.fitted is None:
        return problem
    return replace(problem, safe=tuple(dict.fromkeys((*problem.safe, *problem.fitted.region))))


def covered_inputs(problem: Problem, states: Floats, inputs: Floats) -> Floats:
    """Move `inputs` into the logged range at each state, far enough for the witness to follow.

    The witness lists a grid, so away from a limit the range loses one step of that grid.
    """
    if problem.fitted is None or not problem.fitted.input_ranges:
        return inputs
    box = problem.inputs
    moved = np.array(np.broadcast_to(inputs, (len(states), len(box))))
    spacing = 1 / (_levels(problem) - 1)
    for name, ends in problem.fitted.input_ranges.items():
        index = box.names.index(name)
        values = Function(ends, problem.states.names)(problem.wrap(states))
        # How far each end lies inside its limit, as a share of the range.
        gaps = (values - (box.low[index], box.high[index])) * (1, -1) / box.width[index]
        gaps += _TRAINED_WITHIN
        gaps = np.maximum(gaps, 0) + spacing * np.clip(1 + gaps / _TRAINED_WITHIN, 0, 1)
        gaps *= box.width[index] / np.maximum(gaps.sum(axis=1, keepdims=True), 1)
        moved[:, index] = np.clip(
            moved[:, index], box.low[index] + gaps[:, 0], box.high[index] - gaps[:, 1]
        )
    return moved


def refusing_uncovered(problem: Problem, state_action: Node) -> Node:
    """Raise Q outside the logged ranges. It is a network's graph, of the reading and the input."""
    if problem.fitted is None or not problem.fitted.input_ranges:
        return state_action
    box = problem.states * problem.inputs
    arguments = input_vector(len(box)).args
    function = Function([state_action], [each.name for each in arguments])
    depth = max(-float(np.nanmin(function(box.sample(_SAMPLES, np.random.default_rng(0))))), 1.0)
    terms = [graph.constant(0.0)]
    for name, (low, high) in problem.fitted.input_ranges.items():
        width = float(box.width[box.names.index(name)])
        slope = depth / (_RISES_FROM - _REFUSED_FROM) / width
        value = graph.variable(name)
        terms += [slope * (inside - _RISES_FROM * width) for inside in (value - low, high - value)]
    lowest = graph.reduce("min", terms)
    lowest = graph.substitute(lowest, dict(zip(box.names, arguments, strict=True)))
    # The prover bounds (20b) cheaply only if Q keeps the form (the largest q) − (one other term).
    if state_action.op == "sub":
        return state_action.args[0] - (state_action.args[1] + lowest)
    return state_action - lowest


def _levels(problem: Problem) -> int:
    """The number of values of each restricted input in the witness's grid."""
    assert problem.fitted is not None
    return int(
        np.clip(_MOST_INPUTS ** (1 / len(problem.fitted.input_ranges)) + 1e-9, 3, _MOST_LEVELS)
    )


def witness_inputs(problem: Problem, learned: list[list[float]]) -> list[list[float]]:
    """The learner's own list, and each of its rows with the restricted inputs put on the grid."""
    if problem.fitted is None or not problem.fitted.input_ranges:
        return learned
    actions = np.array(learned)
    box = problem.inputs
    columns = [box.names.index(name) for name in problem.fitted.input_ranges]
    levels = [np.linspace(box.low[each], box.high[each], _levels(problem)) for each in columns]
    listed = [actions]
    for values in itertools.product(*levels):
        listed.append(actions.copy())
        listed[-1][:, columns] = values
    return [list(row) for row in np.unique(box.clip(np.vstack(listed)), axis=0).tolist()]
