"""A Prover that tests some obligations on samples, so the searches for terms work unchanged.

The terms are chosen on one sample, and each attempt tests them on a fresh one. Attempt k gets
2⁻ᵏ of δ, split evenly over the sampled obligations, so all bounds hold together.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from certify.proving.budget import Budget
from certify.proving.options import CertifyOptions
from certify.proving.plants import STEP_OBLIGATIONS, Plant
from certify.proving.prover import Attempt, Probe, Prover
from certify.results.counterexample import counterexample
from certify.results.findings import Finding
from certify.sampling.draws import DRAWS_PER_SAMPLE, Draw, SampleSource, UniformSource
from certify.sampling.log_source import LogSource
from certify.sampling.tally import (
    LARGEST_USEFUL_BOUND,
    LISTED_VIOLATIONS,
    Tally,
    tally,
    worst_of_units,
)
from certify.theory.obligations import Limits, barrier_of, ideal, padded
from certify.theory.thresholds import Terms
from proofs.confidence import samples_needed
from proofs.falsifier import Peaks
from proofs.points import PointChecker
from systems.arrays import Floats
from systems.errors import InputError

SAMPLES = 100_000  # For each obligation, by default.

_MOST_SEARCH_POINTS = 2**17  # Of the selection sample, that a search for terms looks at.
_PEAKS = 64  # The worst points of the selection sample that a probe returns.
# The terms may fail on this share of the tolerated rate in the selection sample. The rest of the
# rate is left for the width of the confidence interval.
_SPENT_ON_SELECTION = 1 / 3
_MORE_IF_VIOLATED = 16  # A factor on the samples, when some violations are to be expected.
_MORE_SAMPLES = "Give more data, or a larger --samples or --max-calls"
# The most draws for each sample with `sample_all`. A set of many states fills little of its box.
_DRAWS_IF_ALL_SAMPLED = 1000


@dataclass(eq=False)
class Sampler(Prover):
    source: SampleSource
    sampled: tuple[str, ...]  # The other obligations are proved.
    confidence: float
    delta: float  # The part of 1 − confidence that is not kept for closed-loop runs.
    samples: int | None
    tolerance: float | None  # The rate that the bounds must reach. Fewer violations are allowed.
    searching: bool  # Whether the terms are searched for, which may take several attempts.

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tests = 0

    @cached_property
    def _selection(self) -> dict[str, Draw]:
        """It is drawn only if it is needed, since it costs calls of a simulator."""
        return {
            name: self.source.selection(self.conditions[name].at(Limits())) for name in self.sampled
        }

    def points(self, name: str) -> Floats:
        if name not in self.sampled:
            return super().points(name)
        points = self._selection[name].points
        return points[:: 1 + len(points) // _MOST_SEARCH_POINTS]

    def remember(self, name: str, points: Floats) -> None:
        if name not in self.sampled:
            super().remember(name, points)
        elif self.searching:
            self._selection[name] = self._selection[name].with_points(points)

    def probe(self, terms: Terms, name: str) -> Probe:
        if name not in self.sampled:
            return super().probe(terms, name)
        obligation = self.conditions[name].at(ideal(terms))
        rows, claims = worst_of_units(obligation, self._selection[name])
        tolerated = int((self.tolerance or 0) * _SPENT_ON_SELECTION * len(claims))
        kept = np.flatnonzero(np.isfinite(claims))[tolerated : tolerated + _PEAKS]
        peaks = Peaks(self._selection[name].points[rows[kept]], claims[kept])
        return Probe(peaks, peaks.violations(obligation))

    def attempt(
        self,
        terms: Terms,
        budget: Budget,
        *,
        thorough: bool = False,
        names: Iterable[str] | None = None,
    ) -> Attempt:
        proved = [name for name in self.conditions if name not in self.sampled]
        attempt = super().attempt(terms, budget, thorough=thorough, names=proved)
        for name in self.sampled if self.tolerance is None else ():
            self.refute(
                attempt, Finding(name, "refuted", "sampling"), self.probe(terms, name).violations
            )
        if not thorough and any(each.status != "proved" for each in attempt.findings.values()):
            return attempt
        delta = self.delta / len(self.sampled) / (2 ** (self._tests + 1) if self.searching else 1)
        for index, name in enumerate(self.sampled):
            if name not in attempt.findings:
                self.progress(f"sampling {name}", index / len(self.sampled))
                self._test(attempt, name, delta)
        self._tests += 1
        return attempt

    def _count(self, terms: Terms, name: str, delta: float) -> int:
        """How many samples to draw. This is decided before any of them is seen."""
        if self.samples is not None or self.tolerance is None:
            return self.samples or SAMPLES
        claims = worst_of_units(self.conditions[name].at(ideal(terms)), self._selection[name])[1]
        needed = samples_needed(self.tolerance, delta)
        return needed * (_MORE_IF_VIOLATED if np.any(claims > 0) else 1)

    def _test(self, attempt: Attempt, name: str, delta: float) -> None:
        began = time.monotonic()
        condition = self.conditions[name]
        terms = attempt.terms
        obligation = condition.at(padded(terms, barrier_of(self.problem).beta, self.allowance))
        count = self._count(terms, name, delta)
        found = tally(
            obligation, self.source.fresh(obligation, self._tests, count, self.budget.until)
        )
        finding = Finding(name, "unknown", "sampling", 0, time.monotonic() - began, found.margin)
        if found.samples:
            seen = [
                counterexample(self.problem, condition, row)
                for row in found.worst[:LISTED_VIOLATIONS]
            ]
            statistics = found.statistics(
                delta, self.confidence, self.source.distribution, tuple(seen)
            )
            finding = replace(finding, statistics=statistics)
        finding = replace(finding, note=self._shortfall(found, finding, delta))
        passed = replace(finding, status="statistical", note=self.source.caveat)
        attempt.findings[name] = finding if finding.note else passed
        if found.violations > (self.tolerance or 0) * found.units:
            confirmed = found.worst[PointChecker(condition.at(ideal(terms))).violated(found.worst)]
            note = f"{found.violations:,} of {found.units:,} samples fail"
            self.refute(attempt, replace(finding, note=note), confirmed)

    def _shortfall(self, found: Tally, finding: Finding, delta: float) -> str:
        """Why the sample gives no guarantee, if it does not."""
        bound = finding.statistics.clopper_pearson if finding.statistics else math.inf
        rate = self.tolerance or LARGEST_USEFUL_BOUND
        if found.violations and self.tolerance is None:
            return (
                f"at {finding.statistics.seen[0] if finding.statistics else ''} it is undefined, "
                "or holds by less than the rounding error. Check the equations there"
            )
        if bound <= rate:
            return ""
        return (
            f"{found.samples:,} fresh samples met its premises, and {found.violations:,} failed. A "
            f"rate of {rate:g} needs {samples_needed(rate, delta):,} without a violation, and more "
            f"with some. {self.source.caveat or _MORE_SAMPLES}"
        )


def sampler_for(prover: Prover, plant: Plant, options: CertifyOptions) -> Sampler:
    """With equations, every obligation is sampled. Without, only those that involve the plant.

    `sample_all` samples the others too.
    """
    problem = plant.problem
    exact = plant.successor.is_exact
    searching = options.fixed_terms(problem) is None
    source: SampleSource
    if plant.log is not None:
        if options.sample_all:
            raise InputError("--sample-all needs a simulator, which a log is not. Leave it out.")
        source = LogSource(problem, plant.log, searching=searching)
    else:
        draws = _DRAWS_IF_ALL_SAMPLED if options.sample_all else DRAWS_PER_SAMPLE
        source = UniformSource(problem, None if exact else plant.step, options.seed, draws)
    return Sampler(
        **{field.name: getattr(prover, field.name) for field in fields(prover)},
        source=source,
        sampled=tuple(prover.conditions) if exact or options.sample_all else STEP_OBLIGATIONS,
        confidence=options.confidence,
        delta=(1 - options.confidence) / (2 if options.trajectories else 1),
        samples=options.samples,
        tolerance=options.max_violation_rate,
        searching=searching,
    )
