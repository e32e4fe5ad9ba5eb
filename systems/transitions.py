"""Recorded steps of a plant."""

from dataclasses import dataclass

from systems.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Transitions:
    """Row i says that `inputs[i]` took the plant from `states[i]` to `next_states[i]`."""

    states: Floats
    inputs: Floats
    next_states: Floats
    episodes: Ints | None = None  # The episode of each row, if the rows come in episodes.

    def __len__(self) -> int:
        return len(self.states)
