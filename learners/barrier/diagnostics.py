"""Messages that explain why no safe set was found, or why the domain limits it."""

import numpy as np

from learners.equations.model import EquationsModel
from learners.scaled_problem import ScaledProblem
from learners.viability.grid_value_iteration import grid_estimate
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.equilibrium import NoEquilibriumError, NominalPlant
from systems.dynamics.uncertainty import Uncertainty

# The size of the coarse grid on which variants of the problem are tried, in transitions.
_GRID_TRANSITIONS = 400_000
# With more states than this, that grid is too coarse to show that there is no safe set.
_MAX_GRID_STATES = 3
_NO_EVIDENCE = (
    "That does not show that the plant has none. Another seed or a higher effort may help."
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

    if not failed_method:
        return _why_not_strict(scaled)
    if _can_be_held_still(scaled) or has_safe_states(scaled):
        return (
            f"A safe set seems to exist, but {failed_method} found none. Try the default learner "
            "and model, or if these are they, another seed or a higher effort."
        )
    if np.count_nonzero(problem.states.width) > _MAX_GRID_STATES:
        return f"Learning found no safe set. {_NO_EVIDENCE}"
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


def why_not_provable(
    scaled: ScaledProblem, error: float, decrease: float, proof_margin: float
) -> str:
    """Explain a q whose least `decrease` does not cover the `error` of g."""
    if error < max(proof_margin, -decrease):
        return _why_not_strict(scaled)
    if isinstance(scaled.model, EquationsModel):
        return (
            "Q misses the plant by more than the margin allows. It follows only a part of the "
            "uncertainty, and smooths jumps. Narrow the uncertainty, or smooth the equations."
        )
    return (
        "The learned one-step model misses the plant by more than the margin allows. Jumps, sharp "
        "kinks and noise do that. Smooth the dynamics, give more data, or raise the effort."
    )


def _why_not_strict(scaled: ScaledProblem) -> str:
    """Explain why no set was found with a strict decrease all along its boundary."""
    fact = "Learning found no set that the plant can be steered strictly into, which a proof needs."
    if scaled.problem.terminal is None and _cannot_back_away(scaled):
        return (
            f"{fact} At one of its limits, no step that was tried moves the plant away again. If "
            "it can only come to rest there, declare the states at rest as [constraints] terminal."
        )
    return f"{fact} {_NO_EVIDENCE}"


def _cannot_back_away(scaled: ScaledProblem) -> bool:
    """Whether near some constraint, no listed input from any allowed state increases the margin."""
    states = scaled.region.sample(20_000, np.random.default_rng(0))
    states = states[scaled.constraint_value(states) <= 0]
    for index, values in enumerate(scaled.constraint_values(states)):
        near = np.argsort(-values)[:1000]
        if not len(near) or not values[near[0]] > -0.05:
            continue
        reached = np.vstack([scaled.model(states[near], action) for action in scaled.actions])
        rises = scaled.constraint_values(reached)[index].reshape(-1, len(near)) - values[near]
        if rises.max() > 0 and rises.min() >= -0.02 * rises.max():
            return True
    return False


def _can_be_held_still(scaled: ScaledProblem) -> bool:
    """Whether the equations have a stabilisable equilibrium, and no uncertainty to upset it."""
    problem = scaled.problem
    if not problem.has_equations or Uncertainty(problem).box.width.any():
        return False
    plant = NominalPlant(problem)
    try:
        plant.regulator(plant.equilibria()[0])
    except NoEquilibriumError:
        return False
    return True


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
