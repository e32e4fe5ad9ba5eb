"""Branch and bound on one obligation.

A new node is open, and only a back end's verdict on its own box closes it. The obligation is
proved when the tree has no open leaf, so a job that fails or is lost can never count as a proof.

Boxes are taken oldest first, which finds counterexamples soonest, until many are waiting. Then
they are taken newest first, which holds their number steady. Only the tree grows, by 8 bytes a box.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from proofs import tree
from proofs.branch_and_bound.job import Expansion, NodeExpander
from proofs.branch_and_bound.pool import Job, LostJobError, WorkerPool
from proofs.obligation import Backend, Obligation
from proofs.taylor.bounder import TaylorBounder
from proofs.tree import OPEN, Boxes, Tree
from systems.arrays import Bools, Floats

MAX_WAITING = 2**18  # With more boxes than this in the queue, the search goes depth first.
MAX_NODES = 2**28  # Of one tree. A certificate with more would be too large to load.

_MAX_LOST = 16  # This many lost jobs are tried again. The boxes of any more stay open.
_KEPT = 4096  # The most counterexamples that are kept, and likewise the most stuck points.


class Search:
    """The tree of one obligation, and the queue of its boxes that are yet to be bounded.

    `start` is a tree to go on from. Its closed leaves are bounded again unless it is `trusted`.
    Boxes for which `wanted(low, high)` is false are left open for good.
    """

    def __init__(
        self,
        obligation: Obligation,
        backend: Backend = TaylorBounder,
        start: Tree | None = None,
        *,
        trusted: bool = False,
        wanted: Callable[[Floats, Floats], Bools] | None = None,
    ) -> None:
        self.obligation = obligation
        self.expander = NodeExpander(obligation, backend)
        self.boxes = 0  # How many have been bounded.
        self.seconds = 0.0
        self.closed_share = 0.0  # Of the volume of the obligation's box.
        self.lost = 0  # Jobs whose answer never came.
        self.violations = np.empty((0, len(obligation.box)))  # Confirmed counterexamples.
        self.stuck = np.empty((0, len(obligation.box)))  # Points that no splitting will close.
        start = tree.root() if start is None else start
        self._codes = start.copy() if trusted else np.minimum(start, OPEN)
        self._first = tree.first_halves(start)
        self._size = len(start)  # The nodes in use. The two arrays above grow ahead of it.
        # The open leaves of `start`, which join the queue a few at a time.
        self._inherited: Iterator[Boxes] | None = self._open_leaves(start)
        self._waiting: deque[Boxes] = deque()
        self._count = 0  # Of waiting boxes.
        self._wanted = wanted

    @property
    def proved(self) -> bool:
        return self.finished and not np.any(self._codes[: self._size] == OPEN)

    @property
    def finished(self) -> bool:
        """Whether no box is left to bound, or the tree has reached its largest size."""
        return self._size >= MAX_NODES or (self._inherited is None and not self._count)

    def advance(
        self, workers: WorkerPool, boxes: float = math.inf, until: float = math.inf
    ) -> None:
        """Work until `boxes` more are bounded, or a counterexample or a first stuck point turns
        up, or `time.monotonic()` reaches `until`.
        """
        began = time.monotonic()
        goal = self.boxes + boxes
        known_violations = self.violations
        was_stuck = len(self.stuck) > 0
        job_size = self.expander.bounder.batch * workers.batches_per_job
        jobs: deque[tuple[Boxes, Job]] = deque()
        try:
            while True:
                newly_stuck = len(self.stuck) > 0 and not was_stuck
                found = self.violations is not known_violations or newly_stuck
                going = not found and self.boxes < goal and self._size < MAX_NODES
                slots = workers.slots  # Read once, since a cluster's may change at any time.
                while going and len(jobs) < slots and time.monotonic() < until:
                    if (batch := self._take(slots - len(jobs))) is None:
                        break
                    job = workers.submit(self.expander, batch.low, batch.high, job_size)
                    jobs.append((batch, job))
                if not jobs or not self._collect(*jobs[0], until):
                    return
                jobs.popleft()
        finally:
            for batch, job in jobs:
                job.cancel()
                self._enqueue(batch.only(self._codes[batch.nodes] == OPEN))
            self.seconds += time.monotonic() - began

    def tree(self) -> Tree:
        """The tree so far, in its stored order."""
        levels: list[Tree] = []
        nodes: Tree = np.zeros(1, np.int32)
        while len(nodes):
            levels.append(self._codes[nodes])
            first = self._first[nodes[levels[-1] < OPEN]]
            nodes = np.stack([first, first + 1], axis=1).ravel()
        return np.concatenate(levels)

    def open_boxes(self, count: int) -> tuple[Floats, Floats]:
        """At most `count` of the boxes that are waiting, taken evenly from the queue."""
        self._refill()
        if not self._count:
            return self.stuck[:count], self.stuck[:count]
        step = -(-self._count // count)
        _, low, high = _joined(list(self._waiting)).only(slice(None, None, step))
        return low, high

    def _open_leaves(self, start: Tree) -> Iterator[Boxes]:
        box = self.obligation.box
        for boxes in tree.leaves(start, box, self.obligation.splittable, 2**14):
            closed = self._codes[boxes.nodes] >= 0
            self.closed_share += tree.share(box, boxes.low[closed], boxes.high[closed])
            yield boxes.only(~closed)

    def _refill(self) -> None:
        while self._inherited is not None and self._count < MAX_WAITING // 2:
            if (boxes := next(self._inherited, None)) is None:
                self._inherited = None
            else:
                self._enqueue(boxes)

    def _enqueue(self, boxes: Boxes) -> None:
        if len(boxes.nodes):
            self._waiting.append(boxes)
            self._count += len(boxes.nodes)

    def _take(self, idle: int) -> Boxes | None:
        """The boxes of one job. A few boxes are shared out among the idle slots."""
        while True:
            self._refill()
            if not self._count:
                return None
            missing = min(self.expander.bounder.batch, -(-self._count // idle))
            depth_first = self._count > MAX_WAITING
            parts = []
            self._count -= missing
            while missing:
                boxes = self._waiting.pop() if depth_first else self._waiting.popleft()
                if len(boxes.nodes) > missing:
                    put_back = self._waiting.append if depth_first else self._waiting.appendleft
                    put_back(boxes.only(slice(missing, None)))
                parts.append(boxes.only(slice(missing)))
                missing -= len(parts[-1].nodes)
            batch = _joined(parts)
            if self._wanted:
                batch = batch.only(self._wanted(batch.low, batch.high))
            if len(batch.nodes):
                return batch

    def _collect(self, batch: Boxes, job: Job, until: float) -> bool:
        """Wait for a job and take in its answer. False if time ran out first."""
        while True:
            try:
                with suppress(TimeoutError):  # Short waits let Ctrl-C through on every system.
                    self._attach(batch, job.result(timeout=0.25))
                    return True
            except LostJobError:
                self.lost += 1
                if self.lost <= _MAX_LOST:
                    self._enqueue(batch)
                return True
            if time.monotonic() >= until:
                return False

    def _attach(self, batch: Boxes, expansion: Expansion) -> None:
        """Attach a job's subtrees to the tree, and queue their open leaves.

        The codes of their roots are written last, so that an interrupt leaves a sound tree.
        """
        roots = len(batch.nodes)
        codes = expansion.codes
        end = self._size
        if len(codes) != roots + 2 * np.count_nonzero(codes < OPEN):
            raise tree.MalformedTreeError("a job's answer does not fit its boxes")
        size = end + len(codes) - roots
        if size > len(self._codes):
            spare = np.full(size // 2 + len(codes), OPEN, np.int32)
            self._codes = np.append(self._codes, spare)
            self._first = np.append(self._first, spare)
        first = tree.first_halves(codes, roots) + (end - roots)
        self._codes[end:size] = codes[roots:]
        self._first[end:size] = first[roots:]
        self._size = size
        self._first[batch.nodes] = first[:roots]
        self._codes[batch.nodes] = codes[:roots]
        self._enqueue(
            Boxes(np.arange(size - len(expansion.low), size), expansion.low, expansion.high)
        )
        self.boxes += len(codes) - len(expansion.low)
        self.closed_share += expansion.closed_share
        if len(expansion.violations):
            self.violations = np.vstack([self.violations, expansion.violations])[-_KEPT:]
        if len(expansion.stuck) and len(self.stuck) < _KEPT:
            self.stuck = np.vstack([self.stuck, expansion.stuck])


def _joined(parts: list[Boxes]) -> Boxes:
    return Boxes(*(np.concatenate(column) for column in zip(*parts, strict=True)))
