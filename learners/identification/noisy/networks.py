"""The small networks of a fitted model, and their place among a problem's networks."""

import numpy as np

from learners.nn.levenberg_marquardt import LevenbergMarquardt
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats
from systems.networks.network import Network, input_vector
from systems.problems.problem import Problem

# The number of Levenberg–Marquardt steps in one fit.
_STEPS = 40
# The coefficient of ‖weights‖² in the loss, for targets of about unit size.
_WEIGHT_DECAY = 1e-6


def fit_network(
    normalisation: Normalisation,
    hidden: tuple[int, ...],
    points: Floats,
    targets: Floats,
    weight: Floats | float = 1.0,
) -> Mlp:
    """Fit by least squares. It takes no seed, so that a log always gives the same model."""
    net = Mlp.random(normalisation, hidden, np.random.default_rng(0))
    optimiser = LevenbergMarquardt(net, weight_decay=_WEIGHT_DECAY)
    for _ in range(_STEPS):
        optimiser.step(points, targets, weight)
    return optimiser.net


class NetworkNames:
    """Collects new networks for a problem, under names that it does not use yet."""

    def __init__(self, problem: Problem) -> None:
        self.networks = dict(problem.networks)
        self._variables = (problem.states * problem.inputs).names
        self._taken = {*self._variables, *problem.document.define}

    def call(self, name: str, net: Mlp, scale: float = 1.0, shift: float = 0.0) -> str:
        """Add `scale`·net + `shift`, and return the expression that calls it."""
        while name in self._taken or name in self.networks:
            name += "_"
        count = len(net.normalisation.centre)
        self.networks[name] = Network(
            count, net.node(input_vector(count), scale=scale, shift=shift)
        )
        return f"{name}({', '.join(self._variables[:count])})"
