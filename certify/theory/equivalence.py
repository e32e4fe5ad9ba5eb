"""Whether two problems state the same mathematics, whatever their layout, titles and paths."""

import numpy as np

from systems.box import Box
from systems.problems.problem import Problem


def difference(certified: Problem, given: Problem) -> str | None:
    """The parts that differ, in words. Graphs are interned, so equal ones are one object."""
    first, second = _parts(certified), _parts(given)
    if certified.dynamics is None:  # It is for a simulator or a log.
        if given.dynamics is not None:
            return "it is for a simulator or a log, and not for these [dynamics]"
        first["[assumptions]"], second["[assumptions]"] = _jacobian(certified), _jacobian(given)
    differing = [name for name in first if first[name] != second[name]]
    return f"they differ in {', '.join(differing)}" if differing else None


def _parts(problem: Problem) -> dict[str, object]:
    barrier = problem.barrier
    actions = None if barrier is None or barrier.actions is None else barrier.actions.tolist()
    return {
        "[states]": _ranges(problem.states),
        "[inputs]": _ranges(problem.inputs),
        "[dynamics]": problem.dynamics,
        "[disturbance]": _ranges(problem.disturbance),
        "[constraints]": (set(problem.safe), problem.terminal),
        "the state barrier or its weights": barrier and (barrier.state, barrier.is_cbf),
        "the state-action barrier or its weights": barrier and barrier.state_action,
        "beta": barrier and barrier.beta,
        "the witness": barrier and (barrier.expert, actions),
    }


def _ranges(box: Box) -> object:
    return box.names, box.low.tolist(), box.high.tolist()


def _jacobian(problem: Problem) -> object:
    return problem.jacobian and np.array(problem.jacobian).tolist()
