"""How a simulation draws the disturbance, the parameters and the sensor error of each step."""

from collections.abc import Callable

import numpy as np

from certify.runtime.plants import SimulatedPlant
from certify.simulation.policies import corners
from systems.arrays import Floats, Ints
from systems.box import Box
from systems.errors import InputError, suggestion

MODES = ("random", "extreme", "adversarial", "none")

_CORNERS = 8  # An adversary tries this many random corners of the disturbance and parameter boxes,
_INTERIOR = 4  # and this many uniform parameters, since the worst need not be at a corner.


def require_mode(mode: str) -> None:
    if mode not in MODES:
        raise InputError(f"There is no disturbance '{mode}'. {suggestion(mode, MODES)}")


class UncertaintySource:
    """Draws for all the runs at each step, so that a run's values do not depend on the others.

    `danger(readings)` is what an adversary maximises at the next sample. Its sensor errors are
    random corners: one that makes this reading look worse makes the next look better.
    """

    def __init__(
        self,
        plant: SimulatedPlant,
        mode: str,
        runs: int,
        seed: int,
        danger: Callable[[Floats], Floats],
    ) -> None:
        self._plant = plant
        self._problem = plant.problem
        self._mode = mode
        self._runs = runs
        self._danger = danger
        self._disturbances, self._parameters, self._errors = (
            np.random.default_rng([seed, stream]) for stream in (2, 3, 4)
        )

    def sensor_errors(self) -> Floats:
        """One row for each run. With the mode "none" it is the error that is nearest to zero."""
        box = self._problem.measurement
        return self._draw(box, self._errors, box.clip(np.zeros(len(box))))

    def disturbances_and_parameters(
        self, running: Ints, states: Floats, inputs: Floats, next_errors: Floats
    ) -> tuple[Floats, Floats]:
        """One row of each for the runs in `running`, which the other arguments describe."""
        if self._mode == "adversarial":
            return self._worst(running, states, inputs, next_errors)
        box = self._problem.disturbance
        disturbances = self._draw(box, self._disturbances, np.zeros(len(box)))
        box = self._plant.parameters
        return disturbances[running], self._draw(box, self._parameters, box.centre)[running]

    def _draw(self, box: Box, rng: np.random.Generator, nominal: Floats) -> Floats:
        if self._mode == "none":
            return np.tile(nominal, (self._runs, 1))
        draw = Box.sample if self._mode == "random" else corners
        return draw(box, self._runs, rng)

    def _worst(
        self, running: Ints, states: Floats, inputs: Floats, next_errors: Floats
    ) -> tuple[Floats, Floats]:
        """The worst pair among some parameters and some disturbances."""
        count = len(running)

        def tries(draw: Callable[..., Floats], box: Box, number: int) -> Floats:
            drawn = draw(box, self._runs * number, self._disturbances)
            return drawn.reshape(self._runs, number, len(box))[running]

        box = self._plant.parameters
        parameters = np.hstack([tries(corners, box, _CORNERS), tries(Box.sample, box, _INTERIOR)])
        parameters = parameters if len(box) else parameters[:, :1]
        disturbances = tries(corners, self._problem.disturbance, _CORNERS)
        each = parameters.shape[1]
        reached = self._plant.reached(
            np.repeat(states, each, axis=0),
            np.repeat(inputs, each, axis=0),
            parameters.reshape(count * each, len(box)),
        ).reshape(count, each, 1, -1)
        readings = reached + (disturbances + next_errors[:, None])[:, None]
        danger = self._danger(readings.reshape(-1, states.shape[1])).reshape(count, -1)
        worst = np.where(np.isnan(danger), np.inf, danger).argmax(axis=1)
        rows = np.arange(count)
        return disturbances[rows, worst % _CORNERS], parameters[rows, worst // _CORNERS]
