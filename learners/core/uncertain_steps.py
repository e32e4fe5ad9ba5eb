"""Next readings under chosen values of the uncertainty, to measure what Q misses of it."""

import numpy as np

from learners.core.data import TransitionSampler, sample_with_faces
from proofs.integration import scheme_for
from proofs.taylor.bounder import Encloser
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.equations import state_reached
from systems.dynamics.periodic import shortest_change
from systems.dynamics.step import next_readings
from systems.dynamics.transitions import Transitions
from systems.dynamics.uncertainty import Uncertainty

# The random values of the uncertainty that are tried for each transition.
_RANDOM_TRIES = 3
# Where it is not merely added, the worst value may be anywhere, so a batch gets this many in all.
_TRIES_IN_ALL = 60_000
_MOST_TRIES = 16


class UncertainSteps:
    """y⁺ = F(y, u, p), for p in `box`.

    From equations, y⁺ is the prover's own enclosure, because the proof must hold for all of that.
    A log cannot be queried, so its uncertainty is added to the logged next reading, as w + e⁺ − e.
    """

    def __init__(self, sampler: TransitionSampler) -> None:
        self.sampler = sampler
        problem = sampler.problem
        self._encloser = None
        self._is_additive = sampler.log is not None or not (
            problem.has_measurement_error
            or (sampler.has_equations and (len(problem.parameters) or problem.derivatives))
        )
        self.box = problem.disturbance
        if not self._is_additive:
            uncertainty = Uncertainty(problem)
            self.box = uncertainty.box
            if sampler.has_equations:
                reached = state_reached(problem, uncertainty.true_state(), scheme_for(problem))
                names = (problem.states * problem.inputs * self.box).names
                self._encloser = Encloser(uncertainty.next_reading(reached), (), names)
        elif problem.has_measurement_error:
            width = problem.measurement.width
            self.box = Box(self.box.names, self.box.low - width, self.box.high + width)

    @property
    def is_enclosed(self) -> bool:
        """Whether the next readings are enclosures of a flow, or of uncertain equations."""
        return self._encloser is not None

    def worst(self, data: Transitions, slopes: Floats, rng: np.random.Generator) -> list[Floats]:
        """Return next readings that may be the worst for a function with these `slopes` there.

        They are at the vertex that raises it most to first order, and at a few random points.
        """
        box = self.box
        if not box.width.any():
            return [self._furthest(data, np.tile(box.centre, (len(data), 1)), slopes)]
        rises = slopes if self._is_additive else self._rises(data, slopes)
        tries = _RANDOM_TRIES
        if self.is_enclosed:
            tries = int(np.clip(_TRIES_IN_ALL // max(len(data), 1), tries, _MOST_TRIES))
        tried = [np.where(rises > 0, box.high, box.low)]
        tried += [sample_with_faces(box, len(data), rng) for _ in range(tries)]
        return [self._furthest(data, values, slopes) for values in tried]

    def offsets(self, data: Transitions) -> Box:
        """Return a box for how far the uncertainty moves the next readings of these transitions."""
        if self._is_additive:
            return self.box
        rng = np.random.default_rng(0)
        extremes = []
        for direction in np.vstack([sign * np.eye(data.states.shape[1]) for sign in (-1, 1)]):
            reached = np.stack(self.worst(data, np.tile(direction, (len(data), 1)), rng))
            extremes.append(np.nanmax((reached - data.next_states) @ direction))
        low, high = np.split(np.array(extremes), 2)
        return Box(self.sampler.problem.states.names, -low, high)

    def _rises(self, data: Transitions, slopes: Floats) -> Floats:
        """The first-order change of the function from the low to the high end of each variable."""
        rises = []
        for move in np.diag(self.box.width / 2):
            high, low = (
                self._furthest(data, np.tile(self.box.centre + each, (len(data), 1)), slopes)
                for each in (move, -move)
            )
            rises.append(np.sum(slopes * (high - low), axis=1))
        return np.column_stack(rises)

    def _furthest(self, data: Transitions, values: Floats, slopes: Floats) -> Floats:
        """The next readings, not wrapped. Of an enclosure, it is the corner along the slopes."""
        problem = self.sampler.problem
        if self._is_additive:
            return data.next_states + values
        if self._encloser is None:
            assert self.sampler.query is not None
            reached = next_readings(problem, self.sampler.query, data.states, data.inputs, values)
        else:
            least, most = self._encloser.at(np.hstack([data.states, data.inputs, values]))
            reached = np.where(slopes > 0, most, least)
        return data.next_states + shortest_change(problem.periods, reached - data.next_states)
