"""Each finding as a row of a table."""

from typing import NamedTuple

from certify.report.subject import Subject
from certify.report.text import counted, percent, sentence
from certify.results.findings import MEANINGS, Finding
from certify.results.formatting import at_most, number
from certify.results.result import Result

MARGIN_NOTE = (
    "A margin is the least slack that a search of points found, in the units of its inequality. "
    "It is an estimate, never proved: the true margin may be smaller. No verdict rests on it."
)

_SHARED = {
    "nonempty": "some x outside the terminal set has q(x) ≤ level",
    "contained": "h(x) ≤ 0 on S",
    "expert_in_bounds": "π(x) in U on S",
    "feasible": "Q(x, π(x)) ≤ κ on S",
    "invariant": "q(x⁺) ≤ level if x in S and Q(x, u) ≤ κ",
    "closed": "x⁺ in D if x in S and Q(x, u) ≤ κ",
}
_OF_RULE = {
    ("theorem2", "feasible"): "(20a) Q(x, π(x)) − βq(x) ≤ ε on S",
    ("theorem2", "invariant"): "(20b) q(x⁺) − Q(x, u) ≤ ε on S × U",
    ("theorem1", "feasible"): "q(x⁺) ≤ βq(x) on S, with u = π(x)",
    ("theorem1", "invariant"): "|Q(x, u) − max(h(x), q(x⁺)/β)| ≤ ε on D × U",
}


class Row(NamedTuple):
    name: str
    meaning: str
    formula: str
    status: str  # A finding's status, or "unchecked".
    verdict: str
    method: str
    margin: str
    cost: str
    evidence: str
    seconds: float


def formula(result: Result, name: str) -> str:
    rule = result.terms.rule if result.terms else "direct"
    if (rule, name) == ("theorem1", "feasible") and not result.problem.has_equations:
        return _SHARED[name]
    if name == "nonempty" and result.problem.terminal is None:
        return "some x has q(x) ≤ level"
    return _OF_RULE.get((rule, name), _SHARED.get(name, ""))


def is_only_sufficient(result: Result, name: str) -> bool:
    """Whether the obligation is sufficient but not necessary, so that a safe filter can fail it."""
    by_theorem = result.terms is not None and result.terms.rule != "direct"
    return name == "feasible" or (name == "invariant" and by_theorem)


def rows(subject: Subject) -> list[Row]:
    return [_row(subject, finding) for finding in subject.result.findings]


def _row(subject: Subject, finding: Finding) -> Row:
    verdict = "tested only" if finding.status == "statistical" else finding.status
    claimed = subject.unchecked or finding.name in subject.result.on_trust
    # After a failed check, the margin stored in the file cannot be trusted.
    margin = None if subject.failed_check else finding.margin
    costs = [counted(finding.boxes, "box", "boxes")] if finding.boxes else []
    if finding.statistics:
        costs = [counted(finding.statistics.samples, "sample")]
    if costs and finding.seconds:
        costs.append(f"{finding.seconds:,.2f} s" if finding.seconds >= 0.01 else "< 0.01 s")
    evidence = [_evidence(finding), sentence(finding.note)]
    if finding.name in subject.result.on_trust:
        evidence.insert(0, "As the file states it:")
    return Row(
        name=finding.name,
        meaning=MEANINGS.get(finding.name, ""),
        formula=formula(subject.result, finding.name),
        status="unchecked" if claimed else finding.status,
        verdict=f"claims: {verdict}" if claimed else verdict,
        method=_method(subject.result, finding),
        margin="" if margin is None else f"≈ {number(margin, 3)}",
        cost=", ".join(costs),
        evidence=" ".join(filter(None, evidence)),
        seconds=finding.seconds,
    )


def _method(result: Result, finding: Finding) -> str:
    if finding.method == "point":
        listed = finding.name == "expert_in_bounds" and not finding.counterexample
        return "input list" if listed else "one point"
    from_samples = not result.problem.has_equations and finding.name in ("invariant", "closed")
    if finding.method == "bounds" and from_samples and finding.boxes:
        return "bounds, from samples and the Jacobian bound"
    return finding.method


def _evidence(finding: Finding) -> str:
    sentences = []
    if finding.counterexample:
        subject = "A run that fails starts" if finding.name == "trajectory" else "It fails"
        sentences.append(f"{subject} at {finding.counterexample}.")
    if tested := finding.statistics:
        sentences.append(
            f"{tested.violations:,} of {tested.samples:,} draws failed. The probability that one "
            f"fails is at most {at_most(tested.clopper_pearson)} (Clopper–Pearson; Hoeffding gives "
            f"{at_most(tested.hoeffding)}), with δ = {number(tested.delta, 3)}."
        )
    elif finding.status == "unknown" and finding.boxes:
        sentences.append(f"Still open: {percent(finding.open_share)} of its volume.")
    elif finding.status == "unknown" and not finding.note:
        sentences.append("The work ended before its turn.")
    return " ".join(sentences)
