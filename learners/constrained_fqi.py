"""Constrained fitted Q iteration (the paper's Algorithm 1), for the objective Q_θ.

    Q_θ(x, u) ← cost(x, u) + γ·min Q_θ(x⁺, u⁺),  over the inputs u⁺ that the SACBF admits at x⁺.

The objective only ranks admitted inputs, so it cannot affect safety.
"""

from typing import Protocol

import numpy as np

from learners.core.data import TransitionSampler, sample_with_faces, state_action_pairs, take
from learners.nn.levenberg_marquardt import LevenbergMarquardt
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import bounding_box, input_grid
from systems.arrays import Bools, Floats
from systems.errors import InputError
from systems.networks.network import Network, input_vector
from systems.progress import Progress

# The number of transitions for each state beyond the first.
_TRANSITIONS = 4000
# The widths of the hidden layers of Q_θ.
_HIDDEN = (20, 20)
# Iteration stops when the targets change by less than this share of their standard deviation.
_TOLERANCE = 2e-4


class AdmissibleInputs(Protocol):
    """What the learner needs to know of a safety filter."""

    def sample(self, count: int) -> Floats:
        """Draw states from the safe set."""
        ...

    def covers(self, states: Floats) -> Bools:
        """Test whether the filter's guarantee of an admitted input applies at each state."""
        ...

    def ends(self, states: Floats) -> Bools:
        """Test whether each state is safe and terminal, so that no further cost accrues."""
        ...

    def nearest(self, states: Floats, inputs: Floats) -> Floats:
        """Return the admitted inputs that are nearest to these."""
        ...


class StageCost(Protocol):
    """The cost of one step, for each row of states and inputs."""

    def __call__(self, states: Floats, inputs: Floats, /) -> Floats: ...


def constrained_fqi(
    sampler: TransitionSampler,
    admissible: AdmissibleInputs,
    cost: StageCost,
    *,
    discount: float,
    rounds: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Network:
    """Learn Q_θ, and return it as a network of the states and then the inputs."""
    problem = sampler.problem
    states = admissible.sample(_TRANSITIONS * max(len(problem.states) - 1, 1))
    if sampler.log is None:
        inputs = admissible.nearest(states, sample_with_faces(problem.inputs, len(states), rng))
        data = sampler.at(states, inputs)
    else:
        data = sampler.draw(states, rng, admissible.covers)
    following = problem.wrap(data.next_states + problem.disturbance.centre)
    ended = admissible.ends(following)
    usable = admissible.covers(data.states) & (ended | admissible.covers(following))
    data = take(data, usable)
    following = following[usable]
    ended = ended[usable]
    if len(data) < 50:
        raise InputError(f"Only {len(data)} transitions stay in the safe set. Give more that do.")
    costs = cost(data.states, data.inputs)
    scale = float(np.abs(costs).max() / np.sqrt(1 - discount)) or 1.0
    # The minimum is taken over a grid of inputs, each moved to the nearest admitted one.
    choices = input_grid(problem.inputs, [9] * len(problem.inputs))
    next_pairs = np.stack(
        [
            np.hstack([following, admissible.nearest(following, np.tile(choice, (len(data), 1)))])
            for choice in choices
        ]
    )
    points = state_action_pairs(data)
    normalisation = Normalisation.of_box(
        bounding_box(data.states, problem.states, 0) * problem.inputs, problem.periods
    )
    optimiser = LevenbergMarquardt(Mlp.random(normalisation, _HIDDEN, rng))
    previous = np.zeros(len(data))
    for done in range(rounds):
        progress("Learning the objective", done / rounds)
        targets = costs / scale + np.where(
            ended, 0, discount * optimiser.net(next_pairs).min(axis=0)
        )
        for _ in range(1 if done else 10):
            optimiser.step(points, targets)
        if np.sqrt(np.mean((targets - previous) ** 2)) <= _TOLERANCE * targets.std():
            break
        previous = targets
    return Network(points.shape[1], optimiser.net.node(input_vector(points.shape[1]), scale=scale))
