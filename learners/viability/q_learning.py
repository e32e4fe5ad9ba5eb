"""Estimate the viability kernel with a network Q, trained on the safety Bellman equation.

    Q(x, u) = (1 − γ)·h(x) + γ·max{h(x), min over u⁺ of Q(x⁺, u⁺)}

γ is 1 unless there is a discount. The discounted form is that of Fisac et al., "Bridging
Hamilton-Jacobi Safety Analysis and Reinforcement Learning", 2019.

Temporal-difference learning (`td`) minimises the squared residual plus ρ·Q, which favours the least
solution. Fitted Q iteration (`fqi`) regresses on targets that stay fixed for a round, starting from
max{h(x), h(x⁺)}.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from learners.core.data import sample_with_faces, state_action_pairs
from learners.core.trainer import Training
from learners.nn.gradient_descent import TorchMlp, minimise_loss, tensor
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import ScaledProblem
from learners.viability.signed_distance import KernelEstimate
from systems.arrays import Bools, Floats
from systems.dynamics.transitions import Transitions

# The weight ρ of Q in the temporal-difference loss.
_RHO = 0.002
# The number of transitions in one gradient step.
_BATCH = 256
# The number of times that fitted Q iteration updates its targets.
_ROUNDS = 100


def bellman_estimate(
    training: Training, scaled: ScaledProblem, rng: np.random.Generator
) -> KernelEstimate:
    """Return the states where Q ≤ 0 for some listed input. h is scaled, and bounded by a tanh."""
    region = scaled.region
    data = training.sampler.draw(sample_with_faces(region, 100_000, rng), rng, region.contains)
    normalisation = Normalisation.of_box(region * scaled.problem.inputs, scaled.problem.periods)
    start = Mlp.random(normalisation, (48, 48, 32), rng)
    steps = training.options.scale_by_effort(1500 * max(len(region), 2))

    def squashed(states: Floats) -> Floats:
        return np.tanh(2 * scaled.constraint_value(states)) / 2

    net = fit_bellman(training, scaled, data, squashed, start, steps, rng)

    def contains(states: Floats) -> Bools:
        least = net(_with_each(states, scaled.actions)).min(axis=1)
        return np.asarray((least <= 0) & region.contains(states))

    return KernelEstimate(contains, region)


def fit_bellman(
    training: Training,
    scaled: ScaledProblem,
    data: Transitions,
    constraint: Callable[[Floats], Floats],
    start: Mlp,
    steps: int,
    rng: np.random.Generator,
) -> Mlp:
    """Train the network `start` on the equation above, with `constraint` as h."""
    options = training.options
    net = TorchMlp(start)
    use_sgd = options.preset == "paper"
    discount = options.discount or 1.0
    following = scaled.problem.wrap(data.next_states + scaled.problem.disturbance.centre)
    now = tensor(constraint(data.states))
    later = tensor(constraint(following))
    ended = torch.from_numpy(scaled.is_terminal(data.states))
    points = net.inputs(state_action_pairs(data))
    following = scaled.region.clip(following)
    previous: TorchMlp | None = None

    def loss(step: int) -> torch.Tensor:
        nonlocal previous
        if options.learner == "td":
            previous = net
        elif step and step % max(steps // _ROUNDS, 1) == 0:
            previous = TorchMlp(net.frozen())
        rows = rng.integers(len(data), size=_BATCH)
        future = later[rows]
        if previous is not None:
            # The paper's loss is differentiated through its target, too.
            with torch.set_grad_enabled(use_sgd and previous is net):
                next_values = previous(net.inputs(_with_each(following[rows], scaled.actions)))
            future = torch.maximum(future, next_values.amin(dim=1))
        target = now[rows] + discount * torch.relu(future - now[rows]) * ~ended[rows]
        value = net(points[rows])
        return ((target - value) ** 2 + (_RHO if previous is net else 0) * value).mean()

    on_progress = partial(training.progress, "Learning Q from transitions")
    minimise_loss(net.parameters, loss, steps, use_sgd=use_sgd, on_progress=on_progress)
    return net.frozen()


def _with_each(states: Floats, actions: Floats) -> Floats:
    """Pair each state with each input, as [states, inputs, coordinates]."""
    repeated = np.repeat(states[:, None], len(actions), axis=1)
    return np.concatenate([repeated, np.broadcast_to(actions, (len(states), *actions.shape))], 2)
