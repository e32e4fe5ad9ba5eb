"""When a barrier is fitted to a backup policy's rollouts, in place of a learner's usual trainer.

Such a barrier cannot be proved, so it is only for a verdict from the samples of a simulator.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from learners.core.options import LearningOptions
from learners.core.trainer import NoSafeSetError, Trainer, Training
from systems.problems.problem import Problem

# With this many states the usual trainer has the first turn, unless the plant is unstable. With
# more it has the last.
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
    """Whether it is then tried before the usual trainer, whatever the plant does."""
    return applies(problem, options) and _dimension(problem) > _FEWEST_STATES


def with_backup_barriers(
    training: Training, usual: Callable[[], Trainer]
) -> Iterator[Callable[[], Trainer]]:
    """The trainers in the order in which they are tried. The user's expert precedes a network."""
    from learners.methods.backup_barrier.model import TRANSITIONS_STAGE
    from learners.methods.backup_barrier.trainer import BackupBarrierTrainer

    # A checkpoint is continued by the trainer that began it.
    stages = training.checkpoint.stages
    is_first = (not stages or next(iter(stages)) == TRANSITIONS_STAGE) and (
        leads(training.problem, training.options) or _is_unstable(training)
    )
    if not is_first:
        yield usual
    if training.problem.expert is not None:
        yield partial(BackupBarrierTrainer, training, uses_expert=True)
    yield partial(BackupBarrierTrainer, training, uses_expert=False)
    if is_first:
        yield usual


def _is_unstable(training: Training) -> bool:
    """Whether the identified model has an unstable equilibrium that linear feedback can hold.

    The usual trainer's value iteration wears away the thin safe set of such a plant.
    """
    from learners.methods.backup_barrier.model import identify
    from systems.dynamics.equilibrium import NoEquilibriumError

    try:
        nominal = identify(training).nominal
        equilibrium = nominal.equilibria(training.problem.document.learning.equilibrium)[0]
        return nominal.regulator(equilibrium).is_unstable
    except (NoSafeSetError, NoEquilibriumError):
        return False


def _dimension(problem: Problem) -> int:
    return int(np.count_nonzero(problem.states.width))
