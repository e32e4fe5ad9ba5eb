"""Networks of the paper's size, briefly trained to look like barriers. They are NOT proved.

The label is V(x) = the least, over a few held inputs, of the worst constraint value on the way.
q is fitted to V(x), and Q to V(f(x, u)). On the vehicle, Q is not convex in the steering angle:
an obstacle can be passed on either side.
"""

import itertools

import numpy as np
import torch

import certify
from certify.theory.thresholds import Allowance, Terms
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.step import equations_step
from systems.expressions.evaluation import Function
from systems.networks.network import Network
from systems.problems.problem_file import with_barrier
from systems.problems.schema import BarrierTable

HORIZON = 15  # The number of steps over which a label takes the worst constraint value.
BATCH = 256  # The number of samples in one training step.


def look_alike(problem: certify.Problem, updates: int) -> certify.Certificate:
    """Train a barrier that is realistic enough to time the filter, but is not valid."""
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    inputs = problem.inputs
    pairs = problem.states * problem.inputs
    actions = np.array(
        list(
            itertools.product(
                *zip(inputs.low, inputs.clip(0 * inputs.low), inputs.high, strict=True)
            )
        )
    )
    points = pairs.sample(20 * updates, rng)
    states, chosen = np.hsplit(points, [len(problem.states)])
    following = equations_step(problem)(states, chosen)
    networks = {
        "q_net": _fit(
            problem.states, states, _labels(problem, states, actions), [64, 64, 32], updates
        ),
        "Q_net": _fit(pairs, points, _labels(problem, following, actions), [128, 128, 32], updates),
    }
    table = BarrierTable(
        state=f"q_net({', '.join(problem.states.names)})",
        state_action=f"Q_net({', '.join(pairs.names)})",
        actions=actions.tolist(),
    )
    lowest = states[networks["q_net"](states).argmin()]
    return unproved(with_barrier(problem, table, networks), tuple(lowest))


def unproved(problem: certify.Problem, state: tuple[float, ...]) -> certify.Certificate:
    """A certificate marked `statistical`, with no evidence in it, so that a filter can run."""
    return certify.Certificate(
        problem=problem,
        status="statistical",
        terms=Terms("direct", level=0.0, kappa=0.0),
        allowance=Allowance(),
        safe_state=state,
    )


def _labels(problem: certify.Problem, starts: Floats, actions: Floats) -> Floats:
    """Return the labels V(x), squashed to a bounded range. Rollouts stop at the domain's edge."""
    step = equations_step(problem)
    constraints = Function(problem.safe, problem.states.names)
    best = np.full(len(starts), np.inf)
    for action in actions:
        states = starts
        held = np.tile(action, (len(starts), 1))
        worst = constraints(states).max(axis=1)
        for _ in range(HORIZON):
            moved = step(states, held)
            # The acceleration is released before it would break a limit on the speed.
            coasting = step(states, held * (np.arange(len(action)) > 0))
            lets_go = constraints(moved).max(axis=1) > np.maximum(
                constraints(coasting).max(1), -0.1
            )
            states = np.where(lets_go[:, None], coasting, moved)
            worst = np.maximum(worst, constraints(states).max(axis=1))
        best = np.minimum(best, worst)
    return np.tanh(3 * best)


def _fit(box: Box, points: Floats, labels: Floats, hidden: list[int], updates: int) -> Network:
    sizes = [len(box), *hidden, 1]
    layers = [torch.nn.Linear(a, b) for a, b in itertools.pairwise(sizes)]
    model = torch.nn.Sequential(
        *[part for layer in layers for part in (layer, torch.nn.Tanh())][:-1]
    )
    scale = 6 / box.width
    features = torch.tensor((points - box.centre) * scale, dtype=torch.float32)
    targets = torch.tensor(labels[:, None], dtype=torch.float32)
    optimiser = torch.optim.Adam(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=updates)
    for _ in range(updates):
        rows = torch.randint(len(points), (BATCH,))
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(model(features[rows]), targets[rows]).backward()
        optimiser.step()
        schedule.step()
    arrays = [
        (x.weight.detach().double().numpy(), x.bias.detach().double().numpy()) for x in layers
    ]
    weight, bias = arrays[0]
    arrays[0] = weight * scale, bias - weight @ (box.centre * scale)
    return Network.dense(arrays, "tanh")
