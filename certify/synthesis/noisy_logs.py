"""What `run` and `learn` do with a noisy log: fit a model, test it once, and learn on the model.

No barrier survives the worst row of a noisy log. So the held-out half tests a model and a box for
its residual, before any barrier exists. The barrier is then proved for every plant within that box,
and may be repaired as often as it takes. docs/noisy-logs.md states the claim.
"""

import math

import numpy as np

from certify.results.formatting import number
from certify.sampling.log_source import LogSource
from certify.sampling.residual_bound import DEFAULT_RATE, residual_finding
from certify.sampling.residual_test import with_residual_test
from certify.synthesis.sampling_options import SamplingOptions
from learners.core.data import MIN_TRANSITIONS, usable_rows
from learners.core.threads import one_thread
from learners.core.trainer import NoSafeSetError
from learners.identification.noisy.excitation import unexcited_input
from learners.identification.noisy.fitted_problem import fitted_problem
from learners.identification.noisy.formula import fit_formula
from learners.identification.noisy.noise import is_noisy
from learners.identification.noisy.steps import LoggedSteps
from proofs.confidence import samples_needed
from systems.arrays import Floats
from systems.dynamics.transitions import Transitions
from systems.logs import record_training, split_log
from systems.logs.dependence import group_units
from systems.logs.splitting import without_training_record
from systems.problems.builder import without_equations
from systems.problems.problem import Problem

# A log needs this many times the held-out episodes: two halves, and a reserve for an uneven split
# and for a violation or two.
_EPISODES_PER_SAMPLE = 3
# The advice is for a log at most this many times as large, since its coverage grows with it too.
_MOST_GROWTH = 10
# The random signal that is advised for an input, as a share of its range.
_ADVISED_EXCITATION = 0.25


class UnsupportedLogError(NoSafeSetError):
    """The log cannot support a claim. The message says what to record next."""


def fitted_if_noisy(problem: Problem, log: Transitions, sampling: SamplingOptions) -> Problem:
    """Return the problem with a fitted and tested model, or as it is if the log has no noise.

    A problem that already has a fitted model keeps it, and the log tests it again.
    """
    if problem.fitted is not None:
        return _tested(problem, log, sampling)
    has_units = log.episodes is not None or problem.independent_rows
    if problem.jacobian is not None or not has_units:
        return problem
    usable_rows(problem, log)
    plain = record_training(without_equations(problem), log)
    steps = LoggedSteps.of(plain, split_log(log)[0])
    can_split = len(steps) >= MIN_TRANSITIONS
    if not can_split:  # The whole log can still tell whether it is noisy. It is then not tested.
        steps = LoggedSteps.of(plain, log)
    if len(steps) < MIN_TRANSITIONS:
        return problem
    with one_thread():
        formula = fit_formula(steps)
        if not is_noisy(steps, formula.residuals):
            _require_excitation(steps, np.zeros(len(problem.states)))
            return problem
        count = len(log if log.episodes is None else np.unique(log.episodes))
        if not can_split or count < _needed(sampling):
            raise UnsupportedLogError(_too_short(problem, log, sampling))
        fitted = fitted_problem(steps, formula, sampling.max_violation_rate)
    _require_excitation(steps, _sensor_noise(fitted))
    return _tested(fitted, log, sampling)


def _tested(problem: Problem, log: Transitions, sampling: SamplingOptions) -> Problem:
    tested = with_residual_test(problem, log)
    finding = residual_finding(tested, sampling.confidence, sampling.max_violation_rate)
    if finding.status == "statistical":
        return tested
    found = finding.statistics
    if found is None or found.samples < _needed(sampling):
        raise UnsupportedLogError(_too_short(problem, log, sampling, found.samples if found else 0))
    raise UnsupportedLogError(
        f"The model that was fitted to this noisy log failed its test: {finding.note}. Record a "
        f"new log, at least {_EPISODES_PER_SAMPLE} times as large, so that rare events are in both "
        "of its halves. Look for sensor glitches, and for a plant that changes between episodes."
    )


def _needed(sampling: SamplingOptions) -> int:
    return samples_needed(sampling.max_violation_rate or DEFAULT_RATE, sampling.risk)


def _too_short(
    problem: Problem, log: Transitions, sampling: SamplingOptions, tested: int | None = None
) -> str:
    """`tested` is the number of held-out episodes that counted, if a test was made."""
    units = "rows" if log.episodes is None else "episodes"
    count = int(group_units(log, problem).groups.max()) + 1
    needed = _needed(sampling)
    advised = _EPISODES_PER_SAMPLE * needed
    counted = ""
    if tested is not None:
        counted = f", of which {tested:,} are held out and lie where the others went"
        factor = min(_EPISODES_PER_SAMPLE / 2 * needed / max(tested, 1), _MOST_GROWTH)
        advised = max(advised, math.ceil(factor * count))
    caveat = LogSource(without_training_record(problem), log, searching=False).caveat
    return (
        f"The log is noisy, and too short for a claim. Its independent {units} number {count:,}"
        f"{counted}. A violation rate of {sampling.max_violation_rate or DEFAULT_RATE:g} at "
        f"{100 * sampling.confidence:.12g}% confidence needs {needed:,} held-out {units}, and half "
        f"of a log is held out. Record about {advised:,} {units} or more, from starts that are "
        "spread over the constraint set. Each counts once, however long it is."
    ) + (caveat and f" {caveat}.")


def _sensor_noise(problem: Problem) -> Floats:
    """Each sensor's standard deviation, or the most that the residual allows if it is unknown."""
    assert problem.document.fitted is not None
    return np.array(
        [
            noise.residual / math.sqrt(2) if noise.sensor is None else noise.sensor
            for noise in problem.document.fitted.noise.values()
        ]
    )


def _require_excitation(steps: LoggedSteps, sensor_noise: Floats) -> None:
    if (found := unexcited_input(steps, sensor_noise)) is None:
        return
    inputs = steps.problem.inputs
    advised = _ADVISED_EXCITATION * inputs.width[inputs.names.index(found.name)]
    causes = "the state" if len(inputs) == 1 else "the state and the other inputs"
    raise UnsupportedLogError(
        f"The input {found.name} only ever follows one feedback law in this log: given {causes}, "
        f"it typically varies by {number(found.variation, 2)}. The log therefore cannot show what "
        "another input would do, and a filter must choose others. Record again with a random "
        f"signal added to {found.name}, new at each step, with a standard deviation of about "
        f"{number(advised, 2)}, or as much as the plant safely allows."
    )
