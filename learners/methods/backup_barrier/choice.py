"""When a barrier is fitted to a backup policy's rollouts, in place of a learner's usual trainer.

Such a barrier cannot be proved, so it is only for a verdict from the samples of a simulator.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from learners.core.options import LearningOptions
from learners.core.trainer import Trainer, Training
from systems.problems.problem import Problem

# With this many states the usual trainer has the first turn, and with more it has the last.
_FEWEST_STATES = 4


def applies(problem: Problem, options: LearningOptions) -> bool:
    """Whether it suits this problem, if the plant is a simulator."""
    return (
        problem.jacobian is None
        and _dimension(problem) >= _FEWEST_STATES
        and options.learner in ("fqi", "expert")
        and (options.model, options.preset, options.discount) == ("learned", "default", None)
    )


def leads(problem: Problem, options: LearningOptions) -> bool:
    """Whether it is then tried before the usual trainer."""
    return applies(problem, options) and _dimension(problem) > _FEWEST_STATES


def with_backup_barriers(
    training: Training, usual: Callable[[], Trainer]
) -> Iterator[Callable[[], Trainer]]:
    """The trainers in the order in which they are tried. The user's expert precedes a network."""
    from learners.methods.backup_barrier.model import TRANSITIONS_STAGE
    from learners.methods.backup_barrier.trainer import BackupBarrierTrainer

    # A checkpoint is continued by the trainer that began it.
    stages = training.checkpoint.stages
    is_first = leads(training.problem, training.options) and (
        not stages or TRANSITIONS_STAGE in stages
    )
    if not is_first:
        yield usual
    if training.problem.expert is not None:
        yield partial(BackupBarrierTrainer, training, uses_expert=True)
    yield partial(BackupBarrierTrainer, training, uses_expert=False)
    if is_first:
        yield usual


def _dimension(problem: Problem) -> int:
    return int(np.count_nonzero(problem.states.width))
