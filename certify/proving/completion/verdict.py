"""Restate a failed proof of the completed problem as a verdict on what the user gave.

Q and a listed witness are sacbf's own, and another choice might succeed. So their failure is
`unknown`, and only a fault of the user's own barrier or expert is `refuted`.
"""

import math
from dataclasses import replace

import numpy as np

from certify.proving.budget import Budget
from certify.proving.emptiness import run_search
from certify.proving.plants import equations_successor
from certify.results.findings import Counterexample, Finding
from certify.results.result import Result
from certify.theory.obligations import barrier_of
from proofs.branch_and_bound.pool import WorkerPool
from proofs.obligation import Cheapest, Obligation
from proofs.points import enclose_at
from systems.arrays import Floats
from systems.dynamics.periodic import at_wrapped
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem
from systems.problems.sign_convention import sign_hint

# The obligations that do not involve Q, or a witness that sacbf chose.
_INDEPENDENT = ("nonempty", "contained", "expert_in_bounds")
# The values of the uncertainty that are tried against each input, and the boxes for one state.
_ADVERSE_VALUES = 64
_BOXES = 20_000


def restated(
    result: Result, level: float | None, suspects: Floats, workers: WorkerPool, *, has_witness: bool
) -> Result:
    """Return the verdict on the user's barrier, for a result that has no certificate.

    `level` is None if it was searched for. `suspects` are states that may have no safe input.
    """
    problem = result.problem
    fault = next((each for each in result.findings if _refutes(result, each, level)), None)
    if fault is not None:
        place = f"fails at {fault.counterexample}"
        if fault.name == "nonempty":
            place = f"fails: no state outside the terminal set has q <= {level:.6g}"
        return _refuted(result, fault, f"`{fault.name}` {place}. No choice of Q can change that.")
    for state in suspects:
        if level is not None and has_no_safe_input(problem, level, state, workers):
            point = Counterexample(problem.states.named(state), {})
            fault = Finding("feasible", "refuted", "bounds", counterexample=point)
            message = (
                f"`feasible` fails at {point}: it has q <= {level:.6g}, and no input within the "
                "limits is sure to keep that set at the next step. No choice of Q can change that."
            )
            return _refuted(result, fault, message)
    if not any(each.status == "refuted" for each in result.findings):
        return result
    remedy = "Try another level under --rule direct, give a state_action, or use `sacbf run`."
    if result.failed in _INDEPENDENT:
        note = "That is at the level which was tried, and another may work."
        return replace(result, status="unknown", message=f"{result.message} {note}")
    if has_witness and result.failed == "feasible":
        remedy = "The witness is the one in [barrier]. Leave it out, and sacbf looks for one."
    note = f"This is about the Q that sacbf built, and does not refute the barrier. {remedy}"
    return replace(result, status="unknown", message=f"{result.message} {note}")


def _refutes(result: Result, finding: Finding, level: float | None) -> bool:
    """Whether the finding holds at every level that the options allow."""
    if finding.status != "refuted" or finding.name not in _INDEPENDENT:
        return False
    if level is not None:
        return True
    if finding.counterexample is None or result.epsilon is None:
        return False
    # A theorem's level is never negative, so a state with q <= 0 is in each of its safe sets.
    problem = result.problem
    state = [finding.counterexample.state[name] for name in problem.states.names]
    return bool(enclose_at([barrier_of(problem).state], problem.states, state)[1][0] <= 0)


def _refuted(result: Result, fault: Finding, message: str) -> Result:
    return replace(
        result,
        status="refuted",
        message=f"{message} {sign_hint(result.problem) or ''}".strip(),
        findings=tuple(fault if each.name == fault.name else each for each in result.findings),
        failed=fault.name,
        counterexample=fault.counterexample,
    )


def has_no_safe_input(problem: Problem, level: float, state: Floats, workers: WorkerPool) -> bool:
    """Prove that the state is in S and not terminal, and that each input can lead out of S.

    For each box of inputs, one listed value of the uncertainty must raise q above the level.
    """
    q = barrier_of(problem).state
    terminal = problem.terminal or graph.constant(1.0)
    (_, least_terminal), (most_q, _) = enclose_at([q, terminal], problem.states, state.tolist())
    is_wrapped = all(state[period.index] <= period.last for period in problem.periods)
    if not (is_wrapped and least_terminal > 0 and most_q <= level):
        return False
    successor = equations_successor(problem)
    names = problem.states.names
    q_next = at_wrapped(q, dict(zip(names, successor.nodes, strict=True)), problem.periods)
    # The state stays a variable, of no width, so that the flow's enclosure is that of the proof.
    box = replace(problem.states, low=state, high=state) * problem.inputs
    claim = math.nextafter(level, math.inf) + 2.0**-300 - q_next
    choices = None
    if len(uncertain := successor.box):
        shares = np.random.default_rng(0).uniform(-1, 2, (_ADVERSE_VALUES, len(uncertain)))
        table = np.unique(uncertain.clip(uncertain.low + shares * uncertain.width), axis=0)
        choices = Cheapest(uncertain.names, table, Function([claim], box.names + uncertain.names))
    obligation = Obligation("feasible", box, (), (claim,), choices)
    return run_search(obligation, workers, Budget(boxes=_BOXES)).proved
