"""Whether two problems state the same mathematics, whatever their layout, titles and paths."""

import numpy as np

from systems.box import Box
from systems.problems.problem import Problem
from systems.problems.table_reader import OF_STATES, TableReader


def difference(certified: Problem, given: Problem) -> str | None:
    """The parts that differ, in words. Graphs are interned, so equal ones are one object."""
    first, second = _parts(certified), _parts(given)
    if not certified.has_equations:
        if given.has_equations:
            table = "[dynamics]" if given.derivatives is None else "[derivatives]"
            return f"it is for a simulator or a log, and not for these {table}"
        first["[assumptions]"] = _jacobian(certified)
        second["[assumptions]"] = _jacobian(given)
    first |= _barrier_parts(certified)
    second |= _parts_without_q(given) or _barrier_parts(given)
    differing = [name for name in second if first[name] != second[name]]
    return f"they differ in {', '.join(differing)}" if differing else None


def _parts(problem: Problem) -> dict[str, object]:
    return {
        "[states]": (_ranges(problem.states), problem.periodic),
        "[inputs]": _ranges(problem.inputs),
        "[parameters]": _ranges(problem.parameters),
        "[dynamics]": problem.dynamics,
        "[derivatives]": problem.derivatives,
        "sample_time": problem.sample_time,
        "[disturbance]": _ranges(problem.disturbance),
        "[measurement]": _ranges(problem.measurement),
        "[fitted]": problem.document.fitted and problem.document.fitted.checksum,
        "[constraints]": (set(problem.safe), problem.true_terminal),
    }


def _barrier_parts(problem: Problem) -> dict[str, object]:
    barrier = problem.barrier
    actions = None if barrier is None or barrier.actions is None else barrier.actions.tolist()
    return {
        "the state barrier or its weights": barrier and (barrier.state, barrier.is_cbf),
        "the state-action barrier or its weights": barrier and barrier.state_action,
        "beta": barrier and barrier.beta,
        "the witness": barrier and (barrier.expert, actions),
    }


def _parts_without_q(problem: Problem) -> dict[str, object] | None:
    """What a [barrier] with no state_action states. sacbf chose the rest, so it is not compared."""
    table = problem.document.barrier
    if table is None or problem.barrier is not None:
        return None
    is_cbf = table.cbf is not None
    if (state := problem.cbf if is_cbf else problem.state_barrier) is None:
        return None
    parts: dict[str, object] = {"the state barrier or its weights": (state, is_cbf)}
    if table.beta is not None:
        parts["beta"] = table.beta
    if table.expert is not None:
        reader = TableReader(problem.document, problem.networks)
        expert = reader.each("[barrier] expert", table.expert, problem.inputs, OF_STATES)
        parts["the witness"] = expert, None
    elif table.actions is not None:
        parts["the witness"] = None, table.actions
    return parts


def _ranges(box: Box) -> object:
    return box.names, box.low.tolist(), box.high.tolist()


def _jacobian(problem: Problem) -> object:
    return problem.jacobian and np.array(problem.jacobian).tolist()
