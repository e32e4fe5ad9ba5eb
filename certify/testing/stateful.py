"""Closed-loop invariance, as a Hypothesis state machine."""

from typing import Any

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from certify.runtime.arguments import whole
from certify.runtime.plants import SimulatedPlant
from certify.testing import strategies
from certify.testing.common import CertificateLike, as_filter, place, seeded, settings, take_step
from systems.arrays import Floats
from systems.dynamics.uncertainty import UncertainValues

LONGEST_HOLD = 20  # The most steps for which a reference and the uncertain values are held.


def closed_loop_machine(
    certificate: CertificateLike, *, plant: Any = None
) -> type[RuleBasedStateMachine]:
    """A machine that starts in the safe set, and holds references and disturbances for a while.

    After every step its `state` must be in the safe set, and its `true_state` must meet the
    constraints. The two differ by the sensor error, which alternates between two drawn values.
    It rests once it is in the terminal set. Subclass it to add rules and invariants of your own.
    """
    safety = as_filter(certificate)
    problem = safety.certificate.problem
    simulated = SimulatedPlant(problem, plant)
    sensor_errors = strategies.sensor_errors(safety)
    typical_error = problem.measurement.centre
    # A loop with a plan may leave the states where one can start. Its next step tells.
    is_kept = (lambda reading: True) if safety.certificate.lookahead else None

    class ClosedLoop(RuleBasedStateMachine):
        state: Floats

        @property
        def true_state(self) -> Floats:
            return problem.wrap(self.state - self._error)

        @initialize(
            state=strategies.safe_states(safety) | strategies.boundary_states(safety),
            error=sensor_errors,
        )
        def start(self, state: Floats, error: Floats = typical_error) -> None:
            self.state = state
            self._error = error
            self._start = state
            self._steps = 0
            self._loop = safety.loop()

        @rule(
            reference=strategies.references(safety),
            disturbance=strategies.disturbances(safety),
            steps=st.integers(1, LONGEST_HOLD),
            parameters=strategies.uncertain_values(simulated.parameters),
            errors=st.tuples(sensor_errors, sensor_errors),
        )
        def drive(
            self,
            reference: Floats,
            disturbance: Floats,
            steps: int,
            parameters: Floats = simulated.parameters.centre,
            errors: tuple[Floats, Floats] = (typical_error, typical_error),
        ) -> None:
            for index in range(steps):
                decision = self._loop.step(self.state, reference)
                if decision.status == "terminal":
                    return
                values = UncertainValues(disturbance, parameters, self._error, errors[index % 2])
                after, fault = take_step(
                    safety, simulated, self.state, decision.input, values, is_kept
                )
                self._steps += 1
                if not (decision.margin >= 0 and decision.state_margin >= 0):
                    step = simulated.named(self.state, decision.input, values)
                    fault = f"{step} is {decision.status}"
                if fault:
                    raise AssertionError(
                        f"the closed loop fails at step {self._steps} from "
                        f"{place(safety, self._start)}: {fault}"
                    )
                self.state = after
                self._error = values.next_error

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
