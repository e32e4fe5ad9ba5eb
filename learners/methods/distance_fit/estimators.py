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
    return grid_estimate(scaled, transitions, training.options.discount)


def from_q_learning(
    training: Training, scaled: ScaledProblem, rng: np.random.Generator
) -> KernelEstimate:
    """Estimate the kernel by training a network on the safety Bellman equation."""
    return bellman_estimate(training, scaled, rng)
