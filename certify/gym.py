"""A Gymnasium wrapper that passes every action through a safety filter."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike, NDArray

from certify.runtime.arguments import vector
from certify.runtime.kernel.machine import spread
from certify.runtime.safety_filter import SafetyFilter
from certify.runtime.status import Decision, Status
from systems.arrays import Floats
from systems.errors import InputError

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "certify.gym needs Gymnasium: pip install gymnasium", name=error.name
    ) from None

__all__ = ["FilterAction"]

_SHARES = np.array([1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1])[:, None, None]


class FilterAction(gymnasium.ActionWrapper[Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Replaces each action by the nearest one that the certificate admits.

    The state is the observation, or `state(env.unwrapped, observation)`. `info["safety"]` holds
    the step's `status`, `certified` and `input`. An input is tested after it is rounded to the
    action space's type. Put this wrapper inside any that rescales actions or observations.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        safety: SafetyFilter,
        *,
        state: Callable[[Any, Any], ArrayLike] | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, safety=safety, state=state)
        gymnasium.ActionWrapper.__init__(self, env)
        self._safety, self._read = safety, state
        problem = safety.certificate.problem
        self._domain, self._inputs = problem.states, problem.inputs
        if state is None and env.observation_space.shape != (len(self._domain),):
            raise InputError(
                f"The observation space is {env.observation_space}, but the certificate's state is "
                f"({', '.join(self._domain.names)}). Pass state=lambda env, observation: …"
            )
        self._low, self._high = self._limits(env.action_space)
        listed = safety.certificate.barrier.actions
        self._anchors = np.vstack([spread(self._inputs, 33), *([] if listed is None else [listed])])
        self._observation: Any = None
        self._decision: Decision

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._remember(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(self.action(action))
        self._remember(observation)
        chosen, status, certified, *_ = self._decision
        report = {"status": status.value, "certified": certified, "input": chosen}
        return observation, reward, terminated, truncated, {**info, "safety": report}

    def action(self, action: Any) -> NDArray[Any]:
        """The action that the environment gets in place of this one."""
        if self._observation is None:
            raise gymnasium.error.ResetNeeded("The filter has no state yet. Call reset first.")
        seen = self._observation
        given = self._read(self.env.unwrapped, seen) if self._read else seen
        state = vector(given, self._domain, "state")
        self._decision = self._representable(state, self._safety.step(state, action))
        return self._decision.input.astype(self._low.dtype)

    def _remember(self, observation: Any) -> None:
        """Keep a copy, since the caller may normalise its own in place."""
        self._observation = deepcopy(observation)

    def _representable(self, state: Floats, decision: Decision) -> Decision:
        """The decision with an input that the action's type holds exactly, tested again."""
        rounded = self._rounded(decision.input)
        if np.array_equal(rounded, decision.input):
            return decision
        if not decision.margin >= 0:
            return decision._replace(input=rounded)
        if not self._safety.admits([state], [rounded])[0]:
            # Rounding crossed the boundary. Move as little as will do, toward some other input.
            moved = decision.input + _SHARES * (self._anchors - decision.input)
            others = self._rounded(moved.reshape(-1, len(rounded)))
            admitted = self._safety.admits(np.tile(state, (len(others), 1)), others)
            if not admitted.any():
                return decision._replace(input=rounded, status=Status.INFEASIBLE, certified=False)
            rounded = others[admitted.argmax()]
            if decision.status == Status.PASSED:
                decision = decision._replace(status=Status.CORRECTED)
        return decision._replace(input=rounded)

    def _rounded(self, inputs: Floats) -> Floats:
        narrow = np.clip(inputs.astype(self._low.dtype), self._low, self._high)
        return np.asarray(narrow, dtype=np.float64)

    def _limits(self, space: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """The certificate's input limits, rounded inward to the action's type."""
        box = self._inputs
        wanted = ", ".join(
            f"{name} in [{low:g}, {high:g}]"
            for name, low, high in zip(box.names, box.low, box.high, strict=True)
        )
        if not (
            isinstance(space, gymnasium.spaces.Box)
            and space.shape == (len(box),)
            and np.issubdtype(space.dtype, np.floating)
        ):
            raise InputError(f"The action space is {space}. Use a Box of floats for {wanted}.")
        low, high = box.low.astype(space.dtype), box.high.astype(space.dtype)
        low = np.where(low < box.low, np.nextafter(low, np.inf), low)
        high = np.where(high > box.high, np.nextafter(high, -np.inf), high)
        if not ((space.low <= low) & (low <= high) & (high <= space.high)).all():
            raise InputError(
                f"The action space is {space}, which cannot hold all of the certificate's inputs: "
                f"{wanted}. Clipping them afterwards would void the proof. Certify with the "
                "environment's limits."
            )
        return low, high
