"""What a `SafetyFilter` does for a lookahead certificate: make loops, and test for plans."""

import threading
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from certify.results.certificate_data import CertificateData
from certify.runtime.arguments import rows, vector, whole
from certify.runtime.kernel import codes
from certify.runtime.lookahead.entries import ADMIT, START, STEP
from certify.runtime.lookahead.planner import TINY, Kernel, Planner
from certify.runtime.lookahead.plans import PlanMemory, Plans
from certify.runtime.loop import Loop
from certify.runtime.status import STATUSES, Decision
from systems.arrays import Floats
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem


def refuse_decay(decay: float | None) -> None:
    if decay is not None:
        raise InputError(
            "decay needs a barrier function, and a lookahead certificate has none. Leave it out."
        )


class _PlannedLoop(Loop):
    """A loop that keeps a plan. A copy or a pickle of it goes on with that plan independently."""

    def __init__(
        self, problem: Problem, machine: PlanMemory, kernel: Kernel, renew: Callable[[], Loop]
    ) -> None:
        self._memory = [machine.cursor, *(getattr(machine.own, x.name) for x in fields(Plans))]
        self._renew = renew
        self._lock = lock = threading.Lock()  # Two threads in one loop could corrupt its plan.
        report = np.empty((1, 3))

        def decide(state: ArrayLike, reference: ArrayLike) -> Decision:
            point = vector(state, problem.states, "state")
            chosen = vector(reference, problem.inputs, "reference")
            with lock:
                kernel(STEP, TINY, point[None], chosen[None], report)
                code, margin, _ = report[0].tolist()
            return Decision(chosen, STATUSES[int(code)], code <= codes.FALLBACK, margin, margin)

        super().__init__(decide)

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            return self._renew, (), [array.copy() for array in self._memory]

    def __setstate__(self, memory: list[Floats]) -> None:
        for own, stored in zip(self._memory, memory, strict=True):
            own[...] = stored


class PlanningFilter:
    """Building one proves the cores again, and compiles the kernels."""

    def __init__(
        self,
        certificate: CertificateData,
        *,
        weights: Floats,
        max_iterations: int,
        decay: float | None,
        **_: object,
    ) -> None:
        refuse_decay(decay)
        assert certificate.lookahead is not None
        self._problem = certificate.problem
        self._planner = Planner(certificate.problem, certificate.scheme, certificate.lookahead)
        self._options = weights, min(whole(max_iterations, "max_iterations", 0), 2**31 - 1)
        self._local = threading.local()
        terminal = self._problem.terminal
        self._terminal = terminal and Function([terminal], self._problem.states.names)
        self._planner.new_loop(*self._options)

    def loop(self, renew: Callable[[], Loop]) -> Loop:
        """`renew` makes another loop of the same filter, for a copy of this one."""
        return _PlannedLoop(self._problem, *self._planner.new_loop(*self._options), renew)

    def measure(self, states: Floats, given: ArrayLike | None) -> Floats:
        """Rows of the status, Q and q, as the offline kernel gives them.

        Q and q are the greatest constraint value along the plan that begins with the input, and
        along the backup's own plan. They are infinite where no plan is verified. Only one of the
        two is computed: Q if there are inputs.
        """
        if not hasattr(self._local, "kernel"):
            self._local.kernel = self._planner.new_loop(*self._options)[1]
        box = self._problem.inputs
        inputs = None if given is None else rows(given, box, "batch of inputs", len(states))
        first = np.tile(box.centre, (len(states), 1)) if inputs is None else inputs.copy()
        found = np.empty((len(states), 3))
        self._local.kernel(START if inputs is None else ADMIT, TINY, states, first, found)
        status = found[:, 0]
        is_known = (status != codes.OUTSIDE_DOMAIN) & (status != codes.INVALID)
        if inputs is not None:
            is_known &= box.contains(inputs)
        report = np.full((len(states), 3), np.nan)
        report[:, 0] = np.where(status <= codes.FALLBACK, codes.PASSED, status)
        if self._terminal:  # A core may overlap the terminal set.
            passed = np.flatnonzero(report[:, 0] == codes.PASSED)
            is_terminal = self._terminal(self._problem.wrap(states[passed]))[:, 0] <= 0
            report[passed[is_terminal], 0] = codes.TERMINAL
        report[is_known, 2 if inputs is None else 1] = -found[is_known, 1]
        return report
