"""How much work a search may still do."""

import math
import time


class Budget:
    """A limit in seconds from now, and in boxes.

    A budget may be a part of another, `whole`. What the part spends is then spent by both.
    """

    def __init__(
        self, seconds: float = math.inf, boxes: float = math.inf, whole: "Budget | None" = None
    ) -> None:
        self.until: float = min(time.monotonic() + seconds, whole.until if whole else math.inf)
        self.boxes: float = min(boxes, whole.boxes if whole else math.inf)
        self.spent = 0
        self.interrupted = False
        self._whole = whole

    @property
    def expired(self) -> bool:
        return self.boxes <= 0 or time.monotonic() >= self.until

    def part(self, boxes: float, share: float = 1.0) -> "Budget":
        """A budget of at most `boxes`, and at most `share` of the time and boxes that are left."""
        seconds = max(self.until - time.monotonic(), 0.0)
        return Budget(share * seconds, min(boxes, share * self.boxes), self)

    def spend(self, boxes: int) -> None:
        self.boxes -= boxes
        self.spent += boxes
        if self._whole:
            self._whole.spend(boxes)

    def interrupt(self) -> None:
        """End this budget and all that it is part of, as Ctrl-C does."""
        self.until = -math.inf
        self.interrupted = True
        if self._whole:
            self._whole.interrupt()
