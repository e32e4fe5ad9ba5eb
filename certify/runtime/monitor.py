"""Watch a real plant for signs that it is not the one that was certified."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from certify.results.findings import Counterexample
from certify.runtime.arguments import rows, vector
from certify.runtime.predictions import SureViolation, prediction
from certify.runtime.safety_filter import SafetyFilter
from certify.theory.lookahead import padding
from systems.arrays import Bools, Floats
from systems.dynamics.periodic import shortest_change
from systems.errors import InputError
from systems.expressions.evaluation import Function

Kind = Literal["invalid", "uncovered", "input", "model", "barrier", "invariant", "constraint"]
_Found = Iterator[tuple[Kind, int, str]]  # Each alarm's kind, row and message.

# A model error of this fraction of a state's largest limit is always put down to rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Alarm:
    """One thing that is wrong with one transition."""

    kind: Kind
    step: int  # The number of transitions that the monitor saw before this one.
    message: str

    def __str__(self) -> str:
        return f"step {self.step}: {self.kind}: {self.message}"


class Monitor:
    """Compares observed transitions with a certificate. It never changes an input.

    | kind       | means                                                                   |
    |------------|-------------------------------------------------------------------------|
    | model      | the next state is farther from the model's than the uncertainty allows  |
    | barrier    | q rose above the bound that the theorem rests on (not the direct rule)  |
    | invariant  | an admitted input led out of the safe set                               |
    | input      | the applied input is not admitted                                       |
    | uncovered  | the state is outside the safe set                                       |
    | constraint | the next state breaks a constraint                                      |
    | invalid    | a number is not finite                                                  |

    The first two warn while the plant is still safe. They forgive an error of `tolerance` in the
    next state: one number, or one for each state. The model is `plant`, or else the problem's
    equations; `model=False` goes without one.

    States are readings. No alarm is raised that some parameters, sensor errors and disturbance
    within the problem's ranges would explain.
    """

    def __init__(
        self,
        safety: SafetyFilter,
        *,
        plant: Any = None,
        model: bool = True,
        tolerance: ArrayLike = 0.0,
    ) -> None:
        self._safety = safety
        self._problem = safety.certificate.problem
        domain = self._problem.states
        if plant is not None and not model:
            raise InputError("model=False leaves the plant unused. Keep one of them.")
        self._model = prediction(safety.certificate, plant) if model else None
        each = [tolerance] * len(domain) if np.isscalar(tolerance) else tolerance
        given = vector(np.asarray(each), domain, "tolerance")
        if not (np.isfinite(given) & (given >= 0)).all():
            raise InputError(f"The tolerance is {given.tolist()}. Use finite numbers, 0 or more.")
        self._tolerance = given + _ROUNDING * np.maximum(np.abs(domain.low), np.abs(domain.high))
        self._violates = SureViolation(self._problem)
        if barrier := self._problem.barrier:
            self._barrier = Function([barrier.state], domain.names)
        else:
            self._tolerance += padding(domain)
        self.steps = 0
        self.counts: Counter[Kind] = Counter()
        self.first: dict[Kind, Alarm] = {}  # No other alarm is kept, so memory stays bounded.

    def observe(self, state: ArrayLike, input: ArrayLike, next_state: ArrayLike) -> list[Alarm]:
        """Return the alarms of one transition. `input` is what the plant really received."""
        domain = self._problem.states
        box = self._problem.inputs
        return self.observe_batch(
            vector(state, domain, "state")[None],
            vector(input, box, "input")[None],
            vector(next_state, domain, "next state")[None],
        )

    def observe_batch(
        self, states: ArrayLike, inputs: ArrayLike, next_states: ArrayLike
    ) -> list[Alarm]:
        """Apply `observe` to each row, for example of a recorded run."""
        domain = self._problem.states
        box = self._problem.inputs
        x = rows(states, domain, "batch of states")
        u = rows(inputs, box, "batch of inputs", len(x))
        after = rows(next_states, domain, "batch of next states", len(x))
        alarms = []
        for kind, row, text in sorted(self._faults(x, u, after), key=lambda fault: fault[1]):
            place = Counterexample(domain.named(x[row]), box.named(u[row]))
            alarms.append(Alarm(kind, self.steps + row, f"{text} ({place})"))
            self.counts[kind] += 1
            self.first.setdefault(kind, alarms[-1])
        self.steps += len(x)
        return alarms

    def _faults(self, x: Floats, u: Floats, after: Floats) -> _Found:
        safety = self._safety
        valid = np.asarray(np.isfinite(np.hstack([x, u, after])).all(axis=1))
        yield from _each("invalid", ~valid, "a number is not finite")
        watch = self._with_lookahead if safety.certificate.lookahead else self._with_barrier
        yield from watch(x, u, after, valid)
        broken = valid & self._violates(after)
        yield from _each("constraint", broken, "the next state breaks a constraint")

    def _with_lookahead(self, x: Floats, u: Floats, after: Floats, valid: Bools) -> _Found:
        """Only the loop knows its plan, so its own status says whether a state is covered."""
        problem = self._problem
        in_domain = problem.states.contains(problem.wrap(x))
        yield from _each("uncovered", valid & ~in_domain, "outside the domain")
        within = (np.abs(u - problem.inputs.clip(u)) <= padding(problem.inputs)).all(axis=1)
        yield from _each("input", valid & ~within, "the applied input is beyond its limits")
        covered = valid & in_domain & within
        if problem.terminal is not None:
            covered &= Function([problem.terminal], problem.states.names)(problem.wrap(x))[:, 0] > 0
        watched = np.flatnonzero(covered)
        for kind, row, text in self._against_model(x[watched], u[watched], after[watched]):
            yield kind, int(watched[row]), text

    def _with_barrier(self, x: Floats, u: Floats, after: Floats, valid: Bools) -> _Found:
        safety = self._safety
        covered = valid & safety.covers(x)
        admitted = safety.admits(x, u)
        yield from _each("uncovered", valid & ~safety.contains(x), "outside the safe set")
        yield from _each("input", covered & ~admitted, "the applied input is not admitted")
        # The model and the barrier's bound must hold for every input in the box, admitted or not.
        watched = np.flatnonzero(covered & self._problem.inputs.contains(u))
        for check in (self._against_model, self._against_barrier):
            for kind, row, text in check(x[watched], u[watched], after[watched]):
                yield kind, int(watched[row]), text
        left = covered & admitted & ~safety.contains(after)
        yield from _each("invariant", left, "an admitted input led out of the safe set")

    def _against_model(self, x: Floats, u: Floats, after: Floats) -> _Found:
        if self._model is None:
            return
        problem = self._problem
        centre, radius = self._model(problem.wrap(x), u)
        low = problem.disturbance.low + problem.measurement.low - radius
        high = problem.disturbance.high + problem.measurement.high + radius
        # A periodic state is compared the short way round, from the middle of what is allowed.
        middle = problem.disturbance.centre + problem.measurement.centre
        error = middle + shortest_change(problem.periods, after[:, None] - centre - middle)
        excess = np.maximum(low - error, error - high) - self._tolerance
        fits = excess <= 0
        for row in np.flatnonzero(~np.asarray(fits.all(axis=2)).any(axis=1)):
            nearest = row, np.maximum(excess[row], 0).sum(axis=1).argmin()
            parts = [
                f"{problem.states.names[i]} is {error[nearest][i]:+.3g} from the model's, where "
                f"the certificate allows [{low[nearest][i]:g}, {high[nearest][i]:g}]"
                for i in np.flatnonzero(~fits[nearest])
            ]
            yield "model", int(row), "; ".join(parts)

    def _against_barrier(self, x: Floats, u: Floats, after: Floats) -> _Found:
        """Check q(x⁺) <= Q + ε under Theorem 2, or q(x⁺) <= β(Q + ε) under Theorem 1."""
        certificate = self._safety.certificate
        terms = certificate.terms
        allowance = certificate.allowance
        beta = certificate.barrier.beta
        if terms.epsilon is None:
            return
        bound = self._safety.action_value(x, u) + terms.epsilon + allowance.state_action
        bound *= beta if terms.rule == "theorem1" and beta else 1.0
        excess = self._safety.state_value(after) - allowance.state - bound
        for row in np.flatnonzero(excess > 0):
            slopes = self._barrier.jacobian(self._problem.wrap(after[row : row + 1]))[1][0, 0]
            if not excess[row] <= np.abs(slopes) @ self._tolerance:
                yield "barrier", int(row), f"q is {excess[row]:.3g} above the certified bound"

    def __repr__(self) -> str:
        found = ", ".join(f"{count:,} {kind}" for kind, count in self.counts.items())
        return f"<Monitor: {self.steps:,} steps, alarms: {found or 'none'}>"


def _each(kind: Kind, where: Bools, text: str) -> _Found:
    return ((kind, int(row), text) for row in np.flatnonzero(where))
