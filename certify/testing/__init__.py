"""Hypothesis strategies, ready-made properties and a regression check, for your own pytest suite.

Each takes a certificate: its path, a `Certificate` or a `SafetyFilter`. The properties sample, so
they can find a fault in a plant or a certificate, but prove nothing.
"""

try:
    import hypothesis  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "certify.testing needs Hypothesis: pip install hypothesis", name=error.name
    ) from None

from certify.testing.properties import assert_contained, assert_feasible, assert_invariant
from certify.testing.regression import assert_no_regression
from certify.testing.stateful import assert_closed_loop_safe, closed_loop_machine
from certify.testing.strategies import (
    admitted_inputs,
    boundary_states,
    disturbances,
    parameters,
    references,
    safe_states,
    sensor_errors,
)

__all__ = [
    "admitted_inputs",
    "assert_closed_loop_safe",
    "assert_contained",
    "assert_feasible",
    "assert_invariant",
    "assert_no_regression",
    "boundary_states",
    "closed_loop_machine",
    "disturbances",
    "parameters",
    "references",
    "safe_states",
    "sensor_errors",
]
