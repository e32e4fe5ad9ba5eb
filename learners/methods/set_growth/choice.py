"""Where set growth applies, and whether it goes ahead of another trainer or after it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from learners.core.trainer import Candidate, NoSafeSetError, Trainer, Training
from learners.methods.set_growth.ellipsoid import (
    Ellipsoid,
    first_candidate,
    largest_ellipsoid,
    robust_ellipsoids,
)
from learners.methods.set_growth.trainer import SetGrowthTrainer
from learners.scaled_problem import ScaledProblem, scale_problem

# Builds a trainer. That may raise a NoSafeSetError, and is put off until the trainer is needed.
TrainerFactory = Callable[[], Trainer]


def early_candidate(training: Training) -> Candidate | None:
    """Return a small ellipsoid around an equilibrium, if the plant has one that seems invariant."""
    start = _start(training)
    return start and first_candidate(start[0], training.sampler, start[1])


def with_growth(
    training: Training, other: TrainerFactory, *, may_lead: bool
) -> Iterator[TrainerFactory]:
    """Yield `other`, and growth from an ellipsoid if there is one, in the order to try them."""
    if not may_lead:
        yield other
    start = _start(training)
    leads = may_lead and start is not None and _suits_growth(*start)
    if may_lead and not leads:
        yield other
    if start is not None:
        yield partial(_growth_trainer, training, *start)
    if leads:
        yield other


def repair_trainer(training: Training) -> Trainer:
    """Build the trainer that starts from the set of the problem's own barrier."""
    return SetGrowthTrainer.from_given_barrier(training, _scaled(training))


def _growth_trainer(training: Training, scaled: ScaledProblem, ellipsoid: Ellipsoid) -> Trainer:
    """Start from an ellipsoid that withstands the uncertainty, if there is one."""
    if not ellipsoid.margin:
        ellipsoid = next(robust_ellipsoids(scaled, ellipsoid), ellipsoid)
    return SetGrowthTrainer.from_ellipsoid(training, scaled, ellipsoid)


def _scaled(training: Training) -> ScaledProblem:
    return scale_problem(training, training.rng("setting"))


def _start(training: Training) -> tuple[ScaledProblem, Ellipsoid] | None:
    try:
        scaled = _scaled(training)
    except NoSafeSetError:
        return None  # The trainers give the same error, and the user sees theirs.
    ellipsoid = largest_ellipsoid(scaled)
    return None if ellipsoid is None else (scaled, ellipsoid)


def _suits_growth(scaled: ScaledProblem, ellipsoid: Ellipsoid) -> bool:
    """Whether growth is likely to do better than value iteration.

    Value iteration wears away the thin sets of unstable plants. Growth is slow to pass around an
    obstacle, and does not find states that are safe only because they reach a terminal set.
    """
    if ellipsoid.regulator.is_unstable:
        return True
    states = scaled.region.sample(20_000, np.random.default_rng(0))
    allowed = states[scaled.constraint_value(states) <= 0]
    is_convex = np.mean(scaled.constraint_value((allowed[1:] + allowed[:-1]) / 2) > 0) < 1e-3
    return bool(is_convex and scaled.problem.terminal is None)
