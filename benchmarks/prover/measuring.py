"""Single measurements. Each back end has a process of its own, so that its memory is its own."""

import contextlib
import itertools
import math
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.prover.problems import Case, obligation
from proofs.branch_and_bound.search import Search
from proofs.obligation import Backend, Obligation
from proofs.taylor import layout, opcodes
from proofs.taylor.bounder import TaylorBounder
from proofs.workers import threads

Clock = Callable[[], float]  # `time.monotonic`, or `time.process_time` for CPU seconds.


class Run(NamedTuple):
    proved: bool
    seconds: float
    boxes: int
    closed_share: float
    megabytes: float  # The process's peak, libraries included. NaN except on Linux.
    batch: int


def native(case: Case, cores: int, repeats: int = 3, clock: Clock = time.monotonic) -> Run:
    """Return the fastest run among the usual batch size, a quarter of it, and four times it."""
    wanted = obligation(case)
    _prove(wanted, TaylorBounder, cores, 1, boxes=1)  # Loads the kernel.
    usual = TaylorBounder(wanted).batch
    batches = [usual, usual // 4, usual * 4][:repeats]
    runs = [_prove(wanted, TaylorBounder, cores, batch, clock=clock) for batch in batches]
    if not all(run.proved for run in runs):
        raise SystemExit(f"{case.label} is false at this margin. Delete out/benchmarks, and rerun.")
    return min(runs, key=lambda run: run.seconds)


def crown(case: Case, cores: int, limit: float, clock: Clock = time.monotonic) -> Run:
    """Run CROWN at its best batch size, with the cores given to whichever uses them better.

    They go either to the branch-and-bound driver or to torch.
    """
    import torch

    from proofs.crown.bounder import CrownBounder

    wanted = obligation(case)
    rates = {}
    backend = CrownBounder(wanted)
    for batch, workers in itertools.product((64, 256, 1024), sorted({1, cores})):
        torch.set_num_threads(cores // workers)
        rates[batch, workers] = _rate(backend, wanted, batch, workers, clock)
    batch, workers = max(rates, key=rates.__getitem__)
    torch.set_num_threads(cores // workers)
    # Tracing is not timed.
    return _prove(wanted, lambda _: backend, workers, batch, limit, clock=clock)


def kernel_share(case: Case) -> tuple[float, float, float]:
    """Measure on one core the boxes a second, their layers' GFLOP/s, and the GFLOP/s of BLAS.

    This suits tanh only. A ReLU network's work depends on how many of its neurons are on.
    """
    wanted = obligation(case)
    bounder = TaylorBounder(wanted)
    square = np.random.default_rng(0).random((1024, 1024))
    steps = bounder._enclosers[0].tape.steps
    layers = steps[steps[:, layout.OP] == opcodes.AFFINE]
    weights = layers[:, layout.WIDTH] * steps[layers[:, layout.ARG_A], layout.WIDTH]
    # A layer multiplies its weights by each Taylor term, the remainder, the magnitude and one
    # adjoint. Each weight takes a multiplication and an addition.
    operations = 2 * int(weights @ (layers[:, layout.TERMS] + 3))
    rate = max(_rate(bounder, wanted, 4 * bounder.batch, 1) for _ in range(5))
    with threads(1):
        seconds = min(_seconds(partial(np.matmul, square, square)) for _ in range(5))
    return rate, rate * operations / 1e9, 2 * 1024**3 / seconds / 1e9


def _seconds(work, clock: Clock = time.perf_counter) -> float:
    began = clock()
    work()
    return clock() - began


def _rate(
    bounder, wanted: Obligation, batch: int, workers: int, clock: Clock = time.perf_counter
) -> float:
    centres = wanted.box.sample(batch, np.random.default_rng(0))
    radius = wanted.box.width / 128
    work = partial(bounder.decide, centres - radius, centres + radius, np.zeros(batch, np.int64))
    with threads(workers) as pool:

        def together() -> None:
            for job in [pool.submit(work) for _ in range(workers)]:
                job.result()

        if batch <= 64:
            together()  # The first call on each thread builds its module.
        return batch * workers / _seconds(together, clock)


def _prove(
    wanted: Obligation,
    backend: Backend,
    workers: int,
    batch: int,
    limit: float = math.inf,
    boxes: float = math.inf,
    clock: Clock = time.monotonic,
) -> Run:
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    with threads(workers) as pool:
        search = Search(wanted, backend)
        search.expander.bounder.batch = batch
        began = clock()
        while not (search.finished or len(search.violations) or search.boxes >= boxes):
            if clock is time.monotonic:
                search.advance(pool, boxes, began + limit)
            else:  # A search can only stop by the wall clock, so it goes one job at a time.
                search.advance(pool, 1)
            if clock() >= began + limit:
                break
        search.tree()
        seconds = min(clock() - began, limit)
    return Run(search.proved, seconds, search.boxes, search.closed_share, _peak(), batch)


def _peak() -> float:
    with contextlib.suppress(OSError):
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    return math.nan
