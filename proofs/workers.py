"""The interface of a pool of workers, and a pool of threads on this machine."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Protocol, TypeVar

from threadpoolctl import threadpool_limits

from proofs.branch_and_bound.job import Grower, Growth
from systems.arrays import Floats

T = TypeVar("T", covariant=True)


class LostJobError(Exception):
    """A job's answer will never come. Its boxes are still open."""


class Job(Protocol[T]):
    def result(self, timeout: float | None = None) -> T:
        """The answer. Raises TimeoutError if it is not ready in time."""
        ...

    def cancel(self) -> object: ...


class Workers(Protocol):
    @property
    def slots(self) -> int:
        """How many jobs should be under way at once."""
        ...

    @property
    def stride(self) -> int:
        """How many batches one job should bound."""
        ...

    def submit(self, grower: Grower, low: Floats, high: Floats, budget: int) -> Job[Growth]: ...


class Threads:
    """The kernel releases the interpreter's lock, so threads use all the cores."""

    stride = 1

    def __init__(self, executor: ThreadPoolExecutor, count: int) -> None:
        self._executor = executor
        self.count = count
        self.slots = 1 if count == 1 else 2 * count

    def submit(self, grower: Grower, low: Floats, high: Floats, budget: int) -> Job[Growth]:
        return self.run(lambda: grower.grow(low, high, budget))

    def run(self, work: Callable[[], T]) -> Job[T]:
        return self._executor.submit(work)


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def threads(count: int | None = None) -> Iterator[Threads]:
    """`count` threads, or one for each core. BLAS keeps to one thread in each."""
    import scipy.linalg.cython_blas  # noqa: F401  The kernel's BLAS must be loaded to be limited.

    count = count or core_count()
    executor = ThreadPoolExecutor(count, thread_name_prefix="sacbf")
    with threadpool_limits(1, user_api="blas"):
        try:
            yield Threads(executor, count)
        finally:
            executor.shutdown(cancel_futures=True)
