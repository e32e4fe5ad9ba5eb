"""Test a fitted model on the held-out part of a log. The test involves no barrier."""

import math

import numpy as np

from certify.sampling.log_source import LogSource
from certify.sampling.tally import tally
from certify.theory import next_state
from proofs.obligation import Obligation
from systems.dynamics.transitions import Transitions
from systems.expressions import graph
from systems.problems.builder import with_fitted
from systems.problems.problem import Problem


def with_residual_test(problem: Problem, log: Transitions) -> Problem:
    """Return the problem with the counts from this log, in place of any that it had.

    An episode counts if it has a step within the model's coverage. It fails if the residual of any
    such step leaves the box.
    """
    table = problem.document.fitted
    assert table is not None
    obligation = _within_box(problem)
    draws = list(LogSource(problem, log, searching=False).fresh(obligation, 0, 0, math.inf))
    found = tally(obligation, draws)
    steps = sum(len(draw.points) for draw in draws) / max(found.units, 1)
    counts = {
        "unit": "row" if log.episodes is None else "episode",
        "samples": found.samples,
        "violations": found.violations,
        "steps": int(np.rint(steps)),
    }
    return with_fitted(problem, table.model_copy(update=counts))


def _within_box(problem: Problem) -> Obligation:
    """Within the coverage, the next reading less the model's prediction lies in the box."""
    model = problem.fitted
    assert model is not None
    observed = next_state.observed(problem, logged=True)
    residuals = [seen - g for seen, g in zip(observed.nodes, model.dynamics, strict=True)]
    for period in problem.periods:
        turns = graph.apply("floor", residuals[period.index] / period.length + 0.5)
        residuals[period.index] -= period.length * turns
    ranges = zip(residuals, model.residual.low.tolist(), model.residual.high.tolist(), strict=True)
    claims = tuple(side for node, low, high in ranges for side in (node - high, low - node))
    box = problem.states * problem.inputs * observed.box
    return Obligation("residual", box, model.coverage, claims)
