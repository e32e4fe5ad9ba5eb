"""Recorded steps of a plant."""

from dataclasses import dataclass

from systems.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Transitions:
    """Row i says that `inputs[i]` took the plant from `states[i]` to `next_states[i]`."""

    states: Floats
    inputs: Floats
    next_states: Floats
    episodes: Ints | None = None  # The episode of each row, if the rows come in episodes.
    notes: tuple[str, ...] = ()  # Remarks for the user on how the log was read.
    # In a trajectory, the input that was logged at each next state. It is NaN where there is none.
    next_inputs: Floats | None = None

    def __len__(self) -> int:
        return len(self.states)

    def take(self, rows: Bools | Ints) -> "Transitions":
        episodes = None if self.episodes is None else self.episodes[rows]
        parts = self.states[rows], self.inputs[rows], self.next_states[rows]
        next_inputs = None if self.next_inputs is None else self.next_inputs[rows]
        return Transitions(*parts, episodes, self.notes, next_inputs)
