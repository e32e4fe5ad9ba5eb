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
from learners.core.data import DataSource, Experience
from learners.core.options import Recipe
from learners.core.scaled_problem import Setting
from learners.core.trainer import Trainer, Training
from learners.methods.distance_fit.trainer import ShapedTrainer
from learners.viability.expert_rollouts import expert_estimate
from learners.viability.grid_value_iteration import grid_estimate
from learners.viability.signed_distance import Estimate
from systems.dynamics.step import equations_step
from systems.errors import InputError
from systems.problems.problem import Problem
from systems.progress import Progress

_MOST_GRID_STATES = 3
_MOST_FQI_STATES = 4  # Beyond this there is no grid, and an expert is the better guide.


def prepare(
    problem: Problem,
    plant: DataSource | None,
    recipe: Recipe,
    path: Path | None,
    progress: Progress,
) -> Training:
    """Check that the learner suits the problem. `path` is where its checkpoint goes."""
    recipe = replace(recipe, learner=recipe.learner or _best_learner(problem, recipe))
    if recipe.learner in ("expert", "linear") and problem.expert is None:
        raise InputError(
            f"{problem.source}: the learner {recipe.learner} needs an expert. Add [learning] "
            f'expert = {{ {problem.inputs.names[0]} = "…" }}, or use the learner fqi.'
        )
    if recipe.learner == "supervised" and problem.cbf is None:
        raise InputError(
            f"{problem.source}: the learner supervised needs a known CBF. Add [learning] "
            'cbf = "…", or use the learner fqi.'
        )
    experience = Experience(problem, equations_step(problem) if plant is None else plant)
    networks = {name: network.node.digest.hex() for name, network in problem.networks.items()}
    tables = problem.document.plain() | {"name": None, "networks": None}
    identity = {
        "problem": hashlib.sha256(json.dumps([tables, networks]).encode()).hexdigest(),
        "log": experience.fingerprint(),
        **{name: str(value) for name, value in asdict(recipe).items()},
        "effort": str(float(recipe.effort)),
    }
    return Training(problem, experience, recipe, Checkpoint(path, identity), progress)


def trainer_for(training: Training) -> Trainer:
    learner = training.recipe.learner
    if learner == "linear":
        from learners.methods.linear_program.trainer import LinearTrainer

        return LinearTrainer(training)
    if training.recipe.preset == "paper":
        from learners.methods.paper_baseline import PaperTrainer

        return PaperTrainer(training)
    if learner == "supervised":
        from learners.methods.known_cbf.trainer import SupervisedTrainer

        return SupervisedTrainer(training)
    many = np.count_nonzero(training.problem.states.width) > _MOST_GRID_STATES
    # A checkpoint goes on with the trainer that began it, and "outline" is a ShapedTrainer's.
    outlined = training.recipe.discount is not None or "outline" in training.checkpoint.stages
    if learner == "fqi" and many and not outlined:
        from learners.methods.value_iteration.trainer import IteratedTrainer

        return IteratedTrainer(training)
    return ShapedTrainer(training, _estimate)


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


def _best_learner(problem: Problem, recipe: Recipe) -> str:
    table = problem.document.barrier
    if table is not None and table.cbf is not None:
        return "supervised"
    many = np.count_nonzero(problem.states.width) > _MOST_FQI_STATES
    if problem.expert is not None and (recipe.preset == "paper" or many):
        return "expert"
    return "fqi"


def _estimate(training: Training, setting: Setting, rng: np.random.Generator) -> Estimate:
    recipe = training.recipe
    training.progress("Estimating the safe set", 0.0)
    if recipe.learner == "expert":
        return expert_estimate(setting, setting.model, rng)
    if recipe.learner == "fqi" and np.count_nonzero(setting.region.width) <= _MOST_FQI_STATES:
        return grid_estimate(setting, training.sizes.grid, recipe.discount)
    from learners.viability.q_learning import bellman_estimate

    return bellman_estimate(training, setting, rng)
