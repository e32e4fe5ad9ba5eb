"""Simulators of the cart: (state, input) -> next state."""

DT = 0.1


def as_built(state, force):
    position, speed = state
    return [position + DT * speed + DT**2 / 2 * force[0], speed + DT * force[0]]


def weak_brakes(state, force):
    """Against its motion, this cart has only half the force."""
    is_braking = force[0] * state[1] < 0
    return as_built(state, force / 2 if is_braking else force)
