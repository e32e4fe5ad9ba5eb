"""The wrapper `FilterAction`."""

from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike, NDArray

from certify.gym import recorded_arguments
from certify.gym.inner_wrappers import PlantCalls, require_order
from certify.runtime.arguments import vector
from certify.runtime.kernel.machine import spread
from certify.runtime.safety_filter import SafetyFilter
from certify.runtime.status import Decision, Status
from certify.theory.lookahead import padding
from systems.arrays import Floats
from systems.errors import InputError

# The fractions of the way toward another input that are tried, smallest first, when rounding to
# the action's type takes an input out of the admitted set.
_STEP_FRACTIONS = np.array([1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1])[:, None, None]
_TARGET_INPUTS = 33  # The number of evenly spread inputs to move toward.


class FilterAction(gymnasium.ActionWrapper[Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Replaces each action by the nearest one that the certificate admits.

    The state is the observation, or `state(env.unwrapped, observation)`. `info["safety"]` holds
    the step's `status`, `certified` and `input`. An input is tested after it is rounded to the
    action space's type. An inner wrapper that changes or repeats the action, or changes the state
    that the filter sees, raises an InputError: apply such wrappers outside this one.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        safety: SafetyFilter,
        *,
        state: Callable[[Any, Any], ArrayLike] | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)  # `spec` fills in the arguments.
        gymnasium.ActionWrapper.__init__(self, env)
        self._safety = safety = recorded_arguments.restore_filter(safety)
        self._read = recorded_arguments.restore_function(state)
        require_order(env, state_is_observation=state is None)
        problem = safety.certificate.problem
        self._domain = problem.states
        self._inputs = problem.inputs
        if state is None and env.observation_space.shape != (len(self._domain),):
            raise InputError(
                f"The observation space is {env.observation_space}, but the certificate's state is "
                f"({', '.join(self._domain.names)}). Pass state=lambda env, observation: …"
            )
        self._limits(env.unwrapped.action_space)
        self._low, self._high = self._limits(env.action_space)
        listed = problem.barrier.actions if problem.barrier else None
        self._targets = np.vstack(
            [spread(self._inputs, _TARGET_INPUTS), *([] if listed is None else [listed])]
        )
        self._loop = safety.loop()
        self._is_stepping = False
        self._observation: Any = None
        self._calls: PlantCalls | None = None  # None if no wrapper stands before the plant.
        self._decision: Decision

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The environment's spec. The certificate is written into it only on first use."""
        if not self._saved_kwargs and self.env.spec is not None:
            self._saved_kwargs = {
                "safety": recorded_arguments.record_filter(self._safety),
                "state": recorded_arguments.record_function(self._read),
            }
        return super().spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._loop = self._safety.loop()
        observation, info = self._call_inner(lambda: self.env.reset(seed=seed, options=options))
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._is_stepping = True
        try:
            filtered = self.action(action)
        finally:
            self._is_stepping = False
        chosen, status, certified, *_ = self._decision
        observation, reward, terminated, truncated, info = self._call_inner(
            lambda: self.env.step(filtered), chosen
        )
        if self._calls and not self._calls.steps:
            certified = False  # An inner wrapper reset the plant instead of stepping it.
            self._loop = self._safety.loop()
        report = {"status": status.value, "certified": certified, "input": chosen}
        return observation, reward, terminated, truncated, {**info, "safety": report}

    def action(self, action: Any) -> NDArray[Any]:
        """The action that the environment gets in place of this one.

        Outside `step` it is not applied, so it must not move the loop along its plan.
        """
        if self._observation is None:
            raise gymnasium.error.ResetNeeded("The filter has no state yet. Call reset first.")
        state = self._plant_state()
        loop = self._loop if self._is_stepping else copy(self._loop)
        self._decision = self._representable(state, loop.step(state, action))
        return self._decision.input.astype(self._low.dtype)

    def _call_inner(self, call: Callable[[], Any], filtered: Floats | None = None) -> Any:
        """Step or reset the inner environment, checking what reaches the plant."""
        self._observation = None  # If the call fails, the state is unknown until the next reset.
        if self.env is self.env.unwrapped:
            result = call()
        else:
            with PlantCalls(self.env, filtered).recording() as self._calls:
                result = call()
        # Keep a copy, since the caller may normalise its own observation in place.
        self._observation = deepcopy(result[0])
        return result

    def _plant_state(self) -> Floats:
        """The state for the filter. No inner wrapper may have had an effect on it."""
        state = self._state_from(self._observation)
        if self._calls is None or self._calls.returned(self._observation):
            return state
        refusal = self._calls.refusal("changes the observation that the state is read from")
        if self._read is None:
            raise refusal
        # A function that reads the plant itself gives the same state for either observation.
        try:
            own = self._state_from(self._calls.observation)
        except Exception as error:
            raise refusal from error
        if not np.array_equal(state, own, equal_nan=True):
            raise refusal
        return state

    def _state_from(self, observation: Any) -> Floats:
        plant = self.env.unwrapped
        if self._read is not None:
            return vector(self._read(plant, observation), self._domain, "state")
        # Many environments keep a float64 `state`, and observe a float32 copy of it.
        exact = getattr(plant, "state", None)
        if (
            isinstance(exact, np.ndarray | tuple | list)
            and isinstance(observation, np.ndarray)
            and observation.dtype.kind == "f"
            and all(
                isinstance(value, float | np.floating) for value in np.asarray(exact, object).flat
            )
            and np.array_equal(np.ravel(exact).astype(observation.dtype), observation)
        ):
            observation = np.ravel(exact)
        return vector(observation, self._domain, "state")

    def _representable(self, state: Floats, decision: Decision) -> Decision:
        """The decision with an input that the action's type holds exactly, tested again."""
        rounded = self._rounded(decision.input)
        if np.array_equal(rounded, decision.input):
            return decision
        if not decision.margin >= 0:
            return decision._replace(input=rounded)
        if (
            self._safety.certificate.lookahead
        ):  # Its plan allows for a float32, but no coarser type.
            if (np.abs(rounded - decision.input) > padding(self._inputs)).any():
                return decision._replace(input=rounded, status=Status.INFEASIBLE, certified=False)
        elif not self._safety.admits([state], [rounded])[0]:
            # Rounding left the admitted set. Take the shortest step that leads back into it.
            moved = decision.input + _STEP_FRACTIONS * (self._targets - decision.input)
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
