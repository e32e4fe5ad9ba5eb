"""Check a finished tree against its obligation, with no search."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from proofs import tree
from proofs.obligation import Obligation
from proofs.taylor.bounder import TaylorBounder
from proofs.tree import Boxes, Tree
from proofs.workers import Threads
from systems.arrays import Floats


class Gap(NamedTuple):
    """Why a tree is no proof, and the leaves at fault, if there are any."""

    reason: str
    low: Floats
    high: Floats


def replay(
    obligation: Obligation, codes: Tree, threads: Threads, progress: Callable[[float], None]
) -> Gap | None:
    """None if the leaves cover the obligation's box, and the kernel closes every one of them."""
    nowhere = np.empty((0, len(obligation.box)))
    if np.any(codes == tree.OPEN):
        return Gap("its tree has open leaves", nowhere, nowhere)
    if codes.max(initial=0) >= len(obligation.table):
        return Gap("its tree uses a witness or a sample that is not there", nowhere, nowhere)
    bounder = TaylorBounder(obligation, every_form=True)

    def unclosed(boxes: Boxes) -> Boxes:
        rows = codes[boxes.nodes].astype(np.int64)
        return boxes.only(~bounder.decide(boxes.low, boxes.high, rows).closed)

    def answers() -> Iterator[tuple[int, Future[Boxes]]]:
        """Each batch's size and job, in order. Only a few are under way, to bound the memory."""
        jobs: deque[tuple[int, Future[Boxes]]] = deque()
        for boxes in tree.leaves(codes, obligation.box, obligation.splittable, bounder.batch):
            jobs.append((len(boxes.nodes), threads.submit(unclosed, boxes)))
            if len(jobs) > threads.slots:
                yield jobs.popleft()
        yield from jobs

    expected = int(np.count_nonzero(codes >= 0))
    checked = 0
    try:
        for count, job in answers():
            if len((faulty := job.result()).nodes):
                return Gap("a leaf of its tree does not close", faulty.low, faulty.high)
            checked += count
            progress(checked / expected)
    except tree.MalformedTreeError as error:
        return Gap(f"its tree is malformed: {error}", nowhere, nowhere)
    if not 0 < checked == expected:
        return Gap("not every leaf of its tree was reached", nowhere, nowhere)
    return None
