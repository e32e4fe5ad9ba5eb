"""The backup policy, and the margins by which its rollouts must keep the constraints.

The margin w_t grows with the time t since the start. So the worst value of h(x_t) + w_t along a
rollout falls with each step of the policy, which is the strict decrease that a barrier needs. It is
the constraint tightening of robust MPC (Chisci, Rossiter and Zappa, 2001).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from learners.core.checkpoint import ArrayRecord
from learners.core.trainer import NoSafeSetError, Training
from learners.methods.backup_barrier.model import IdentifiedPlant
from learners.methods.backup_policy import trainer
from learners.methods.backup_policy.plant import Singles
from systems.arrays import Floats
from systems.dynamics.equilibrium import NoEquilibriumError
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

BATCH = 2048  # The rollouts that advance together.

# All margins are in units of the states' scales, for a constraint that holds by a whole unit at
# the equilibrium. They shrink in proportion for one that holds by less.
_FIRST_MARGIN = 0.02  # At the start of a rollout.
_MARGIN_GROWTH = 0.15  # What is added to it, evenly, while the policy brings the plant to rest.
# What is added early on, with a time constant of this share of that time. Labels that look further
# ahead are harder to fit, and their margins cost less of the safe set.
_EARLY_GROWTH = 0.035
_EARLY_TIME = 0.07
# The policy is asked for more than these margins. It would otherwise ride on them, and the
# barrier would be nearly 0 over much of the safe set.
_SCHEDULE = trainer.LossSchedule(softness=(0.4, 0.2), margin=(0.1, 0.1))
_TRAINING_STEPS = 1200
_POLICY_TIME = 1.5  # How long the policy acts in training, in time constants of the LQR.
_POLICY_STEP_LIMITS = (12, 120)
_EXPERT_STEPS = 100  # The time that a user's expert is given to bring the plant to rest.
_LABEL_HORIZON = 2  # The length of a rollout that gives a label, over that of the margin's growth.


@dataclass(frozen=True, eq=False)
class Backup:
    problem: Problem  # It has the policy as its [learning] expert.
    act: Callable[[Singles], Singles]  # From states [states, BATCH] to inputs, not yet clipped.
    depth: Floats  # By how much each constraint holds at the equilibrium, and at most 1.
    # Both are [steps, constraints], for the states after 1, 2, … steps.
    tube: Floats  # The most that the uncertainty adds to each constraint.
    margins: Floats  # w_t, which includes the tube.

    @property
    def decrease(self) -> Floats:
        """What one step of the policy should take off each label: even growth and uncertainty."""
        steps = len(self.margins) / _LABEL_HORIZON
        return np.asarray(_MARGIN_GROWTH / steps * self.depth + self.tube[0])


def users_backup(training: Training, plant: IdentifiedPlant) -> Backup:
    """The problem's own expert."""
    problem = training.problem
    assert problem.expert is not None
    expert = Function(problem.expert, problem.states.names)
    depth = _depth(plant, plant.nominal.safe_samples)
    # With no linearisation to go by, the uncertainty is taken to add up over a tenth of the time.
    one_step = (np.abs(plant.normals) @ plant.uncertainty).mean(axis=0)
    times = np.arange(1, _LABEL_HORIZON * _EXPERT_STEPS + 1)[:, None]
    memory = _EXPERT_STEPS / 10
    tube = one_step * memory * (1 - (1 - 1 / memory) ** times)
    return Backup(
        problem,
        lambda states: expert(states.T.astype(np.float64)).T.astype(np.float32),
        depth,
        tube,
        tube + _growing_margins(_EXPERT_STEPS) * depth,
    )


def learned_backups(training: Training, plant: IdentifiedPlant) -> list[Backup]:
    """A network that is trained through rollouts of the model, and the LQR that it starts from.

    On an unstable plant, training can make the policy worse.
    """
    nominal = plant.nominal
    try:
        equilibrium = nominal.equilibria(training.problem.document.learning.equilibrium)[0]
        regulator = nominal.regulator(equilibrium)
    except NoEquilibriumError as error:
        raise NoSafeSetError(f"{error} Or give a backup policy as [learning] expert.") from None
    closed_loop = regulator.a + regulator.b @ regulator.gain
    time_constant = 1 / (1 - np.abs(np.linalg.eigvals(closed_loop)).max())
    policy_steps = int(np.clip(_POLICY_TIME * time_constant, *_POLICY_STEP_LIMITS))

    no_tube = np.zeros((1, *closed_loop.shape))
    targets = trainer.Targets(
        [equilibrium], regulator.gain[None], regulator, regulator.gain, no_tube
    )
    policy = trainer.new_policy(nominal, targets, training.rng("backup: first weights"))
    rollouts = trainer.Rollouts(nominal, None, targets, policy, policy_steps)
    tube = _linear_tube(plant, closed_loop, _LABEL_HORIZON * rollouts.steps)
    depth = _depth(plant, equilibrium.state[None])
    margins = tube + _growing_margins(rollouts.steps) * depth
    rollouts.tighten(margins[: rollouts.steps])

    def train(rng: np.random.Generator) -> ArrayRecord:
        steps = training.options.scale_by_effort(_TRAINING_STEPS)
        trainer.train(nominal, rollouts, steps, rng, training.progress, _SCHEDULE)
        return {str(index): each.astype(np.float64) for index, each in enumerate(policy.weights)}

    def restore(record: ArrayRecord) -> None:
        for index, weights in enumerate(policy.weights):
            weights[:] = record[str(index)].reshape(weights.shape)

    training.stage("backup: policy", train, restore)
    untrained = trainer.new_policy(nominal, targets, training.rng("backup: first weights"))
    backups = []
    for each in (policy, untrained):
        each.allocate(1, BATCH)
        each.begin()
        problem = trainer.with_policy(training.problem, each)
        backups.append(Backup(problem, partial(each.act, 0), depth, tube, margins))
    return backups


def _depth(plant: IdentifiedPlant, states: Floats) -> Floats:
    """The most by which each constraint holds at any of these states, and at most 1."""
    values = Function(plant.constraints, plant.nominal.problem.states.names)(states)
    return np.asarray(np.clip(-values.min(axis=0), 1e-3, 1))


def _growing_margins(steps: int) -> Floats:
    """A column that grows for this many steps, and then stays."""
    share = np.minimum(np.arange(1, _LABEL_HORIZON * steps + 1) / steps, 1)
    early = -_EARLY_GROWTH * np.expm1(-share / _EARLY_TIME)
    return np.asarray(_FIRST_MARGIN + _MARGIN_GROWTH * share + early)[:, None]


def _linear_tube(plant: IdentifiedPlant, closed_loop: Floats, steps: int) -> Floats:
    """Σ over k < t of |n·Aᵏ|·w, for a constraint's normal n and the uncertainty w."""
    normals = plant.normals
    increments = []
    for _ in range(steps):
        increments.append((np.abs(normals) @ plant.uncertainty).mean(axis=0))
        normals = normals @ closed_loop
    return np.cumsum(increments, axis=0)
