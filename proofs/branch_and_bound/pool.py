"""What branch and bound needs from a pool of workers, be they threads or a cluster."""

from typing import Protocol

from proofs.branch_and_bound.job import Expansion, NodeExpander
from systems.arrays import Floats


class LostJobError(Exception):
    """A job's answer will never come, so its boxes are still open."""


class Job(Protocol):
    """A job that has been submitted. A `concurrent.futures.Future` is one."""

    def result(self, timeout: float | None = None) -> Expansion:
        """The answer. Raises TimeoutError if it is not ready within `timeout` seconds."""
        ...

    def cancel(self) -> object: ...


class WorkerPool(Protocol):
    @property
    def slots(self) -> int:
        """How many jobs should be under way at once. It may change as workers come and go."""
        ...

    @property
    def batches_per_job(self) -> int:
        """How many batches of boxes one job should bound before it returns."""
        ...

    def submit(self, expander: NodeExpander, low: Floats, high: Floats, max_boxes: int, /) -> Job:
        """Start `expander(low, high, max_boxes)` on some worker."""
        ...
