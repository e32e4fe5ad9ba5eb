"""Estimate the viability kernel by S₀, the set of states from which the expert stays safe."""

import numpy as np

from learners.scaled_problem import ScaledProblem
from learners.viability.signed_distance import KernelEstimate
from systems.arrays import Bools, Floats
from systems.dynamics.step import Step
from systems.expressions.evaluation import Function

# The most time steps in one rollout.
_MAX_HORIZON = 1000


def expert_policy(scaled: ScaledProblem) -> Function:
    """Return the user's expert as a function from states to inputs, which are not yet clipped."""
    problem = scaled.problem
    assert problem.expert is not None
    return Function(problem.expert, problem.states.names)


def expert_estimate(
    scaled: ScaledProblem, rng: np.random.Generator, plant: Step | None = None
) -> KernelEstimate:
    """Return the states whose rollouts under the expert stay safe.

    A rollout is safe if it keeps the constraints, with each scenario held throughout, until it
    reaches the terminal set or the horizon. The horizon is twice the time by which 99% of the
    unsafe rollouts have failed. The expert's inputs are clipped to their limits. A `plant` replaces
    a learned model's step.
    """
    policy = expert_policy(scaled)
    inputs = scaled.problem.inputs

    def failure_times(starts: Floats, horizon: int) -> Floats:
        times = np.full(len(starts), np.inf)
        for scenario in range(scaled.scenario_count):
            rows = np.flatnonzero(np.isinf(times))
            states = starts[rows]
            for time in range(horizon + 1):
                failed = (scaled.constraint_value(states) > 0) | ~np.isfinite(states).all(axis=1)
                times[rows[failed]] = time
                going = ~failed & ~scaled.is_terminal(states)
                rows = rows[going]
                states = states[going]
                if not len(rows):
                    break
                chosen = inputs.clip(policy(states))
                if plant is None:
                    states = scaled.outcomes(states, chosen)[:, scenario]
                else:
                    states = plant(states, chosen) + scaled.disturbance_vertices[scenario]
                states = scaled.problem.wrap(states)
        return times

    times = failure_times(scaled.region.sample(1000, rng), _MAX_HORIZON)
    late = times[np.isfinite(times) & (times > 0)]
    horizon = int(np.clip(2 * np.quantile(late, 0.99) if len(late) else 0, 10, _MAX_HORIZON))

    def contains(states: Floats) -> Bools:
        return np.isinf(failure_times(states, horizon))

    return KernelEstimate(contains, scaled.region)
