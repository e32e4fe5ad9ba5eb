"""The probability that a whole closed-loop run is unsafe.

Only this covers the filter's own inputs, which lie on Q = κ, where uniform samples never fall.
"""

import time
from dataclasses import replace

import numpy as np

from certify.proving.options import CertifyOptions
from certify.results.certificate import Certificate
from certify.results.distributions import closed_loop_runs
from certify.results.findings import Counterexample, Finding
from certify.results.result import Result
from certify.runtime.plants import named_errors
from certify.runtime.safety_filter import SafetyFilter
from certify.sampling.streams import filter_stream
from certify.sampling.tally import LISTED_VIOLATIONS, Tally
from certify.simulation import simulate
from proofs.confidence import samples_needed
from systems.arrays import Floats
from systems.dynamics.periodic import shortest_change
from systems.dynamics.step import Step
from systems.errors import InputError
from systems.progress import Progress

_STEPS_AT_ONCE = 2**18
_MOST_TRIES = 2**14  # Draws for each start.


def _uniform_starts(safety: SafetyFilter, count: int, rng: np.random.Generator) -> Floats:
    """Rejection sampling. `SafetyFilter.sample` finds a small set sooner, but it is not uniform."""
    problem = safety.certificate.problem
    starts = np.empty((0, len(problem.states)))
    for _ in range(count + 64):
        points = problem.states.sample(_MOST_TRIES, rng)
        starts = np.vstack([starts, points[safety.covers(points)]])
        if len(starts) >= count:
            return starts[:count]
    raise InputError(
        f"{problem.source}: the safe set is too small a part of the domain to draw uniform starts "
        "from. Narrow [states], or leave out --trajectories."
    )


def with_trajectories(
    result: Result,
    certificate: Certificate,
    plant: Step,
    options: CertifyOptions,
    progress: Progress,
) -> Result:
    """Add a bound on whole runs to a statistical result. It takes half of 1 − confidence."""
    began = time.monotonic()
    problem = certificate.problem
    delta = (1 - options.confidence) / 2
    safety = SafetyFilter(certificate, allow_statistical=True)
    rng = filter_stream(problem, certificate.terms, f"seed {options.seed}")
    size = max(1, _STEPS_AT_ONCE // options.horizon)
    seen: list[Counterexample] = []
    for done in range(0, options.trajectories, size):
        progress("sampling closed-loop runs", done / options.trajectories)
        starts = _uniform_starts(safety, min(size, options.trajectories - done), rng)
        runs = simulate(
            safety,
            policy=options.policy,
            starts=starts,
            steps=options.horizon,
            seed=int(rng.integers(2**62)),
            plant=plant,
        ).filtered
        for run in np.flatnonzero(runs.violated):
            start = runs.readings[run, 0]
            error = shortest_change(problem.periods, start - runs.states[run, 0])
            measurement = named_errors(problem, problem.measurement.clip(error))
            seen.append(Counterexample(problem.states.named(start), {}, measurement=measurement))

    policy = str(getattr(options.policy, "__name__", options.policy))
    is_uncertain = problem.has_measurement_error or len(problem.parameters) > 0
    distribution = closed_loop_runs(options.horizon, policy, is_uncertain)
    found = Tally(options.trajectories, len(seen), options.trajectories, np.empty(0), None)
    statistics = found.statistics(
        delta, options.confidence, distribution, tuple(seen[:LISTED_VIOLATIONS])
    )
    finding = Finding(
        "trajectory",
        "statistical",
        "sampling",
        seconds=time.monotonic() - began,
        statistics=statistics,
    )
    rate = options.max_violation_rate
    if len(seen) > (rate or 0) * options.trajectories:
        finding = replace(finding, status="refuted", counterexample=seen[0])
        message = (
            f"`trajectory` fails: {len(seen):,} of {options.trajectories:,} of {distribution} "
            f"broke a constraint. One began at {seen[0]}."
        )
    elif rate and statistics.clopper_pearson > rate:
        finding = replace(finding, status="unknown")
        message = (
            f"`trajectory` is undecided: a rate of {rate:g} needs {samples_needed(rate, delta):,} "
            "runs without a violation, and more with some. Give a larger --trajectories."
        )
    else:
        return replace(
            replace(certificate, findings=(*certificate.findings, finding)).result(),
            origin="certified",
        )
    return replace(
        result,
        status=finding.status,
        message=message,
        findings=(*result.findings, finding),
        failed=finding.name,
        counterexample=finding.counterexample,
        certificate=None,
    )
