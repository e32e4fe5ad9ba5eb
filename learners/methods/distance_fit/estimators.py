"""The three estimators of the viability kernel from which the distance fit can start."""

from collections.abc import Callable

import numpy as np

from learners.core.trainer import Training
from learners.scaled_problem import ScaledProblem
from learners.viability.expert_rollouts import expert_estimate
from learners.viability.grid_value_iteration import grid_estimate
from learners.viability.q_learning import bellman_estimate
from learners.viability.signed_distance import KernelEstimate

KernelEstimator = Callable[[Training, ScaledProblem, np.random.Generator], KernelEstimate]

# With a heading among three states, parts of the kernel's boundary often allow no strict decrease,
# as when two vehicles fly side by side. The estimate then withstands this share of a typical step.
_EXTRA_DISTURBANCE = 0.02


def has_heading(scaled: ScaledProblem) -> bool:
    """Whether there are three states or more, of which one is periodic."""
    return bool(scaled.problem.periods and np.count_nonzero(scaled.region.width) > 2)


def from_expert_rollouts(
    training: Training, scaled: ScaledProblem, rng: np.random.Generator
) -> KernelEstimate:
    """Estimate the kernel by simulating the expert on the one-step model."""
    return expert_estimate(scaled, rng)


def from_grid(
    training: Training, scaled: ScaledProblem, rng: np.random.Generator
) -> KernelEstimate:
    """Estimate the kernel by value iteration on a grid."""
    transitions = training.hyperparameters.grid_transitions
    extra = _EXTRA_DISTURBANCE if has_heading(scaled) else 0.0
    return grid_estimate(scaled, transitions, training.options.discount, extra)


def from_q_learning(
    training: Training, scaled: ScaledProblem, rng: np.random.Generator
) -> KernelEstimate:
    """Estimate the kernel by training a network on the safety Bellman equation."""
    return bellman_estimate(training, scaled, rng)
