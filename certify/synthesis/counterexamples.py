"""Falsify a candidate all over its domain, so that one repair can address many violations."""

import math

import numpy as np
from scipy.spatial import KDTree

from certify.proving.budget import Budget
from certify.proving.plants import equations_successor
from certify.theory.obligations import conditions, ideal
from certify.theory.thresholds import Terms
from proofs.branch_and_bound.pool import WorkerPool
from proofs.branch_and_bound.search import Search
from proofs.falsifier import falsify
from proofs.obligation import Obligation
from proofs.workers import threads
from systems.arrays import Bools, Floats
from systems.problems.problem import Problem

# Small boxes within this share of the domain's width from a known violation are not split further.
# Refining around one violation could otherwise take the whole budget.
_NEIGHBOURHOOD = 1 / 64


def violations(
    problem: Problem,
    terms: Terms,
    *,
    seconds: float = math.inf,
    max_boxes: int = 2**18,
    workers: int | None = None,
    seed: int = 0,
) -> dict[str, Floats]:
    """Return confirmed violations for each obligation that has some, within a budget for each.

    The columns are the states, followed by the inputs for `invariant` and `closed`.
    """
    rng = np.random.default_rng(seed)
    found = {}
    wanted = conditions(problem, terms.rule, equations_successor(problem))
    with threads(workers) as pool:
        for name, condition in wanted.items():
            budget = Budget(seconds / len(wanted), max_boxes)
            if len(points := _falsify_widely(condition.at(ideal(terms)), pool, budget, rng)):
                shown = set(problem.states.names + problem.inputs.names)
                found[name] = points[:, [column in shown for column in condition.box.names]]
    return found


def _falsify_widely(
    obligation: Obligation, pool: WorkerPool, budget: Budget, rng: np.random.Generator
) -> Floats:
    """Run the falsifier, and then branch and bound away from the violations already found."""
    falsified = falsify(obligation, rng, samples=2**15, starts=256).violations(obligation)
    scale = np.where(obligation.box.width > 0, obligation.box.width, 1.0) * _NEIGHBOURHOOD
    known = KDTree(falsified / scale)

    def far(low: Floats, high: Floats) -> Bools:
        distance = known.query((low + high) / (2 * scale), p=np.inf, distance_upper_bound=1)[0]
        return np.asarray((distance > 1) | np.any(high - low > scale, axis=1))

    search = Search(obligation, wanted=far)
    while not (search.finished or budget.expired):
        before = search.boxes
        search.advance(pool, budget.boxes, budget.until)
        budget.spend(search.boxes - before)
        known = KDTree(np.vstack([falsified, search.violations, search.stuck]) / scale)
    return np.vstack([falsified, search.violations])
