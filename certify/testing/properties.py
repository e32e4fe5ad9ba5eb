"""One-step properties. Each raises an AssertionError that names a shrunken state and input."""

from collections.abc import Callable
from typing import Any

import numpy as np
from hypothesis import given, target
from hypothesis import strategies as st

from certify.runtime.plants import plant_step
from certify.runtime.safety_filter import SafetyFilter
from certify.testing import strategies
from certify.testing.common import CertificateLike, as_filter, departure, place, seeded, settings
from systems.arrays import Floats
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

    `plant(state, input)` is your simulator, and defaults to the problem's equations. The problem's
    disturbance is added to what it returns. With `seed=None`, each run draws other examples.
    """
    safety = as_filter(certificate)
    step = plant_step(safety.certificate.problem, plant)

    @given(_states(safety), st.data(), strategies.disturbances(safety))
    def invariant(state: Floats, data: st.DataObject, disturbance: Floats) -> None:
        chosen = data.draw(strategies.admitted_inputs(safety, state), label="input")
        after = step(state[None], chosen[None])[0] + disturbance
        if not safety.contains([after])[0]:
            before = place(safety, state, chosen, disturbance)
            raise AssertionError(f"invariant fails: {before} {departure(safety, after)}")
        target(float(safety.state_value([after])[0]))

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
            decision = each.step(state, reference)
            if not safety.admits([state], [decision.input])[0]:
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
    """Every state in the safe set meets the problem's constraints, and your `is_safe(state)`."""
    safety = as_filter(certificate)
    problem = safety.certificate.problem
    constraint = Function([problem.constraint], problem.states.names)

    @given(_states(safety, terminal=True))
    def contained(state: Floats) -> None:
        value = float(constraint(state[None])[0, 0])
        if not value <= 0:
            raise AssertionError(
                f"contained fails: {place(safety, state)} breaks a constraint by {value:.6g}"
            )
        if is_safe is not None and not np.all(is_safe(state.copy())):
            raise AssertionError(f"contained fails: is_safe rejects {place(safety, state)}")
        target(max(value, -1e300))

    _run(contained, examples, seed)


def _states(safety: SafetyFilter, terminal: bool = False) -> st.SearchStrategy[Floats]:
    inner = strategies.safe_states(safety, terminal=terminal)
    return inner | strategies.boundary_states(safety, terminal=terminal)


def _run(test: Callable[..., None], examples: int, seed: int | None) -> None:
    seeded(settings(examples)(test), seed)()
