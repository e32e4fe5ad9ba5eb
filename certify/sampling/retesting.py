"""What `check` can establish about a sampled obligation.

If the certificate holds the plant's equations, or the obligation does not involve the plant, the
check draws a sample of its own and states the bounds from that sample alone. Otherwise it can only
derive the bounds from the stored counts, and it reports those counts as taken on trust.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from certify.results.certificate import Certificate
from certify.results.counterexample import counterexample
from certify.results.distributions import UNIFORM, restated_runs
from certify.results.findings import Finding, Statistics
from certify.results.validation import INVOLVING_THE_PLANT
from certify.sampling.draws import UniformSource
from certify.sampling.tally import LARGEST_USEFUL_BOUND, LISTED_VIOLATIONS, tally
from certify.theory.obligations import Condition, ideal, padded
from proofs.confidence import clopper_pearson, hoeffding
from proofs.points import PointChecker

# The check draws as many samples as the certificate claims, within these limits.
_FEWEST_SAMPLES = 100_000
_MOST_SAMPLES = 1_000_000
_DRAWS_PER_SAMPLE = 10  # At most, when few draws meet the premises.
_FALSE_ALARM = 1e-6  # The probability of rejecting a bound that is right.

_WRONG_BOUNDS = "its bounds do not follow from its counts"


class Retest(NamedTuple):
    finding: Finding
    on_trust: bool = False  # Whether the finding's counts are the certificate's own.


def retest(certificate: Certificate, condition: Condition) -> Retest:
    problem = certificate.problem
    name = condition.name
    claimed = next((each.statistics for each in certificate.findings if each.name == name), None)
    if claimed is None:
        return _unknown(name, "it has neither a tree nor a sample")
    if not _bounds_follow(certificate, claimed):
        return _unknown(name, _WRONG_BOUNDS)
    if not problem.has_equations and name in INVOLVING_THE_PLANT:
        return _on_trust(name, claimed, "The file holds no plant")

    limits = padded(certificate.terms, certificate.barrier.beta, certificate.allowance)
    obligation = condition.at(limits)
    source = UniformSource(problem, None, seed=None, draws_per_sample=_DRAWS_PER_SAMPLE)
    count = min(max(claimed.samples, _FEWEST_SAMPLES), _MOST_SAMPLES)
    found = tally(obligation, source.fresh(obligation, 0, count, math.inf))
    too_few = "Too few fresh points meet the premises"
    if not found.samples:
        return _on_trust(name, claimed, too_few)

    least_rate = 1 - clopper_pearson(found.samples - found.violations, found.samples, _FALSE_ALARM)
    if least_rate > claimed.clopper_pearson:
        note = f"{found.violations:,} of {found.samples:,} fresh samples fail, far above its bound"
        confirmed = PointChecker(condition.at(ideal(certificate.terms))).violated(found.worst)
        if not confirmed.any():
            return _unknown(name, note)
        example = counterexample(problem, condition, found.worst[confirmed][0])
        return Retest(Finding(name, "refuted", "sampling", counterexample=example, note=note))

    seen = [counterexample(problem, condition, row) for row in found.worst[:LISTED_VIOLATIONS]]
    own = found.statistics(claimed.delta, claimed.confidence, UNIFORM, tuple(seen))
    if own.clopper_pearson > LARGEST_USEFUL_BOUND and found.samples < claimed.samples:
        return _on_trust(name, claimed, too_few)
    note = "A fresh sample agrees with its bounds."
    if found.samples < claimed.samples:
        note = "The file claims more samples than the check drew, and those are not confirmed."
    return Retest(
        Finding(name, "statistical", "sampling", margin=found.margin, statistics=own, note=note)
    )


def retest_runs(certificate: Certificate, stored: Finding) -> Retest:
    """The file holds no reference policy, so closed-loop runs cannot be repeated."""
    claimed = stored.statistics
    if certificate.status == "proved":
        return _unknown(stored.name, "a proof has no sampled runs")
    if claimed is None or not _bounds_follow(certificate, claimed):
        return _unknown(stored.name, _WRONG_BOUNDS)
    claimed = replace(claimed, distribution=restated_runs(claimed.distribution) or "")
    return _on_trust(stored.name, claimed, "The closed-loop runs were not repeated")


def retest_residual(certificate: Certificate) -> Retest:
    """The file holds no log, so the bound on a fitted model's residual comes from its counts."""
    claimed = next(each.statistics for each in certificate.findings if each.name == "residual")
    if claimed is None or not _bounds_follow(certificate, claimed):
        return _unknown("residual", _WRONG_BOUNDS)
    return _on_trust("residual", claimed, "The file holds no log")


def _bounds_follow(certificate: Certificate, claimed: Statistics) -> bool:
    """Whether the bounds follow from the counts, and all the deltas fit within 1 − confidence."""
    counts = (claimed.violations, claimed.samples, claimed.delta)
    spent = sum(each.statistics.delta for each in certificate.findings if each.statistics)
    return (
        math.isclose(claimed.clopper_pearson, clopper_pearson(*counts), rel_tol=1e-6)
        and math.isclose(claimed.hoeffding, hoeffding(*counts), rel_tol=1e-6)
        and spent <= (1 - claimed.confidence) * (1 + 1e-9)
    )


def _on_trust(name: str, claimed: Statistics, reason: str) -> Retest:
    counts = (claimed.violations, claimed.samples, claimed.delta)
    derived = replace(
        claimed, hoeffding=hoeffding(*counts), clopper_pearson=clopper_pearson(*counts)
    )
    note = f"{reason}, so the stored counts and their distribution are taken on trust."
    finding = Finding(name, "statistical", "sampling", statistics=derived, note=note)
    return Retest(finding, on_trust=True)


def _unknown(name: str, reason: str) -> Retest:
    return Retest(Finding(name, "unknown", "sampling", note=reason))
