"""The decision process on which Q_θ is learned: a plant, a stage cost and a safety filter."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from learners.core.data import MIN_TRANSITIONS, TransitionSampler, sample_with_faces, take
from learners.identification.model import fit_step_model
from learners.scaled_problem import bounding_box
from systems.arrays import Bools, Floats
from systems.dynamics.step import Step
from systems.errors import InputError
from systems.problems.problem import Problem

# The number of starting states, for each state of the plant beyond the first.
_STARTS = 20_000
# The same for the transitions to which a model is fitted.
_TRANSITIONS = 4000
# The number of Levenberg–Marquardt steps in that fit.
_MODEL_STEPS = 60


class AdmissibleInputs(Protocol):
    """What the learner needs to know of a safety filter."""

    def sample(self, count: int) -> Floats:
        """Draw states from the safe set."""
        ...

    def covers(self, states: Floats) -> Bools:
        """Test whether the filter's guarantee of an admitted input applies at each state."""
        ...

    def contains(self, states: Floats) -> Bools:
        """Test whether each state is in the safe set. One that is not covered too is terminal."""
        ...

    def admits(self, states: Floats, inputs: Floats) -> Bools:
        """Test each input at its state."""
        ...

    def nearest(self, states: Floats, inputs: Floats) -> Floats:
        """Return the admitted inputs that are nearest to these."""
        ...


class StageCost(Protocol):
    """The cost of one step, for each row of states and inputs."""

    def __call__(self, states: Floats, inputs: Floats, /) -> Floats: ...


class Outcome(NamedTuple):
    """What one step gives, for each row."""

    costs: Floats
    following: Floats  # The next states, wrapped.
    ended: Bools  # The next state is safe and terminal, so that no further cost accrues.
    escaped: Bools  # The next state is outside the safe set, which a proved filter rules out.


@dataclass(frozen=True, eq=False)
class Process:
    problem: Problem
    plant: Step
    cost: StageCost
    admissible: AdmissibleInputs
    starts: Floats  # Covered states, from which runs begin.

    def advance(self, states: Floats, inputs: Floats, *, may_escape: bool = True) -> Outcome:
        """Take one step, with the disturbance in the middle of its range.

        Without `may_escape`, next states are taken to be safe, unless they may be terminal.
        """
        problem = self.problem
        following = self.plant(states, inputs) + problem.disturbance.centre
        defined = np.asarray(np.isfinite(following).all(axis=1))
        following = problem.wrap(np.where(defined[:, None], following, states))
        inside = defined
        if may_escape or problem.terminal is not None:
            inside = defined & self.admissible.contains(following)
        ended = np.zeros(len(states), np.bool_)
        if problem.terminal is not None:
            ended = inside & ~self.admissible.covers(following)
        return Outcome(self.cost(states, inputs), following, ended, ~inside)

    def best_admitted(self, states: Floats, candidates: Floats, scores: Floats) -> Floats:
        """Return, for each state, the admitted candidate of least score [states, candidates].

        They are tested in the order of their scores, in growing groups. If none is admitted, the
        first is moved to the nearest admitted input.
        """
        order = np.argsort(scores, axis=1)
        chosen = candidates[order[:, 0]]
        rows = np.flatnonzero(~self.admissible.admits(states, chosen))
        first = 1
        while len(rows) and first < len(candidates):
            group = candidates[order[rows, first : 4 * first + 1]]
            admitted = self.admits_each(states[rows], group)
            found = admitted.any(axis=1)
            chosen[rows[found]] = group[found, admitted[found].argmax(axis=1)]
            rows = rows[~found]
            first += group.shape[1]
        if len(rows):
            chosen[rows] = self.admissible.nearest(states[rows], chosen[rows])
        return chosen

    def admits_each(self, states: Floats, inputs: Floats) -> Bools:
        """Test several inputs [states, count, inputs] at each state."""
        count, width = inputs.shape[1:]
        admitted = self.admissible.admits(states.repeat(count, axis=0), inputs.reshape(-1, width))
        return admitted.reshape(-1, count)


def decision_process(
    sampler: TransitionSampler,
    admissible: AdmissibleInputs,
    cost: StageCost,
    rng: np.random.Generator,
) -> Process:
    """Build the process on the plant's equations, or else on a model fitted to its transitions.

    Learning takes millions of steps. A log cannot give them, and a simulator may be too slow to.
    With a log, runs start only at its own states, since the model is unreliable elsewhere.
    """
    problem = sampler.problem
    size = max(len(problem.states) - 1, 1)
    starts = admissible.sample(_STARTS * size)
    if sampler.query is not None and sampler.has_equations:
        return Process(problem, sampler.query, cost, admissible, starts)
    states = starts[: _TRANSITIONS * size]
    if sampler.log is None:
        inputs = admissible.nearest(states, sample_with_faces(problem.inputs, len(states), rng))
        data = sampler.at(states, inputs)
    else:
        data = sampler.draw(states, rng, admissible.covers)
        starts = sampler.log.states[admissible.covers(sampler.log.states)]
    data = take(data, admissible.covers(data.states))
    staying = int(admissible.contains(data.next_states + problem.disturbance.centre).sum())
    if staying < MIN_TRANSITIONS:
        raise InputError(f"Only {staying} transitions stay in the safe set. Give more that do.")
    box = bounding_box(data.states, problem.states, 0) * problem.inputs
    model = fit_step_model(data, box, problem.states * problem.inputs, _MODEL_STEPS, rng)
    return Process(problem, model, cost, admissible, starts)
