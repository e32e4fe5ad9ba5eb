"""One closed loop through a filter."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from certify.runtime.status import Decision


class Loop:
    """The filter of one plant, from one start. `SafetyFilter.loop` makes one.

    Whatever a filter must remember between steps belongs here, so that the filter itself can be
    shared. Call `step` once for each sample, in order, and apply the input that it returns. Take a
    new loop whenever the plant is reset. A filter that tests Q alone has nothing to remember.
    """

    def __init__(self, decide: Callable[[ArrayLike, ArrayLike], Decision]) -> None:
        self._decide = decide

    def step(self, state: ArrayLike, reference: ArrayLike) -> Decision:
        """Filter the reference at this sample. `state` is the reading, if the sensor has errors."""
        return self._decide(state, reference)
