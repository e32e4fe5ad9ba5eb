"""How many boxes a proof would take, from a small sample of its tree. No verdict rests on this."""

import numpy as np

from certify import successor
from certify.conditions import conditions, ideal
from certify.terms import Terms
from proofs.growing import Grower
from proofs.taylor.bounder import TaylorBounder
from systems.problem import Problem

_BEAM = 2000


def seems_affordable(problem: Problem, terms: Terms, name: str, boxes: int) -> bool:
    """Whether the obligation's tree seems to have at most that many boxes.

    Each level of the tree is thinned at random, and a box counts for those that it replaces.
    """
    condition = conditions(problem, terms.rule, successor.from_equations(problem))[name]
    grower, rng = Grower(condition.at(ideal(terms)), TaylorBounder), np.random.default_rng(0)
    low, high = condition.box.low[None], condition.box.high[None]
    weight, total = 1.0, 0.0
    while len(low) and total <= boxes:
        total += weight * len(low)
        growth = grower.grow(low, high, 0)
        rows = rng.permutation(len(growth.low))[:_BEAM]
        weight *= max(len(growth.low) / _BEAM, 1.0)
        low, high = growth.low[rows], growth.high[rows]
    return total <= boxes
