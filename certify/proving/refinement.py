"""Integrate more finely when the enclosure of the flow is what keeps a proof open."""

from dataclasses import replace

import numpy as np

from certify.proving.plants import Plant
from certify.proving.prover import Attempt
from certify.theory import next_state
from certify.theory.obligations import conditions, ideal
from proofs.integration import scheme_for
from proofs.points import PointChecker
from proofs.taylor.bounder import TaylorBounder

MOST_REFINEMENTS = 2

_POINTS = 64  # Of each obligation, at which the finer scheme is tried.


def refined(plant: Plant, attempt: Attempt, refinement: int) -> Plant | None:
    """The plant with a finer scheme, if that decides most points at which the attempt was stuck."""
    problem = plant.problem
    if not attempt.stuck or attempt.refuted or plant.successor.scheme is None:
        return None
    scheme = scheme_for(problem, refinement)
    if scheme == plant.successor.scheme:
        return None
    successor = next_state.from_equations(problem, scheme)
    successor = replace(successor, influence=plant.successor.influence)
    finer = conditions(problem, attempt.terms.rule, successor)
    for name, stuck in attempt.stuck.items():
        points = stuck[:_POINTS]
        obligation = finer[name].at(ideal(attempt.terms))
        holds = TaylorBounder(obligation).decide(points, points, obligation.choose(points)).closed
        if np.mean(holds) < 0.5 and not PointChecker(obligation).violated(points).any():
            return None
    return replace(plant, successor=successor)
