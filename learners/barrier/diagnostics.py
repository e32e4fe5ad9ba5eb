"""What to tell a user whose safe set is missing, or is cut short by the domain."""

import numpy as np

from learners.core.scaled_problem import Setting
from learners.viability.grid_value_iteration import grid_estimate
from systems.arrays import Floats
from systems.box import Box

_GRID = 400_000
_NOT_STRICT = (
    "Some states seem to stay safe, but no set of them was found that the plant can be steered "
    "strictly into, which a proof needs. If the plant can only come to rest, and never back away, "
    "declare the states at rest as [constraints] terminal. Otherwise allow larger inputs, try "
    "another learner, or raise the effort."
)


def why_no_safe_set(setting: Setting, culprit: str | None = None) -> str:
    """`culprit` names what found no safe state. With none, a set survived no margin."""
    problem, rng = setting.problem, np.random.default_rng(0)

    def survives(variant: Setting) -> bool:
        return len(grid_estimate(variant, _GRID, None).members(20_000, rng)) > 0

    if culprit and survives(setting):
        return f"A safe set seems to exist, but {culprit} found none. Try the default learner, fqi."
    if not culprit:
        return _NOT_STRICT
    for index, name in enumerate(problem.states.names):
        if survives(setting.without_walls([index])):
            return (
                f"The domain is too tight for `closed`: the constraints can be kept, but {name} "
                f"then leaves {_range(problem.states, index)}. Widen that range in [states]. If "
                f"{name} drifts for ever, measure it from a moving point, clip it in [dynamics], "
                "or end the run with [constraints] terminal."
            )
    if survives(setting.without_walls(range(len(problem.states)))):
        return (
            "The domain is too tight for `closed`: the constraints can be kept, but the state "
            "then leaves the domain. Widen the ranges in [states]."
        )
    if problem.disturbance.width.any() and survives(setting.undisturbed()):
        return (
            "No safe set seems to exist: the inputs cannot overcome the disturbance. Narrow "
            "[disturbance], widen [inputs], or relax [constraints]."
        )
    return (
        "No safe set seems to exist: from every state tried, the plant breaks a constraint "
        "whatever the inputs. Widen [inputs], relax [constraints], or check the signs and the "
        "time step of the dynamics."
    )


def why_not_provable(error: float, decrease: float, room: float) -> str:
    """For a q whose least `decrease` does not cover the `error` of g."""
    if error < max(room, -decrease):
        return _NOT_STRICT
    return (
        "The learned one-step model misses the plant by more than the margin allows. Jumps, sharp "
        "kinks and noise do that. Smooth the dynamics, give more data, or raise the effort."
    )


def advice_on_walls(setting: Setting, edge: Floats) -> str:
    """Name the states whose range in the domain forms much of the safe set's `edge`."""
    near, walls = 0.01 * np.ptp(edge, axis=0), setting.walls
    touching = (edge <= walls.low + near) | (edge >= walls.high - near)
    free = touching & (setting.without_walls(range(len(walls))).excess(edge) < -0.05)[:, None]
    if not len(limited := np.flatnonzero(free.mean(axis=0) > 0.1)):
        return ""
    names = " and ".join(walls.names[index] for index in limited)
    return f"The domain limits the safe set in {names}; a wider range in [states] may enlarge it."


def _range(box: Box, index: int) -> str:
    return f"[{box.low[index]:g}, {box.high[index]:g}]"
