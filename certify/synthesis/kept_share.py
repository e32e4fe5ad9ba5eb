"""How much of the set of a user's barrier is left in the repaired one."""

import numpy as np

from certify.results.result import Result
from certify.theory.obligations import barrier_of
from learners.methods.set_growth.given_barrier import given_set
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_SAMPLES = 2**17


def describe_kept_share(given: Problem, result: Result) -> str:
    """Compare the certified set of `result` with {q ≤ 0} of the `given` problem, by sampling."""
    assert result.level is not None
    states = given.states.sample(_SAMPLES, np.random.default_rng(0))
    claimed = states[given_set(given)(states)[:, 0] <= 0]
    function = Function([barrier_of(result.problem).state, given.constraint], given.states.names)
    values, constraint = function(claimed).T
    if not (allowed := np.count_nonzero(constraint <= 0)):
        return (
            "The given barrier is at most 0 at no sampled state within the constraints, so nothing "
            "of it was kept. Check its sign and its level."
        )
    kept = np.count_nonzero(values <= result.level) / allowed
    text = f"The new safe set keeps {kept:.1%} of the given barrier's set within the constraints."
    if (outside := 1 - allowed / len(claimed)) >= 0.001:
        text += f" Of that barrier's whole set, {outside:.1%} broke a constraint."
    return text
