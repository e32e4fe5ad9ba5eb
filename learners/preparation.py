"""Set up one run of a learner: its source of transitions and its checkpoint."""

import hashlib
import json
from dataclasses import asdict, replace
from pathlib import Path

from learners.core.checkpoint import Checkpoint, stored_model
from learners.core.data import DataSource, TransitionSampler, within_call_limit
from learners.core.options import LearningOptions
from learners.core.trainer import Training
from learners.methods.backup_barrier.choice import leads
from learners.registry import choose_learner, choose_model, with_given_barrier
from systems.dynamics.step import equations_step
from systems.problems.problem import Problem
from systems.progress import Progress


def prepare(
    problem: Problem,
    plant: DataSource | None,
    options: LearningOptions,
    path: Path | None,
    progress: Progress,
    *,
    resume: bool = False,
) -> Training:
    """Choose the learner and the model, and return all that it needs to train.

    With no `plant`, transitions come from the problem's equations. `path` is the checkpoint's file,
    from which `resume` restores the finished stages. With no model named, it also takes that.
    """
    is_default = options.learner is None
    options = replace(options, learner=choose_learner(problem, options))
    model = choose_model(problem, options, has_data=plant is not None)
    if resume and options.model is None and (stored := stored_model(path)) in ("learned", "none"):
        model = stored
    options = replace(options, model=model)
    options = replace(options, learner=with_given_barrier(problem, options, is_default))
    source = equations_step(problem) if plant is None else plant
    if not leads(problem, options):  # That trainer needs few calls, and plans them itself.
        source = within_call_limit(problem, source, options.seed, fits_model=model != "none")
    sampler = TransitionSampler(problem, source)
    checkpoint = Checkpoint(path, _identity(problem, sampler, options))
    if resume:
        checkpoint.restore()
    return Training(problem, sampler, options, checkpoint, progress, has_simulator=callable(plant))


def _identity(
    problem: Problem, sampler: TransitionSampler, options: LearningOptions
) -> dict[str, str]:
    """Return all that training depends on. A checkpoint resumes only if every entry matches.

    Stored checkpoints must keep resuming, so an option that is added later needs an entry in
    `learners.core.checkpoint.IMPLIED_IDENTITY`.
    """
    networks = {name: network.node.digest.hex() for name, network in problem.networks.items()}
    tables = problem.document.plain() | {"name": None, "networks": None}
    return {
        "problem": hashlib.sha256(json.dumps([tables, networks]).encode()).hexdigest(),
        "log": sampler.fingerprint(),
        **{name: str(value) for name, value in asdict(options).items()},
        "effort": str(float(options.effort)),
    }
