"""What a `SafetyFilter` does for a lookahead certificate: make loops, and test for plans."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from certify.results.certificate_data import CertificateData
from certify.runtime.arguments import rows, vector, whole
from certify.runtime.kernel import codes
from certify.runtime.lookahead.entries import ADMIT, START, STEP
from certify.runtime.lookahead.planner import TINY, Planner
from certify.runtime.loop import Loop
from certify.runtime.status import STATUSES, Decision
from systems.arrays import Floats
from systems.errors import InputError


def refuse_decay(decay: float | None) -> None:
    if decay is not None:
        raise InputError(
            "decay needs a barrier function, and a lookahead certificate has none. Leave it out."
        )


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
        self.loop()

    def loop(self) -> Loop:
        problem = self._problem
        _, kernel = self._planner.new_loop(*self._options)
        report = np.empty((1, 3))
        lock = threading.Lock()  # Two threads in one loop's memory could corrupt its plan.

        def decide(state: ArrayLike, reference: ArrayLike) -> Decision:
            point = vector(state, problem.states, "state")
            chosen = vector(reference, problem.inputs, "reference")
            with lock:
                kernel(STEP, TINY, point[None], chosen[None], report)
                code, margin, _ = report[0].tolist()
            return Decision(chosen, STATUSES[int(code)], code <= codes.FALLBACK, margin, margin)

        return Loop(decide)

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
        report[is_known, 2 if inputs is None else 1] = -found[is_known, 1]
        return report
