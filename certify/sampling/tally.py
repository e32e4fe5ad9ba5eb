"""Count the units of a sample that break an obligation."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from certify.results.findings import Counterexample, Statistics
from certify.sampling.draws import NOT_A_SAMPLE, Draw
from proofs.confidence import clopper_pearson, hoeffding
from proofs.obligation import Obligation
from proofs.taylor.bounder import Encloser
from systems.arrays import Floats, Ints
from systems.expressions import graph

LARGEST_USEFUL_BOUND = 0.5  # A bound on a probability above this is no guarantee.
LISTED_VIOLATIONS = 8  # How many tolerated violations a finding shows.

_KEPT = 256  # Violating points that are kept, as counterexamples.


class Tally(NamedTuple):
    samples: int  # The units that fail, and the groups in which none does.
    violations: int  # The units that fail. An undefined claim counts as failing.
    units: int  # All that meet the premises. It exceeds `samples` if some depend on others.
    worst: Floats  # The worst point of some violating units, the very worst first.
    margin: float | None

    def statistics(
        self, delta: float, confidence: float, distribution: str, seen: tuple[Counterexample, ...]
    ) -> Statistics:
        return Statistics(
            samples=self.samples,
            violations=self.violations,
            delta=delta,
            hoeffding=hoeffding(self.violations, self.samples, delta),
            clopper_pearson=clopper_pearson(self.violations, self.samples, delta),
            distribution=distribution,
            seen=seen,
            confidence=confidence,
        )


def worst_of_units(obligation: Obligation, draw: Draw) -> tuple[Ints, Floats]:
    """The row of each unit's worst point that meets the premises, and its claim, worst first."""
    premises, claims = obligation.evaluate(draw.points)
    if any(node.op in graph.NONDETERMINISTIC for node in graph.walk(obligation.claims)):
        # The flow is known only within an enclosure, all of which counts against the claim.
        encloser = Encloser(obligation.claims, (), obligation.function.names)
        meeting = premises <= 0
        claims[meeting] = encloser.at(obligation.with_choices(draw.points[meeting]))[1].max(axis=1)
    claims = np.where(np.isfinite(claims), claims, np.inf)
    rows = np.flatnonzero(premises <= 0)
    rows = rows[np.argsort(-claims[rows], kind="stable")]
    rows = rows[np.sort(np.unique(draw.units[rows], return_index=True)[1])]
    return rows, claims[rows]


def tally(obligation: Obligation, draws: Iterable[Draw]) -> Tally:
    """Count over all draws. No group may be spread over two of them."""
    passes = violations = units = 0
    kept_points = [np.empty((0, len(obligation.box)))]
    kept_claims = [np.empty(0)]
    for draw in draws:
        rows, claims = worst_of_units(obligation, draw)
        groups = draw.groups[rows]
        failing = claims > 0
        passes += len(np.setdiff1d(groups, np.append(groups[failing], NOT_A_SAMPLE)))
        violations += int(np.count_nonzero(failing))
        units += len(rows)
        kept_points.append(draw.points[rows[:_KEPT]])
        kept_claims.append(claims[:_KEPT])
    claims = np.concatenate(kept_claims)
    worst = np.vstack(kept_points)[np.argsort(-claims, kind="stable")[: min(violations, _KEPT)]]
    defined = claims[np.isfinite(claims)]
    margin = 0.0 - float(defined.max()) if len(defined) else None
    return Tally(passes + violations, violations, units, worst, margin)
