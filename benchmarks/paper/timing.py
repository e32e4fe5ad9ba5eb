"""The time of a step, for all controllers side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.paper import vehicle
from benchmarks.paper.runs import Controller, drive
from benchmarks.paper.store import Record
from systems.arrays import Floats


@dataclass(frozen=True)
class Timing:
    """The CPU times of single steps, in milliseconds. Waiting for the processor does not count."""

    every: Floats
    underway: Floats  # The steps before the run first reaches the target.
    corrected: Floats  # The steps whose input is not the reference.


def time_steps(controllers: Sequence[Controller], starts: Floats, steps: int) -> Record:
    """Time every step of each controller.

    Each gets an array [start, time, 3] of the milliseconds and the flags `underway` and
    `corrected`.
    The controllers alternate, one whole run at a time, so a slow period affects them all alike.
    """

    def timed_run(controller: Controller, start: Floats) -> Floats:
        runs, seconds = drive(controller, start[None], steps)
        arrived = np.logical_or.accumulate(vehicle.at_target(runs.paths[0, :-1]))
        return np.column_stack([1e3 * seconds[0], ~arrived, runs.changed[0]])

    by_start = [[timed_run(each, start) for each in controllers] for start in starts]
    return dict(zip((each.name for each in controllers), np.stack(by_start, axis=1), strict=True))


def timings(record: Record) -> dict[str, Timing]:
    """Read what `time_steps` gives."""
    found = {}
    for name, array in record.items():
        times, underway, corrected = array.reshape(-1, 3).T
        found[name] = Timing(times, times[underway > 0], times[corrected > 0])
    return found
