"""Estimate how much larger ε could be. Without another proof, only an upper limit is known."""

import math
from typing import NamedTuple

import numpy as np

from certify.proving.plants import STEP_OBLIGATIONS, equations_successor
from certify.report.text import percent
from certify.results.counterexample import counterexample
from certify.results.findings import Counterexample
from certify.results.formatting import number
from certify.theory import next_state
from certify.theory.obligations import Condition, barrier_of, conditions, ideal
from certify.theory.thresholds import Rule, theorem_terms
from proofs.falsifier import falsify, scatter
from proofs.points import PointChecker
from systems.arrays import Floats
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_HALVINGS = 9  # The number of bisection steps, on the logarithm of the increase in ε.
_LEAST_GROWTH = 1e-3  # The smallest increase that is tried, as a fraction of ε.


class LargerFailure(NamedTuple):
    """An ε above the certificate's at which an obligation has a confirmed counterexample."""

    epsilon: float
    name: str
    where: Counterexample


def headroom(problem: Problem, rule: Rule, epsilon: float, start: Floats) -> str:
    """Describe in words how much larger ε could be. `start` is a state of the safe set."""
    sentences = [
        "The verdict is for this ε alone. A larger ε loosens the error conditions, but it also "
        "enlarges the safe set on which they must hold."
    ]
    if found := nearest_failure(problem, rule, epsilon, start):
        sentences += [
            f"At ε = {number(found.epsilon)}{_growth(epsilon, found.epsilon)}, `{found.name}` "
            f"fails at {found.where}.",
            "That is the nearest failure that a search of points found, and nothing between the "
            "two is proved.",
        ]
    else:
        sentences.append("A search of points found no larger ε that fails, which proves nothing.")
    if not problem.has_equations:
        sentences.append("The search left out `invariant` and `closed`, which need equations.")
    else:
        sentences.append("`sacbf certify` with `--largest` tries to prove the largest.")
    return " ".join(sentences)


def _growth(epsilon: float, larger: float) -> str:
    if larger < 2 * epsilon:
        return f", which is {percent(larger / epsilon - 1)} larger"
    return f", which is {number(larger / epsilon, 3)} times as large" if epsilon else ""


def nearest_failure(
    problem: Problem, rule: Rule, epsilon: float, start: Floats
) -> LargerFailure | None:
    """Bisect for the least increase in ε at which a search of points finds a counterexample."""
    search = _FailureSearch(problem, rule, start)
    # `near` and `far` bound the increase in ε. At `far`, the safe set is the whole domain.
    far = max(2 * search.largest_q() / theorem_terms(rule, search.beta, 1.0).level, epsilon)
    if not far:  # The safe set is the whole domain already.
        return None
    near = _LEAST_GROWTH * max(epsilon, 1e-6 * far)
    found = search.failure(epsilon + far)
    for _ in range(_HALVINGS if found else 0):
        middle = math.sqrt(near * far)
        if failure := search.failure(epsilon + middle):
            found = failure
            far = middle
        else:
            near = middle
    return found


class _FailureSearch:
    """Falsifies the obligations at one ε after another, starting from the worst points so far."""

    def __init__(self, problem: Problem, rule: Rule, start: Floats) -> None:
        self.problem = problem
        self.rule = rule
        self.beta = barrier_of(problem).beta or 0.0
        self._rng = np.random.default_rng(0)
        self._conditions: list[Condition] = list(_conditions(problem, rule).values())
        self._seeds = {each.name: scatter(each.box, 16, self._rng) for each in self._conditions}
        for seeds in self._seeds.values():
            seeds[:, : len(start)] = start

    def largest_q(self) -> float:
        """Estimate the largest value of q in the domain."""
        states = self.problem.states
        q = Function([barrier_of(self.problem).state], states.names)
        values = q(scatter(states, 4096, self._rng))
        return float(values[np.isfinite(values)].max(initial=0.0))

    def failure(self, epsilon: float) -> LargerFailure | None:
        epsilon = min(float(number(epsilon)), 1e60)  # Test exactly the value that is printed.
        limits = ideal(theorem_terms(self.rule, self.beta, epsilon))
        for condition in self._conditions:
            obligation = condition.at(limits)
            seeds = self._seeds[condition.name]
            peaks = falsify(obligation, self._rng, seeds, samples=1024, starts=24, steps=12)
            self._seeds[condition.name] = np.vstack([peaks.points[:8], seeds])
            suspects = peaks.points[peaks.claims > 0][:8]
            if len(suspects) and (sure := PointChecker(obligation).violated(suspects)).any():
                where = counterexample(self.problem, condition, suspects[sure][0])
                return LargerFailure(epsilon, condition.name, where)
        return None


def _conditions(problem: Problem, rule: Rule) -> dict[str, Condition]:
    if problem.has_equations:
        return conditions(problem, rule, equations_successor(problem))
    found = conditions(problem, rule, next_state.observed(problem, logged=False))
    return {name: each for name, each in found.items() if name not in STEP_OBLIGATIONS}
