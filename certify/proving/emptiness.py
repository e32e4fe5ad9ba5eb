"""The obligation `nonempty`: the safe set S = {x: q(x) <= level} has a state that is not terminal.

One state with a low q proves it. To refute it takes a proof that q > level everywhere outside the
terminal set, which is {x: t(x) <= 0}.
"""

import math
import time
from typing import Literal

import numpy as np

from certify.proving.budget import Budget
from certify.results.findings import Finding
from certify.theory.obligations import Limits, barrier_of, is_safe_state
from proofs.branch_and_bound.pool import WorkerPool
from proofs.branch_and_bound.search import Search
from proofs.falsifier import STEPS, falsify
from proofs.obligation import Obligation
from systems.arrays import Floats
from systems.expressions.graph import Node
from systems.problems.problem import Problem

_CLEARANCE = 1e-9  # The least t(x) of a state that counts as outside the terminal set.


class LowestState:
    """Minimises q outside the terminal set. `state` is the best so far, and `value` is its q."""

    def __init__(
        self,
        problem: Problem,
        workers: WorkerPool,
        rng: np.random.Generator,
        follows_gradients: bool,
    ) -> None:
        self._problem = problem
        self._workers = workers
        self._rng = rng
        self._gradient_steps = STEPS if follows_gradients else 0
        self._q = barrier_of(problem).state
        self.state: Floats | None = None
        self.value = math.inf
        self._descend(problem.states.centre[None], _CLEARANCE)

    def finding(
        self, level: float, limits: Limits, budget: Budget
    ) -> tuple[Finding, tuple[float, ...] | None]:
        """The verdict on `nonempty`, with a safe state if it holds."""
        began = time.monotonic()
        spent = budget.spent
        status: Literal["proved", "refuted", "unknown"] = "proved"
        note = ""
        clearance = max(2 * limits.active, _CLEARANCE)
        if not self._is_safe(limits):
            self.proves_above(limits.next_state, budget, clearance)
        if not self._is_safe(limits):
            status = "refuted" if self.proves_above(level, budget) else "unknown"
        if status == "unknown" and not budget.expired:
            note = "the least q is within rounding error of the level. Raise the level, or ε"
        finding = Finding(
            "nonempty",
            status,
            "point" if status == "proved" else "bounds",
            budget.spent - spent,
            time.monotonic() - began,
            margin=level - self.value if self.state is not None else None,
            open_share=float(status == "unknown"),
            note=note,
        )
        found = status == "proved" and self.state is not None
        return finding, tuple(np.asarray(self.state).tolist()) if found else None

    def proves_above(self, level: float, budget: Budget, clearance: float = 0.0) -> bool:
        """Whether q > level is proved wherever t >= clearance. This may find a lower state."""
        above = math.nextafter(level, math.inf) + 2.0**-300
        obligation = self._obligation(above - self._q, clearance)
        search = run_search(obligation, self._workers, budget)
        if len(search.violations):
            self._descend(search.violations, clearance)
        return search.proved

    def _is_safe(self, limits: Limits) -> bool:
        return self.state is not None and is_safe_state(self._problem, limits, self.state.tolist())

    def _obligation(self, claim: Node, clearance: float) -> Obligation:
        terminal = self._problem.terminal
        premises = () if terminal is None else (clearance - terminal,)
        return Obligation("nonempty", self._problem.states, premises, (claim,))

    def _descend(self, seeds: Floats, clearance: float) -> None:
        """Minimise q locally from the seeds, and keep the result if it is the better state."""
        obligation = self._obligation(-self._q, max(clearance, _CLEARANCE))
        points, claims = falsify(obligation, self._rng, seeds, steps=self._gradient_steps)
        if len(points) and (clearance > _CLEARANCE or -claims[0] < self.value):
            self.state = points[0].copy()
            self.value = -float(claims[0])
            for period in self._problem.periods:  # The upper end of a period wraps to the lower.
                self.state[period.index] = min(self.state[period.index], period.last)


def run_search(obligation: Obligation, workers: WorkerPool, budget: Budget) -> Search:
    """Search until a proof, a point that cannot be closed, or the end of the budget."""
    search = Search(obligation)
    search.advance(workers, budget.boxes, budget.until)
    budget.spend(search.boxes)
    return search
