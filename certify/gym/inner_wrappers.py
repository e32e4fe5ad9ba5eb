"""Checks on the wrappers that stand between the filter and the plant, `env.unwrapped`.

A step is certified only if the plant gets the filtered input exactly once, and the filter sees the
plant's own state. A wrapper whose class shows that it breaks this is refused at once. Any other
wrapper may break it too, so every call that reaches the plant is compared with what was filtered.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import wraps
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.utils.env_checker import data_equivalence

from systems.arrays import Floats
from systems.errors import InputError

_RESHAPING = (wrappers.FlattenObservation, wrappers.ReshapeObservation)


def _inner_wrappers(env: Any) -> Iterator[Any]:
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def wrong_order(fault: str, name: str = "Wrapper") -> InputError:
    return InputError(
        f"{fault}, so the certificate would not cover the step. Apply FilterAction first and that "
        f"wrapper outside it: {name}(FilterAction(env, safety), …)."
    )


def require_order(env: Any, *, state_is_observation: bool) -> None:
    """Refuse the inner wrappers whose purpose is to change the action or the filter's state."""
    for wrapper in _inner_wrappers(env):
        name = type(wrapper).__name__
        # Clipping changes nothing, since the plant's action space must hold every certified input.
        if (
            isinstance(wrapper, gymnasium.ActionWrapper)
            and type(wrapper) is not wrappers.ClipAction
        ):
            raise wrong_order(f"{name} changes the action after it is filtered", name)
        if (
            state_is_observation
            and isinstance(wrapper, gymnasium.ObservationWrapper)
            and not isinstance(wrapper, _RESHAPING)
        ):
            raise wrong_order(f"{name} changes the observation before the filter sees it", name)


class PlantCalls:
    """What the plant received and returned during one `step` or `reset` of its wrappers."""

    def __init__(self, env: Any, filtered: Floats | None) -> None:
        self._env = env
        self._filtered = filtered  # None during a reset, for which the filter makes no claim.
        self._inside_plant = False
        self.steps = 0
        self.resets = 0
        self.observation: Any = None

    @contextmanager
    def recording(self) -> Iterator["PlantCalls"]:
        """Intercept the plant's `step` and `reset` while the block runs, and then restore them."""
        plant = self._env.unwrapped
        step = plant.step
        reset = plant.reset
        own = {name: vars(plant)[name] for name in ("step", "reset") if name in vars(plant)}

        def checked_step(action: Any) -> Any:
            if not self._inside_plant:
                self._require_filtered(action)
                self.steps += 1
            return self._call(step, action)

        @wraps(reset)  # Gymnasium's own checker reads its signature.
        def counted_reset(*arguments: Any, **options: Any) -> Any:
            self.resets += 1
            return self._call(reset, *arguments, **options)

        vars(plant).update(step=checked_step, reset=counted_reset)
        try:
            yield self
        finally:
            del plant.step, plant.reset
            vars(plant).update(own)
        if not self.steps and not self.resets:
            raise self.refusal("did not pass the call on to the plant")

    def _call(self, method: Any, *arguments: Any, **options: Any) -> Any:
        """Run a method of the plant. Calls that the plant makes to itself are part of the plant."""
        outer = self._inside_plant
        self._inside_plant = True
        try:
            result = method(*arguments, **options)
        finally:
            self._inside_plant = outer
        self.observation = deepcopy(result[0])
        return result

    def _require_filtered(self, action: Any) -> None:
        """Raise before the plant moves, unless this is the filtered input's first use."""
        if self._filtered is None:
            return
        if self.steps or self.resets:
            raise self.refusal("applies an action at a state for which it was not filtered")
        if not np.array_equal(np.ravel(action), self._filtered):
            raise self.refusal(f"changes the filtered action {self._filtered} to {action}")

    def returned(self, observation: Any) -> bool:
        """Whether this is the plant's last observation, in its own shape or flattened."""
        own = self.observation
        if isinstance(observation, dict | tuple):
            return bool(data_equivalence(own, observation, exact=True))
        if isinstance(own, dict | tuple):
            own = gymnasium.spaces.flatten(self._env.unwrapped.observation_space, own)
        return np.array_equal(np.ravel(own), np.ravel(observation), equal_nan=True)

    def refusal(self, fault: str) -> InputError:
        names = ", ".join(type(wrapper).__name__ for wrapper in _inner_wrappers(self._env))
        return wrong_order(f"One of the wrappers inside FilterAction ({names}) {fault}")
