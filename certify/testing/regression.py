"""Check that a retrained barrier is no worse than a stored certificate's."""

import os
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from certify.results.certificate import Certificate
from certify.results.result import Result
from certify.testing.common import CertificateLike, as_certificate, as_filter
from certify.theory.equivalence import difference
from systems.errors import InputError
from systems.problems.problem import Problem
from systems.problems.problem_file import load_problem

_SAMPLES = 20_000  # Sampling stops once this many points have fallen in the two safe sets together.
_BATCH = 50_000  # The number of random states in one batch.
_MOST_BATCHES = 40  # Sampling also stops after this many batches, in case the sets are tiny.


def assert_no_regression(
    retrained: Problem | CertificateLike,
    stored: CertificateLike,
    *,
    slack_tolerance: float = 0.1,
    volume_tolerance: float = 0.02,
    plant: Any = None,
    time_limit: float | None = 600.0,
) -> Result:
    """The retrained barrier is proved for the same plant, and has lost no more than the stated
    shares of the stored certificate's slack and of its safe set's volume.

    A retrained certificate is proved again as it stands. A problem, or its file, is certified
    under the stored rule: with the stored terms, and failing that with searched ones. Each try
    has `time_limit` seconds. Without equations, a proof needs `plant` and a Jacobian bound.
    """
    for name, share in (("slack", slack_tolerance), ("volume", volume_tolerance)):
        if not 0 <= share <= 1:
            raise InputError(f"{name}_tolerance is {share}. Use a share, from 0 to 1.")
    old = as_certificate(stored)
    if isinstance(retrained, str | os.PathLike) and not zipfile.is_zipfile(retrained):
        retrained = load_problem(retrained)
    new = retrained if isinstance(retrained, Problem) else as_certificate(retrained)
    given = new if isinstance(new, Problem) else new.problem
    if changed := difference(old.problem, replace(given, barrier=old.problem.barrier)):
        raise AssertionError(
            f"The two barriers are for different problems: {changed}. "
            "If that is meant, store a new certificate."
        )
    reports = []
    for result in _attempts(new, old, plant, time_limit):
        faults = list(_faults(result, old, slack_tolerance, volume_tolerance))
        if not faults:
            return result
        terms = f"With level {result.level:.6g} and κ {result.kappa:.6g}: " if result.terms else ""
        reports.append(terms + "; ".join(faults))
    raise AssertionError("\n  ".join(["The retrained barrier is worse.", *dict.fromkeys(reports)]))


def _attempts(
    new: Problem | Certificate, old: Certificate, plant: Any, time_limit: float | None
) -> Iterator[Result]:
    from certify.certifying import certify
    from certify.checker import check

    if isinstance(new, Certificate):
        checked = check(new)
        # Each slack is an estimate from points, and so too large if anything. Take the smaller.
        slacks = [slack for slack in (checked.slack, new.slack) if slack is not None]
        yield replace(checked, slack=min(slacks, default=None))
        return
    if old.lookahead:
        raise InputError(
            "The stored certificate is of the rule lookahead. Make a new one with `sacbf run`, and "
            "pass that in place of the problem."
        )
    options: dict[str, Any] = {"method": "bounds", "plant": plant, "time_limit": time_limit}
    if old.terms.rule == "direct":
        options["rule"] = "direct"
        yield certify(new, level=old.terms.level, threshold=old.terms.kappa, **options)
        yield certify(new, **options)
    else:
        yield certify(new, epsilon=old.terms.epsilon, **options)
        yield certify(new, largest=True, **options)


def _faults(
    result: Result, old: Certificate, slack_tolerance: float, volume_tolerance: float
) -> Iterator[str]:
    if result.status != "proved" or result.certificate is None:
        yield f"it is {result.status}, not proved. {result.message}"
        return
    if old.slack is not None and slack_tolerance < 1:
        if result.slack is None:
            yield "it has no slack to compare. Pass slack_tolerance=1 to go without"
        elif not result.slack >= old.slack - slack_tolerance * abs(old.slack):
            yield f"its slack fell from {old.slack:.4g} to {result.slack:.4g}"
    ratio = _volume_ratio(result.certificate, old)
    if ratio < 1 - volume_tolerance:
        yield f"its safe set has {ratio:.1%} of the stored volume"


def _volume_ratio(new: Certificate, old: Certificate) -> float:
    """Estimate the ratio of the two safe sets' volumes.

    Both are measured on the same points, so only the region where they differ adds variance.
    """
    filters = (as_filter(new), as_filter(old))
    rng = np.random.default_rng(0)
    counts = np.zeros(2)
    for _ in range(_MOST_BATCHES):
        points = old.problem.states.sample(_BATCH, rng)
        counts += [each.contains(points).sum() for each in filters]
        if counts.sum() >= _SAMPLES:
            break
    if counts.sum() < _SAMPLES / 100:
        raise InputError(
            f"{old.problem.source}: its safe set fills too little of [states] to be measured. "
            "Narrow [states]."
        )
    return float(counts[0] / max(counts[1], 1))
