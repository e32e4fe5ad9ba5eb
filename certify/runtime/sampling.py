"""Draw states from a certificate's safe set."""

import numpy as np

from certify.runtime.safety_filter import SafetyFilter
from systems.arrays import Floats
from systems.errors import InputError

_DRAWS_EACH = 50
_HALVINGS = 64


def covered_states(safety: SafetyFilter, count: int, rng: np.random.Generator) -> Floats:
    """States that the certificate covers. They are uniform unless they fill very little of the
    domain; the rest are then drawn in toward the certificate's own safe state."""
    domain = safety.certificate.problem.states
    states = domain.sample(count, rng)
    missing = np.flatnonzero(~safety.covers(states))
    for _ in range(_DRAWS_EACH):
        if missing.size:
            states[missing] = domain.sample(missing.size, rng)
            missing = missing[~safety.covers(states[missing])]
    return drawn_in(safety, states)


def drawn_in(safety: SafetyFilter, states: Floats) -> Floats:
    """Each state, moved halfway to the certificate's safe state as often as it takes."""
    anchor = np.array(safety.certificate.safe_state)
    states = states.copy()
    missing = np.arange(len(states))
    for _ in range(_HALVINGS):
        missing = missing[~safety.covers(states[missing])]
        if not missing.size:
            return states
        states[missing] = (states[missing] + anchor) / 2
    if not safety.covers(anchor[None])[0]:
        raise InputError(
            f"{safety.certificate.problem.source}: its own safe state is not in its safe set. "
            "Run `sacbf check` on it."
        )
    states[missing] = anchor
    return states
