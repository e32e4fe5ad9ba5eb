"""Bracket the learning error of a Q that holds no model, and put Hoeffding's figure beside it.

The least valid ε is that error. Concrete points bound it from below, and a proof from above.
"""

from dataclasses import replace

from certify.certifying import certify
from certify.proving.plants import Plant, equations_successor
from certify.results.result import Result
from certify.sampling.epsilon import lower_bound, sampled_epsilon
from certify.synthesis.cost_estimate import seems_affordable
from certify.synthesis.deadline import OutOfTimeError
from certify.synthesis.verifier import Verifier
from certify.theory.next_state import observed
from certify.theory.obligations import barrier_of
from certify.theory.thresholds import theorem_terms
from learners.core.trainer import Candidate
from systems.dynamics.call_limit import OutOfCallsError
from systems.dynamics.transitions import Transitions

# How far above the lower bound a proof is tried, in order, as shares of that bound.
_PADDINGS = (0.015, 0.1, 0.3, 1.0)
# Such a proof may take this many boxes, plus this multiple of those that the first proof took.
_FREE_BOXES = 1_000_000
_COST_FACTOR = 4
# The budget of the search that is run only for its lower bound.
_LOWER_BOUND_BOXES = 10_000


def with_learning_error(result: Result, verifier: Verifier, seed: int) -> Result:
    """Add the bracket to a result that is certified under a theorem, as far as the limits allow.

    A result that rests on samples gets the lower bound alone. Its own ε was chosen on the training
    data and tested on fresh samples, so its findings already hold Hoeffding's figure.
    """
    if result.certificate is None or result.terms is None or result.epsilon is None:
        return result
    plant = _plant(result, verifier)
    try:
        verifier.deadline.report("Bracketing ε", 0.0)
        if verifier.sampling:
            return _with_lower_bound(result, lower_bound(plant, result.terms, seed))
        result = _tightened(result, verifier, seed)
        if plant.log is None and result.terms is not None:
            verifier.deadline.report("Testing an ε from samples", 0.0)
            confidence = verifier.sampling_options.confidence
            estimate = sampled_epsilon(plant, result.terms, seed=seed, confidence=confidence)
            result = replace(result, sampled_epsilon=estimate)
    except (OutOfTimeError, OutOfCallsError):
        pass  # The certificate stands without these figures.
    return result


def _tightened(result: Result, verifier: Verifier, seed: int) -> Result:
    """Find the lower bound, and prove the ε nearest to it that is affordable."""
    assert result.terms is not None
    problem = result.problem
    # The search for the least ε begins with its lower bound, which takes hardly any boxes.
    lower = certify(
        problem,
        plant=verifier.plant,
        max_boxes=_LOWER_BOUND_BOXES,
        time_limit=verifier.deadline.seconds_left(),
        seed=seed,
        workers=1,
    ).epsilon_lower
    spent = sum(finding.boxes for finding in result.findings)
    boxes = min(verifier.boxes, _FREE_BOXES + _COST_FACTOR * spent)
    for padding in _PADDINGS:
        epsilon = (1 + padding) * (lower or 0.0)
        if not 0 < epsilon < (result.epsilon or 0.0):
            break
        terms = theorem_terms(result.terms.rule, barrier_of(problem).beta or 0.0, epsilon)
        if verifier.plant is None and not seems_affordable(problem, terms, boxes):
            continue
        found = verifier.verdict(Candidate(problem, epsilon), "theorem")
        if found.certificate:
            return _with_lower_bound(replace(found, message=result.message), lower)
    return _with_lower_bound(result, lower)


def _with_lower_bound(result: Result, lower: float | None) -> Result:
    assert result.certificate is not None
    certificate = replace(result.certificate, epsilon_lower=lower)
    return replace(result, epsilon_lower=lower, certificate=certificate)


def _plant(result: Result, verifier: Verifier) -> Plant:
    """The plant as sampling sees it."""
    problem = result.problem
    source = verifier.plant
    if source is None:
        return Plant(problem, equations_successor(problem))
    if isinstance(source, Transitions):
        return Plant(problem, observed(problem, logged=True), log=source)
    return Plant(problem, observed(problem, logged=False), source)
