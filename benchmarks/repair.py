"""Repair a barrier that is made from the value network of plain reinforcement learning.

    python -m benchmarks.repair [--plant NAME] [--steps N]

A deep Q-network (DQN) is rewarded for each step within the constraints. Its value V, the largest
of its outputs, estimates the discounted share of the future that is safe. The barrier is a
threshold on V.
"""

import argparse
import copy
import time

import numpy as np
import torch
from torch import nn

import certify
from systems.arrays import Floats
from systems.dynamics.step import equations_step
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_DISCOUNT = 0.97
_THRESHOLD = 0.7  # The barrier's set is where V is at least this.
_ACTIONS = 5  # Evenly spaced between the input's limits.
_ENVIRONMENTS = 32  # That many episodes run side by side.
_EXPLORATION = 0.2  # The chance of a random action.
_RESTART = 0.01  # The chance that a safe episode ends.


def train_dqn(problem: Problem, steps: int) -> nn.Sequential:
    """Q-learning with a replay buffer and a target network. States are scaled to ±1."""
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    box = problem.states
    plant = equations_step(problem)
    constraint = Function([problem.constraint], box.names)
    actions = np.linspace(problem.inputs.low, problem.inputs.high, _ACTIONS)
    hidden = nn.Linear(len(box), 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
    net = nn.Sequential(*hidden, nn.Linear(64, _ACTIONS))
    optimiser = torch.optim.Adam(net.parameters(), 1e-3)
    starts = box.sample(100_000, rng)
    starts = starts[constraint(starts)[:, 0] <= 0]

    def observed(states: Floats) -> torch.Tensor:
        return torch.from_numpy((states - box.centre) / (box.width / 2)).float()

    # Each row holds a state, the next state, the action's index, and whether the step was safe.
    buffer = np.empty((steps, _ENVIRONMENTS, 2 * len(box) + 2))
    states = starts[:_ENVIRONMENTS]
    for step in range(steps):
        greedy = net(observed(states)).argmax(dim=1).numpy()
        explores = rng.random(_ENVIRONMENTS) < _EXPLORATION
        chosen = np.where(explores, rng.integers(_ACTIONS, size=_ENVIRONMENTS), greedy)
        reached = plant(states, actions[chosen])
        is_safe = constraint(reached)[:, 0] <= 0
        buffer[step] = np.column_stack([states, reached, chosen, is_safe])
        goes_on = is_safe & (rng.random(_ENVIRONMENTS) > _RESTART)
        states = np.where(goes_on[:, None], reached, rng.choice(starts, _ENVIRONMENTS))

        if step % 40 == 0:
            target = copy.deepcopy(net).requires_grad_(False)
        batch = buffer[rng.integers(step + 1, size=256), rng.integers(_ENVIRONMENTS, size=256)]
        before, after, taken, survived = np.hsplit(batch, [len(box), -2, -1])
        future = target(observed(after)).amax(dim=1, keepdim=True).clamp(0, 1)
        wanted = torch.from_numpy(survived).float() * (1 - _DISCOUNT + _DISCOUNT * future)
        values = net(observed(before)).gather(1, torch.from_numpy(taken).long())
        optimiser.zero_grad()
        nn.functional.mse_loss(values, wanted).backward()  # type: ignore[no-untyped-call]
        optimiser.step()
    return net


def with_value_barrier(problem: Problem, net: nn.Sequential) -> Problem:
    """Return the problem with a threshold on the network's largest output as the barrier."""
    box = problem.states
    ranges = zip(box.names, box.centre.tolist(), (box.width / 2).tolist(), strict=True)
    scaled = ", ".join(f"({name} - {centre})/{radius}" for name, centre, radius in ranges)
    outputs = ", ".join(f"dqn({scaled})[{index}]" for index in range(_ACTIONS))
    barrier = {"state": f"{_THRESHOLD} - max({outputs})"}
    tables = problem.document.plain() | {"networks": {"dqn": net}, "barrier": barrier}
    return certify.make_problem(**tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plant", default="pendulum", help="a built-in plant, or a problem file")
    parser.add_argument("--steps", type=int, default=6000, help="of reinforcement learning")
    given = parser.parse_args()
    torch.set_num_threads(1)
    problem = certify.load_problem(given.plant)
    problem = with_value_barrier(problem, train_dqn(problem, given.steps))
    began = time.process_time()
    result = certify.run(problem, workers=1)
    seconds = time.process_time() - began
    print(
        f"Repaired: {result.status} in {seconds:.0f} s, safe fraction {result.safe_fraction:.3f}."
    )
    print(result.message)


if __name__ == "__main__":
    main()
