"""The obligations of each rule. docs/guarantees.md proves that they imply safety.

q is the state barrier, Q the state-action barrier, h the constraint function and π the witness of
feasibility. The safe set S is where q is at most the level, and an input is *admitted* if Q is at
most κ. q, Q and π are functions of the reading, and h is a function of the true state.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from certify.theory.next_state import Successor
from certify.theory.thresholds import Allowance, Rule, Terms, round_down, round_up
from proofs.obligation import Cheapest, Choices, Obligation
from proofs.points import enclose_at
from proofs.rounding_error import error_bound
from proofs.taylor.tape import MAX_QUADRATIC_DIMS
from systems.box import Box
from systems.dynamics.periodic import Period, at_wrapped
from systems.dynamics.uncertainty import ERROR, Uncertainty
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
    descent: float = 0.0  # Q(x, π(x)) − βq(x), which is the paper's (20a).
    under: float = 0.0  # How far Q is below its target. In Theorem 2 that is the paper's (20b).
    over: float = 0.0  # How far Q is above its target.
    zero: float = 0.0
    wrapped_only: bool = False  # Whether to leave out the upper end of each periodic range.


def ideal(terms: Terms) -> Limits:
    """The limits as the theory states them. A point that breaks these refutes.

    The upper end of a periodic range wraps to the lower, so it is no state and cannot refute.
    """
    epsilon = terms.epsilon or 0.0
    return Limits(
        state=terms.level,
        admitted=terms.kappa,
        active=-(2.0**-300),  # A state on the boundary of the terminal set is terminal.
        witness=terms.kappa,
        next_state=terms.level,
        descent=epsilon,
        under=epsilon,
        over=epsilon,
        wrapped_only=True,
    )


def padded(terms: Terms, beta: float | None, allowance: Allowance) -> Limits:
    """The limits that also hold for the filter's rounded values. Proofs use these."""
    level = Fraction(terms.level)
    kappa = Fraction(terms.kappa)
    factor = Fraction(beta or 0)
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


Inequality = tuple[Node, str]  # The node is at most the field of `Limits` with that name.


@dataclass(frozen=True, eq=False)
class Condition:
    """An obligation whose limits are still to be filled in."""

    name: str
    box: Box
    premises: tuple[Inequality, ...]
    claims: tuple[Inequality, ...]
    choices: Choices | None = None
    held: int = 0
    periods: tuple[Period, ...] = ()  # The box begins with the states.
    influence: Mapping[str, float] = dataclasses.field(default_factory=dict)  # Guides the search.

    def at(self, limits: Limits) -> Obligation:
        def sides(inequalities: Sequence[Inequality]) -> tuple[Node, ...]:
            pairs = ((node, getattr(limits, limit)) for node, limit in inequalities)
            return tuple(node - value if value else node for node, value in pairs)

        # Measurement errors are small. They give up their places in the Taylor models, the last
        # ones first, if the models would otherwise lose their quadratic terms.
        errors = [name for name in reversed(self.box.names) if name.endswith(ERROR)]
        unexpanded = frozenset(errors[: max(len(self.box) - MAX_QUADRATIC_DIMS, 0)])
        premises, claims = sides(self.premises), sides(self.claims)
        high = self.box.high.copy()
        for period in self.periods if limits.wrapped_only else ():
            high[period.index] = period.last
        box = replace(self.box, high=high)
        options = self.choices, self.held, unexpanded, self.influence
        return Obligation(self.name, box, premises, claims, *options)


def conditions(problem: Problem, rule: Rule, successor: Successor) -> dict[str, Condition]:
    """All but `nonempty`. Listed actions need no `expert_in_bounds`: loading checks them."""
    barrier = barrier_of(problem)
    states, inputs = problem.states, problem.inputs
    q, action_value = barrier.state, barrier.state_action
    beta = barrier.beta or 0.0
    in_set: tuple[Inequality, ...] = ((q, "state"),)
    active = () if problem.terminal is None else ((-problem.terminal, "active"),)
    admitted = (*in_set, (action_value, "admitted"), *active)
    q_next = _at(problem, q, successor.nodes)

    def of_steps(name: str, premises: Sequence[Inequality], *claims: Inequality) -> Condition:
        box = states * inputs * successor.box
        return Condition(name, box, tuple(premises), claims, successor.choices, successor.held)

    def of_witness(box: Box, claim: Node, limit: str, cost: Node = action_value) -> Condition:
        choices = None
        if barrier.actions is not None:
            function = Function([_input_dependent_part(cost, inputs)], box.names + inputs.names)
            choices = Cheapest(inputs.names, barrier.actions, function)
        else:
            expert = dict(zip(inputs.names, barrier.expert or (), strict=True))
            claim = graph.substitute(claim, expert)
        return Condition("feasible", box, in_set + active, ((claim, limit),), choices)

    uncertainty = Uncertainty(problem.as_measured)
    safe = _constraints_at(problem, uncertainty.true_state())
    found = [Condition("contained", states * uncertainty.errors, in_set, safe)]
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
        error = graph.apply("max", _typical_constraint(problem), q_next / beta) - action_value
        found.append(of_steps("invariant", active, (error, "under"), (-error, "over")))
    else:
        found.append(of_witness(states, action_value, "witness"))
        found.append(of_steps("invariant", admitted, (q_next, "next_state")))

    found.append(of_steps("closed", admitted, *_in_domain(problem, successor.nodes)))
    if problem.fitted is not None:
        within = tuple((side, "zero") for side in problem.fitted.coverage)
        found.append(Condition("covered", states * inputs, admitted, within))
    if successor.path is not None:
        box = states * inputs * successor.path.box
        safe = _constraints_at(problem, successor.path.nodes)
        found.append(Condition("between_samples", box, admitted, safe))
    return {
        each.name: replace(each, periods=problem.periods, influence=successor.influence)
        for each in found
    }


