"""Repair a barrier that is made from the value network of plain reinforcement learning.

    python -m benchmarks.repair [--plant NAME] [--steps N]

PPO, from stable-baselines3, is rewarded for each step within the constraints. Its critic V then
estimates the discounted share of the future that is safe, and the barrier is a threshold on V.
"""

import argparse
import time
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import certify
from systems.arrays import Floats
from systems.dynamics.step import equations_step
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_DISCOUNT = 0.97
_THRESHOLD = 0.7  # The barrier's set is where V is at least this.
_EPISODE_STEPS = 200


class Survival(gymnasium.Env[Any, Any]):
    """Episodes start anywhere within the constraints. States and inputs are scaled to ±1."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.observation_space = gymnasium.spaces.Box(-2, 2, (len(problem.states),))
        self.action_space = gymnasium.spaces.Box(-1, 1, (len(problem.inputs),))
        self._step = equations_step(problem)
        self._constraint = Function([problem.constraint], problem.states.names)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        states = self.problem.states.sample(100, self.np_random)
        self._state: Floats = states[self._constraint(states)[:, 0] <= 0][:1]
        self._steps = 0
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        inputs = self.problem.inputs
        self._state = self._step(self._state, (inputs.centre + action * inputs.width / 2)[None])
        self._steps += 1
        failed = bool(self._constraint(self._state)[0, 0] > 0)
        reward = 0.0 if failed else 1 - _DISCOUNT
        return self._observation(), reward, failed, self._steps >= _EPISODE_STEPS, {}

    def _observation(self) -> Any:
        states = self.problem.states
        return ((self._state[0] - states.centre) / (states.width / 2)).astype(np.float32)


def with_value_barrier(problem: Problem, steps: int) -> Problem:
    """Train PPO, and return the problem with a threshold on its critic as the barrier."""
    environments = make_vec_env(lambda: Survival(problem), n_envs=16, seed=0)
    agent = PPO(
        "MlpPolicy", environments, gamma=_DISCOUNT, n_steps=256, batch_size=512, learning_rate=1e-3
    )
    agent.set_random_seed(0)
    policy = agent.learn(steps).policy
    critic = torch.nn.Sequential(*policy.mlp_extractor.value_net, policy.value_net)
    box = problem.states
    ranges = zip(box.names, box.centre.tolist(), (box.width / 2).tolist(), strict=True)
    scaled = ", ".join(f"({name} - {centre})/{radius}" for name, centre, radius in ranges)
    barrier = {"state": f"{_THRESHOLD} - critic({scaled})"}
    tables = problem.document.plain() | {"networks": {"critic": critic}, "barrier": barrier}
    return certify.make_problem(**tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plant", default="pendulum", help="a built-in plant, or a problem file")
    parser.add_argument("--steps", type=int, default=100_000, help="of reinforcement learning")
    given = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    problem = with_value_barrier(certify.load_problem(given.plant), given.steps)
    verdict = certify.certify(problem, workers=1, max_boxes=1_000_000)
    print(f"As trained: {verdict.status}, at `{verdict.failed}`.", flush=True)
    began = time.process_time()
    result = certify.run(problem, workers=1)
    seconds = time.process_time() - began
    print(
        f"Repaired: {result.status} in {seconds:.0f} s, safe fraction {result.safe_fraction:.3f}."
    )
    print(result.message)


if __name__ == "__main__":
    main()
