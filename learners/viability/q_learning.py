"""The reinforcement learners: a network Q trained on the safety Bellman equation.

    Q(x, u) = (1 − γ)·h(x) + γ·max{h(x), min over u⁺ of Q(x⁺, u⁺)},  with γ = 1 unless discounted.

Temporal difference lowers the squared residual plus ρ·Q, which favours the least solution.
Fitted Q iteration regresses on targets that stay fixed for a round, from max{h(x), h(x⁺)}.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from learners.core.data import pairs, spread
from learners.core.scaled_problem import Setting
from learners.core.trainer import Training
from learners.nn.gradient_descent import Trainable, descend, tensor
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Frame
from learners.viability.signed_distance import Estimate
from systems.arrays import Bools, Floats
from systems.dynamics.transitions import Transitions

_RHO = 0.002
_BATCH = 256
_ROUNDS = 100  # Of fitted Q iteration.


def bellman_estimate(training: Training, setting: Setting, rng: np.random.Generator) -> Estimate:
    """The states where Q ≤ 0 for some listed input. h is scaled and squashed."""
    region = setting.region
    data = training.experience.draw(spread(region, 100_000, rng), rng, region.contains)
    start = Mlp.random(Frame.of_box(region * setting.problem.inputs), (48, 48, 32), rng)
    steps = training.recipe.steps(1500 * max(len(region), 2))

    def squashed(states: Floats) -> Floats:
        return np.tanh(2 * setting.excess(states)) / 2

    net = fit_bellman(training, setting, data, squashed, start, steps, rng)

    def holds(states: Floats) -> Bools:
        least = net(_with_each(states, setting.actions)).min(axis=1)
        return np.asarray((least <= 0) & region.contains(states))

    return Estimate(holds, region)


def fit_bellman(
    training: Training,
    setting: Setting,
    data: Transitions,
    constraint: Callable[[Floats], Floats],
    start: Mlp,
    steps: int,
    rng: np.random.Generator,
) -> Mlp:
    recipe, net = training.recipe, Trainable(start)
    plain, discount = recipe.preset == "paper", recipe.discount or 1.0
    following = data.next_states + setting.problem.disturbance.centre
    now, later = tensor(constraint(data.states)), tensor(constraint(following))
    ended = torch.from_numpy(setting.is_terminal(data.states))
    points, following = net.inputs(pairs(data)), setting.region.clip(following)
    previous: Trainable | None = None

    def loss(step: int) -> torch.Tensor:
        nonlocal previous
        if recipe.learner == "td":
            previous = net
        elif step and step % max(steps // _ROUNDS, 1) == 0:
            previous = Trainable(net.frozen())
        rows = rng.integers(len(data), size=_BATCH)
        future = later[rows]
        if previous is not None:
            # The paper's loss is differentiated through its target, too.
            with torch.set_grad_enabled(plain and previous is net):
                options = previous(net.inputs(_with_each(following[rows], setting.actions)))
            future = torch.maximum(future, options.amin(dim=1))
        target = now[rows] + discount * torch.relu(future - now[rows]) * ~ended[rows]
        value = net(points[rows])
        return ((target - value) ** 2 + (_RHO if previous is net else 0) * value).mean()

    tick = partial(training.progress, "Learning Q from transitions")
    descend(net.parameters, loss, steps, plain=plain, tick=tick)
    return net.frozen()


def _with_each(states: Floats, actions: Floats) -> Floats:
    """Each state beside each input, as [states, inputs, coordinates]."""
    repeated = np.repeat(states[:, None], len(actions), axis=1)
    return np.concatenate([repeated, np.broadcast_to(actions, (len(states), *actions.shape))], 2)
