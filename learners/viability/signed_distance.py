"""Turn an estimate of the viability kernel into signed-distance labels for q."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from learners.core.data import sample_with_faces
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import ScaledProblem, bisect_boundary, bounding_box
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.dynamics.periodic import shortest_change

# The slope of q across the boundary of the safe set, in the set's normalised coordinates.
BOUNDARY_SLOPE = 6.0


@dataclass(frozen=True, eq=False)
class KernelEstimate:
    """A membership test for the states that seem possible to keep safe. They all lie in `box`."""

    contains: Callable[[Floats], Bools]
    box: Box

    def sample_inside(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` uniform points of the box, and return those that lie in the set."""
        states = self.box.sample(count, rng)
        return states[self.contains(states)]

    def volume(self, region: Box) -> float:
        """Estimate the set's share of `region`. Equal boxes are sampled at the same points."""
        free = region.width > 0
        share = len(self.sample_inside(20_000, np.random.default_rng(0))) / 20_000
        return share * float(np.prod(self.box.width[free] / region.width[free]))


@dataclass(frozen=True, eq=False)
class DistanceLabels:
    """States with their signed distance from the estimate's boundary, which is negative inside."""

    normalisation: Normalisation
    # A box that contains the safe set, with some padding.
    box: Box
    states: Floats
    distances: Floats

    def batch(
        self, count: int, growth: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Draw states, targets and weights, for a set that is larger by the distance `growth`.

        The target is tanh(BOUNDARY_SLOPE·distance), and the weight is highest on the boundary.
        """
        rows = rng.integers(len(self.states), size=count)
        distances = self.distances[rows] - growth
        squashed = np.tanh(BOUNDARY_SLOPE * distances)
        # Far outside, q keeps rising, so that the least Q still points back to the set.
        targets = squashed + 0.2 * np.tanh(np.maximum(distances, 0) ** 2)
        return self.states[rows], targets, 1 - 0.7 * squashed**2


def signed_distance_labels(
    estimate: KernelEstimate,
    scaled: ScaledProblem,
    count: int,
    rng: np.random.Generator,
    normalisation: Normalisation | None = None,
) -> DistanceLabels | None:
    """Return about `count` labels, most of them near the boundary.

    The result is None if the set is empty or nearly so. Distances are measured after
    `normalisation`, which by default whitens the set.
    """
    inside_states = estimate.sample_inside(count, rng)
    if len(inside_states) < 10:
        return None
    box = bounding_box(inside_states, scaled.extended_domain, 0.15 * np.ptp(inside_states, axis=0))
    periods = scaled.problem.periods
    normalisation = normalisation or Normalisation.whitening(inside_states, periods)
    embed = normalisation.embedding

    def contains(states: Floats) -> Bools:
        states = scaled.problem.wrap(states)
        return estimate.contains(states) & (scaled.constraint_value(states) <= 0)

    def perturb(states: Floats, size: float, number: int) -> Floats:
        moves = normalisation.displacement(rng.normal(0, size, (number, states.shape[1])))
        return scaled.confine(states[rng.integers(len(states), size=number)] + moves)

    def boundary_between(inside: Floats, outside: Floats, number: int) -> Floats:
        starts, ends = _closest_pairs(inside, outside, embed, number)
        if periods:
            ends = starts + shortest_change(periods, ends - starts)
        return scaled.problem.wrap(bisect_boundary(starts, ends, contains, 6))

    far = np.vstack(
        [
            sample_with_faces(box, count // 6, rng),
            sample_with_faces(scaled.extended_domain, count // 15, rng),
        ]
    )
    states = np.vstack(
        [far, perturb(inside_states, 0.2, count // 4), perturb(inside_states, 1.0, count // 15)]
    )
    inside = contains(states)
    if inside.all() or not inside.any():
        return DistanceLabels(normalisation, box, states, np.where(inside, -1.0, 1.0))
    boundary = boundary_between(states[inside], states[~inside], count // 8)
    near = np.vstack([perturb(boundary, 0.03, count // 4), perturb(boundary, 0.1, count // 4)])
    states = np.vstack([states, near])
    inside = np.concatenate([inside, contains(near)])
    boundary = np.vstack([boundary, boundary_between(states[inside], states[~inside], count // 3)])
    distances = cKDTree(embed(boundary)).query(embed(states), eps=0.1)[0]
    signed = np.concatenate([np.where(inside, -distances, distances), np.zeros(count // 8)])
    return DistanceLabels(
        normalisation,
        box,
        np.vstack([states, np.resize(boundary[::3], (count // 8, len(box)))]),
        signed,
    )


def _closest_pairs(
    inside: Floats, outside: Floats, embed: Callable[[Floats], Floats], count: int
) -> tuple[Floats, Floats]:
    """Return the inner and the outer ends of up to `count` closest pairs across the boundary."""
    gaps_in, partners_out = cKDTree(embed(outside)).query(embed(inside), eps=1.0)
    gaps_out, partners_in = cKDTree(embed(inside)).query(embed(outside), eps=1.0)
    rows = np.argsort(np.concatenate([gaps_in, gaps_out]))[:count]
    starts = np.vstack([inside, inside[partners_in]])[rows]
    return starts, np.vstack([outside[partners_out], outside])[rows]
