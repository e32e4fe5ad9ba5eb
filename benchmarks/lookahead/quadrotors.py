"""Both quadrotors, written out again from their physics. Nothing here comes from sacbf.

`library` is `math` for a simulation, or `casadi` for an optimiser.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Quadrotor(NamedTuple):
    rates: Callable[[Sequence[Any], Sequence[Any], Any], list[Any]]
    sample_time: float
    low: list[float]  # The constraints, which are a box.
    high: list[float]
    wind: list[float]  # The most that it adds to each state in one step.
    hover: list[float]  # The inputs at rest.
    resting: list[int]  # The states that are 0 at rest.

    def step(self, state: Sequence[Any], inputs: Sequence[Any], library: Any) -> list[Any]:
        rates = self.rates(state, inputs, library)
        return [x + self.sample_time * rate for x, rate in zip(state, rates, strict=True)]


def _planar(state: Sequence[Any], inputs: Sequence[Any], library: Any) -> list[Any]:
    _, forward, _, upward, tilt, rate = state
    lift = (inputs[0] + inputs[1]) / 0.027
    spin = (inputs[1] - inputs[0]) * 0.0397 / 2**0.5 / 1.4e-5
    return [forward, lift * library.sin(tilt), upward, lift * library.cos(tilt) - 9.8, rate, spin]


def _cross(a: Sequence[Any], b: Sequence[Any]) -> list[Any]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def _spatial(state: Sequence[Any], inputs: Sequence[Any], library: Any) -> list[Any]:
    """The thrust is turned by roll, pitch and yaw in turn. The rates follow Euler's equations."""
    angles, spin = state[6:9], state[9:]
    sines = [library.sin(angle) for angle in angles]
    cosines = [library.cos(angle) for angle in angles]
    force = [0.0, 0.0, inputs[0] / 1.4]
    for axis in range(3):
        first, second = force[axis - 2], force[axis - 1]
        force[axis - 2] = cosines[axis] * first - sines[axis] * second
        force[axis - 1] = sines[axis] * first + cosines[axis] * second
    force[2] -= 9.81
    yaw_rate = (spin[1] * sines[0] + spin[2] * cosines[0]) / cosines[1]
    turning = [spin[0] + yaw_rate * sines[1], spin[1] * cosines[0] - spin[2] * sines[0], yaw_rate]
    inertia = (0.054, 0.054, 0.104)
    gyroscopic = _cross(spin, [j * w for j, w in zip(inertia, spin, strict=True)])
    spinning = [(inputs[1 + i] - gyroscopic[i]) / inertia[i] for i in range(3)]
    return [*state[3:6], *force, *turning, *spinning]


QUADROTORS = {
    "quadrotor2d": Quadrotor(
        rates=_planar,
        sample_time=0.02,
        low=[-2, -2, 0, -2, -0.2, -1],
        high=[2, 2, 2, 2, 0.2, 1],
        wind=[0, 0.002, 0, 0.002, 0, 0.01],
        hover=[0.1323, 0.1323],
        resting=[1, 3, 4, 5],
    ),
    "quadrotor3d": Quadrotor(
        rates=_spatial,
        sample_time=0.05,
        low=[-2, -2, 0, -2, -2, -2, -0.5, -0.5, -1, -2, -2, -1],
        high=[2, 2, 3, 2, 2, 2, 0.5, 0.5, 1, 2, 2, 1],
        wind=[0, 0, 0, 0.005, 0.005, 0.005, 0, 0, 0, 0.005, 0.005, 0.005],
        hover=[13.734, 0, 0, 0],
        resting=[3, 4, 5, 6, 7, 9, 10, 11],
    ),
}
