"""What `check` can do for a sampled obligation: redo its sums and, with equations, its test."""

import math
from dataclasses import replace

import numpy as np

from certify.results.certificate import Certificate
from certify.results.counterexample import counterexample
from certify.results.findings import Finding, Statistics
from certify.sampling.draws import Uniform
from certify.sampling.tally import tally
from certify.theory.obligations import Condition, ideal, padded
from proofs.confidence import clopper_pearson, hoeffding
from proofs.points import PointChecker

_SAMPLES = 100_000
_WRONG_SUMS = "its bounds do not follow from its counts"
_FALSE_ALARM = 1e-6  # The chance of rejecting a bound that is right.


def follows(certificate: Certificate, claimed: Statistics) -> bool:
    """Whether the bounds follow from the counts, and the confidence pays for all the bounds."""
    counts = claimed.violations, claimed.samples, claimed.delta
    spent = sum(each.statistics.delta for each in certificate.findings if each.statistics)
    return (
        math.isclose(claimed.clopper_pearson, clopper_pearson(*counts), rel_tol=1e-6)
        and math.isclose(claimed.hoeffding, hoeffding(*counts), rel_tol=1e-6)
        and spent <= (1 - claimed.confidence) * (1 + 1e-9)
    )


def retest_runs(certificate: Certificate, stored: Finding) -> Finding:
    if stored.statistics and follows(certificate, stored.statistics):
        return replace(stored, status="statistical", note="The closed-loop runs were not repeated.")
    return Finding(stored.name, "unknown", "sampling", note=_WRONG_SUMS)


def retest(certificate: Certificate, condition: Condition) -> Finding:
    problem, name = certificate.problem, condition.name
    stored = next((each for each in certificate.findings if each.name == name), None)
    claimed = stored.statistics if stored else None
    if stored is None or claimed is None:
        return Finding(name, "unknown", "sampling", note="it has neither a tree nor a sample")
    if not follows(certificate, claimed):
        return Finding(name, "unknown", "sampling", note=_WRONG_SUMS)
    stored = replace(stored, status="statistical", counterexample=None)
    if problem.dynamics is None:
        note = "The file holds no plant, so its counts of samples are taken on trust."
        return replace(stored, note=note)

    obligation = condition.at(
        padded(certificate.terms, certificate.barrier.beta, certificate.allowance)
    )
    source = Uniform(problem, None, np.random.default_rng([2**63, claimed.samples]), tries=10)
    found = tally(obligation, source.fresh(obligation, 0, _SAMPLES, math.inf))
    if not found.samples:
        return replace(stored, note="Its safe set is too small for a fresh sample to test much.")
    least = 1 - clopper_pearson(found.samples - found.violations, found.samples, _FALSE_ALARM)
    if least <= claimed.clopper_pearson:
        return replace(stored, note="A fresh sample agrees with its bounds.")
    note = f"{found.violations:,} of {found.samples:,} fresh samples fail, far above its bound"
    for point in found.worst[
        PointChecker(condition.at(ideal(certificate.terms))).violated(found.worst)
    ][:1]:
        example = counterexample(problem, condition, point)
        return Finding(name, "refuted", "sampling", counterexample=example, note=note)
    return Finding(name, "unknown", "sampling", note=note)
