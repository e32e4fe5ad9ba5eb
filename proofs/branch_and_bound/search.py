"""Branch and bound on one obligation.

A node is born open, and only a back end's verdict on its own box closes it. The obligation is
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

MAX_WAITING = 2**18
MAX_NODES = 2**28  # A certificate with this many still opens.

_MAX_LOST = 16  # Jobs that are tried again.
_KEPT = 4096  # Points of each kind.


class Search:
    """`start` is a tree to go on from. Its closed leaves are bounded again unless `trusted`.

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
        self.boxes, self.seconds, self.closed_share, self.lost = 0, 0.0, 0.0, 0
        self.violations = self.stuck = np.empty((0, len(obligation.box)))
        start = tree.root() if start is None else start
        self._codes = start.copy() if trusted else np.minimum(start, OPEN)
        self._first, self._size = tree.first_halves(start), len(start)
        self._inherited: Iterator[Boxes] | None = self._open_leaves(start)
        self._waiting: deque[Boxes] = deque()
        self._count = 0  # Of waiting boxes.
        self._wanted = wanted

    @property
    def proved(self) -> bool:
        return self.finished and not np.any(self._codes[: self._size] == OPEN)

    @property
    def finished(self) -> bool:
        """Whether nothing is left that it could do."""
        return self._size >= MAX_NODES or (self._inherited is None and not self._count)

    def advance(
        self, workers: WorkerPool, boxes: float = math.inf, until: float = math.inf
    ) -> None:
        """Work until `boxes` more are bounded, or a counterexample or a first stuck point turns
        up, or `time.monotonic()` reaches `until`.
        """
        began, goal = time.monotonic(), self.boxes + boxes
        found, was_stuck = self.violations, len(self.stuck) > 0
        budget = self.expander.bounder.batch * workers.batches_per_job
        jobs: deque[tuple[Boxes, Job]] = deque()
        try:
            while True:
                news = self.violations is not found or (len(self.stuck) > 0) != was_stuck
                going = not news and self.boxes < goal and self._size < MAX_NODES
                while going and len(jobs) < workers.slots and time.monotonic() < until:
                    if (batch := self._take(workers.slots - len(jobs))) is None:
                        break
                    jobs.append(
                        (batch, workers.submit(self.expander, batch.low, batch.high, budget))
                    )
                if not jobs or not self._collect(*jobs[0], until):
                    return
                jobs.popleft()
        finally:
            for batch, job in jobs:
                job.cancel()
                self._wait(batch.only(self._codes[batch.nodes] == OPEN))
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
        """A spread of the boxes that are waiting."""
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
                self._wait(boxes)

    def _wait(self, boxes: Boxes) -> None:
        if len(boxes.nodes):
            self._waiting.append(boxes)
            self._count += len(boxes.nodes)

    def _take(self, idle: int) -> Boxes | None:
        """The boxes of one job. A few boxes are shared out among the idle slots."""
        while True:
            self._refill()
            if not self._count:
                return None
            room = min(self.expander.bounder.batch, -(-self._count // idle))
            deep, parts = self._count > MAX_WAITING, []
            self._count -= room
            while room:
                boxes = self._waiting.pop() if deep else self._waiting.popleft()
                if len(boxes.nodes) > room:
                    put_back = self._waiting.append if deep else self._waiting.appendleft
                    put_back(boxes.only(slice(room, None)))
                parts.append(boxes.only(slice(room)))
                room -= len(parts[-1].nodes)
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
                    self._graft(batch, job.result(timeout=0.25))
                    return True
            except LostJobError:
                self.lost += 1
                if self.lost <= _MAX_LOST:
                    self._wait(batch)
                return True
            if time.monotonic() >= until:
                return False

    def _graft(self, batch: Boxes, expansion: Expansion) -> None:
        """The roots' codes are written last, so an interrupt leaves a sound tree."""
        roots, codes, end = len(batch.nodes), expansion.codes, self._size
        if len(codes) != roots + 2 * np.count_nonzero(codes < OPEN):
            raise tree.MalformedTreeError("a job's answer does not fit its boxes")
        size = end + len(codes) - roots
        if size > len(self._codes):
            spare = np.full(size // 2 + len(codes), OPEN, np.int32)
            self._codes, self._first = np.append(self._codes, spare), np.append(self._first, spare)
        first = tree.first_halves(codes, roots) + (end - roots)
        self._codes[end:size], self._first[end:size] = codes[roots:], first[roots:]
        self._size = size
        self._first[batch.nodes] = first[:roots]
        self._codes[batch.nodes] = codes[:roots]
        self._wait(Boxes(np.arange(size - len(expansion.low), size), expansion.low, expansion.high))
        self.boxes += len(codes) - len(expansion.low)
        self.closed_share += expansion.closed_share
        if len(expansion.violations):
            self.violations = np.vstack([self.violations, expansion.violations])[-_KEPT:]
        if len(expansion.stuck) and len(self.stuck) < _KEPT:
            self.stuck = np.vstack([self.stuck, expansion.stuck])


def _joined(parts: list[Boxes]) -> Boxes:
    return Boxes(*(np.concatenate(column) for column in zip(*parts, strict=True)))
