"""From the findings of an attempt to a result, its message and its certificate."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata

from certify.proving.options import CertifyOptions
from certify.proving.outcome import Outcome
from certify.results.certificate import Certificate
from certify.results.certificate_data import Samples
from certify.results.findings import MEANINGS, Finding, obligations_of
from certify.results.result import Result
from certify.results.safe_fraction import safe_fraction
from certify.theory.thresholds import RULE_NAMES, Allowance, Terms
from proofs.tree import Tree
from systems.dynamics.flow import Scheme
from systems.problems.problem import Problem
from systems.problems.sign_convention import sign_hint

# A rounding allowance above this, in the barrier's units, is named as a likely cause of `unknown`.
_LARGE_ALLOWANCE = 1e-6

_FLOW_ADVICE = (
    "The enclosure of the flow also widens, or fails, where the equations jump, are stiff, or have "
    "a solution that escapes within one step. A shorter sample_time narrows it."
)


def conclude(
    problem: Problem,
    options: CertifyOptions,
    outcome: Outcome,
    allowance: Allowance,
    trees: Mapping[str, Tree],
    samples: Samples | None = None,
    scheme: Scheme | None = None,
) -> Result:
    """The result of a search. It has a certificate only if every obligation holds."""
    attempt = outcome.attempt
    terms = attempt.terms
    required = (*obligations_of(problem), "rounding")
    known = {name: Finding(name, "unknown", "bounds", open_share=1.0) for name in required}
    known |= attempt.findings
    findings = tuple(known[name] for name in MEANINGS if name in known)
    margins = [known[name].margin for name in ("feasible", "invariant")]
    shared = {
        "epsilon_lower": outcome.epsilon_lower,
        "slack": None if None in margins else sum(filter(None, margins), 0.0),
        "safe_fraction": safe_fraction(problem, terms.level),
    }
    faulty = [finding for finding in findings if finding.status in ("refuted", "unknown")]
    if faulty or attempt.safe_state is None:
        worst = min(faulty, key=lambda each: _reporting_order(each, outcome))
        refuted = outcome.refuted and worst.status == "refuted"
        sentences = [_failure_message(worst, terms, options), outcome.remark]
        if worst.status == "refuted":
            sentences.append(sign_hint(problem) or "")
        elif (
            worst.note
            and (error := max(allowance.state, allowance.state_action)) > _LARGE_ALLOWANCE
        ):
            sentences.append(
                f"The filter's rounding error may reach {error:.2g} somewhere in the domain. "
                "Narrow the domain, or keep the barrier from growing so large."
            )
        if scheme is not None and worst.status == "unknown" and worst.name in attempt.stuck:
            sentences.append(_FLOW_ADVICE)
        return Result(
            status="refuted" if refuted else "unknown",
            message=" ".join(filter(None, sentences)),
            problem=problem,
            terms=terms,
            findings=findings,
            failed=worst.name,
            counterexample=worst.counterexample,
            **shared,  # type: ignore[arg-type]
        )
    certificate = Certificate(
        problem=problem,
        status="proved" if all(each.status == "proved" for each in findings) else "statistical",
        terms=terms,
        allowance=allowance,
        safe_state=attempt.safe_state,
        trees={name: trees[name] for name in trees if known[name].status == "proved"},
        samples=samples,
        scheme=scheme,
        findings=findings,
        lookahead=None,
        provenance=_provenance(options),
        **shared,
    )
    message = f"{certificate.guarantee} {outcome.remark}".strip()
    return replace(certificate.result(message), origin="certified")


def _reporting_order(finding: Finding, outcome: Outcome) -> tuple[bool, bool, bool, float]:
    """A sort key whose least finding is the one that the result names as failed.

    Refuted findings come first. Next come the one that the search named and `rounding`, since a
    barrier that is undefined somewhere makes the others fail too. Then come those with a known
    cause, and then those that took the most boxes.
    """
    refuted = finding.status == "refuted"
    later = finding.name not in (outcome.failed, "rounding")
    return not refuted, later, not finding.note, -finding.boxes


def _failure_message(finding: Finding, terms: Terms, options: CertifyOptions) -> str:
    name = finding.name
    where = (
        f"level {terms.level:.6g} and κ = {terms.kappa:.6g}"
        if terms.epsilon is None
        else f"ε = {terms.epsilon:.6g}"
    )
    subject = f"Under {RULE_NAMES[terms.rule]} with {where}, `{name}`"
    if finding.status == "refuted":
        if name == "nonempty":
            return f"{subject} fails: no state outside the terminal set has q <= {terms.level:.6g}."
        note = f" {finding.note[0].upper()}{finding.note[1:]}." if finding.note else ""
        return f"{subject} fails at {finding.counterexample}.{note}"
    if finding.note:
        return f"{subject} is undecided: {finding.note}."
    remedy = "--resume with a longer --time-limit" if options.checkpoint else "a larger budget"
    other = "" if terms.rule == "direct" else ", another ε, or --rule direct"
    return (
        f"{subject} is undecided: {100 * finding.open_share:.3g}% of its volume was still open "
        f"after {finding.boxes:,} boxes. Try {remedy}{other}."
    )


def versions() -> dict[str, str]:
    """The software that makes a certificate."""
    found = {"python": platform.python_version()}
    for package in ("sacbf", "numpy", "scipy", "numba"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


def _provenance(options: CertifyOptions) -> dict[str, str]:
    """The versions and the options that made a certificate."""
    return versions() | {key: str(getattr(options, key)) for key in ("method", "backend", "seed")}
