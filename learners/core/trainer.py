"""The interface of a trainer, the context in which it runs, and the candidates that it offers."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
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
    # An ε for which the theorem's conditions held on the learner's own samples.
    epsilon: float | None = None
    # A hint for the user, which is shown beside a successful proof.
    advice: str = ""
    # The reason why the learner expects the proof to fail. It is empty if there is none.
    expected_failure: str = ""
    # Whether its networks are too large for bounds. Its level and κ are then 0, under the direct
    # rule, and only samples and closed-loop runs can test it.
    is_for_sampling: bool = False

    @property
    def has_theorem(self) -> bool:
        """Whether a theorem applies. A Q with no q can be certified by the direct rule only."""
        barrier = self.problem.barrier
        return barrier is not None and not (barrier.is_lone or self.is_for_sampling)


@dataclass(frozen=True, eq=False)
class Training:
    """The context of one run of one learner."""

    problem: Problem
    sampler: TransitionSampler
    options: LearningOptions
    checkpoint: Checkpoint
    progress: Progress
    # Whether the plant is a user's simulator. The sampler may hold just a table of its transitions.
    has_simulator: bool = False

    @property
    def hyperparameters(self) -> Hyperparameters:
        usual = hyperparameters_for(int(np.count_nonzero(self.problem.states.width)))
        # A network of a periodic state has sharper features, and its last steps must be shorter.
        return replace(usual, max_damping=1e6, final_damping=30) if self.problem.periods else usual

    def rng(self, stage: str) -> np.random.Generator:
        """Return the random stream of a stage, which is seeded by the stage's name.

        Taking one stage from a checkpoint therefore leaves the others unchanged. Renaming a stream
        changes the result that a seed gives.
        """
        return np.random.default_rng([self.options.seed, zlib.crc32(stage.encode())])

    def stage(
        self,
        name: str,
        compute: Callable[[np.random.Generator], ArrayRecord],
        read: Callable[[ArrayRecord], StageResult],
    ) -> StageResult:
        """Run a stage, or take its result from the checkpoint.

        `compute` trains and returns arrays, and `read` turns those into objects. The name is a key
        in stored checkpoints, so it must stay the same in later releases.
        """
        stored = name in self.checkpoint.stages
        record = self.checkpoint.recall(name, lambda: compute(self.rng(name)))
        try:
            return read(record)
        except (KeyError, ValueError, IndexError):
            if not stored:
                raise
            raise self.checkpoint.damaged(f"the stage '{name}'") from None


class Trainer:
    """The learner's side of counterexample-guided inductive synthesis (CEGIS).

    It offers one candidate after another, in answer to the verifier. A method returns None if it
    has nothing better to offer.
    """

    def first(self) -> Candidate:
        """Train the first candidate."""
        raise NotImplementedError

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        """Retrain, because the last candidate failed at these states under these inputs."""
        return None

    def relaxed(self) -> Candidate | None:
        """Retrain with wider margins, because the last proof did not finish within its budget."""
        return None

    def within_budget(
        self, candidate: Candidate, share_of_budget: Callable[[Candidate], float]
    ) -> Candidate | None:
        """Return the last candidate, or one with a smaller set if its proof seems too costly.

        `share_of_budget` estimates the boxes of a proof. None means that no proof is worth trying.
        """
        return candidate

    def enlarged(self, thinner: bool) -> Candidate | None:
        """Try for a larger safe set, because the last candidate was proved.

        `thinner` says whether the budget also allows the costlier proof of a thinner margin.
        """
        return None
