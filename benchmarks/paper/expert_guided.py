"""The paper's expert-guided training: rollouts of the potential field, and its loss on them."""

from dataclasses import dataclass, replace

import numpy as np

import certify
from benchmarks.paper import vehicle
from benchmarks.paper.store import Record
from benchmarks.paper.vehicle import INPUTS, STATES
from learners.barrier.export import clipped_expert, with_learned
from learners.methods import paper_baseline
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.arrays import Bools, Floats
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function

PROBLEM = vehicle.variant(terminal=True)
EXPERT = Function(PROBLEM.expert or (), STATES.names)

_STEPS = 200  # The most steps in one rollout of the expert.
# The weight w of the mean of q in the tied loss. It lets q fall w/2 below h + 0.2.
_TIED_SIZE_WEIGHT = 0.01


@dataclass(frozen=True)
class LossVariant:
    """One interpretation of the paper's loss, which as written is unbounded below.

    If `tied`, q must also be at least h + 0.2.
    """

    beta: float
    tied: bool


def in_expert_set(paths: Floats) -> Bools:
    """Mark the states from which a path keeps h + 0.2 ≤ 0 and ends at the target.

    `paths` is [time, run, state].
    """
    broken_later = np.logical_or.accumulate(vehicle.tightened(paths)[::-1] > 0)[::-1]
    return np.asarray(~broken_later & vehicle.at_target(paths[-1]))


def rollouts(count: int, rng: np.random.Generator) -> paper_baseline.ExpertSamples:
    """Run the expert from uniform starts, and pair each state it visits with a uniform input."""
    paths = np.empty((_STEPS + 1, count, len(STATES)))
    paths[0] = STATES.sample(count, rng)
    for time in range(_STEPS):
        paths[time + 1] = paths[time]
        going = ~vehicle.at_target(paths[time])
        paths[time + 1, going] = vehicle.step(paths[time, going], EXPERT(paths[time, going]))
    kept = ~vehicle.at_target(paths) & STATES.contains(paths)
    states = paths[kept]
    inside = in_expert_set(paths)[kept]
    inputs = INPUTS.sample(len(states), rng)
    data = Transitions(states, inputs, vehicle.step(states, inputs), np.nonzero(kept)[1])
    return paper_baseline.ExpertSamples(
        data, EXPERT(states), inside, floor=np.where(inside, -np.inf, 0.0)
    )


def train(expert_samples: paper_baseline.ExpertSamples, loss: LossVariant) -> Record:
    """Train q and Q as the paper does, and return their layers."""
    rng = np.random.default_rng(0)
    if loss.tied:
        floor = np.maximum(expert_samples.floor, vehicle.tightened(expert_samples.data.states))
        expert_samples = replace(expert_samples, floor=floor)
    return paper_baseline.imitate(
        expert_samples,
        Mlp.random(Normalisation.of_box(STATES), paper_baseline.STATE_LAYERS, rng),
        Mlp.random(Normalisation.of_box(STATES * INPUTS), paper_baseline.STATE_ACTION_LAYERS, rng),
        rng,
        paper_baseline.EPOCHS * len(expert_samples.data) // paper_baseline.BATCH,
        beta=loss.beta,
        size_weight=_TIED_SIZE_WEIGHT if loss.tied else 1.0,
        on_progress=lambda _: None,
    )


def networks(record: Record) -> tuple[Mlp, Mlp]:
    """Return the networks q and Q of a stored record."""
    return Mlp.of_record(record, 4, "state "), Mlp.of_record(record, 6, "state_action ")


def with_barrier(record: Record, beta: float) -> certify.Problem:
    """Return the problem with its true constraints and terminal set, and the learned q and Q."""
    state, action = networks(record)
    functions = {"state": state.node, "state_action": action.node}
    return with_learned(PROBLEM, functions, beta=beta, expert=clipped_expert(PROBLEM))
