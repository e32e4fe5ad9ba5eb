"""The threads of training, on which no result depends.

Torch and BLAS get one thread each, so that sums are taken in the same order on any number of cores.
Heavy work is instead cut into two fixed parts. They are the same whether they run side by side or
one after the other.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from proofs.workers import core_count

First = TypeVar("First")
Second = TypeVar("Second")

# A Gram matrix of fewer multiplications than this is not worth handing to another thread.
_LEAST_PRODUCTS = 10**7

# The second thread, while there is one and it is free.
_helper: ContextVar[ThreadPoolExecutor | None] = ContextVar("helper", default=None)


@contextmanager
def one_thread(workers: int | None = 1) -> Iterator[None]:
    """Limit torch and BLAS to one thread each. With more `workers`, `both` gets a second thread.

    None stands for one worker on each core.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    helper = ThreadPoolExecutor(1, "sacbf-training", torch.set_num_threads, (1,))
    token = _helper.set(helper if (workers or core_count()) > 1 else None)
    try:
        with threadpool_limits(1), helper:
            yield
    finally:
        _helper.reset(token)
        torch.set_num_threads(threads)


def both(first: Callable[[], First], second: Callable[[], Second]) -> tuple[First, Second]:
    """Return both results. Neither function may write what the other reads, or draw at random
    from the same stream.
    """
    if (helper := _helper.get()) is None:
        return first(), second()
    token = _helper.set(None)
    try:
        job = helper.submit(copy_context().run, second)
        return first(), job.result()
    finally:
        _helper.reset(token)


def in_chunks(work: Callable[[slice], None], count: int, size: int) -> None:
    """Call `work` on each slice of `size` rows among `count`, half of them on either thread."""

    def each_of(starts: range) -> None:
        for start in starts:
            work(slice(start, start + size))

    starts = range(0, count, size)
    if len(starts) > 1:
        both(partial(each_of, starts[::2]), partial(each_of, starts[1::2]))
    else:
        each_of(starts)


def gram_matrix(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return rows·rowsᵀ. Its two diagonal blocks take as long as the block between them."""
    if len(rows) * rows.size < _LEAST_PRODUCTS:
        return rows @ rows.T
    result = np.empty((len(rows), len(rows)), rows.dtype)
    top, bottom = slice(len(rows) // 2), slice(len(rows) // 2, None)

    def diagonal() -> None:
        for part in (top, bottom):
            np.matmul(rows[part], rows[part].T, out=result[part, part])

    def between() -> None:
        result[top, bottom] = np.matmul(rows[bottom], rows[top].T, out=result[bottom, top]).T

    both(diagonal, between)
    return result
