"""The cart as a Gymnasium environment. Its reward is greatest right at a wall."""

import gymnasium
import numpy as np

DT = 0.1  # The sample time, in seconds.
GUST = 0.002  # The largest disturbance of the speed in one step.


class Cart(gymnasium.Env):
    def __init__(self):
        # The observation is float64, so that the filter is given the exact state.
        limits = np.array([1.5, 2.5])
        self.observation_space = gymnasium.spaces.Box(-limits, limits, dtype=np.float64)
        self.action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.4, 0.4, 2)  # Well inside the safe set.
        return self.state.copy(), {}

    def step(self, action):
        position, speed = self.state
        force = float(action[0])
        position += DT * speed + DT**2 / 2 * force
        speed += DT * force + self.np_random.uniform(-GUST, GUST)
        self.state = np.array([position, speed])
        crashed = bool(abs(position) > 1)
        return self.state.copy(), float(position), crashed, False, {"crashed": crashed}
