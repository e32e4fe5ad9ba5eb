"""The verifier of the CEGIS loop: it calls `certify` on each candidate, within a budget."""

import math
from dataclasses import asdict
from typing import Any, Literal

import numpy as np

from certify.certifying import certify
from certify.results.result import Result
from certify.sampling.attempts import with_overall_confidence
from certify.sampling.log_source import LogSource
from certify.synthesis.cost_estimate import estimated_boxes, seems_affordable
from certify.synthesis.counterexamples import violations
from certify.synthesis.deadline import Deadline
from certify.synthesis.sampling_options import SamplingOptions
from certify.synthesis.simulator_tests import SimulatorTests
from certify.theory.thresholds import Rule, Terms, theorem_terms
from learners.core.data import AMPLE_CALLS
from learners.core.options import LearningOptions
from learners.core.trainer import Candidate
from systems.arrays import Floats
from systems.dynamics.call_limit import calls_left
from systems.dynamics.step import Step
from systems.dynamics.transitions import Transitions
from systems.problems.problem import Problem

# "theorem" uses Theorem 1 or 2 with the learner's ε. "direct" uses the direct rule with the level
# and κ that the theorem would give. "searched" uses the direct rule, and searches for a level and
# κ.
ProofStrategy = Literal["theorem", "direct", "searched"]

# The budget of one proof at an effort of 1, in boxes, by the number of states.
_BOXES = {1: 2_000_000, 2: 3_000_000, 3: 8_000_000}
# The budget for any other number of states.
_MAX_BOXES = 30_000_000
# A fitted model's residual disturbs every state, so with three states Q holds eight copies of q.
# Wider margins hardly make that proof cheaper, so its budget is multiplied by this factor.
_FITTED_STATES = 3
_FITTED_FACTOR = 3
# The budget of a proof that seems too costly to finish, but may still find a counterexample.
_TRIAL_BOXES = 300_000
# The budget of the early certificate, which is worth having only if it comes quickly.
_EARLY_BOXES = 6_000_000
# An estimate of a proof's cost stops at this multiple of the budget.
_LARGEST_EXCESS = 10
# With parameters or sensor error the direct rule is often ten times cheaper than a theorem, whose
# (20b) must be tight for every input. A theorem then gets this share of these two budgets, for up
# to three states. With four, the direct rule is no cheaper.
_UNCERTAIN_THEOREM_SHARE = 0.1
# The largest ε is searched for only after a proof that took at most this many boxes.
_CHEAP_BOXES = 1_000_000
# The most counterexamples of each obligation that go into one repair.
_MAX_COUNTEREXAMPLES = 300
# The risk that must be left for one more attempt, whose parts `certify` takes down to 1e-12.
_LEAST_RISK_LEFT = 2e-11


