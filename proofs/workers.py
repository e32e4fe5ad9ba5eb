"""A pool of threads on this machine, which both the search and the checker use."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar, TypeVarTuple

from threadpoolctl import threadpool_limits

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Threads:
    """The compiled kernel releases Python's interpreter lock, so threads use all the cores."""

    batches_per_job = 1  # Handing a job to a thread costs little, so jobs can be small.

    def __init__(self, executor: ThreadPoolExecutor, count: int) -> None:
        self._executor = executor
        self.count = count
        # The jobs to have under way. A second one for each thread keeps it from waiting.
        self.slots = 1 if count == 1 else 2 * count

    def submit(self, work: Callable[[*Arguments], T], /, *arguments: *Arguments) -> Future[T]:
        return self._executor.submit(work, *arguments)


def core_count() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def threads(count: int | None = None) -> Iterator[Threads]:
    """`count` threads, or one for each core. Meanwhile BLAS starts no threads of its own."""
    import scipy.linalg.cython_blas  # noqa: F401  The kernel's BLAS must be loaded to be limited.

    count = count or core_count()
    executor = ThreadPoolExecutor(count, thread_name_prefix="sacbf")
    with threadpool_limits(1, user_api="blas"):
        try:
            yield Threads(executor, count)
        finally:
            executor.shutdown(cancel_futures=True)
