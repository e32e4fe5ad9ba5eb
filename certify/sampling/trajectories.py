"""The probability that a whole closed-loop run is unsafe.

Only this covers the filter's own inputs, which lie on Q = κ, where uniform samples never fall.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from certify.proving.options import CertifyOptions
from certify.results.certificate import Certificate
from certify.results.distributions import closed_loop_runs
from certify.results.findings import Counterexample, Finding
from certify.results.result import Result
from certify.runtime.plants import SimulatedPlant, named_errors
from certify.runtime.safety_filter import SafetyFilter
from certify.sampling.draws import cheap_lower_bound
from certify.sampling.streams import filter_stream
from certify.sampling.tally import LISTED_VIOLATIONS, Tally
from certify.simulation.closed_loop import closed_loops
from proofs.confidence import samples_needed
from systems.arrays import Floats
from systems.dynamics.periodic import shortest_change
from systems.dynamics.step import Step
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.progress import Progress

_STEPS_AT_ONCE = 2**18
_STEPS_BETWEEN_STOPS = 2**16  # In its place, for a test that may stop early.
_MOST_TRIES = 2**14  # Draws for each start.


def _uniform_starts(safety: SafetyFilter, count: int, rng: np.random.Generator) -> Floats:
    """Rejection sampling. `SafetyFilter.sample` finds a small set sooner, but it is not uniform."""
    problem = safety.certificate.problem
    starts = np.empty((0, len(problem.states)))
    lower_bound = Function(
        [cheap_lower_bound(safety.certificate.barrier.state)], problem.states.names
    )
    for _ in range(count + 64):
        points = problem.states.sample(_MOST_TRIES, rng)
        points = points[lower_bound(points)[:, 0] <= safety.certificate.terms.level]
        starts = np.vstack([starts, points[safety.covers(points)]])
        if len(starts) >= count:
            return starts[:count]
    raise InputError(
        f"{problem.source}: the safe set is too small a part of the domain to draw uniform starts "
        "from. Narrow [states], or leave out --trajectories."
    )


@dataclass(frozen=True, kw_only=True)
class RunTest:
    """A test on closed-loop runs. All of it is fixed before the first run."""

    runs: int
    horizon: int
    policy: Any
    seed: int
    delta: float  # The probability allowed that its bound is wrong.
    confidence: float  # That of all the certificate's bounds together.
    # Stop at this many failing runs, when the test can no longer be passed.
    fatal_failures: float = math.inf
    # Stop at this time of `time.monotonic`, if the first failure is fatal. The bound is then that
    # of the runs so far, and is valid at any such stop: for it to be below a true rate p, the first
    # ln δ / ln(1 − p) runs must all succeed, which has a probability of at most δ.
    until: float = math.inf


def sample_runs(
    certificate: Certificate, plant: Step, test: RunTest, progress: Progress
) -> Finding:
    """The finding `trajectory` with its counts. The caller decides whether they are good enough."""
    began = time.monotonic()
    problem = certificate.problem
    safety = SafetyFilter(certificate, allow_statistical=True)
    simulated = SimulatedPlant(problem, plant)
    rng = filter_stream(problem, certificate.terms, f"seed {test.seed}")
    at_once = _STEPS_AT_ONCE if test.fatal_failures == math.inf else _STEPS_BETWEEN_STOPS
    size = max(1, at_once // test.horizon)
    seen: list[Counterexample] = []
    done = 0
    while done < test.runs and len(seen) < test.fatal_failures:
        if done and test.fatal_failures == 1 and time.monotonic() >= test.until:
            break
        progress("sampling closed-loop runs", done / test.runs)
        starts = _uniform_starts(safety, min(size, test.runs - done), rng)
        seed = int(rng.integers(2**62))
        runs = closed_loops(safety, simulated, test.policy, starts, test.horizon, seed)
        done += len(starts)
        for run in np.flatnonzero(runs.violated):
            start = runs.readings[run, 0]
            error = shortest_change(problem.periods, start - runs.states[run, 0])
            measurement = named_errors(problem, problem.measurement.clip(error))
            seen.append(Counterexample(problem.states.named(start), {}, measurement=measurement))

    policy = str(getattr(test.policy, "__name__", test.policy))
    is_uncertain = problem.has_measurement_error or len(problem.parameters) > 0
    distribution = closed_loop_runs(test.horizon, policy, is_uncertain)
    statistics = Tally(done, len(seen), done, np.empty(0), None).statistics(
        test.delta, test.confidence, distribution, tuple(seen[:LISTED_VIOLATIONS])
    )
    seconds = time.monotonic() - began
    return Finding("trajectory", "statistical", "sampling", seconds=seconds, statistics=statistics)


def with_runs(certificate: Certificate, finding: Finding) -> Result:
    """The result of a certificate that also holds this bound on whole runs."""
    extended = replace(certificate, findings=(*certificate.findings, finding))
    return replace(extended.result(), origin="certified")


def refuted_by_runs(result: Result, finding: Finding) -> Result:
    """The result without its certificate, since too many runs broke a constraint."""
    found = finding.statistics
    assert found is not None
    message = (
        f"`trajectory` fails: {found.violations:,} of {found.samples:,} of {found.distribution} "
        f"broke a constraint. One began at {found.seen[0]}."
    )
    refuted = replace(finding, status="refuted", counterexample=found.seen[0])
    return _failed(result, refuted, message)


def with_trajectories(
    result: Result,
    certificate: Certificate,
    plant: Step,
    options: CertifyOptions,
    progress: Progress,
) -> Result:
    """Add a bound on whole runs to a statistical result. It takes half of 1 − confidence."""
    test = RunTest(
        runs=options.trajectories,
        horizon=options.horizon,
        policy=options.policy,
        seed=options.seed,
        delta=(1 - options.confidence) / 2,
        confidence=options.confidence,
    )
    finding = sample_runs(certificate, plant, test, progress)
    found = finding.statistics
    assert found is not None
    rate = options.max_violation_rate
    if found.violations > (rate or 0) * test.runs:
        return refuted_by_runs(result, finding)
    if rate and found.clopper_pearson > rate:
        message = (
            f"`trajectory` is undecided: a rate of {rate:g} needs "
            f"{samples_needed(rate, test.delta):,} runs without a violation, and more with some. "
            "Give a larger --trajectories."
        )
        return _failed(result, replace(finding, status="unknown"), message)
    return with_runs(certificate, finding)


def _failed(result: Result, finding: Finding, message: str) -> Result:
    return replace(
        result,
        status=finding.status,
        message=message,
        findings=(*result.findings, finding),
        failed=finding.name,
        counterexample=finding.counterexample,
        certificate=None,
    )
