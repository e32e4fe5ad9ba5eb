"""Closed-loop invariance, as a Hypothesis state machine."""

from typing import Any

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from certify.runtime.arguments import whole
from certify.runtime.plants import plant_step
from certify.testing import strategies
from certify.testing.common import CertificateLike, as_filter, departure, place, seeded, settings
from systems.arrays import Floats
from systems.expressions.evaluation import Function

LONGEST_HOLD = 20  # The most steps for which one reference and one disturbance are held.


def closed_loop_machine(
    certificate: CertificateLike, *, plant: Any = None
) -> type[RuleBasedStateMachine]:
    """A machine that starts in the safe set, and holds references and disturbances for a while.

    After every step its `state` must be in the safe set and meet the constraints. It rests once it
    is in the terminal set. Subclass it to add rules and invariants of your own.
    """
    safety = as_filter(certificate)
    problem = safety.certificate.problem
    step = plant_step(problem, plant)
    constraint = Function([problem.constraint], problem.states.names)

    class ClosedLoop(RuleBasedStateMachine):
        state: Floats

        @initialize(state=strategies.safe_states(safety) | strategies.boundary_states(safety))
        def start(self, state: Floats) -> None:
            self.state = state
            self._start = state
            self._steps = 0

        @rule(
            reference=strategies.references(safety),
            disturbance=strategies.disturbances(safety),
            steps=st.integers(1, LONGEST_HOLD),
        )
        def drive(self, reference: Floats, disturbance: Floats, steps: int) -> None:
            for _ in range(steps):
                decision = safety.step(self.state, reference)
                if decision.status == "terminal":
                    return
                after = step(self.state[None], decision.input[None])[0] + disturbance
                self._steps += 1
                fault = None
                if not (decision.margin >= 0 and decision.state_margin >= 0):
                    fault = f"is {decision.status}"
                elif not safety.contains([after])[0]:
                    fault = departure(safety, after)
                elif not constraint(after[None])[0, 0] <= 0:
                    fault = f"leads to {place(safety, after)}, which breaks a constraint"
                if fault:
                    raise AssertionError(
                        f"the closed loop fails at step {self._steps} from "
                        f"{place(safety, self._start)}: "
                        f"{place(safety, self.state, decision.input, disturbance)} {fault}"
                    )
                self.state = after

    return ClosedLoop


def assert_closed_loop_safe(
    certificate: CertificateLike,
    *,
    plant: Any = None,
    examples: int = 50,
    changes: int = 10,
    seed: int | None = 0,
) -> None:
    """Run `closed_loop_machine`: `examples` runs, each with up to `changes` references."""
    chosen = settings(examples, stateful_step_count=whole(changes, "changes", 1) + 1)
    machine = seeded(closed_loop_machine(certificate, plant=plant), seed)
    run_state_machine_as_test(machine, settings=chosen)
