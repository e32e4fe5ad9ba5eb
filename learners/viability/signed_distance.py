"""From a rough estimate of the safe set to smooth labels for q."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from learners.core.data import spread
from learners.core.scaled_problem import Setting, around, crossings
from learners.nn.normalisation import Frame
from systems.arrays import Bools, Floats
from systems.box import Box

STEEPNESS = 6.0  # The slope of q across the boundary of the safe set, in the set's own frame.


@dataclass(frozen=True, eq=False)
class Estimate:
    """A learner's opinion of which states can be kept safe. They all lie in `box`."""

    holds: Callable[[Floats], Bools]
    box: Box

    def members(self, count: int, rng: np.random.Generator) -> Floats:
        """Those of `count` uniform points of the box that lie in the set."""
        states = self.box.sample(count, rng)
        return states[self.holds(states)]

    def volume(self, region: Box) -> float:
        """The set's volume over that of `region`, from the same points for equal boxes."""
        free = region.width > 0
        share = len(self.members(20_000, np.random.default_rng(0))) / 20_000
        return share * float(np.prod(self.box.width[free] / region.width[free]))


@dataclass(frozen=True, eq=False)
class Labels:
    """Targets for q: the signed distance to the estimate's boundary, squashed."""

    frame: Frame
    box: Box  # Holds the safe set, with room around it.
    states: Floats
    distances: Floats

    def batch(
        self, count: int, growth: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """States, targets and weights, for a set that is larger by the distance `growth`."""
        rows = rng.integers(len(self.states), size=count)
        distances = self.distances[rows] - growth
        squashed = np.tanh(STEEPNESS * distances)
        # Far outside, q keeps rising, so that the least Q still points back to the set.
        targets = squashed + 0.2 * np.tanh(np.maximum(distances, 0) ** 2)
        return self.states[rows], targets, 1 - 0.7 * squashed**2


def label(
    estimate: Estimate,
    setting: Setting,
    count: int,
    rng: np.random.Generator,
    frame: Frame | None = None,
) -> Labels | None:
    """About `count` labels, most of them near the boundary. None if the set is all but empty."""
    members = estimate.members(count, rng)
    if len(members) < 10:
        return None
    box = around(members, setting.reach, 0.15 * np.ptp(members, axis=0))
    frame = frame or Frame.of_cloud(members)

    def holds(states: Floats) -> Bools:
        return estimate.holds(states) & (setting.excess(states) <= 0)

    def jitter(states: Floats, size: float, number: int) -> Floats:
        moves = frame.displacement(rng.normal(0, size, (number, states.shape[1])))
        return setting.reach.clip(states[rng.integers(len(states), size=number)] + moves)

    far = np.vstack([spread(box, count // 6, rng), spread(setting.reach, count // 15, rng)])
    states = np.vstack([far, jitter(members, 0.2, count // 4), jitter(members, 1.0, count // 15)])
    inside = holds(states)
    if inside.all() or not inside.any():
        return Labels(frame, box, states, np.where(inside, -1.0, 1.0))
    edge = _edge(states[inside], states[~inside], frame, holds, count // 8)
    near = np.vstack([jitter(edge, 0.03, count // 4), jitter(edge, 0.1, count // 4)])
    states, inside = np.vstack([states, near]), np.concatenate([inside, holds(near)])
    edge = np.vstack([edge, _edge(states[inside], states[~inside], frame, holds, count // 3)])
    distances = cKDTree(frame(edge)).query(frame(states), eps=0.1)[0]
    signed = np.concatenate([np.where(inside, -distances, distances), np.zeros(count // 8)])
    return Labels(
        frame, box, np.vstack([states, np.resize(edge[::3], (count // 8, len(box)))]), signed
    )


def _edge(
    inside: Floats, outside: Floats, frame: Frame, holds: Callable[[Floats], Bools], count: int
) -> Floats:
    """Up to `count` points of the boundary, from the closest pairs across it."""
    gaps_in, partners_out = cKDTree(frame(outside)).query(frame(inside), eps=1.0)
    gaps_out, partners_in = cKDTree(frame(inside)).query(frame(outside), eps=1.0)
    rows = np.argsort(np.concatenate([gaps_in, gaps_out]))[:count]
    starts = np.vstack([inside, inside[partners_in]])[rows]
    return crossings(starts, np.vstack([outside[partners_out], outside])[rows], holds, 6)
