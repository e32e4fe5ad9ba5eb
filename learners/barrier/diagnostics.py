"""Messages that explain why no safe set was found, or why the domain limits it."""

import numpy as np

from learners.scaled_problem import ScaledProblem
from learners.viability.grid_value_iteration import grid_estimate
from systems.arrays import Floats
from systems.box import Box

# The size of the coarse grid on which variants of the problem are tried, in transitions.
_GRID_TRANSITIONS = 400_000
_NOT_STRICT = (
    "Some states seem to stay safe, but no set of them was found that the plant can be steered "
    "strictly into, which a proof needs. If the plant can only come to rest, and never back away, "
    "declare the states at rest as [constraints] terminal. Otherwise allow larger inputs, try "
    "another learner, or raise the effort."
)


def why_no_safe_set(scaled: ScaledProblem, failed_method: str | None = None) -> str:
    """Find a likely cause, by testing which relaxation of the problem has a viability kernel.

    `failed_method` names the method that found no safe state. None means that safe states were
    found, but that they vanished once a strict decrease was required.
    """
    problem = scaled.problem
    rng = np.random.default_rng(0)

    def has_safe_states(variant: ScaledProblem) -> bool:
        return len(grid_estimate(variant, _GRID_TRANSITIONS, None).sample_inside(20_000, rng)) > 0

    if failed_method and has_safe_states(scaled):
        return (
            f"A safe set seems to exist, but {failed_method} found none. "
            "Try the default learner, fqi."
        )
    if not failed_method:
        return _NOT_STRICT
    for index, name in enumerate(problem.states.names):
        if has_safe_states(scaled.without_faces([index])):
            return (
                f"The domain is too tight for `closed`: the constraints can be kept, but {name} "
                f"then leaves {_range(problem.states, index)}. Widen that range in [states]. If "
                f"{name} drifts for ever, measure it from a moving point, clip it in [dynamics], "
                "or end the run with [constraints] terminal."
            )
    if has_safe_states(scaled.without_faces(range(len(problem.states)))):
        return (
            "The domain is too tight for `closed`: the constraints can be kept, but the state "
            "then leaves the domain. Widen the ranges in [states]."
        )
    if problem.disturbance.width.any() and has_safe_states(scaled.undisturbed()):
        return (
            "No safe set seems to exist: the inputs cannot overcome the disturbance. Narrow "
            "[disturbance], widen [inputs], or relax [constraints]."
        )
    return (
        "No safe set seems to exist: from every state tried, the plant breaks a constraint "
        "whatever the inputs. Widen [inputs], relax [constraints], or check the signs and the "
        "time step of the dynamics."
    )


def why_not_provable(error: float, decrease: float, proof_margin: float) -> str:
    """Explain a q whose least `decrease` does not cover the `error` of g."""
    if error < max(proof_margin, -decrease):
        return _NOT_STRICT
    return (
        "The learned one-step model misses the plant by more than the margin allows. Jumps, sharp "
        "kinks and noise do that. Smooth the dynamics, give more data, or raise the effort."
    )


def advice_on_domain(scaled: ScaledProblem, boundary: Floats) -> str:
    """Name the states whose range in the domain forms over a tenth of the safe set's boundary."""
    near = 0.01 * np.ptp(boundary, axis=0)
    crossable_faces = scaled.crossable_faces
    touching = (boundary <= crossable_faces.low + near) | (boundary >= crossable_faces.high - near)
    free = (
        touching
        & (scaled.without_faces(range(len(crossable_faces))).constraint_value(boundary) < -0.05)[
            :, None
        ]
    )
    if not len(limited := np.flatnonzero(free.mean(axis=0) > 0.1)):
        return ""
    names = " and ".join(crossable_faces.names[index] for index in limited)
    return f"The domain limits the safe set in {names}; a wider range in [states] may enlarge it."


def _range(box: Box, index: int) -> str:
    return f"[{box.low[index]:g}, {box.high[index]:g}]"
