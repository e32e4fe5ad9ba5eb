"""Gymnasium's CartPole-v1 with a force of any size, in place of its two fixed pushes."""

import gymnasium
import numpy as np


class ContinuousCartPole(gymnasium.Env):
    def __init__(self):
        self._original = gymnasium.make("CartPole-v1").unwrapped
        most = self._original.force_mag
        self.action_space = gymnasium.spaces.Box(-most, most, (1,), np.float64)
        self.observation_space = self._original.observation_space

    @property
    def state(self):
        """sacbf sets and reads this. The observation is only a rounded copy."""
        return self._original.state

    @state.setter
    def state(self, state):
        self._original.state = state

    def reset(self, *, seed=None, options=None):
        return self._original.reset(seed=seed, options=options)

    def step(self, action):
        """Set the size of the original's push, and then push left (0) or right (1)."""
        force = float(action[0])
        self._original.force_mag = abs(force)
        return self._original.step(int(force > 0))