def _at(problem: Problem, function: Node, state: Sequence[Node]) -> Node:
    values = dict(zip(problem.states.names, state, strict=True))
    return at_wrapped(function, values, problem.periods)


def _constraints_at(problem: Problem, state: Sequence[Node]) -> tuple[Inequality, ...]:
    return tuple((_at(problem, h, state), "zero") for h in problem.safe)


def _typical_constraint(problem: Problem) -> Node:
    """h at the true state for the middle measurement error. `contained` covers that state."""
    offsets = zip(problem.states.names, problem.measurement.centre.tolist(), strict=True)
    state = [graph.variable(name) - e if e else graph.variable(name) for name, e in offsets]
    return _at(problem, problem.constraint, state)


def _input_dependent_part(cost: Node, inputs: Box) -> Node:
    """Leave out the terms that are the same for every input, since they change no ranking."""
    while cost.op in ("add", "sub") and graph.variables(cost.args[1:]).isdisjoint(inputs.names):
        cost = cost.args[0]
    return cost


def _in_domain(problem: Problem, state: Sequence[Node]) -> tuple[Inequality, ...]:
    """A periodic state wraps into its range from any value, so it need only be defined.

    That claim is NaN or a constant below all the others, so it changes no margin.
    """
    below_all = float(problem.states.width.max())
    defined = ((0 * state[period.index] - below_all, "zero") for period in problem.periods)
    return (*_within(state, problem.states, skipped=problem.periodic), *defined)


def _within(nodes: Sequence[Node], box: Box, skipped: Sequence[str] = ()) -> tuple[Inequality, ...]:
    ranges = zip(box.names, nodes, box.low.tolist(), box.high.tolist(), strict=True)
    return tuple(
        (side, "zero")
        for name, node, low, high in ranges
        if name not in skipped
        for side in (node - high, low - node)
    )


def is_safe_state(problem: Problem, limits: Limits, state: Sequence[float]) -> bool:
    """`nonempty`: the state is surely in S and surely not terminal, also as the filter rounds."""
    terminal = problem.terminal or graph.constant(1.0)
    nodes = [barrier_of(problem).state, terminal]
    (_, least_terminal), (most_q, _) = enclose_at(nodes, problem.states, state)
    active = least_terminal > (limits.active if problem.terminal else 0.0)
    is_wrapped = all(state[period.index] <= period.last for period in problem.periods)
    return bool(active and is_wrapped and -math.inf < most_q <= limits.next_state)


def rounding_errors(problem: Problem) -> dict[str, list[Node]]:
    """For each field of an Allowance, the error bounds that it must cover."""
    barrier = barrier_of(problem)
    inputs = problem.inputs
    values = [barrier.state_action]
    if barrier.expert is not None:
        clipped = map(graph.clip, barrier.expert, inputs.low.tolist(), inputs.high.tolist())
        values.append(graph.substitute(values[0], dict(zip(inputs.names, clipped, strict=True))))
    terminal = [problem.terminal] if problem.terminal else []
    nodes = {"state_action": values, "state": [barrier.state], "terminal": terminal}
    wrapping = {period.name: period.wrapping_error for period in problem.periods}
    return {field: [error_bound(node, wrapping) for node in each] for field, each in nodes.items()}


def rounding(problem: Problem, allowance: Allowance) -> Obligation:
    """The filter's rounding errors are within the allowance, on all of D × U."""
    errors = rounding_errors(problem)
    claims = [error - getattr(allowance, field) for field in errors for error in errors[field]]
    return Obligation("rounding", problem.states * problem.inputs, (), tuple(claims))


def barrier_of(problem: Problem) -> Barrier:
    assert problem.barrier is not None
    return problem.barrier
