"""How much work a search may still do."""

import math
import time


class Budget:
    """Seconds from now, and boxes. A part draws on the whole that it was taken from."""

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
        """At most so many boxes, and that share of what is left."""
        seconds = max(self.until - time.monotonic(), 0.0)
        return Budget(share * seconds, min(boxes, share * self.boxes), self)

    def spend(self, boxes: int) -> None:
        self.boxes -= boxes
        self.spent += boxes
        if self._whole:
            self._whole.spend(boxes)

    def interrupt(self) -> None:
        self.until, self.interrupted = -math.inf, True
        if self._whole:
            self._whole.interrupt()
