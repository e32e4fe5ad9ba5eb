"""Branch and bound on one obligation of one attempt, from the cache to a finding."""

import math
import time

import numpy as np

from certify.proving.budget import Budget
from certify.proving.checkpoint import ProofCache
from certify.results.findings import Finding
from proofs.branch_and_bound.pool import WorkerPool
from proofs.branch_and_bound.search import Search
from proofs.obligation import Backend, Obligation
from proofs.points import PointChecker
from proofs.taylor.bounder import TaylorBounder
from proofs.tree import Tree
from systems.arrays import Floats
from systems.box import in_words

GRACE = 2**15  # Boxes spent looking for a counterexample once a proof is out of reach.

_JOBS = 16  # For each slot in one turn, after which progress is shown and work is saved.
_SHOWN = 64  # Open boxes.


class Task:
    """Proves `obligation`, which has the padded limits, or refutes `ideal`."""

    def __init__(
        self, obligation: Obligation, ideal: Obligation, backend: Backend, cache: ProofCache
    ) -> None:
        self.obligation, self._judge, self._ledger = obligation, PointChecker(ideal), cache
        self._key = cache.key(obligation)
        known = cache.trees.get(self._key)
        start = cache.latest.get(obligation.name) if known is None else known
        self.search = Search(obligation, backend, start, trusted=known is not None)
        self._inherited = known is not None and self._key in cache.doubted
        self._provisional = self._inherited or backend is not TaylorBounder
        self._confirming = False
        self._boxes, self._seconds, self._give_up = 0, 0.0, math.inf
        self.violations = self._confirmed(cache.points.get(self._key, self.search.violations))

    @property
    def proved(self) -> bool:
        return not self._provisional and self.search.proved

    @property
    def hopeless(self) -> bool:
        """Whether more boxes cannot bring a proof."""
        return self._give_up < math.inf or (self.search.finished and not self.search.proved)

    @property
    def must_finish(self) -> bool:
        """Confirming resumed work ignores the budget, or else short runs could never end."""
        return self._inherited and self._confirming and not self.hopeless

    @property
    def done(self) -> bool:
        ended = self.search.finished and not (self._provisional and self.search.proved)
        return ended or len(self.violations) > 0 or self._boxes >= self._give_up

    def advance(self, workers: WorkerPool, boxes: float, budget: Budget) -> None:
        search, before, began = self.search, self.search.boxes, time.monotonic()
        # A turn is counted in boxes, so that it repeats exactly and never cuts a slow job short.
        boxes = min(
            boxes, _JOBS * workers.slots * workers.batches_per_job * search.expander.bounder.batch
        )
        if self.must_finish:
            search.advance(workers, boxes)
        else:
            search.advance(workers, min(boxes, budget.boxes), budget.until)
        budget.spend(search.boxes - before)
        self._boxes += search.boxes - before
        self._seconds += time.monotonic() - began
        self.violations = self._confirmed(search.violations)
        if len(self.violations):
            self._ledger.points[self._key] = self.violations
        elif len(search.violations) or len(search.stuck):
            self._give_up = min(self._give_up, self._boxes + GRACE)
        if self._provisional and search.proved:
            self.record()
            self.search = Search(self.obligation, TaylorBounder, search.tree())
            self._provisional, self._confirming = False, True

    def record(self, *, keep: bool = True) -> Tree:
        """Put the tree in the cache: as a shape to start from, and if `keep`, as work done."""
        cache, codes = self._ledger, self.search.tree()
        cache.latest[self.obligation.name] = codes
        if not keep:
            cache.trees.pop(self._key, None)
        elif self.proved or not self._confirming:
            cache.trees[self._key] = codes
            (cache.doubted.add if self._provisional else cache.doubted.discard)(self._key)
        return codes

    def finding(self, margin: float | None) -> Finding:
        name, search = self.obligation.name, self.search
        if self.proved:
            return Finding(name, "proved", "bounds", self._boxes, self._seconds, margin)
        box = self.obligation.box
        shown = [
            {
                box.names[i]: (float(low[i]), float(high[i]))
                for i in range(self.obligation.splittable)
            }
            for low, high in zip(*search.open_boxes(_SHOWN), strict=True)
        ]
        return Finding(
            name,
            "unknown",
            "bounds",
            self._boxes,
            self._seconds,
            margin,
            open_share=min(max(1 - search.closed_share, 0.0), 1.0),
            open_boxes=tuple(shown),
            note=self._obstacle(),
        )

    def _confirmed(self, points: Floats) -> Floats:
        return points[self._judge.violated(points)] if len(points) else points

    def _obstacle(self) -> str:
        search, obligation = self.search, self.obligation
        points = np.vstack([search.violations, search.stuck])
        if not len(points):
            lost = f"{search.lost} jobs were lost on the cluster. Check its workers"
            return lost if search.lost and search.finished else ""
        values = list(obligation.box.named(points[0]).items())[: obligation.splittable]
        place = in_words(dict(values))
        if any(np.isnan(bound).any() for bound in self._judge.bounds(points[:1])):
            return f"a value is undefined or unbounded at {place}. Check the equations there"
        if obligation.held:
            return (
                f"the samples leave the next state too uncertain at {place}. "
                "Add samples there, or state a tighter Jacobian"
            )
        return (
            f"at {place} the margin is zero or below the rounding error, or a value is unbounded "
            "nearby. Give the barrier some room there"
        )
