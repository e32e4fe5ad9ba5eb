"""Constrained fitted Q iteration (the paper's Algorithm 1), for the objective Q_θ.

    Q_θ(x, u) ← cost(x, u) + γ·min Q_θ(x⁺, u⁺),  over the inputs u⁺ that the SACBF admits at x⁺.

The objective only ranks admitted inputs, so it cannot affect safety.
"""

from typing import Protocol

import numpy as np

from learners.core.data import Experience, pairs, spread, take
from learners.core.scaled_problem import around, input_list
from learners.nn.levenberg_marquardt import Descent
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Frame
from systems.arrays import Bools, Floats
from systems.errors import InputError
from systems.networks.network import Network, input_vector
from systems.progress import Progress

_ROWS, _HIDDEN = 4000, (20, 20)
_TOLERANCE = 2e-4  # On the change from one iterate to the next, as a share of their spread.


class Admission(Protocol):
    """What the learner needs to know of an SACBF."""

    def sample(self, count: int) -> Floats: ...

    def covers(self, states: Floats) -> Bools: ...

    def ends(self, states: Floats) -> Bools: ...

    def nearest(self, states: Floats, inputs: Floats) -> Floats:
        """The admitted inputs that are nearest to these."""
        ...


class Cost(Protocol):
    def __call__(self, states: Floats, inputs: Floats, /) -> Floats: ...


def constrained_fqi(
    experience: Experience,
    admission: Admission,
    cost: Cost,
    *,
    discount: float,
    rounds: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Network:
    """Q_θ as a network of the states and then the inputs."""
    problem = experience.problem
    states = admission.sample(_ROWS * max(len(problem.states) - 1, 1))
    if experience.log is None:
        inputs = admission.nearest(states, spread(problem.inputs, len(states), rng))
        data = experience.at(states, inputs)
    else:
        data = experience.draw(states, rng, admission.covers)
    following = data.next_states + problem.disturbance.centre
    ended = admission.ends(following)
    usable = admission.covers(data.states) & (ended | admission.covers(following))
    data, following, ended = take(data, usable), following[usable], ended[usable]
    if len(data) < 50:
        raise InputError(f"Only {len(data)} transitions stay in the safe set. Give more that do.")
    costs = cost(data.states, data.inputs)
    scale = float(np.abs(costs).max() / np.sqrt(1 - discount)) or 1.0
    choices = input_list(problem.inputs, [9] * len(problem.inputs))
    options = np.stack(
        [
            np.hstack([following, admission.nearest(following, np.tile(choice, (len(data), 1)))])
            for choice in choices
        ]
    )
    points, frame = (
        pairs(data),
        Frame.of_box(around(data.states, problem.states, 0) * problem.inputs),
    )
    descent, previous = Descent(Mlp.random(frame, _HIDDEN, rng)), np.zeros(len(data))
    for done in range(rounds):
        progress("Learning the objective", done / rounds)
        targets = costs / scale + np.where(ended, 0, discount * descent.net(options).min(axis=0))
        for _ in range(1 if done else 10):
            descent.step(points, targets)
        if np.sqrt(np.mean((targets - previous) ** 2)) <= _TOLERANCE * targets.std():
            break
        previous = targets
    return Network(points.shape[1], descent.net.node(input_vector(points.shape[1]), scale=scale))
