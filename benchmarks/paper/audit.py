"""Assess the networks of the paper's training: ε on samples, bounds on ε, and a verdict.

(20a) and (20b) are the paper's numbers for the obligations `feasible` and `invariant`.
"""

import math
from itertools import takewhile

import numpy as np

import certify
import proofs
from benchmarks.paper import expert_guided, vehicle
from benchmarks.paper.store import Record
from certify.theory import next_state
from certify.theory.obligations import conditions, ideal
from certify.theory.thresholds import theorem_terms
from learners.methods.paper_baseline import ExpertSamples
from proofs.branch_and_bound.search import Search
from proofs.falsifier import falsify
from proofs.obligation import Obligation
from proofs.workers import threads
from systems.arrays import Floats

DELTA = 0.01  # The statistical bounds hold with confidence 1 − DELTA.
# Multiples of the lower bound on ε at which a proof is tried, until one fails.
_ATTEMPTS = (4, 2, 1.5, 1.1)


def _residuals(record: Record, beta: float, states: Floats, inputs: Floats) -> Floats:
    """Return, for each row, the least ε at which (20a) and (20b) both hold."""
    state, action = expert_guided.networks(record)
    descent = action(np.hstack([states, expert_guided.EXPERT(states)])) - beta * state(states)
    under = state(vehicle.step(states, inputs)) - action(np.hstack([states, inputs]))
    return np.maximum(descent, under)


def on_samples(
    record: Record, beta: float, training: ExpertSamples, fresh: ExpertSamples
) -> Record:
    """Estimate ε as the paper does, and count its failures on two kinds of independent sample."""
    data = training.data.take(training.inside)
    rng = np.random.default_rng(2)
    epsilon = max(float(_residuals(record, beta, data.states, data.inputs).max()), 0.0)
    level = theorem_terms("theorem2", beta, epsilon).level

    def held_out(states: Floats) -> Floats:
        """Return the number of samples, the number of violations, and Hoeffding's bound."""
        inputs = vehicle.INPUTS.sample(len(states), rng)
        failed = int((_residuals(record, beta, states, inputs) > epsilon).sum())
        bound = proofs.hoeffding(failed, len(states), DELTA) if len(states) else 1.0
        return np.array([len(states), failed, bound])

    # The states of one rollout are not independent, so each rollout gives only one.
    shuffled = fresh.data.take(rng.permutation(np.flatnonzero(fresh.inside)))
    assert shuffled.episodes is not None
    one_each = shuffled.states[np.unique(shuffled.episodes, return_index=True)[1]]
    uniform = vehicle.STATES.sample(200_000, rng)
    values = expert_guided.networks(record)[0](uniform)
    broken = vehicle.excess(uniform) > 0
    inside = values <= level
    allowed = ~broken.any(axis=1)
    # States inside a disc lie in the paper's domain too, so they do not come from our wider one.
    in_a_disc = broken[:, 0] & ~broken[:, 1:].any(axis=1)
    found = {
        "samples": len(training.data),
        "epsilon": epsilon,
        "level": level,
        "on rollouts": held_out(one_each),
        "on the set": held_out(uniform[inside & ~vehicle.at_target(uniform)]),
        "share": inside[allowed].mean(),
        "share at zero": (values[allowed] <= 0).mean(),
        "unsafe share": (inside & ~allowed).sum() / max(inside.sum(), 1),
        "least q in a disc": values[in_a_disc].min(),
    }
    return {name: np.array(value) for name, value in found.items()}


def verdict(problem: certify.Problem, epsilon: float | None, boxes: int) -> Record:
    """Certify at one ε or, if `epsilon` is None, search over every ε."""
    result = certify.certify(problem, epsilon=epsilon, max_boxes=boxes, time_limit=600, workers=1)
    return {
        "status": np.array(result.status),
        "message": np.array(result.message),
        "failed": np.array(result.failed or ""),
        "refuted": np.array([each.name for each in result.findings if each.status == "refuted"]),
    }


def epsilon_bounds(problem: certify.Problem, beta: float, boxes: int) -> Record:
    """Bound the least ε at which (20a) and (20b) hold on all of S(ε), whether or not S is safe.

    The lower one iterates ε ← the worst confirmed violation on S(ε). The upper one is proved,
    and is infinite if no proof ends within `boxes`.
    """
    wanted = conditions(problem, "theorem2", next_state.from_equations(problem))

    def obligations(epsilon: float) -> list[Obligation]:
        limits = ideal(theorem_terms("theorem2", beta, epsilon))
        return [wanted[name].at(limits) for name in ("feasible", "invariant")]

    def shortfall(obligation: Obligation) -> float:
        points = falsify(obligation, rng, samples=2**15).violations(obligation)
        return float(obligation.evaluate(points)[1].max()) if len(points) else 0.0

    def proved(obligation: Obligation) -> bool:
        search = Search(obligation)
        while not (search.finished or len(search.violations)) and search.boxes < boxes:
            search.advance(pool, boxes - search.boxes)
        return search.proved

    rng = np.random.default_rng(0)
    lower = 0.0
    increase = math.inf
    while increase > 0.002 * lower:
        increase = max(map(shortfall, obligations(lower)))
        lower += increase
    with threads(1) as pool:
        tries = (factor * lower for factor in _ATTEMPTS)
        held = takewhile(lambda each: all(map(proved, obligations(each))), tries)
        upper = min(held, default=math.inf)
    return {"lower": np.array(lower), "upper": np.array(upper)}