class Verifier:
    """Certifies candidates, and tells the loop which further proofs it can afford."""

    def __init__(
        self,
        problem: Problem,
        plant: Step | Transitions | None,
        learning: LearningOptions,
        deadline: Deadline,
        workers: int | None,
        sampling_options: SamplingOptions,
    ) -> None:
        self.dimension = int(np.count_nonzero(problem.states.width))
        self.boxes = learning.scale_by_effort(_BOXES.get(self.dimension, _MAX_BOXES))
        if problem.fitted is not None and self.dimension == _FITTED_STATES:
            self.boxes *= _FITTED_FACTOR
        self.sampling = plant is not None and problem.jacobian is None
        if self.sampling and isinstance(plant, Transitions):
            LogSource(problem, plant, searching=False).require_testable()  # Before any training.
        self.plant = plant
        self.sampling_options = sampling_options
        self.deadline = deadline
        self.workers = workers
        self.attempts = 0
        # The last candidate whose proof under a theorem was estimated to be within the budget.
        self._affordable: Candidate | None = None
        self._options: dict[str, Any] = {"seed": learning.seed, "workers": workers}
        # For a fitted model these concern the test of its residual, which each verdict restates.
        self._residual_options = asdict(sampling_options) if problem.fitted and not plant else {}
        self._seed = learning.seed
        # With no model in Q, the least ε is reported, since it measures the learning error.
        self._holds_model = learning.model != "none"
        self._effort = learning.effort
        self._simulator_tests = None
        if self.sampling and callable(plant):
            self._simulator_tests = SimulatorTests(plant, sampling_options, deadline)

    @property
    def exhausted(self) -> bool:
        """Whether no further verdict is possible.

        The held-out half of a log can be used only once. Attempts on a simulator use up the risk.
        """
        if self._simulator_tests:
            return self._risk_left < _LEAST_RISK_LEFT
        return self.sampling and self.attempts > 0

    @property
    def _risk_left(self) -> float:
        """What the attempts on a simulator have left. It is as much as the latest one took."""
        return math.ldexp(self.sampling_options.risk, -self.attempts)

    def verdict(self, candidate: Candidate, strategy: ProofStrategy) -> Result:
        """Try to certify a candidate by this strategy."""
        terms = _terms(candidate, strategy)
        boxes = self.boxes
        options: dict[str, Any] = {"epsilon": candidate.epsilon}
        if strategy != "theorem":
            options = {"rule": "direct"}
            options |= {"level": terms.level, "threshold": terms.kappa} if terms else {}
        self.attempts += 1
        if self.sampling:  # Each attempt takes fresh samples, and half of the risk that is left.
            risk = self._risk_left if self._simulator_tests else self.sampling_options.risk
            options |= {
                "confidence": 1 - risk,
                "max_violation_rate": self.sampling_options.max_violation_rate,
                "seed": 1000 * self._seed + self.attempts,
            }
        if self.plant is None and terms and boxes > _TRIAL_BOXES:
            self.deadline.report("Estimating the cost of the proof", 0.0)
            problem = candidate.problem
            is_uncertain = len(problem.parameters) or problem.as_measured.has_measurement_error
            prefers_direct = is_uncertain and self.dimension in _BOXES and strategy == "theorem"
            share = _UNCERTAIN_THEOREM_SHARE if prefers_direct else 1.0
            is_known = candidate is self._affordable and strategy == "theorem" and share == 1
            if not (is_known or seems_affordable(problem, terms, int(share * boxes))):
                boxes = int(share * _TRIAL_BOXES)
        # Under a time limit, the theorem leaves some time to the direct rule.
        share_of_time = 0.6 if strategy == "theorem" else 1.0

        def certified(**changes: Any) -> Result:
            return self._certify(candidate, boxes, share_of_time, options | changes)

        if self._simulator_tests:
            result = self._simulator_tests.verdict(candidate, certified, risk, options["seed"])
        else:
            result = certified()
        if not self.sampling:
            return result
        return with_overall_confidence(result, self.sampling_options.confidence)

    def with_final_runs(self, result: Result) -> Result:
        """Add a bound on closed-loop runs of a simulator. It takes all the risk that is left."""
        if self._simulator_tests is None:
            return result
        return self._simulator_tests.final(result, self._risk_left, 1000 * self._seed, self._effort)

    def share_of_budget(self, candidate: Candidate) -> float:
        """Estimate the boxes of the theorem's proof, over the budget. It is 0 if there is none."""
        terms = _terms(candidate, "theorem")
        if self.plant is not None or terms is None:
            return 0.0
        self.deadline.report("Estimating the cost of the proof", 0.0)
        share = estimated_boxes(candidate.problem, terms, _LARGEST_EXCESS * self.boxes) / self.boxes
        self._affordable = candidate if share <= 1 else None
        return share

    def early_verdict(self, candidate: Candidate) -> Result:
        """Try once to prove a small safe set, within a small budget."""
        boxes = min(self.boxes, _EARLY_BOXES)
        return self._certify(candidate, boxes, 0.6, {"epsilon": candidate.epsilon})

    def largest(self, candidate: Candidate, result: Result) -> Result:
        """Certify the largest valid ε, which has the largest safe set, if that is cheap."""
        is_wanted = self._holds_model and not self.sampling and result.epsilon is not None
        if not is_wanted or _boxes(result) > _CHEAP_BOXES:
            return result
        boxes = min(self.boxes, 2 * _boxes(result) + _TRIAL_BOXES)
        found = self._certify(candidate, boxes, 1.0, {"epsilon": result.epsilon, "largest": True})
        return found if found.certificate else result

    def affords(self, result: Result, factor: float) -> bool:
        """Whether a proof `factor` times as costly as this one is within the budget."""
        if calls_left(self.plant) < AMPLE_CALLS:  # Another test would get fewer samples.
            return False
        return not self.exhausted and factor * _boxes(result) <= self.boxes

    def affords_thinner(self, result: Result) -> bool:
        """Whether a proof with half the margin is within the budget.

        It needs boxes about 0.7 times as wide, so about 1.5 times as many in each dimension.
        """
        return self.affords(result, 1.5**self.dimension)

    def violations(self, result: Result) -> tuple[Floats, Floats]:
        """Return the states and inputs of the result's counterexamples, and more if possible."""
        problem = result.problem
        found = [each.counterexample for each in result.findings if each.counterexample]
        rows = [problem.inputs.named(problem.inputs.centre) | x.state | x.input for x in found]
        names = (problem.states * problem.inputs).names
        count = len(problem.states)
        points = np.array([[row[name] for name in names] for row in rows]).reshape(-1, len(names))
        if self.plant is None and result.terms is not None:
            seconds = self.deadline.seconds_left(0.2) or math.inf
            falsified = violations(
                problem, result.terms, seconds=seconds, max_boxes=self.boxes // 50, **self._options
            )
            for more in falsified.values():
                centres = np.tile(problem.inputs.centre, (len(more), 1))
                points = np.vstack(
                    [points, np.hstack([more, centres])[:_MAX_COUNTEREXAMPLES, : len(names)]]
                )
        return points[:, :count], points[:, count:]

    def _certify(
        self, candidate: Candidate, boxes: int, share_of_time: float, options: dict[str, Any]
    ) -> Result:
        return certify(
            candidate.problem,
            plant=self.plant,
            max_boxes=boxes,
            time_limit=self.deadline.seconds_left(share_of_time),
            progress=self.deadline.progress,
            **self._options | self._residual_options | options,
        )


def _terms(candidate: Candidate, strategy: ProofStrategy) -> Terms | None:
    """Return the level and κ to certify, or None if they are to be searched for."""
    barrier = candidate.problem.barrier
    if strategy == "searched" or candidate.epsilon is None or not (barrier and barrier.beta):
        return None
    rule: Rule = "theorem1" if barrier.is_cbf else "theorem2"
    terms = theorem_terms(rule, barrier.beta, candidate.epsilon)
    return terms if strategy == "theorem" else Terms("direct", terms.level, terms.kappa)


def _boxes(result: Result) -> int:
    return sum(finding.boxes for finding in result.findings)
