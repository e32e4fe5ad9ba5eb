"""One-step properties. Each raises an AssertionError that names a shrunken state and input."""

from collections.abc import Callable
from typing import Any

import numpy as np
from hypothesis import given, target
from hypothesis import strategies as st

from certify.results.findings import Counterexample
from certify.runtime.plants import SimulatedPlant, named_errors
from certify.runtime.safety_filter import SafetyFilter
from certify.testing import strategies
from certify.testing.common import CertificateLike, as_filter, place, seeded, settings, take_step
from systems.arrays import Floats
from systems.dynamics.uncertainty import UncertainValues
from systems.expressions.evaluation import Function

EXAMPLES = 500


def assert_invariant(
    certificate: CertificateLike,
    *,
    plant: Any = None,
    examples: int = EXAMPLES,
    seed: int | None = 0,
) -> None:
    """From a safe state, every admitted input and every disturbance lead to a safe state.

    So they do for all parameters and sensor errors, and the constraints hold on the way.
    `plant(state, input)` is your simulator, and defaults to the problem's equations. The problem's
    disturbance is added to what it returns. With `seed=None`, each run draws other examples.
    """
    safety = as_filter(certificate)
    simulated = SimulatedPlant(safety.certificate.problem, plant)
    errors = strategies.sensor_errors(safety)
    parameters = strategies.uncertain_values(simulated.parameters)
    uncertain = st.builds(
        UncertainValues, strategies.disturbances(safety), parameters, errors, errors
    )

    @given(_states(safety), st.data(), uncertain)
    def invariant(state: Floats, data: st.DataObject, values: UncertainValues) -> None:
        chosen = data.draw(strategies.admitted_inputs(safety, state), label="input")
        is_kept = None
        if safety.certificate.lookahead:  # The next state need only be safe for the same loop.
            loop = safety.loop()
            chosen = loop.step(state, chosen).input
            is_kept = lambda after: loop.step(after, chosen).state_margin >= 0  # noqa: E731
        after, fault = take_step(safety, simulated, state, chosen, values, is_kept)
        if fault:
            raise AssertionError(f"invariant fails: {fault}")
        target(min(float(safety.state_value([after])[0]), 1e300))

    _run(invariant, examples, seed)


def assert_feasible(
    certificate: CertificateLike, *, examples: int = EXAMPLES, seed: int | None = 0
) -> None:
    """At a safe state, any reference gets an admitted input, even with no search at all."""
    safety = as_filter(certificate)
    hurried = SafetyFilter(safety.certificate, allow_statistical=True, max_iterations=0)

    @given(_states(safety), strategies.references(safety))
    def feasible(state: Floats, reference: Floats) -> None:
        for each in (safety, hurried):
            decision = each.loop().step(state, reference)
            is_planned = safety.certificate.lookahead and decision.margin >= 0
            if not (is_planned or safety.admits([state], [decision.input])[0]):
                raise AssertionError(
                    f"feasible fails: the best found is {place(safety, state, decision.input)}, "
                    f"where Q is {-decision.margin:.6g} too large"
                )
        target(-decision.margin)

    _run(feasible, examples, seed)


def assert_contained(
    certificate: CertificateLike,
    *,
    is_safe: Callable[[Floats], bool] | None = None,
    examples: int = EXAMPLES,
    seed: int | None = 0,
) -> None:
    """Every state in the safe set meets the problem's constraints, and your `is_safe(state)`.

    With a sensor error, both are asked about the true states behind each reading.
    """
    safety = as_filter(certificate)
    problem = safety.certificate.problem
    constraint = Function([problem.constraint], problem.states.names)

    @given(_states(safety, terminal=True), strategies.sensor_errors(safety))
    def contained(state: Floats, error: Floats) -> None:
        true_state = problem.wrap(state - error)
        where = Counterexample(
            problem.states.named(state), {}, measurement=named_errors(problem, error)
        )
        value = float(constraint(true_state[None])[0, 0])
        if not value <= 0:
            raise AssertionError(f"contained fails: {where} breaks a constraint by {value:.6g}")
        if is_safe is not None and not np.all(is_safe(true_state)):
            raise AssertionError(f"contained fails: is_safe rejects {where}")
        target(max(value, -1e300))

    _run(contained, examples, seed)


def _states(safety: SafetyFilter, terminal: bool = False) -> st.SearchStrategy[Floats]:
    inner = strategies.safe_states(safety, terminal=terminal)
    return inner | strategies.boundary_states(safety, terminal=terminal)


def _run(test: Callable[..., None], examples: int, seed: int | None) -> None:
    seeded(settings(examples)(test), seed)()
