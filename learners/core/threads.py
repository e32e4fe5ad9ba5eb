"""Single-threaded numerics, which make training reproducible."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch and BLAS to one thread.

    Floating-point sums are then taken in the same order on any number of cores. Little speed is
    lost, because the matrices in training are too small to gain from threads.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)
