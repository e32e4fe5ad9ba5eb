"""Count the units of a sample that break an obligation."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from certify.results.findings import Counterexample, Statistics
from certify.sampling.draws import Draw
from proofs.confidence import clopper_pearson, hoeffding
from proofs.obligation import Obligation
from systems.arrays import Floats

LARGEST_USEFUL_BOUND = 0.5  # A bound on a probability above this is no guarantee.
LISTED_VIOLATIONS = 8  # How many tolerated violations a finding shows.

_KEPT = 256  # Violating points that are kept, as counterexamples.


class Tally(NamedTuple):
    samples: int
    violations: int  # An undefined claim counts as one.
    worst: Floats  # The worst point of some violating units, the very worst first.
    margin: float | None

    def statistics(
        self, delta: float, confidence: float, distribution: str, seen: tuple[Counterexample, ...]
    ) -> Statistics:
        counts = self.violations, self.samples, delta
        bounds = hoeffding(*counts), clopper_pearson(*counts)
        return Statistics(
            self.samples, self.violations, delta, *bounds, distribution, seen, confidence
        )


def worst_of_units(obligation: Obligation, draw: Draw) -> tuple[Floats, Floats]:
    """Each unit's worst point that meets the premises, and its claim, the worst first."""
    premises, claims = obligation.evaluate(draw.points)
    claims = np.where(np.isfinite(claims), claims, np.inf)
    rows = np.flatnonzero(premises <= 0)
    rows = rows[np.argsort(-claims[rows], kind="stable")]
    rows = rows[np.sort(np.unique(draw.units[rows], return_index=True)[1])]
    return draw.points[rows], claims[rows]


def tally(obligation: Obligation, draws: Iterable[Draw]) -> Tally:
    """No unit may be spread over two draws."""
    samples = violations = 0
    kept, largest = [np.empty((0, len(obligation.box)))], [np.empty(0)]
    for draw in draws:
        points, claims = worst_of_units(obligation, draw)
        samples, violations = samples + len(claims), violations + int(np.count_nonzero(claims > 0))
        kept.append(points[:_KEPT])
        largest.append(claims[:_KEPT])
    points, claims = np.vstack(kept), np.concatenate(largest)
    order = np.argsort(-claims, kind="stable")[: min(violations, _KEPT)]
    defined = claims[np.isfinite(claims)]
    margin = 0.0 - float(defined.max()) if len(defined) else None
    return Tally(samples, violations, points[order], margin)
