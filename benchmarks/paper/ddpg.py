"""Train the two DDPG reference policies with stable-baselines3."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3 import DDPG
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv

from benchmarks.paper import vehicle
from benchmarks.paper.policies import actor, actuate, observe
from benchmarks.paper.store import Record
from systems.arrays import Floats

_VEHICLES = 32  # The number of vehicles that are simulated in parallel.
_EPISODE = 120  # The number of steps in one training episode.
_UPDATES_PER_STEP = 2  # The number of gradient updates after each step of all the vehicles.
_VALIDATIONS = 20  # How often the actor is tried on validation starts. The best one is kept.
_PENALTY = 15.0  # The weight of the safe agent's penalty for nearing a constraint.
_MARGIN = 0.1  # The penalty starts this far inside a constraint, in the units of h.
_REWARD_SCALE = 0.03  # The reward is minus the cost, times this factor.


def training_cost(states: Floats, *, safe: bool) -> Floats:
    """Return max{0, ‖p‖² − 0.01}. The safe agent also pays a penalty near a constraint."""
    cost = np.maximum(vehicle.stage_cost(states) - vehicle.TARGET**2, 0)
    worst = vehicle.excess(states)[:, :3].max(axis=1)  # `actuate` keeps the speed's limits.
    return np.asarray(cost + safe * _PENALTY * np.clip(1 + worst / _MARGIN, 0, 2))


class _VehicleBatch(VecEnv):
    """Many vehicles, simulated as one array. Their states are clipped to the domain."""

    render_mode = None

    def __init__(self, safe: bool, rng: np.random.Generator) -> None:
        self.safe = safe
        self.rng = rng
        self.states = vehicle.allowed_states(_VEHICLES, rng)
        self.episode_steps = rng.integers(_EPISODE, size=_VEHICLES)
        width = self.reset().shape[1]
        super().__init__(_VEHICLES, Box(-np.inf, np.inf, (width,)), Box(-1, 1, (2,)))

    def reset(self) -> Any:
        return observe(self.states, safe=self.safe).astype(np.float32)

    def step_async(self, actions: Floats) -> None:
        moved = vehicle.step(self.states, actuate(self.states, actions))
        self.states = vehicle.STATES.clip(moved)
        if not self.safe:  # The unsafe agent knows of no limit on the heading.
            self.states[:, 3] = moved[:, 3]

    def step_wait(self) -> Any:
        rewards = -_REWARD_SCALE * training_cost(self.states, safe=self.safe)
        self.episode_steps = (self.episode_steps + 1) % _EPISODE
        ended = self.episode_steps == 0
        infos = [
            {"terminal_observation": last, "TimeLimit.truncated": True} if over else {}
            for last, over in zip(self.reset(), ended, strict=True)
        ]
        if ended.any():
            self.states[ended] = vehicle.allowed_states(int(ended.sum()), self.rng)
        return self.reset(), rewards, ended, infos

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name)] * _VEHICLES

    def _unused(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError

    close = set_attr = env_method = env_is_wrapped = _unused


def _validation_cost(record: Record, safe: bool) -> float:
    policy = actor(record, safe=safe)
    total = 0.0
    states = vehicle.allowed_states(200, np.random.default_rng(1))
    for _ in range(400):
        states = vehicle.step(states, policy(states))
        total += training_cost(states, safe=safe).mean()
    return total


def train(updates: int, *, safe: bool) -> Record:
    """Train for `updates` gradient steps, and return the layers of the best actor seen."""
    agent = DDPG(
        "MlpPolicy",
        _VehicleBatch(safe, np.random.default_rng(0)),
        gamma=0.99,
        tau=0.01,
        n_steps=5,
        learning_starts=min(10_000, updates),
        gradient_steps=_UPDATES_PER_STEP,
        action_noise=NormalActionNoise(np.zeros(2), np.full(2, 0.25)),
        policy_kwargs={"net_arch": [64, 64], "optimizer_kwargs": {"fused": True}},
        seed=0,
        device="cpu",
    )
    actors = []
    for validation in range(_VALIDATIONS):
        rate = 1e-3 * min(1, 2 - 2 * validation / _VALIDATIONS)
        agent.lr_schedule = lambda _, rate=rate: rate  # type: ignore[misc]
        agent.learn(
            updates * _VEHICLES // (_UPDATES_PER_STEP * _VALIDATIONS), reset_num_timesteps=False
        )
        layers = agent.actor.mu.state_dict()
        actors.append({name: part.double().numpy() for name, part in layers.items()})
    return min(actors, key=lambda record: _validation_cost(record, safe))
