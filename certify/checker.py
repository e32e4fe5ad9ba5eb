"""Prove a certificate again from its file alone.

The obligations are built afresh from the stored problem, and each stored tree is replayed against
its obligation, with no search. The result repeats none of the file's own verdicts or estimates.
What cannot be confirmed without the plant is taken on trust, and the result says so: the samples
behind a proof from a Jacobian bound, and the counts from a simulator, a log or closed-loop runs.
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from certify.results.certificate import Certificate
from certify.results.counterexample import counterexample
from certify.results.findings import MEANINGS, Finding
from certify.results.guarantee_text import guarantee
from certify.results.jacobian_consistency import require_consistent_table
from certify.results.margins import estimated_margin, slack
from certify.results.result import Result
from certify.results.safe_fraction import safe_fraction
from certify.results.validation import require_well_formed
from certify.theory import next_state
from certify.theory.equivalence import difference
from certify.theory.next_state import Successor
from certify.theory.obligations import Condition, conditions, ideal, is_safe_state, padded, rounding
from proofs.obligation import Obligation
from proofs.points import PointChecker
from proofs.replay import replay
from proofs.workers import Threads, threads
from systems.arrays import Floats, Ints
from systems.errors import InputError
from systems.io.files import PathLike, located
from systems.problems.problem import Problem
from systems.progress import Progress, silent


def check(
    certificate: Certificate | PathLike,
    *,
    problem: Problem | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Result:
    """The certificate's own status if it holds, and otherwise `refuted` or `unknown`.

    A certificate that is damaged, or is not for `problem`, raises an InputError.
    """
    if not isinstance(certificate, Certificate):
        certificate = Certificate.load(certificate)
    own = certificate.problem
    terms = certificate.terms
    with located(own.source):
        require_well_formed(certificate)
        if problem is not None and (differs := difference(own, problem)):
            raise InputError(f"is not for {problem.source}: {differs}. Certify that problem.")
        if certificate.lookahead is not None:
            from certify.runtime.lookahead.checking import check_lookahead

            return check_lookahead(certificate)
        wanted = conditions(own, terms.rule, _successor(certificate))
    limits = padded(terms, certificate.barrier.beta, certificate.allowance)

    found = {"expert_in_bounds": Finding("expert_in_bounds", "proved", "point")}
    found["nonempty"] = Finding("nonempty", "proved", "point")
    if not is_safe_state(own, limits, certificate.safe_state):
        found["nonempty"] = Finding("nonempty", "unknown", "point", note="its state is not safe")
    is_trusted = {}  # For each sampled finding.
    with threads(workers) as pool:
        replayed = partial(_replayed, certificate, pool, progress)
        found["rounding"] = replayed(rounding(own, certificate.allowance), None)
        for name, condition in wanted.items():
            if certificate.status == "proved" or name in certificate.trees:
                found[name] = replayed(condition.at(limits), condition)
            else:
                from certify.sampling.retesting import retest

                found[name], is_trusted[name] = retest(certificate, condition)
    for stored in (each for each in certificate.findings if each.name == "trajectory"):
        from certify.sampling.retesting import retest_runs

        found[stored.name], is_trusted[stored.name] = retest_runs(certificate, stored)
    if own.fitted is not None:
        from certify.sampling.retesting import retest_residual

        found["residual"], is_trusted["residual"] = retest_residual(certificate)

    findings = tuple(found[name] for name in MEANINGS if name in found)
    if faulty := [each for each in findings if each.status not in ("proved", certificate.status)]:
        return _failed(certificate, findings, faulty)
    if certificate.status == "statistical" and not is_trusted:
        raise InputError(f"{own.source}: says `statistical`, but samples nothing. Certify again.")
    findings = tuple(_with_margin(certificate, each, wanted.get(each.name)) for each in findings)
    on_trust = tuple(name for name in is_trusted if is_trusted[name])
    return _passed(certificate, findings, on_trust, problem)


@dataclass(frozen=True, eq=False)
class _StoredSamples:
    """Samples for a replay, whose trees say which row each leaf uses."""

    names: tuple[str, ...]
    table: Floats

    def choose(self, points: Floats) -> Ints:
        raise NotImplementedError("A replay chooses nothing.")

    def alternatives(self, points: Floats) -> Floats:
        return np.empty((len(points), 0, len(self.names)))


def _successor(certificate: Certificate) -> Successor:
    problem = certificate.problem
    samples = certificate.samples
    if problem.has_equations and samples is None:
        return next_state.from_equations(problem, certificate.scheme)
    if certificate.status == "statistical":
        return next_state.observed(problem, logged=False)
    if samples is None or problem.jacobian is None or problem.has_equations:
        raise InputError("needs either equations, or samples and a Jacobian bound. Certify again.")
    pairs = problem.states * problem.inputs
    if not (
        pairs.contains(samples.table[:, : len(pairs)]).all() and np.isfinite(samples.table).all()
    ):
        raise InputError("has a sample outside the domain or the input box. Certify again.")
    with located("its samples cannot be trusted"):
        rng = np.random.default_rng(0)
        require_consistent_table(problem, samples.table, rng, logged=samples.logged)
    stored = _StoredSamples(next_state.sample_names(problem), samples.table)
    return next_state.from_samples(problem, stored, logged=samples.logged)


def _replayed(
    certificate: Certificate,
    pool: Threads,
    progress: Progress,
    obligation: Obligation,
    condition: Condition | None,
) -> Finding:
    name = obligation.name
    began = time.monotonic()
    if (codes := certificate.trees.get(name)) is None:
        return Finding(name, "unknown", "bounds", open_share=1.0, note="it has no tree")
    gap = replay(obligation, codes, pool, partial(progress, f"checking {name}"))
    if gap is None:
        leaves = int(np.count_nonzero(codes >= 0))
        return Finding(name, "proved", "bounds", leaves, time.monotonic() - began)
    if condition is not None:  # The faulty leaves may show that the claim is false.
        points = np.vstack([0.5 * (gap.low + gap.high), gap.low, gap.high])
        violated = PointChecker(condition.at(ideal(certificate.terms))).violated(points)
        if violated.any():
            example = counterexample(certificate.problem, condition, points[violated][0])
            return Finding(name, "refuted", "point", counterexample=example, note=gap.reason)
    return Finding(name, "unknown", "bounds", open_share=1.0, note=gap.reason)


def _with_margin(
    certificate: Certificate, finding: Finding, condition: Condition | None
) -> Finding:
    """Estimate the margin of a proved obligation. Stored samples give no next state at a point."""
    if condition is None or finding.status != "proved" or condition.held:
        return finding
    obligation = condition.at(ideal(certificate.terms))
    return replace(finding, margin=estimated_margin(obligation, certificate.safe_state))


def _failed(
    certificate: Certificate, findings: tuple[Finding, ...], faulty: list[Finding]
) -> Result:
    worst = min(faulty, key=lambda each: each.status != "refuted")
    where = f", and it fails at {worst.counterexample}" if worst.counterexample else ""
    return Result(
        status="refuted" if worst.status == "refuted" else "unknown",
        message=f"The certificate does not establish `{worst.name}`: {worst.note}{where}. "
        "Do not use it. Certify again.",
        problem=certificate.problem,
        terms=certificate.terms,
        findings=findings,
        failed=worst.name,
        counterexample=worst.counterexample,
        safe_fraction=safe_fraction(certificate.problem, certificate.terms.level),
        origin="checked",
    )


def _passed(
    certificate: Certificate,
    findings: tuple[Finding, ...],
    on_trust: tuple[str, ...],
    problem: Problem | None,
) -> Result:
    sentences = [guarantee(certificate, findings, on_trust)]
    if resampled := [
        each.name for each in findings if each.statistics and each.name not in on_trust
    ]:
        names = ", ".join(f"`{name}`" for name in resampled)
        sentences.append(f"The bounds for {names} come from the check's own samples.")
    sentences += sorted({each.note for each in findings if each.note})
    if problem is not None:
        sentences.append(f"It is for the very networks and equations of {problem.source}.")
    if certificate.samples:
        sentences.append(
            "The file holds no plant, so its samples are taken on trust. The pairs of them that "
            "were compared fit the Jacobian bound."
        )
    return Result(
        status=certificate.status,
        message=" ".join(sentences),
        problem=certificate.problem,
        terms=certificate.terms,
        findings=findings,
        slack=slack(findings),
        safe_fraction=safe_fraction(certificate.problem, certificate.terms.level),
        certificate=certificate,
        origin="checked",
        on_trust=on_trust,
    )
