"""From a problem and a recipe to a learner that is ready to train."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from learners.core.checkpoint import Checkpoint
from learners.core.data import DataSource, TransitionSampler
from learners.core.options import LearningOptions
from learners.core.scaled_problem import ScaledProblem
from learners.core.trainer import Trainer, Training
from learners.methods.distance_fit.trainer import DistanceFitTrainer
from learners.viability.expert_rollouts import expert_estimate
from learners.viability.grid_value_iteration import grid_estimate
from learners.viability.signed_distance import KernelEstimate
from systems.dynamics.step import equations_step
from systems.errors import InputError
from systems.problems.problem import Problem
from systems.progress import Progress

_MAX_DISTANCE_FIT_STATES = 3
_MAX_GRID_STATES = 4  # Beyond this there is no grid, and an expert is the better guide.


def prepare(
    problem: Problem,
    plant: DataSource | None,
    options: LearningOptions,
    path: Path | None,
    progress: Progress,
) -> Training:
    """Check that the learner suits the problem. `path` is where its checkpoint goes."""
    options = replace(options, learner=options.learner or _best_learner(problem, options))
    if options.learner in ("expert", "linear") and problem.expert is None:
        raise InputError(
            f"{problem.source}: the learner {options.learner} needs an expert. Add [learning] "
            f'expert = {{ {problem.inputs.names[0]} = "…" }}, or use the learner fqi.'
        )
    if options.learner == "supervised" and problem.cbf is None:
        raise InputError(
            f"{problem.source}: the learner supervised needs a known CBF. Add [learning] "
            'cbf = "…", or use the learner fqi.'
        )
    sampler = TransitionSampler(problem, equations_step(problem) if plant is None else plant)
    networks = {name: network.node.digest.hex() for name, network in problem.networks.items()}
    tables = problem.document.plain() | {"name": None, "networks": None}
    identity = {
        "problem": hashlib.sha256(json.dumps([tables, networks]).encode()).hexdigest(),
        "log": sampler.fingerprint(),
        **{name: str(value) for name, value in asdict(options).items()},
        "effort": str(float(options.effort)),
    }
    return Training(problem, sampler, options, Checkpoint(path, identity), progress)


def trainer_for(training: Training) -> Trainer:
    learner = training.options.learner
    if learner == "linear":
        from learners.methods.linear_program.trainer import LinearProgramTrainer

        return LinearProgramTrainer(training)
    if training.options.preset == "paper":
        from learners.methods.paper_baseline import PaperTrainer

        return PaperTrainer(training)
    if learner == "supervised":
        from learners.methods.known_cbf.trainer import KnownCbfTrainer

        return KnownCbfTrainer(training)
    many = np.count_nonzero(training.problem.states.width) > _MAX_DISTANCE_FIT_STATES
    # A checkpoint goes on with the trainer that began it, and "outline" is a ShapedTrainer's.
    outlined = training.options.discount is not None or "outline" in training.checkpoint.stages
    if learner == "fqi" and many and not outlined:
        from learners.methods.value_iteration.trainer import ValueIterationTrainer

        return ValueIterationTrainer(training)
    return DistanceFitTrainer(training, _estimate)


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums then come out alike on any number of cores. These matrices are too small to share."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def _best_learner(problem: Problem, options: LearningOptions) -> str:
    table = problem.document.barrier
    if table is not None and table.cbf is not None:
        return "supervised"
    many = np.count_nonzero(problem.states.width) > _MAX_GRID_STATES
    if problem.expert is not None and (options.preset == "paper" or many):
        return "expert"
    return "fqi"


def _estimate(
    training: Training, scaled: ScaledProblem, rng: np.random.Generator
) -> KernelEstimate:
    options = training.options
    training.progress("Estimating the safe set", 0.0)
    if options.learner == "expert":
        return expert_estimate(scaled, scaled.model, rng)
    if options.learner == "fqi" and np.count_nonzero(scaled.region.width) <= _MAX_GRID_STATES:
        return grid_estimate(scaled, training.hyperparameters.grid_transitions, options.discount)
    from learners.viability.q_learning import bellman_estimate

    return bellman_estimate(training, scaled, rng)
