"""Refuse a certificate whose parts contradict one another.

The hashes in a file detect damage, but whoever edits the file can compute them again. These tests
need no bounding and no sampling, so they run on every load. Passing them establishes nothing.
"""

from collections import Counter

import numpy as np

from certify.results import distributions
from certify.results.certificate_data import CertificateData
from certify.results.findings import Counterexample, Finding, Statistics, obligations_of
from certify.theory import lookahead
from certify.theory.thresholds import Allowance, require_consistent
from proofs.tree import OPEN
from systems.errors import InputError
from systems.problems.problem import Problem

# Drawing this many samples for one obligation would take more than a month.
MOST_SAMPLES = 10**13

INVOLVING_THE_PLANT = ("invariant", "closed")  # The obligations that need a next state.


def require_well_formed(certificate: CertificateData) -> None:
    """Raise an InputError if sacbf cannot have written this certificate."""
    problem = certificate.problem
    if certificate.lookahead is None:
        require_consistent(certificate.terms, certificate.allowance, problem.barrier)
    else:
        certificate.lookahead.validate(problem)
        _require(
            (certificate.status, certificate.terms, certificate.allowance, certificate.samples)
            == ("proved", lookahead.TERMS, Allowance(), None),
            "it mixes the rule lookahead with another",
        )
    _require(certificate.status in ("proved", "statistical"), "its status is unknown")
    _require(
        len(certificate.safe_state) == len(problem.states), "its safe state has the wrong length"
    )
    _require(
        set(certificate.trees) <= set(_needing_evidence(certificate)),
        "it has a tree that belongs to none of its obligations",
    )
    _require(
        certificate.samples is None or certificate.status == "proved",
        "it is statistical, yet holds the samples of a proof",
    )
    _require(
        (certificate.scheme is None) == (problem.derivatives is None),
        "its integration scheme does not fit its equations",
    )
    if certificate.scheme is not None:
        certificate.scheme.validate(len(problem.states))
    known = (*obligations_of(problem), "rounding", "trajectory")
    if problem.fitted is not None:
        known = (*obligations_of(problem), "rounding", "residual")
        _require_residual_record(certificate)
    if certificate.lookahead is not None:
        known = ("nonempty", "cores")
    for name, count in Counter(finding.name for finding in certificate.findings).items():
        _require(name in known, "it has a finding of an unknown name")
        _require(count == 1, f"it has {count} findings for `{name}`")
    for finding in certificate.findings:
        _require_valid_finding(problem, finding)


def _require_residual_record(certificate: CertificateData) -> None:
    table = certificate.problem.document.fitted
    assert table is not None
    counts = [
        (each.statistics.samples, each.statistics.violations)
        for each in certificate.findings
        if each.name == "residual" and each.statistics
    ]
    _require(
        counts == [(table.samples, table.violations)],
        "it has no finding for `residual` with the counts of its fitted model",
    )


def require_evidence(certificate: CertificateData) -> None:
    """Raise an InputError unless each obligation has a whole tree or, if statistical, a sample.

    This looks at the shape of the evidence alone. Only `check` establishes that it is true.
    """
    sampled = {finding.name for finding in certificate.findings if finding.statistics}
    for name in _needing_evidence(certificate):
        if certificate.status == "statistical" and name in sampled:
            continue
        claim = f"it says `{certificate.status}`, but"
        _require(name in certificate.trees, f"{claim} has no tree for `{name}`")
        codes = certificate.trees[name]
        is_whole = len(codes) == 1 + 2 * np.count_nonzero(codes < OPEN) and OPEN not in codes
        _require(bool(is_whole), f"{claim} its tree for `{name}` is not finished")


def _needing_evidence(certificate: CertificateData) -> list[str]:
    """The obligations that hold over a box, and so need a tree or a sample."""
    if certificate.lookahead is not None:  # Its cores are proved again whenever it is used.
        return []
    expert = [] if certificate.barrier.expert is None else ["expert_in_bounds"]
    flow = [] if certificate.problem.derivatives is None else ["between_samples"]
    covered = [] if certificate.problem.fitted is None else ["covered"]
    return ["contained", *expert, "feasible", *INVOLVING_THE_PLANT, *covered, *flow, "rounding"]


def _require_valid_finding(problem: Problem, finding: Finding) -> None:
    subject = f"its finding for `{finding.name}`"
    _require(
        finding.status in ("proved", "statistical") and finding.counterexample is None,
        f"{subject} says that it does not hold",
    )
    is_sampled = finding.status == "statistical"
    _require(
        (finding.statistics is not None) == is_sampled == (finding.method == "sampling"),
        f"the status, method and statistics of {subject} do not agree",
    )
    if finding.statistics is not None:
        _require(
            _may_be_sampled(problem, finding.name, finding.statistics.distribution),
            f"{subject} names a distribution that sacbf does not sample it from",
        )
        _require_valid_statistics(problem, finding.statistics, subject)


def _may_be_sampled(problem: Problem, name: str, distribution: str) -> bool:
    if (table := problem.document.fitted) is not None:
        return name == "residual" and distribution == distributions.LOGGED[table.unit]
    if name == "trajectory":
        return distributions.restated_runs(distribution) is not None
    if problem.has_equations or name not in INVOLVING_THE_PLANT:
        return name not in ("nonempty", "rounding") and distribution == distributions.UNIFORM
    possible = [distributions.UNIFORM, distributions.LOGGED_EPISODE]
    if problem.independent_rows:
        possible.append(distributions.LOGGED_ROW)
    return distribution in possible


def _require_valid_statistics(problem: Problem, statistics: Statistics, subject: str) -> None:
    _require(
        1 <= statistics.samples <= MOST_SAMPLES,
        f"{subject} has a number of samples that cannot have been drawn",
    )
    _require(
        len(statistics.seen) <= statistics.violations <= statistics.samples,
        f"{subject} counts fewer violations than it lists, or more than its samples",
    )
    _require(
        0 < statistics.delta < 1 and 0 < statistics.confidence < 1,
        f"{subject} has a delta or a confidence that is not between 0 and 1",
    )
    _require(
        all(_is_point_of(problem, violation) for violation in statistics.seen),
        f"{subject} lists a violation that is not a point of its problem",
    )


def _is_point_of(problem: Problem, point: Counterexample) -> bool:
    states = set(problem.states.names)
    return (
        set(point.state) == states
        and set(point.input) <= set(problem.inputs.names)
        and {*point.disturbance, *point.measurement, *point.next_measurement} <= states
        and set(point.parameters) <= set(problem.parameters.names)
        and (point.time is None or problem.derivatives is not None)
    )


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise InputError(f"{fault}. Certify again.")
