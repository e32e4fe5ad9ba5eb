"""What the strategies and the properties share."""

import os
from collections.abc import Callable
from typing import Any

import hypothesis
import numpy as np

from certify.results.certificate import Certificate
from certify.results.findings import Counterexample
from certify.runtime.arguments import require_usable, whole
from certify.runtime.plants import SimulatedPlant
from certify.runtime.safety_filter import SafetyFilter
from systems.arrays import Floats
from systems.dynamics.uncertainty import UncertainValues
from systems.io.files import PathLike

CertificateLike = SafetyFilter | Certificate | PathLike


def as_certificate(source: CertificateLike) -> Certificate:
    if isinstance(source, SafetyFilter):
        return source.certificate
    if isinstance(source, str | os.PathLike):
        return Certificate.load(source)
    require_usable(source, allow_statistical=True)
    return source


def as_filter(source: CertificateLike) -> SafetyFilter:
    """Return a filter for the certificate. A statistical one will do, as tests prove nothing."""
    if isinstance(source, SafetyFilter):
        return source
    return SafetyFilter(as_certificate(source), allow_statistical=True)


def settings(examples: int, **more: Any) -> hypothesis.settings:
    """Return Hypothesis settings that report one failure, store nothing and set no deadline."""
    return hypothesis.settings(
        max_examples=whole(examples, "examples", 1),
        deadline=None,
        database=None,
        derandomize=False,
        print_blob=False,
        report_multiple_bugs=False,
        phases=[hypothesis.Phase.generate, hypothesis.Phase.target, hypothesis.Phase.shrink],
        suppress_health_check=[hypothesis.HealthCheck.too_slow],
        **more,
    )


def seeded(test: Callable[..., Any], seed: int | None) -> Any:
    return test if seed is None else hypothesis.seed(whole(seed, "seed", 0))(test)


def place(safety: SafetyFilter, state: Floats, chosen: Floats | None = None) -> str:
    """Describe a point with the user's own names."""
    problem = safety.certificate.problem
    inputs = {} if chosen is None else problem.inputs.named(chosen)
    return str(Counterexample(problem.states.named(state), inputs))


def take_step(
    safety: SafetyFilter,
    plant: SimulatedPlant,
    reading: Floats,
    chosen: Floats,
    values: UncertainValues,
    is_kept: Callable[[Floats], bool] | None = None,
) -> tuple[Floats, str | None]:
    """Return the next reading, and what is wrong with the step, if anything is.

    `is_kept` says whether a reading is still safe, in place of the test for the safe set.
    """
    batch = UncertainValues(*(part[None] for part in values))
    motion = plant.advance(plant.problem.wrap(reading - batch.error), chosen[None], batch)
    after = motion.reading[0]
    time = np.nan
    if not (is_kept(after) if is_kept else safety.contains([after])[0]):
        fault = departure(safety, after)
    elif motion.violated[0]:
        time = motion.violation_time[0]
        fault = f"leads to {place(safety, motion.violating_state[0])}, which breaks a constraint"
    else:
        return after, None
    return after, f"{plant.named(reading, chosen, values, time)} {fault}"


def departure(safety: SafetyFilter, after: Floats) -> str:
    """Explain why a next state is not in the safe set."""
    certificate = safety.certificate
    reason = "which is outside the domain"
    if certificate.lookahead and certificate.problem.states.contains(after):
        reason = "which is off the loop's plan, and from which no other is verified"
    elif certificate.problem.states.contains(after):
        value = safety.state_value([after])[0]
        reason = f"where q = {value:.6g} is above the level, {certificate.terms.level:.6g}"
    return f"leads to {place(safety, after)}, {reason}"
