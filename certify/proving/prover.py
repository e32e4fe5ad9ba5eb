"""One attempt at given terms: look for counterexamples, and then prove every obligation."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from certify.proving.budget import Budget
from certify.proving.checkpoint import ProofCache
from certify.proving.emptiness import LowestState
from certify.proving.task import FALSIFICATION_BOXES, Task
from certify.results.counterexample import counterexample
from certify.results.findings import Finding, obligations_of
from certify.theory.obligations import Condition, barrier_of, ideal, padded
from certify.theory.thresholds import Allowance, Terms
from proofs.branch_and_bound.pool import WorkerPool
from proofs.falsifier import STEPS, Peaks, falsify, scatter
from proofs.obligation import Backend
from proofs.tree import Tree
from systems.arrays import Floats
from systems.problems.problem import Problem
from systems.progress import Progress

_SEEDS = 512  # The earlier points of each obligation that the falsifier starts from again.
# The obligations are worked on round-robin, so that a costly one does not hold up a cheap verdict.
# Each gets a quantum of boxes in a round, and the quantum doubles from the first to the largest.
_FIRST_QUANTUM = 2**11
_LARGEST_QUANTUM = 2**22


class Probe(NamedTuple):
    """What the falsifier found for one obligation."""

    peaks: Peaks
    violations: Floats  # Those peaks that are confirmed counterexamples.

    @property
    def margin(self) -> float | None:
        """By how much the claims hold at the worst point found. It is negative if they fail."""
        return 0.0 - float(self.peaks.claims[0]) if len(self.peaks.claims) else None


@dataclass
class Attempt:
    """What is known of each obligation, by its name, for one choice of the terms."""

    terms: Terms
    required: tuple[str, ...]  # The obligations that must all hold.
    findings: dict[str, Finding] = field(default_factory=dict)
    violations: dict[str, Floats] = field(default_factory=dict)
    trees: dict[str, Tree] = field(default_factory=dict)
    stuck: dict[str, Floats] = field(default_factory=dict)  # Neither proved nor refuted there.
    safe_state: tuple[float, ...] | None = None

    @property
    def holds(self) -> bool:
        good = {
            name for name, each in self.findings.items() if each.status in ("proved", "statistical")
        }
        return good == set(self.required)

    @property
    def refuted(self) -> bool:
        return any(finding.status == "refuted" for finding in self.findings.values())


@dataclass(eq=False)
class Prover:
    """Attempts one choice of terms after another, and carries points and trees between them."""

    problem: Problem
    conditions: dict[str, Condition]
    allowance: Allowance
    backend: Backend
    workers: WorkerPool
    cache: ProofCache
    budget: Budget
    follows_gradients: bool  # Whether the falsifier improves on its samples.
    seed: int
    progress: Progress

    def __post_init__(self) -> None:
        self._seeds = {name: np.empty((0, len(c.box))) for name, c in self.conditions.items()}
        self._probes: dict[tuple[Terms, str], Probe] = {}
        self.rng = np.random.default_rng(self.seed)

    @cached_property
    def lowest(self) -> LowestState:
        return LowestState(self.problem, self.workers, self.rng, self.follows_gradients)

    def points(self, name: str) -> Floats:
        """A first sample of an obligation's box."""
        points = scatter(self.conditions[name].box, 2**14, self.rng)
        if (state := self.lowest.state) is not None:
            points[:64, : len(state)] = state
        return points

    def remember(self, name: str, points: Floats) -> None:
        """Have the falsifier start from these points too."""
        self._seeds[name] = np.vstack([points[: _SEEDS // 8], self._seeds[name]])[:_SEEDS]
        self._probes = {key: probe for key, probe in self._probes.items() if key[1] != name}

    def probe(self, terms: Terms, name: str) -> Probe:
        """Look for a counterexample among points."""
        if (terms, name) not in self._probes:
            obligation = self.conditions[name].at(ideal(terms))
            seeds = self._seeds[name]
            if (state := self.lowest.state) is not None:  # Sampling may miss a small safe set.
                inside = scatter(obligation.box, 32, self.rng)
                inside[:, : len(state)] = state
                seeds = np.vstack([seeds, inside])
            peaks = falsify(obligation, self.rng, seeds, steps=STEPS * self.follows_gradients)
            violations = peaks.violations(obligation)
            self.remember(name, np.vstack([violations[:16], peaks.points[:16]]))
            self._probes[terms, name] = Probe(peaks, violations)
        return self._probes[terms, name]

    def attempt(
        self,
        terms: Terms,
        budget: Budget,
        *,
        thorough: bool = False,
        names: Iterable[str] | None = None,
    ) -> Attempt:
        """Prove or refute the obligations `names`, or all of them, for these terms.

        The attempt stops at the first counterexample, unless it is `thorough`.
        """
        limits = padded(terms, barrier_of(self.problem).beta, self.allowance)
        attempt = Attempt(terms, obligations_of(self.problem))
        self.progress("looking for counterexamples", 0.0)
        nonempty, attempt.safe_state = self.lowest.finding(terms.level, limits, budget)
        attempt.findings["nonempty"] = nonempty
        if "expert_in_bounds" not in self.conditions:
            attempt.findings["expert_in_bounds"] = Finding("expert_in_bounds", "proved", "point")
        probes = {
            name: self.probe(terms, name) for name in (self.conditions if names is None else names)
        }
        for name, probe in probes.items():
            self.refute(
                attempt, Finding(name, "refuted", "point", margin=probe.margin), probe.violations
            )
        if attempt.refuted and not thorough:
            return attempt

        tasks = {
            name: Task(condition.at(limits), condition.at(ideal(terms)), self.backend, self.cache)
            for name, condition in self.conditions.items()
            if name in probes and name not in attempt.findings
        }
        failed = nonempty.status != "proved" or attempt.refuted
        self._round_robin(list(tasks.values()), budget, failed, thorough)
        for name, task in tasks.items():
            attempt.findings[name] = finding = task.finding(probes[name].margin)
            self.refute(attempt, finding, task.violations)
            if len(task.search.stuck):
                attempt.stuck[name] = task.search.stuck
        for name, task in tasks.items():
            attempt.trees[name] = task.record(keep=not attempt.refuted)
        return attempt

    def _round_robin(self, tasks: list[Task], budget: Budget, failed: bool, thorough: bool) -> None:
        """Advance the tasks until all are done or the budget is spent.

        Once the attempt has `failed`, or any task cannot be proved, the tasks get only a few more
        boxes, in which they may still find a counterexample.
        """

        def record() -> None:
            for task in tasks:
                task.record()

        quantum = _FIRST_QUANTUM
        stop_at = math.inf
        try:
            while busy := [task for task in tasks if not task.done]:
                for task in busy:
                    refuted = any(len(other.violations) for other in tasks)
                    if refuted and not thorough:
                        return
                    if failed or refuted or any(other.unprovable for other in tasks):
                        stop_at = min(stop_at, budget.spent + 2 * FALSIFICATION_BOXES)
                    if budget.spent >= stop_at or (
                        budget.expired and not any(other.must_finish for other in busy)
                    ):
                        return
                    task.advance(self.workers, min(quantum, stop_at - budget.spent), budget)
                    closed_share = min(other.search.closed_share for other in tasks)
                    self.progress("proving: volume closed", closed_share)
                    self.cache.save_when_due(record)
                quantum = min(2 * quantum, _LARGEST_QUANTUM)
        except KeyboardInterrupt:
            if self.cache.path is None:
                raise
            budget.interrupt()

    def refute(self, attempt: Attempt, finding: Finding, points: Floats) -> None:
        """Record these confirmed counterexamples, if there are any."""
        if not len(points):
            return
        condition = self.conditions[finding.name]
        claims = condition.at(ideal(attempt.terms)).evaluate(points)[1]
        points = points[np.argsort(-claims, kind="stable")]
        attempt.violations[finding.name] = points
        attempt.findings[finding.name] = Finding(
            finding.name,
            "refuted",
            "sampling" if finding.method == "sampling" else "point",
            finding.boxes,
            finding.seconds,
            margin=0.0 - float(claims[np.isfinite(claims)].max(initial=0.0)),
            counterexample=counterexample(self.problem, condition, points[0]),
            statistics=finding.statistics,
            note=finding.note if finding.statistics else "",
        )
        self.remember(finding.name, points)
