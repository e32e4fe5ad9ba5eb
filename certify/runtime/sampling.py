"""Draw states from a certificate's safe set, and find the edges of sets."""

from collections.abc import Callable

import numpy as np

from certify.results.certificate import Certificate
from systems.arrays import Bools, Floats
from systems.errors import InputError

Membership = Callable[[Floats], Bools]

_DRAWS_EACH = 200
_HALVINGS = 64
_SHARES = np.linspace(0, 1, 17)[1:-1, None]
_ROUNDS = 14  # Each gains four bits.


def covered_states(
    certificate: Certificate, covers: Membership, count: int, rng: np.random.Generator
) -> Floats:
    """Covered states. They are uniform unless they fill very little of the domain; the rest are
    then moved halfway to the certificate's own safe state, as often as it takes."""
    domain, anchor = certificate.problem.states, np.array(certificate.safe_state)
    states = domain.sample(count, rng)
    missing = np.arange(count)
    for attempt in range(_DRAWS_EACH + _HALVINGS):
        missing = missing[~covers(states[missing])]
        if not missing.size:
            return states
        if attempt < _DRAWS_EACH:
            states[missing] = domain.sample(missing.size, rng)
        else:
            states[missing] = (states[missing] + anchor) / 2
    if not covers(anchor[None])[0]:
        raise InputError(
            f"{certificate.problem.source}: its own safe state is not in its safe set. "
            "Run `sacbf check` on it."
        )
    states[missing] = anchor
    return states


def edge_between(holds: Membership, inside: Floats, outside: Floats) -> Floats:
    """A point of a set, within rounding of where the segment from `inside` leaves it."""
    for _ in range(_ROUNDS):
        points = np.vstack([inside, inside + _SHARES * (outside - inside), outside])
        first_out = 1 + int(np.argmin(np.append(holds(points[1:-1]), False)))
        inside, outside = points[first_out - 1], points[first_out]
    return inside
