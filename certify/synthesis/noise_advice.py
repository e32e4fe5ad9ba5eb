"""What the message of a run on a fitted model adds: the noise, and what limits the safe set."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from certify.results.formatting import number
from certify.results.noise import noise_in_words
from certify.results.result import Result
from learners.core.threads import one_thread
from learners.core.trainer import NoSafeSetError, Training
from learners.registry import early_candidate
from learners.scaled_problem import scale_problem
from learners.viability.grid_value_iteration import grid_estimate
from systems.box import Box
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# The factors by which the noise is divided in turn, to find how much of it a safe set withstands.
_DIVISORS = (1, 2, 4, 8, 16, 64)
# The most states for which a grid is any use.
_MOST_GRID_STATES = 3
# The readings that are drawn to measure a share.
_SAMPLES = 50_000


def run_with_advice(training: Training, given: Problem, learn: Callable[[], Result]) -> Result:
    """Call `learn`, unless there is plainly no safe set. `given` is the user's own problem."""
    problem = training.problem
    with one_thread():
        divisor = 1 if early_candidate(training) else _least_divisor(training)
    dimension = np.count_nonzero(problem.states.width)
    # With three states a grid may miss a thin set, so it counts only if less noise gives it one.
    if divisor != 1 and (divisor is not None or dimension < _MOST_GRID_STATES):
        result = Result(status="unknown", message=_cause(divisor), problem=problem)
    else:
        result = learn()
    return replace(result, message=" ".join([result.message, *_facts(problem, given)]))


def _facts(problem: Problem, given: Problem) -> list[str]:
    found = [
        f"Noise in {name}: {deviations}; residual box {box}."
        for name, (deviations, box) in noise_in_words(problem).items()
    ]
    share = number(100 * _covered_share(problem), 3)
    found.append(
        f"The log covers {share}% of the constraint set, and a safe set stays within that."
    )
    inputs = problem.inputs
    return found + [
        f"The log has {name} only from {number(inputs.low[index])} to "
        f"{number(inputs.high[index])}, so the filter keeps to that range."
        for index, name in enumerate(inputs.names)
        if inputs.width[index] < given.inputs.width[index]
    ]


def _covered_share(problem: Problem) -> float:
    assert problem.fitted is not None
    states = problem.states.sample(_SAMPLES, np.random.default_rng(0))
    values = Function([problem.constraint, *problem.fitted.region], problem.states.names)(states)
    allowed = values[values[:, 0] <= 0]
    return float(np.mean(allowed.max(axis=1) <= 0)) if len(allowed) else 0.0


def _least_divisor(training: Training) -> int | None:
    """By how much the noise must shrink for a grid to find a safe set, or None if it finds none."""
    if np.count_nonzero(training.problem.states.width) > _MOST_GRID_STATES:
        return None
    return next((each for each in _DIVISORS if _has_safe_set(training, each)), None)


def _cause(divisor: int | None) -> str:
    if divisor is None:
        return (
            "No safe set was found where the log has data, and less noise does not seem to help. "
            "Record episodes in which the plant is kept safe, from starts that are spread over the "
            "constraint set, and with a random signal that takes each input to its limits."
        )
    return (
        "The log is too noisy: no safe set was found that withstands its residual box at every "
        f"step. A grid finds one with 1/{divisor} of that noise. Record again with the noise "
        "below cut by that factor or more, or with a longer sample time, so that an input moves "
        "the state further against the same sensor noise. If the box is far wider than 5 standard "
        "deviations, a few glitches set it: remove their cause, or give --max-violation-rate, and "
        "record again. Do not delete those episodes, since the bound would then leave them out."
    )


def _has_safe_set(training: Training, divisor: float) -> bool:
    rng = np.random.default_rng(0)
    try:
        scaled = scale_problem(training, rng)
    except NoSafeSetError:
        return False
    sensed = scaled.constraints.problem
    errors = sensed.measurement
    errors = Box(errors.names, errors.low / divisor, errors.high / divisor)
    quieter = replace(
        scaled,
        disturbance_vertices=scaled.disturbance_vertices / divisor,
        constraints=replace(scaled.constraints, problem=replace(sensed, measurement=errors)),
    )
    estimate = grid_estimate(quieter, training.hyperparameters.grid_transitions, None)
    return bool(estimate.contains(estimate.box.sample(_SAMPLES, rng)).any())
