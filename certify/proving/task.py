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

# The boxes that are spent looking for a counterexample, once a proof is known to be impossible.
FALSIFICATION_BOXES = 2**15

_JOBS_PER_SLOT = 16  # In one call of `advance`. Between calls, progress is shown and work is saved.
_OPEN_BOXES_SHOWN = 64  # In a finding that is `unknown`.


class Task:
    """Proves `obligation`, whose limits allow for rounding, or refutes `ideal`, the exact one.

    A tree from a checkpoint or from another back end is provisional. When it is complete, the
    native kernel bounds all its leaves again, and only that pass counts as a proof.
    """

    def __init__(
        self, obligation: Obligation, ideal: Obligation, backend: Backend, cache: ProofCache
    ) -> None:
        self.obligation = obligation
        self._point_checker = PointChecker(ideal)
        self._cache = cache
        self._key = cache.key(obligation)
        known = cache.trees.get(self._key)
        start = cache.latest.get(obligation.name) if known is None else known
        self.search = Search(obligation, backend, start, trusted=known is not None)
        self._resumed = known is not None and self._key in cache.unconfirmed
        self._provisional = self._resumed or backend is not TaylorBounder
        self._confirming = False  # Whether the native kernel's second pass has begun.
        self._boxes = 0
        self._seconds = 0.0
        self._give_up_at = math.inf  # A count of boxes.
        self.violations = self._confirmed(cache.points.get(self._key, self.search.violations))

    @property
    def proved(self) -> bool:
        return not self._provisional and self.search.proved

    @property
    def unprovable(self) -> bool:
        """Whether more boxes cannot bring a proof."""
        return self._give_up_at < math.inf or (self.search.finished and not self.search.proved)

    @property
    def must_finish(self) -> bool:
        """Whether to ignore the budget, as the second pass over a resumed tree does.

        That pass cannot be saved halfway, so a series of short runs would never get through it.
        """
        return self._resumed and self._confirming and not self.unprovable

    @property
    def done(self) -> bool:
        ended = self.search.finished and not (self._provisional and self.search.proved)
        return ended or len(self.violations) > 0 or self._boxes >= self._give_up_at

    def advance(self, workers: WorkerPool, boxes: float, budget: Budget) -> None:
        """Bound about that many more boxes, and take them from the budget."""
        search = self.search
        before = search.boxes
        began = time.monotonic()
        # The work is limited in boxes and not in seconds, so that a run repeats exactly and a slow
        # job is never cut short.
        boxes_per_job = workers.batches_per_job * search.expander.bounder.batch
        boxes = min(boxes, _JOBS_PER_SLOT * workers.slots * boxes_per_job)
        if self.must_finish:
            search.advance(workers, boxes)
        else:
            search.advance(workers, min(boxes, budget.boxes), budget.until)
        budget.spend(search.boxes - before)
        self._boxes += search.boxes - before
        self._seconds += time.monotonic() - began
        self.violations = self._confirmed(search.violations)
        if len(self.violations):
            self._cache.points[self._key] = self.violations
        elif len(search.violations) or len(search.stuck):
            self._give_up_at = min(self._give_up_at, self._boxes + FALSIFICATION_BOXES)
        if self._provisional and search.proved:
            self.record()
            self.search = Search(self.obligation, TaylorBounder, search.tree())
            self._provisional = False
            self._confirming = True

    def record(self, *, keep: bool = True) -> Tree:
        """Put the tree in the cache: as splits to start from, and if `keep`, as work done."""
        cache = self._cache
        codes = self.search.tree()
        cache.latest[self.obligation.name] = codes
        if not keep:
            cache.trees.pop(self._key, None)
        elif self.proved or not self._confirming:
            cache.trees[self._key] = codes
            if self._provisional:
                cache.unconfirmed.add(self._key)
            else:
                cache.unconfirmed.discard(self._key)
        return codes

    def finding(self, margin: float | None) -> Finding:
        name = self.obligation.name
        search = self.search
        if self.proved:
            return Finding(name, "proved", "bounds", self._boxes, self._seconds, margin)
        box = self.obligation.box
        shown = [
            {
                box.names[i]: (float(low[i]), float(high[i]))
                for i in range(self.obligation.splittable)
            }
            for low, high in zip(*search.open_boxes(_OPEN_BOXES_SHOWN), strict=True)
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
        return points[self._point_checker.violated(points)] if len(points) else points

    def _obstacle(self) -> str:
        """Why more boxes would not bring a proof, or "" if they might."""
        search = self.search
        obligation = self.obligation
        points = np.vstack([search.violations, search.stuck])
        if not len(points):
            lost = f"{search.lost} jobs were lost on the cluster. Check its workers"
            return lost if search.lost and search.finished else ""
        values = list(obligation.box.named(points[0]).items())[: obligation.splittable]
        place = in_words(dict(values))
        if any(np.isnan(bound).any() for bound in self._point_checker.bounds(points[:1])):
            return f"a value is undefined or unbounded at {place}. Check the equations there"
        if obligation.held:
            return (
                f"the samples leave the next state too uncertain at {place}. "
                "Add samples there, or state a tighter Jacobian"
            )
        return (
            f"at {place} the margin is zero or below the rounding error, or a value is unbounded "
            "nearby. Give the barrier a margin there"
        )
