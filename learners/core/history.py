"""What a trainer has done so far, from which the names of its stages are derived."""

from dataclasses import dataclass, replace
from enum import Enum


class TrainingEvent(Enum):
    """A reason to train again.

    The values become keys of stored checkpoints and seeds of random streams, so they must stay.
    """

    RESTART = "again"  # The safe set collapsed, so training starts over with a smaller margin.
    REPAIR = "repair"  # The verifier found counterexamples.
    RELAX = "relax"  # The proof was too costly, so the margin is widened.
    ENLARGE = "enlarge"  # The candidate was proved, and the set is enlarged at the same margin.
    THIN_MARGIN = "thinner"  # The candidate was proved, and the margin is reduced.


@dataclass(frozen=True)
class TrainingHistory:
    """The name of the first round of training, and the event that began each later round."""

    start: str = "first"
    events: tuple[TrainingEvent, ...] = ()

    def after(self, event: TrainingEvent) -> "TrainingHistory":
        return replace(self, events=(*self.events, event))

    @property
    def is_repeated_repair(self) -> bool:
        """Whether this round and the one before it are both repairs."""
        return self.events[-2:] == (TrainingEvent.REPAIR, TrainingEvent.REPAIR)

    @property
    def key(self) -> str:
        """The prefix of this round's stage names, such as "first repair relax"."""
        return " ".join([self.start, *(event.value for event in self.events)])
