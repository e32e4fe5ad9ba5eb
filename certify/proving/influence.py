"""How much each variable of a step matters, which guides where the search splits a box.

A sensor error or a parameter moves the next state far less than a state does. Halving them as
often as the states would multiply the boxes for nothing. No proof rests on these estimates.
"""

import numpy as np

from certify.theory.next_state import TIME, Successor
from systems.arrays import Floats
from systems.dynamics.uncertainty import ERROR
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_SAMPLES = 128
# The least influence, so that every variable is split in the end.
_LEAST = 2.0**-12


def influences(problem: Problem, successor: Successor) -> dict[str, float]:
    """For each variable but the states, how far its range moves the next state, from 0 to 1.

    The distance is a share of the domain's width. Problems of version 1 have none, since their few
    variables gain little, and their trees then stay the same from release to release.
    """
    if problem.document.version == 1:
        return {}
    states = problem.states
    box = states * problem.inputs * successor.box
    rng = np.random.default_rng(0)
    points = box.sample(_SAMPLES, rng)
    step = Function(successor.nodes, box.names)
    reached = step(points)
    scale = np.where(states.width > 0, states.width, np.inf)

    def influence(others: Floats) -> float:
        with np.errstate(invalid="ignore"):
            moves = np.max(np.abs(others - reached) / scale, axis=1)
        moves = moves[np.isfinite(moves)]
        return float(np.clip(np.quantile(moves, 0.9), _LEAST, 1)) if len(moves) else 1.0

    found = {} if successor.path is None else {TIME: influence(points[:, : len(states)])}
    for index in range(len(states), len(box)):
        changed = points.copy()
        changed[:, index] = rng.choice([box.low[index], box.high[index]], _SAMPLES)
        found[box.names[index]] = influence(step(changed))
    if problem.fitted is not None:  # Its sensor error is a variable of `contained` alone.
        shares = np.clip(problem.fitted.sensor_error.width / scale, _LEAST, 1)
        found |= {name + ERROR: share for name, share in states.named(shares).items()}
    return found
