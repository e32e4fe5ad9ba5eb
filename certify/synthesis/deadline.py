"""The time limit of a run. All other budgets count steps and boxes, so that runs repeat."""

import math
import time

from systems.errors import InputError
from systems.progress import Progress


class OutOfTimeError(Exception):
    """The time limit has passed."""


class Deadline:
    """Tracks the time that is left, and raises OutOfTimeError when there is none."""

    def __init__(self, limit: float | None, progress: Progress) -> None:
        if limit is not None and not limit > 0:
            raise InputError(f"The time limit is {limit}. Give a positive number of seconds.")
        self.progress = progress
        self._end = time.monotonic() + (math.inf if limit is None else limit)

    def seconds_left(self, share: float = 1.0) -> float | None:
        """Return a share of the seconds that are left, or None if there is no limit."""
        left = self._end - time.monotonic()
        if left <= 0:
            raise OutOfTimeError
        return share * left if math.isfinite(left) else None

    def report(self, task: str, done: float) -> None:
        """Show progress, and stop the caller if the time is up."""
        self.seconds_left()
        self.progress(task, done)
