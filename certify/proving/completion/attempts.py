"""Complete a lone state barrier, certify it, and lengthen the witness while that is what fails."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from certify.proving.budget import Budget
from certify.proving.completion import witness
from certify.proving.completion.state_action import completed, sample_safe_set, worst_next_value
from certify.proving.completion.verdict import restated
from certify.proving.options import CertifyOptions
from certify.results.result import Result
from certify.theory.thresholds import theorem_terms
from proofs.branch_and_bound.pool import WorkerPool
from systems.arrays import Floats
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# The most proofs that are attempted, each with a longer list of inputs than the one before.
_ATTEMPTS = 8
# The states that are added around a counterexample, and their spread as a share of the set's.
_NEIGHBOURS = 200
_SPREAD = 0.02
# The most states at which it is tried to prove that no input is safe.
_SUSPECTS = 3


def certify_alone(
    problem: Problem,
    q: Node,
    options: CertifyOptions,
    workers: WorkerPool,
    certify: Callable[[Problem, CertifyOptions], Result],
) -> Result:
    """Certify the barrier q of a problem that has no Q. `certify` takes a completed problem."""
    table = problem.document.barrier
    assert table is not None
    is_direct = options.rule == "direct"
    if not is_direct and table.beta is None:
        raise InputError(
            f"{problem.source}: [barrier] has no beta, which the theorems need. "
            "Add it, or use --rule direct."
        )
    beta = table.beta or 0.0
    level = _fixed_level(options, beta, is_cbf=table.cbf is not None)
    seconds = math.inf if options.time_limit is None else options.time_limit
    budget = Budget(seconds, options.max_boxes or math.inf)
    rng = np.random.default_rng(options.seed)
    states, top = sample_safe_set(problem, q, level, rng)
    worst = worst_next_value(problem, q, states, top)
    state_action = worst
    if table.cbf is not None and not is_direct:  # The form of Theorem 1.
        state_action = graph.apply("max", problem.constraint, worst / beta)
    if level is None and not is_direct:  # The search begins at the least ε, and so near level 0.
        states = sample_safe_set(problem, q, 0.0, rng)[0]
    cost = Function(
        [worst if is_direct else worst - beta * q], (problem.states * problem.inputs).names
    )

    def extended(actions: Floats) -> Floats:
        active = _not_terminal(problem, states)
        limit: float | Floats = Function([q], problem.states.names)(active)[:, 0]
        if not is_direct:
            limit = options.epsilon or 0.0
        elif level is not None:
            limit = min(level, math.inf if options.threshold is None else options.threshold)
        return witness.extended_list(cost, problem.inputs, active, actions, limit)

    has_witness = table.actions is not None or table.expert is not None
    actions = witness.first_list(problem.inputs)
    actions = actions if has_witness else extended(actions)
    for _ in range(_ATTEMPTS):
        result = certify(
            completed(problem, state_action, None if has_witness else actions), options
        )
        if result.certificate:
            return result
        budget.spend(sum(finding.boxes for finding in result.findings))
        if (failed := _infeasible_state(result)) is not None:
            moves = rng.normal(0, _SPREAD, (_NEIGHBOURS, len(failed))) * np.ptp(states, axis=0)
            near = problem.states.clip(failed + moves)
            values = Function([q], problem.states.names)(np.vstack([failed, near]))[:, 0]
            states = np.vstack([states, failed, near[values[1:] <= values[0]]])
        if has_witness or failed is None or budget.expired:
            break
        if len(longer := extended(actions)) == len(actions):
            break
        actions = longer
        options = _with_what_is_left(options, budget)

    active = _not_terminal(problem, states)
    next_value = Function([worst], cost.names)
    least = witness.best_inputs(next_value, problem.inputs, active, actions)[1]
    suspects = active[np.argsort(-least)[:_SUSPECTS]]
    return restated(result, level, suspects, workers, has_witness=has_witness)


def _fixed_level(options: CertifyOptions, beta: float, *, is_cbf: bool) -> float | None:
    """The level of the safe set, unless it is to be searched for."""
    if options.rule == "direct" or options.epsilon is None or options.largest:
        return options.level
    return theorem_terms("theorem1" if is_cbf else "theorem2", beta, options.epsilon).level


def _with_what_is_left(options: CertifyOptions, budget: Budget) -> CertifyOptions:
    """The options of a later attempt. A checkpoint belongs to the first, which resuming repeats."""
    return replace(
        options,
        time_limit=options.time_limit and max(budget.until - time.monotonic(), 0.0),
        max_boxes=options.max_boxes and int(budget.boxes),
        checkpoint=None,
        resume=False,
    )


def _not_terminal(problem: Problem, states: Floats) -> Floats:
    if problem.terminal is None:
        return states
    return states[Function([problem.terminal], problem.states.names)(states)[:, 0] > 0]


def _infeasible_state(result: Result) -> Floats | None:
    """The counterexample to `feasible`, if there is one."""
    for finding in result.findings:
        if finding.name == "feasible" and finding.counterexample:
            state = finding.counterexample.state
            return np.array([state[name] for name in result.problem.states.names])
    return None
