"""The obligations of each rule. docs/guarantees.md proves that they imply safety."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from certify.theory.next_state import Successor
from certify.theory.thresholds import Allowance, Rule, Terms, round_down, round_up
from proofs.obligation import Cheapest, Choices, Obligation
from proofs.points import enclose_at
from proofs.rounding_error import error_bound
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Barrier, Problem


class Limits(NamedTuple):
    """The right-hand sides of the inequalities, each named for what it bounds."""

    state: float = 0.0  # q(x), as a premise.
    admitted: float = 0.0  # Q(x, u), as a premise.
    active: float = 0.0  # −t(x), as a premise: the state is not terminal.
    witness: float = 0.0  # Q(x, π(x))
    next_state: float = 0.0  # q(x⁺)
    descent: float = 0.0  # Q(x, π(x)) − βq(x), which is (20a).
    under: float = 0.0  # How far Q is below its target, which is (20b) in Theorem 2.
    over: float = 0.0  # How far Q is above its target.
    zero: float = 0.0


def ideal(terms: Terms) -> Limits:
    """The limits as the theory states them. A point that breaks these refutes."""
    error, strictly = terms.epsilon or 0.0, -(2.0**-300)
    return Limits(terms.level, terms.kappa, strictly, terms.kappa, terms.level, error, error, error)


def padded(terms: Terms, beta: float | None, allowance: Allowance) -> Limits:
    """The limits that also hold for the filter's rounded values. Proofs use these."""
    level, kappa, factor = Fraction(terms.level), Fraction(terms.kappa), Fraction(beta or 0)
    state = round_up(level + Fraction(allowance.state))
    next_state = level - Fraction(allowance.state)
    witness = kappa - 2 * Fraction(allowance.state_action)
    target = next_state / factor if terms.rule == "theorem1" else next_state
    return Limits(
        state=state,
        admitted=terms.kappa,
        active=allowance.terminal,
        witness=round_down(witness),
        next_state=round_down(next_state),
        descent=round_down(witness - factor * Fraction(state)),
        under=round_down(target - kappa),
        over=round_down(witness - Fraction(state)),
    )


Inequality = tuple[Node, str]  # The node is at most the limit of that name.


@dataclass(frozen=True, eq=False)
class Condition:
    """An obligation whose limits are still to be filled in."""

    name: str
    box: Box
    premises: tuple[Inequality, ...]
    claims: tuple[Inequality, ...]
    choices: Choices | None = None
    held: int = 0

    def at(self, limits: Limits) -> Obligation:
        def sides(inequalities: Sequence[Inequality]) -> tuple[Node, ...]:
            pairs = ((node, getattr(limits, limit)) for node, limit in inequalities)
            return tuple(node - value if value else node for node, value in pairs)

        premises, claims = sides(self.premises), sides(self.claims)
        return Obligation(self.name, self.box, premises, claims, self.choices, self.held)


def conditions(problem: Problem, rule: Rule, successor: Successor) -> dict[str, Condition]:
    """All but `nonempty`. Listed actions need no `expert_in_bounds`: loading checks them."""
    barrier, states, inputs = barrier_of(problem), problem.states, problem.inputs
    q, action_value, beta = barrier.state, barrier.state_action, barrier.beta or 0.0
    in_set: tuple[Inequality, ...] = ((q, "state"),)
    active = () if problem.terminal is None else ((-problem.terminal, "active"),)
    admitted = (*in_set, (action_value, "admitted"), *active)
    q_next = graph.substitute(q, dict(zip(states.names, successor.nodes, strict=True)))

    def of_steps(name: str, premises: Sequence[Inequality], *claims: Inequality) -> Condition:
        box = states * inputs * successor.box
        return Condition(name, box, tuple(premises), claims, successor.choices, successor.held)

    def of_witness(box: Box, claim: Node, limit: str, cost: Node = action_value) -> Condition:
        choices = None
        if barrier.actions is not None:
            while cost.op in ("add", "sub") and not {*inputs.names} & graph.variables(
                cost.args[1:]
            ):
                cost = cost.args[0]  # What every action costs alike need not be computed.
            choices = Cheapest(
                inputs.names, barrier.actions, Function([cost], box.names + inputs.names)
            )
        else:
            claim = graph.substitute(
                claim, dict(zip(inputs.names, barrier.expert or (), strict=True))
            )
        return Condition("feasible", box, in_set + active, ((claim, limit),), choices)

    found = [Condition("contained", states, in_set, tuple((h, "zero") for h in problem.safe))]
    if barrier.expert is not None:
        within = _within(barrier.expert, inputs)
        found.append(Condition("expert_in_bounds", states, in_set + active, within))

    if rule == "theorem2":
        found.append(of_witness(states, action_value - beta * q, "descent"))
        found.append(of_steps("invariant", in_set + active, (q_next - action_value, "under")))
    elif rule == "theorem1":
        if successor.is_exact:
            found.append(of_witness(states * successor.box, q_next - beta * q, "zero", q_next))
        else:  # Without equations, prove what the CBF inequality is there to give.
            found.append(of_witness(states, action_value, "witness"))
        error = graph.apply("max", problem.constraint, q_next / beta) - action_value
        found.append(of_steps("invariant", active, (error, "under"), (-error, "over")))
    else:
        found.append(of_witness(states, action_value, "witness"))
        found.append(of_steps("invariant", admitted, (q_next, "next_state")))
    found.append(of_steps("closed", admitted, *_within(successor.nodes, states)))
    return {condition.name: condition for condition in found}


def _within(nodes: Sequence[Node], box: Box) -> tuple[Inequality, ...]:
    ranges = zip(nodes, box.low.tolist(), box.high.tolist(), strict=True)
    return tuple((side, "zero") for node, low, high in ranges for side in (node - high, low - node))


def is_safe_state(problem: Problem, limits: Limits, state: Sequence[float]) -> bool:
    """`nonempty`: the state is surely in S and surely not terminal, also as the filter rounds."""
    terminal = problem.terminal or graph.constant(1.0)
    nodes = [barrier_of(problem).state, terminal]
    (_, least_terminal), (most_q, _) = enclose_at(nodes, problem.states, state)
    active = least_terminal > (limits.active if problem.terminal else 0.0)
    return bool(active and -math.inf < most_q <= limits.next_state)


def rounding_errors(problem: Problem) -> dict[str, list[Node]]:
    """For each field of an Allowance, the error bounds that it must cover."""
    barrier, inputs = barrier_of(problem), problem.inputs
    values = [barrier.state_action]
    if barrier.expert is not None:
        clipped = map(graph.clip, barrier.expert, inputs.low.tolist(), inputs.high.tolist())
        values.append(graph.substitute(values[0], dict(zip(inputs.names, clipped, strict=True))))
    terminal = [problem.terminal] if problem.terminal else []
    nodes = {"state_action": values, "state": [barrier.state], "terminal": terminal}
    return {field: [error_bound(node) for node in each] for field, each in nodes.items()}


def rounding(problem: Problem, allowance: Allowance) -> Obligation:
    """The filter's rounding errors are within the allowance, on all of D × U."""
    errors = rounding_errors(problem)
    claims = [error - getattr(allowance, field) for field in errors for error in errors[field]]
    return Obligation("rounding", problem.states * problem.inputs, (), tuple(claims))


def barrier_of(problem: Problem) -> Barrier:
    assert problem.barrier is not None
    return problem.barrier
