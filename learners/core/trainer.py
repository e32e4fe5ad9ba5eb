"""What all learners share: their surroundings, and the form in which they offer a barrier."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from learners.core.checkpoint import ArrayRecord, Checkpoint
from learners.core.data import TransitionSampler
from learners.core.options import Hyperparameters, LearningOptions, hyperparameters_for
from systems.arrays import Floats
from systems.errors import InputError
from systems.problems.problem import Problem
from systems.progress import Progress

StageResult = TypeVar("StageResult")


class NoSafeSetError(InputError):
    """Learning found no state that can be kept safe. The message says what to change."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A problem with a barrier. Nothing about it is proved."""

    problem: Problem
    epsilon: float | None = None  # An ε that held on the learner's own samples.
    advice: str = ""  # What the learner noticed that the user could change.
    expected_failure: str = ""  # Why the learner expects the proof to fail, if it does.

    @property
    def has_theorem(self) -> bool:
        """A lone Q can be certified by the direct rule only."""
        return self.problem.barrier is not None and not self.problem.barrier.is_lone


@dataclass(frozen=True, eq=False)
class Training:
    """One run of one learner."""

    problem: Problem
    sampler: TransitionSampler
    options: LearningOptions
    checkpoint: Checkpoint
    progress: Progress

    @property
    def hyperparameters(self) -> Hyperparameters:
        return hyperparameters_for(int(np.count_nonzero(self.problem.states.width)))

    def rng(self, stage: str) -> np.random.Generator:
        """Each stage has a stream of its own, so skipping one leaves the others as they were."""
        return np.random.default_rng([self.options.seed, zlib.crc32(stage.encode())])

    def stage(
        self,
        name: str,
        compute: Callable[[np.random.Generator], ArrayRecord],
        read: Callable[[ArrayRecord], StageResult],
    ) -> StageResult:
        """The result of a stage, from the checkpoint if it is there."""
        stored = name in self.checkpoint.stages
        record = self.checkpoint.recall(name, lambda: compute(self.rng(name)))
        try:
            return read(record)
        except (KeyError, ValueError, IndexError):
            if not stored:
                raise
            raise self.checkpoint.damaged(f"the stage '{name}'") from None


class Trainer:
    """Offers one candidate after another. None means that it has nothing better to offer."""

    def first(self) -> Candidate:
        raise NotImplementedError

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        """The last candidate failed at these states, under these inputs."""
        return None

    def relaxed(self) -> Candidate | None:
        """The last candidate's margins were too thin to be proved within the budget."""
        return None

    def enlarged(self, thinner: bool) -> Candidate | None:
        """The last candidate was proved. `thinner` margins are affordable, or are not."""
        return None
