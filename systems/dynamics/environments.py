"""A Gymnasium environment whose state can be set, as a function of one state and one input."""

from collections.abc import Callable
from typing import Any

import numpy as np

from systems.arrays import Floats
from systems.errors import InputError
from systems.problems.problem import Problem

_WRAP = "Wrap it in a function (state, input) -> next state, and name that."


def make_environment(name: str) -> Any:
    try:
        import gymnasium
    except ImportError:
        raise InputError("it needs Gymnasium. Run: pip install gymnasium") from None
    return gymnasium.make(name)


def environment_function(environment: Any, problem: Problem) -> Callable[[Floats, Floats], Any]:
    """Reset, set the state, step through any wrappers, and read the state, not the observation."""
    core = getattr(environment, "unwrapped", environment)
    space = environment.action_space
    if getattr(space, "dtype", None) is None or np.dtype(space.dtype).kind != "f":
        raise InputError(
            f"its actions are {space}, and [inputs] are real numbers. Give it a real-valued "
            'action, such as the force that its actions stand for: see "Discrete actions" in the '
            "manual's page on simulators."
        )
    environment.reset(seed=0)
    has_methods = hasattr(core, "get_state") and hasattr(core, "set_state")
    if not has_methods and getattr(core, "state", None) is None:
        raise InputError(
            f"it has neither a `state` attribute nor get_state() and set_state(state). {_WRAP}"
        )

    def read() -> Any:
        return core.get_state() if has_methods else core.state

    for kind, size, box in (
        ("states", np.size(read()), problem.states),
        ("inputs", np.prod(space.shape), problem.inputs),
    ):
        if size != len(box):
            raise InputError(
                f"it has {size} {kind}, and [{kind}] has {len(box)} ({', '.join(box.names)}). "
                "List them all, in the environment's order."
            )
    shape = np.shape(read())

    def step(state: Floats, action: Floats) -> Any:
        environment.reset()  # Clears step counters, and the end of an episode.
        if has_methods:
            core.set_state(state.reshape(shape))
        else:
            core.state = state.reshape(shape)
        environment.step(action.reshape(space.shape))
        return np.ravel(read())

    return step
