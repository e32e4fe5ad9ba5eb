"""Which kind of proof `run` gives: offline, or with a lookahead."""

import math
from collections.abc import Callable
from dataclasses import replace

from certify.results.result import Result
from certify.synthesis.deadline import Deadline, OutOfTimeError
from learners.core.options import LearningOptions
from systems.errors import InputError, suggestion
from systems.problems.problem import Problem

PROOFS = ("auto", "offline", "lookahead")

MOST_OFFLINE_STATES = 4  # Up to this many, `auto` does not try a lookahead.
SHORT_ATTEMPT = 60.0  # The seconds that `auto` gives an offline proof beyond that, at effort 1.


# An offline attempt, which takes its time limit and whether it is the run's own and not a trial.
OfflineRun = Callable[[Deadline, bool], Result]


def lookahead_or_offline(
    lookahead: Result, offline: OfflineRun, deadline: Deadline, effort: float
) -> Result:
    """What `auto` returns. An offline filter is faster and needs no plan, so it wins even if its
    safe set is only half as large.
    """
    try:
        if lookahead.certificate is None:
            result = offline(deadline, True)
            failures = f"{result.message} {lookahead.message}"
            return result if result.certificate else replace(result, message=failures)
        limit = min(SHORT_ATTEMPT * effort, deadline.seconds_left() or math.inf)
    except OutOfTimeError:
        return lookahead
    try:
        trial = offline(Deadline(limit, deadline.progress), False)
    except InputError:  # No learner of barriers takes this problem.
        return lookahead
    if not (trial.certificate and 2 * _share(trial) >= _share(lookahead)):
        return lookahead
    return max(offline(deadline, True), trial, key=_share)


def _share(result: Result) -> float:
    return (result.safe_fraction or 0.0) if result.certificate else -1.0


def tries_lookahead(proof: str, problem: Problem, options: LearningOptions, has_data: bool) -> bool:
    """An option or a table that only an offline proof can use makes `auto` take that."""
    if proof not in PROOFS:
        raise InputError(f"There is no proof '{proof}'. {suggestion(str(proof), PROOFS)}")
    is_given = {
        "a simulator or a log": has_data,
        "a model that was fitted to a log": problem.fitted is not None,
        "a learner": options.learner is not None,
        "a model other than equations": options.model not in (None, "equations"),
        "a preset": options.preset != "default",
        "a discount": options.discount is not None,
        "features": options.features is not None,
    }
    unused = [name for name, is_present in is_given.items() if is_present]
    if proof != "lookahead":
        is_large = sum(problem.states.width > 0) > MOST_OFFLINE_STATES
        is_plain = problem.has_equations and problem.cbf is None and not unused
        return bool(proof == "auto" and is_large and is_plain)
    if not problem.has_equations:
        raise InputError(
            f"{problem.source}: has no [dynamics] or [derivatives], which a lookahead proof needs. "
            "Add them, or use the proof offline."
        )
    if unused:
        raise InputError(
            f"A lookahead proof cannot use {unused[0]}. Leave that out, or use the proof offline."
        )
    return True
