"""Noticing a barrier that was written for the other sign convention."""

import numpy as np

from systems.arrays import Floats
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_SAMPLES = 4096
_CLEARLY_OPPOSED = -0.3  # A rank correlation below this suggests a reversed sign.


def sign_hint(problem: Problem) -> str | None:
    """A sentence for the user, if the barrier falls where the constraint rises. It is a guess."""
    barrier, table = problem.barrier, problem.document.barrier
    if (
        table is None
        or (state_barrier := barrier.state if barrier else problem.state_barrier) is None
    ):
        return None
    box = problem.states * problem.inputs
    # A state barrier that is given alone has no Q whose sign could disagree with it.
    action_barrier = barrier.state_action if barrier else state_barrier
    state_key = "cbf" if barrier and barrier.is_cbf else "state"
    function = Function([problem.constraint, state_barrier, action_barrier], box.names)
    values = function(box.sample(_SAMPLES, np.random.default_rng(0)))
    constraint, state, action_value = values[np.isfinite(values).all(axis=1)].T
    if _agreement(state, constraint) < _CLEARLY_OPPOSED:
        if barrier and not barrier.is_lone and _agreement(action_value, state) < _CLEARLY_OPPOSED:
            return _one_reversed(state_key, "state_action")
        remedy = (
            'Remove safe_when = "positive" if it is safe where it is negative.'
            if table.safe_when == "positive"
            else 'If it is safe where it is positive, add safe_when = "positive" under [barrier].'
        )
        return f"The barrier's sign looks reversed: it rates unsafe states as the safest. {remedy}"
    if _agreement(action_value, state) < _CLEARLY_OPPOSED:
        return _one_reversed("state_action", state_key)
    return None


def _one_reversed(reversed_key: str, other: str) -> str:
    return (
        f"The sign of [barrier] {reversed_key} looks reversed: it falls where {other} rises. "
        "Both must use one convention; put a minus sign before it."
    )


def _agreement(first: Floats, second: Floats) -> float:
    """Spearman's rank correlation, or 0 where it is undefined."""
    ranks = [np.searchsorted(np.sort(values), values) for values in (first, second)]
    if len(first) < 100 or not all(rank.any() for rank in ranks):
        return 0.0
    return float(np.asarray(np.corrcoef(np.array(ranks, dtype=np.float64)))[0, 1])
