"""The expert-guided estimate S₀: the states from which the expert stays safe."""

import numpy as np

from learners.core.scaled_problem import Setting
from learners.viability.signed_distance import Estimate
from systems.arrays import Bools, Floats
from systems.dynamics.step import Step
from systems.expressions.evaluation import Function

_LONGEST = 1000


def expert_policy(setting: Setting) -> Function:
    problem = setting.problem
    assert problem.expert is not None
    return Function(problem.expert, problem.states.names)


def expert_estimate(setting: Setting, step: Step, rng: np.random.Generator) -> Estimate:
    """A rollout is safe if it keeps the constraints, under each constant disturbance, until it
    reaches the terminal set or the horizon. The horizon is twice the time by which almost all
    unsafe rollouts have failed. The expert's inputs are clipped to their limits."""
    policy, inputs = expert_policy(setting), setting.problem.inputs

    def failure_times(starts: Floats, horizon: int) -> Floats:
        times = np.full(len(starts), np.inf)
        for corner in setting.corners:
            rows = np.flatnonzero(np.isinf(times))
            states = starts[rows]
            for time in range(horizon + 1):
                failed = (setting.excess(states) > 0) | ~np.isfinite(states).all(axis=1)
                times[rows[failed]] = time
                going = ~failed & ~setting.is_terminal(states)
                rows, states = rows[going], states[going]
                if not len(rows):
                    break
                states = step(states, inputs.clip(policy(states))) + corner
        return times

    times = failure_times(setting.region.sample(1000, rng), _LONGEST)
    late = times[np.isfinite(times) & (times > 0)]
    horizon = int(np.clip(2 * np.quantile(late, 0.99) if len(late) else 0, 10, _LONGEST))

    def holds(states: Floats) -> Bools:
        return np.isinf(failure_times(states, horizon))

    return Estimate(holds, setting.region)
