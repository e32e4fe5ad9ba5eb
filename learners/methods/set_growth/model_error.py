"""How much of the plant Q misses, where it holds a Runge–Kutta step or a few scenarios."""

from typing import Protocol

import numpy as np

from learners.barrier.conditions import SLACK_WEIGHT
from learners.core.data import TransitionSampler, join, sample_with_faces, take
from learners.core.uncertain_steps import UncertainSteps
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import ScaledProblem
from systems.arrays import Floats
from systems.dynamics.transitions import Transitions
from systems.dynamics.uncertainty import Uncertainty
from systems.problems.problem import Problem

# The sizes of the moves of the local search, in whitened coordinates.
_MOVES = (0.1, 0.05, 0.02, 0.01)
# The share of the margin that goes to (20b). If the step is inexact, its boxes cost the most.
_SHARE = 0.01
_SHARE_IF_INEXACT = 0.65


class StateBarrier(Protocol):
    """A function q of whitened coordinates, whose safe set is {q ≤ 0}."""

    @property
    def normalisation(self) -> Normalisation: ...

    def __call__(self, states: Floats, /) -> Floats: ...

    def value_and_input_gradient(self, states: Floats, /) -> tuple[Floats, Floats]: ...


def is_step_inexact(problem: Problem) -> bool:
    """Whether Q is not simply q at the plant's one next state, so that (20b) takes many boxes."""
    return problem.derivatives is not None or bool(Uncertainty(problem).box.width.any())


def epsilon_for(problem: Problem, error: float, margin: float) -> float:
    """Return an ε that covers the `error`, and shares the `margin` between (20a) and (20b)."""
    return error + (_SHARE_IF_INEXACT if is_step_inexact(problem) else _SHARE) * margin


def largest_model_error(
    scaled: ScaledProblem,
    sampler: TransitionSampler,
    barrier: StateBarrier,
    boundary: Floats,
    rng: np.random.Generator,
    counterexamples: Transitions | None = None,
) -> float:
    """Return the largest q(y⁺) − Q(y, u) found on and near the boundary, which ε must cover."""
    if not len(boundary):
        return 0.0
    problem = scaled.problem
    steps = UncertainSteps(sampler)
    normalisation = barrier.normalisation

    def errors(data: Transitions) -> Floats:
        now = barrier(data.states)
        predicted = barrier(scaled.outcomes(data.states, data.inputs)).max(axis=1)
        slopes = barrier.value_and_input_gradient(data.next_states)[1] @ normalisation.matrix
        reached = np.fmax.reduce([barrier(each) for each in steps.worst(data, slopes, rng)])
        # A state just outside S stands for one on its boundary.
        found = reached - predicted - SLACK_WEIGHT * np.maximum(-now, 0)
        counted = (now < 0.03) & ~scaled.is_terminal(data.states) & np.isfinite(found)
        return np.where(counted, found, -np.inf)

    data = sampler.at(boundary, sample_with_faces(problem.inputs, len(boundary), rng))
    data = data if counterexamples is None else join(data, counterexamples)
    for size in _MOVES:
        worst = take(data, np.argsort(-errors(data))[:100])
        parents = take(worst, np.arange(len(worst)).repeat(8))
        states = parents.states + normalisation.displacement(
            rng.normal(0, size, parents.states.shape)
        )
        inputs = parents.inputs + problem.inputs.width * rng.normal(0, size, parents.inputs.shape)
        states = problem.states.clip(problem.wrap(states))
        data = join(worst, sampler.at(states, problem.inputs.clip(inputs)))
    return float(errors(data).max(initial=0))
