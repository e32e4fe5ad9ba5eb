"""Counting the calls of a simulator, and keeping within a user's limit on them.

One call is one transition, also when a simulator takes a whole batch of them.
"""

import math
from dataclasses import dataclass
from numbers import Integral

from systems.errors import InputError


class OutOfCallsError(InputError):
    """The work needs more calls of the simulator than the limit allows."""


@dataclass
class CallCounter:
    made: int = 0
    limit: float = math.inf

    def spend(self, count: int) -> None:
        """Count calls that are about to be made, or refuse them all."""
        if self.made + count > self.limit:
            raise OutOfCallsError(
                f"The limit of {self.limit:,} simulator calls was reached: {self.made:,} were "
                f"made, and the next step needs {count:,} more. Raise --max-calls."
            )
        self.made += count


def _counter(plant: object) -> CallCounter | None:
    counter = getattr(plant, "calls", None)
    return counter if isinstance(counter, CallCounter) else None


def require_limit(limit: int | None, needed: int = 0) -> None:
    """Raise an InputError unless the limit is None, or a whole number that allows these calls."""
    if limit is None:
        return
    if isinstance(limit, bool) or not isinstance(limit, Integral) or int(limit) < 1:
        raise InputError(f"--max-calls is {limit}. Use a whole number from 1 up.")
    if limit < needed:
        raise InputError(
            f"--max-calls is {limit}, and checking the simulator alone may take {needed} calls. "
            "Allow some thousands."
        )


def limit_calls(plant: object, limit: int | None) -> None:
    """Set a checked simulator's limit, which includes the calls that tested it. None keeps it."""
    if limit is None:
        return
    require_limit(limit)
    counter = _counter(plant)
    if counter is None:
        raise InputError("--max-calls needs a --simulator. Give one, or leave the limit out.")
    counter.limit = int(limit)


def calls_made(plant: object) -> int | None:
    """The calls so far, or None if the plant is not a simulator."""
    counter = _counter(plant)
    return None if counter is None else counter.made


def calls_left(plant: object) -> float:
    """The calls that the limit still allows. It is infinite for a plant with no limit."""
    counter = _counter(plant)
    return math.inf if counter is None else max(counter.limit - counter.made, 0)


def affordable(plant: object, wanted: int, share: float = 1.0) -> int:
    """`wanted` calls, or this share of those that are left if that is fewer."""
    return int(min(wanted, share * calls_left(plant)))
