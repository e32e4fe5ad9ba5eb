"""The plant itself in the place of a one-step model, for a learner that may fit none."""

from dataclasses import dataclass

import numpy as np

from learners.core.data import TransitionSampler
from systems.arrays import Floats
from systems.dynamics.periodic import shortest_change
from systems.expressions.graph import Node


@dataclass(frozen=True, eq=False)
class QueriedModel:
    """Gets each next state by calling the plant as a black box. It cannot become a part of Q."""

    sampler: TransitionSampler
    # The states whose sine or cosine is known to act on the plant. A black box reveals none.
    angles: tuple[int, ...] = ()

    def __call__(self, states: Floats, inputs: Floats) -> Floats:
        """Return the next states, with the periodic ones unwrapped.

        The plant is called only within the domain. A state outside it moves as the nearest state
        inside does. An undefined step counts as no move, and no move exceeds the domain's width.
        """
        problem = self.sampler.problem
        assert self.sampler.query is not None
        if not len(states):
            return states
        starts = problem.states.clip(problem.wrap(states))
        reached = self.sampler.query(
            starts, np.broadcast_to(inputs, (len(states), inputs.shape[-1]))
        )
        moves = np.where(np.isfinite(reached), reached - starts, 0.0)
        width = problem.states.width
        return np.asarray(states + shortest_change(problem.periods, moves).clip(-width, width))

    def under_scenarios(self, states: Floats, inputs: Floats) -> Floats:
        """Return the plant's one step, as [states, 1, coordinates]."""
        return self(states, inputs)[:, None]

    def node(self, vector: Node) -> Node:
        """The other kinds of model give their expression graph here."""
        raise TypeError("A plant that is only called has no expression graph.")
