"""Draw states from a certificate's safe set, and find the edges of sets."""

from collections.abc import Callable

import numpy as np

from certify.results.certificate import Certificate
from systems.arrays import Bools, Floats
from systems.errors import InputError

Membership = Callable[[Floats], Bools]

_DRAWS_EACH = 200  # The number of uniform draws that are tried for each state (rejection sampling).
_HALVINGS = 64  # How often a state that is still outside is then moved halfway to a known safe one.
_FRACTIONS = np.linspace(0, 1, 17)[
    1:-1, None
]  # The 15 points that cut a segment into 16 equal parts.
_ROUNDS = 14  # Each round shortens the segment 16-fold, so 14 rounds reach float64 precision.


def covered_states(
    certificate: Certificate, covers: Membership, count: int, rng: np.random.Generator
) -> Floats:
    """Draw `count` states that are in the safe set and not terminal.

    They are uniform unless the set fills very little of the domain. A draw that keeps missing it is
    moved halfway to the certificate's own safe state, as often as it takes.
    """
    domain = certificate.problem.states
    anchor = np.array(certificate.safe_state)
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
    """Find where the segment from `inside` to `outside` first leaves a set, to within rounding.

    The point that is returned is in the set.
    """
    for _ in range(_ROUNDS):
        points = np.vstack([inside, inside + _FRACTIONS * (outside - inside), outside])
        first_out = 1 + int(np.argmin(np.append(holds(points[1:-1]), False)))
        inside = points[first_out - 1]
        outside = points[first_out]
    return inside
