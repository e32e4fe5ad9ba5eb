"""What a report says of a lookahead certificate: what is proved offline, and what at each step."""

from certify.report.text import counted, point
from certify.results.result import Result
from certify.theory.lookahead import padding
from systems.problems.problem import Problem

FORMULAS = {
    "nonempty": "a plan from some {x} outside the terminal set is verified",
    "cores": "from each core, a tube of readings keeps h ≤ 0, D and U, and returns into that core",
}

NOTATION = (
    "A tube is a sequence of ellipsoids, each with a linear feedback, and each holding every "
    "successor of the one before. A plan is a tube from one state and one input that ends in a "
    "core. The safe set S holds the states from which the backup policy gives a verified plan."
)


def is_lookahead(result: Result) -> bool:
    return result.terms is not None and result.terms.rule == "lookahead"


def entries(result: Result) -> list[tuple[str, str, str]]:
    """The label, the value and the meaning of each of the rule's figures."""
    found = [
        (
            "rule",
            "lookahead",
            "Proved offline: each core is safe for ever. Proved at each step, by the filter: the "
            "input begins a plan that reaches a core, or continues the last such plan.",
        )
    ]
    if result.certificate is None or (terms := result.certificate.lookahead) is None:
        return found
    states = result.problem.states
    places = "; ".join(
        point(dict(zip(states.names, _tidy(c.state), strict=True)), 3) for c in terms.cores
    )
    backup = "The cores' linear feedback only proposes plans, so the proof does not rest on it."
    if terms.handover:
        backup = (
            "The policy under [learning] expert, which is yours or was learned, steers for "
            f"{counted(terms.handover - 1, 'step')}, and then the cores' linear feedback. They "
            "only propose plans, so the proof does not rest on them."
        )
    return [
        *found,
        ("cores", str(len(terms.cores)), f"Ellipsoids about these equilibria: {places}."),
        ("horizon", counted(terms.horizon, "step"), "The longest plan that the filter tries."),
        ("backup policy", "policy, then linear" if terms.handover else "linear", backup),
    ]


def _tidy(values: tuple[float, ...]) -> list[float]:
    return [round(value, 9) + 0.0 for value in values]


def assumptions(problem: Problem) -> list[str]:
    tolerances = (
        problem.inputs.named(padding(problem.inputs)),
        problem.states.named(padding(problem.states)),
    )
    return [
        "This filter carries the plant's model, and evaluates it along a plan at every step.",
        "Each closed loop has a loop() of its own, which is called once at every sample.",
        "Beyond the stated uncertainty, the applied input and the next state are off by no more "
        f"than: {'; '.join(point(each, 2) for each in tolerances)}.",
    ]
