"""Falsification: a search for the points where an obligation fails, or is nearest to failing.

It samples the box, and then runs projected gradient ascent on the largest claim, within the
premises. It proves nothing, and a point counts as a counterexample only once it is confirmed.
"""

from typing import NamedTuple

import numpy as np

from proofs.obligation import Obligation
from proofs.points import PointChecker
from systems.arrays import Floats, Ints
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function

SAMPLES = 8192  # Random points of the box.
STARTS = 96  # The samples that gradient ascent starts from.
STEPS = 40  # Of gradient ascent.


class Peaks(NamedTuple):
    """Points that seem to meet the premises, with their largest claim, the worst first."""

    points: Floats
    claims: Floats

    def violations(self, obligation: Obligation) -> Floats:
        """Those that are confirmed counterexamples."""
        suspects = self.points[self.claims > 0]
        return suspects[PointChecker(obligation).violated(suspects)]


def falsify(
    obligation: Obligation,
    rng: np.random.Generator,
    seeds: Floats | None = None,
    *,
    samples: int = SAMPLES,
    starts: int = STARTS,
    steps: int = STEPS,
) -> Peaks:
    """The worst points found. `seeds` are tried along with the random samples."""
    points = scatter(obligation.box, samples, rng)
    if seeds is not None:
        points = np.vstack([seeds, points])
    premises, claims = _defined(*obligation.evaluate(points))
    chosen = _starting_points(obligation.box, points, premises, claims, starts)
    points, premises, claims = points[chosen], premises[chosen], claims[chosen]
    if steps:
        points, premises, claims = _ascend(obligation, points, steps, rng)
    order = np.argsort(-claims, kind="stable")
    order = order[(premises[order] <= 0) & np.isfinite(claims[order])]
    return Peaks(points[order], claims[order])


def scatter(box: Box, count: int, rng: np.random.Generator) -> Floats:
    """Random points, with about a tenth of each coordinate on a face, where extremes often lie."""
    return box.clip(box.low + box.width * rng.uniform(-0.06, 1.06, (count, len(box))))


def _defined(premises: Floats, claims: Floats) -> tuple[Floats, Floats]:
    """Where a premise or a claim is NaN, make the point the least promising one."""
    premises = np.where(np.isnan(premises), np.inf, premises)
    return premises, np.where(np.isnan(claims), -np.inf, claims)


def _starting_points(
    box: Box, points: Floats, premises: Floats, claims: Floats, count: int
) -> Ints:
    """The indices of the worst few points, and then of the worst in each cell of a coarse grid."""
    order = np.lexsort((-claims, np.maximum(premises, 0)))
    side = max(2, round((16 * count) ** (1 / max(1, int(np.count_nonzero(box.width))))))
    cells = (points[order] - box.low) / np.where(box.width > 0, box.width, 1) * (side - 1e-9)
    keys = cells.astype(np.int64) @ (side ** np.arange(len(box)))
    firsts = np.unique(keys, return_index=True)[1]
    return order[np.union1d(np.arange(min(count // 8, len(order))), firsts)[:count]]


@np.errstate(all="ignore")
def _ascend(
    obligation: Obligation, points: Floats, steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Move the points to larger claims, and return them with their premises and claims.

    A point outside the premises moves toward them first. Each point has its own step length, as a
    share of the box, which grows after a successful step and shrinks after a failed one.
    """
    box = obligation.box
    premise = graph.reduce("max", obligation.premises or [graph.constant(-1.0)])
    function = Function(
        [premise, graph.reduce("max", obligation.claims)], obligation.function.names
    )

    def evaluate(at: Floats) -> tuple[Floats, Floats, Floats]:
        values, slopes = function.jacobian(obligation.with_choices(at))
        slopes = np.nan_to_num(slopes[:, :, : len(box)] * box.width, nan=0, posinf=0, neginf=0)
        return *_defined(values[:, 0], values[:, 1]), slopes

    premises, claims, slopes = evaluate(points)
    length = np.full((len(points), 1), 0.02)
    for _ in range(steps):
        uphill = _unit(_within(box, points, slopes[:, 1]))
        # Noise gets past kinks, where the gradient of one piece leads nowhere.
        noise = rng.normal(size=points.shape) * 10 ** rng.uniform(-3, 0, length.shape)
        step = length * (uphill * (premises <= 0)[:, None] + noise)
        # Project the step back onto the linearised premise.
        inward = _within(box, points, -slopes[:, 0])
        steepness = np.linalg.norm(inward, axis=1, keepdims=True)
        excess = (premises + (slopes[:, 0] * step).sum(axis=1))[:, None] / steepness
        excess += length * 10 ** rng.uniform(-3, -0.5, length.shape)  # Land a little inside.
        step += _unit(inward) * np.clip(np.nan_to_num(excess), 0, 4 * length)
        trial = box.clip(points + step * box.width)
        new_premises, new_claims, new_slopes = evaluate(trial)
        inside = (new_premises <= 0) & (new_claims > claims)
        better = np.where(premises <= 0, inside, new_premises < premises)
        points[better] = trial[better]
        slopes[better] = new_slopes[better]
        premises[better] = new_premises[better]
        claims[better] = new_claims[better]
        length = np.clip(length * np.where(better, 1.6, 0.5)[:, None], 1e-12, 0.25)
    return points, premises, claims


def _within(box: Box, points: Floats, direction: Floats) -> Floats:
    """The direction, without the components that would leave the box through a face."""
    blocked = np.where(direction > 0, points >= box.high, points <= box.low)
    return np.where(blocked, 0.0, direction)


def _unit(direction: Floats) -> Floats:
    return np.asarray(np.nan_to_num(direction / np.linalg.norm(direction, axis=1, keepdims=True)))
