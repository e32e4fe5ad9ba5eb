"""The default trainer for up to three states: the distance fit, or value iteration if that stalls.

The distance fit gives the larger set where its small network can follow the boundary. It cannot
where the boundary has sharp creases, as when a vehicle may pass an obstacle on either side.
"""

from learners.core.trainer import Candidate, Trainer, Training
from learners.methods.distance_fit.estimators import from_grid
from learners.methods.distance_fit.penalty_method import StalledError
from learners.methods.distance_fit.trainer import DistanceFitTrainer
from learners.methods.value_iteration.trainer import ValueIterationTrainer
from systems.arrays import Floats


class HandoverTrainer(Trainer):
    """Passes each request on to the trainer that made the first candidate."""

    def __init__(self, training: Training) -> None:
        self.training = training
        self.trainer: Trainer = DistanceFitTrainer(training, from_grid, may_give_up=True)

    def first(self) -> Candidate:
        try:
            return self.trainer.first()
        except StalledError:
            self.trainer = ValueIterationTrainer(self.training)
            return self.trainer.first()

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        return self.trainer.repaired(states, inputs)

    def relaxed(self) -> Candidate | None:
        return self.trainer.relaxed()

    def enlarged(self, thinner: bool) -> Candidate | None:
        return self.trainer.enlarged(thinner)
