"""Each finding as a row of a table."""

from typing import NamedTuple

from certify.report import fitted, lookahead
from certify.report.subject import Subject
from certify.report.text import counted, listed, percent, sentence
from certify.results.findings import MEANINGS, Finding
from certify.results.formatting import at_most, number
from certify.results.result import Result
from systems.problems.problem import Problem

MARGIN_NOTE = (
    "A margin is the least slack that a search of points found, in the units of its inequality. "
    "It is an estimate, never proved: the true margin may be smaller. No verdict rests on it."
)

# In each formula, {x} is the symbol for what the filter is given: the state, or a reading of it.
_FORMULAS = {
    "nonempty": "some {x} outside the terminal set has q({x}) ≤ level",
    "contained": "h(x) ≤ 0 on S",
    "expert_in_bounds": "π({x}) in U on S",
    "feasible": "Q({x}, π({x})) ≤ κ on S",
    "invariant": "q({x}⁺) ≤ level if {x} in S and Q({x}, u) ≤ κ",
    "closed": "{x}⁺ in D if {x} in S and Q({x}, u) ≤ κ",
    "covered": "({x}, u) in the log's coverage if {x} in S and Q({x}, u) ≤ κ",
    "residual": "{x}⁺ − g({x}, u) in W at every covered step",
    "between_samples": "h(x(t)) ≤ 0 for 0 ≤ t ≤ T if {x} in S and Q({x}, u) ≤ κ",
}
_THEOREM_FORMULAS = {
    ("theorem2", "feasible"): "(20a) Q({x}, π({x})) − βq({x}) ≤ ε on S",
    ("theorem2", "invariant"): "(20b) q({x}⁺) − Q({x}, u) ≤ ε on S × U",
    ("theorem1", "feasible"): "q({x}⁺) ≤ βq({x}) on S, with u = π({x})",
    ("theorem1", "invariant"): "|Q({x}, u) − max(h(x), q({x}⁺)/β)| ≤ ε on D × U",
}


class Row(NamedTuple):
    """One obligation as a report shows it."""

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


def state_symbol(problem: Problem) -> str:
    """Return the symbol for what the filter is given: x for the state, and y for a reading."""
    return "y" if problem.has_measurement_error else "x"


def formula(result: Result, name: str) -> str:
    problem = result.problem
    rule = result.terms.rule if result.terms else "direct"
    text = _THEOREM_FORMULAS.get((rule, name), _FORMULAS.get(name, ""))
    if rule == "lookahead":
        text = lookahead.FORMULAS.get(name, "")
    elif (rule, name) == ("theorem1", "feasible") and not problem.has_equations:
        text = _FORMULAS[name]
    elif name == "nonempty" and problem.terminal is None:
        text = "some {x} has q({x}) ≤ level"
    elif name == "closed" and problem.periods:
        text += ", where a periodic state is in its range once wrapped"
    elif name == "contained" and problem.as_measured.has_measurement_error:
        text = "h({x} − e) ≤ 0 for {x} in S and every sensor error e"
    elif (rule, name) == ("theorem1", "invariant") and problem.has_measurement_error:
        text += ", where x is y less the middle of the sensor error's range"
    return text.format(x=state_symbol(problem))


def meaning(problem: Problem, name: str) -> str:
    """Say in words what a finding is about."""
    if name == "contained" and problem.has_measurement_error:
        return "the true state meets the constraints whenever the reading is in the safe set"
    words = MEANINGS.get(name, "")
    return words.replace("state", "reading") if problem.has_measurement_error else words


def notation(result: Result) -> str:
    """Define the symbols that the formulas use."""
    problem = result.problem
    x = state_symbol(problem)
    if problem.has_measurement_error:
        given = "x is the true state; e is the sensor error; y = x + e is the reading"
    else:
        given = "x is the state"
    following = "reading" if problem.has_measurement_error else "state"
    sentences = [
        f"Here {given}, in the domain D; u is the input, within its limits U; and {x}⁺ is the next "
        f"{following}. The constraints hold where h(x) ≤ 0.",
        lookahead.NOTATION
        if lookahead.is_lookahead(result)
        else "The barrier q defines the safe set S, the barrier Q defines which inputs the filter "
        f"admits, and the witness π({x}) is an input that it can fall back on.",
    ]
    if problem.fitted is not None:
        sentences.append(fitted.NOTATION)
    if problem.derivatives is not None:
        sentences.append(
            "x(t) is the exact solution of the differential equations at the time t after a "
            "sample, with u held, and T is the sample time."
        )
    if uncertain := uncertainties(problem):
        sentences.append(f"What is said of a step must hold for every {listed(uncertain)}.")
    if problem.terminal is not None and not lookahead.is_lookahead(result):
        sentences.append("In the terminal set, only `contained` is asked for.")
    if problem.document.barrier and problem.document.barrier.safe_when == "positive":
        sentences.append(
            "The problem's barriers are safe where positive, so q and Q are their negatives."
        )
    if problem.barrier and problem.barrier.is_lone:
        sentences.append("The problem gives only Q, so q is the least of Q over the listed inputs.")
    return " ".join(sentences)


def uncertainties(problem: Problem) -> list[str]:
    """Name each kind of uncertainty that the problem states."""
    present = {
        "disturbance": problem.has_disturbance,
        "parameter value": len(problem.parameters),
        "sensor error": problem.has_measurement_error,
    }
    return [kind for kind, is_present in present.items() if is_present]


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
    if finding.name == "cores" and finding.boxes:
        costs = [counted(finding.boxes, "ellipsoid")]
    if finding.statistics:
        costs = [counted(finding.statistics.samples, "sample")]
    if costs and finding.seconds:
        costs.append(f"{finding.seconds:,.2f} s" if finding.seconds >= 0.01 else "< 0.01 s")
    evidence = [_evidence(finding), sentence(finding.note)]
    if finding.name in subject.result.on_trust:
        evidence.insert(0, "As the file states it:")
    return Row(
        name=finding.name,
        meaning=meaning(subject.result.problem, finding.name),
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
        is_list = finding.name == "expert_in_bounds" and not finding.counterexample
        return "input list" if is_list else "one point"
    if result.problem.fitted and finding.name in ("invariant", "closed"):
        return fitted.METHOD
    from_samples = not result.problem.has_equations and finding.name in ("invariant", "closed")
    if finding.method == "bounds" and from_samples and finding.boxes:
        return "bounds, from samples and the Jacobian bound"
    return finding.method


def _evidence(finding: Finding) -> str:
    sentences = []
    if finding.counterexample:
        opening = "A run that fails starts" if finding.name == "trajectory" else "It fails"
        sentences.append(f"{opening} at {finding.counterexample}.")
    if tested := finding.statistics:
        sentences.append(
            f"{tested.violations:,} of {tested.samples:,} draws failed. The probability that one "
            f"fails is at most {at_most(tested.clopper_pearson)} (Clopper–Pearson; Hoeffding gives "
            f"{at_most(tested.hoeffding)}), with δ = {number(tested.delta, 3)}."
        )
    elif finding.status == "unknown" and finding.boxes:
        sentences.append(f"Still open: {percent(finding.open_share)} of its volume.")
    elif finding.status == "unknown" and not finding.note:
        sentences.append("The work ended before this obligation was examined.")
    return " ".join(sentences)
