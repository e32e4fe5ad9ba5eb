"""Estimate how many boxes a proof would take, from a sample of its tree. No verdict uses this."""

import numpy as np

from certify.proving.plants import equations_successor
from certify.theory.obligations import conditions, ideal
from certify.theory.thresholds import Terms
from proofs.branch_and_bound.job import NodeExpander
from proofs.taylor.bounder import TaylorBounder
from systems.problems.problem import Problem

# The most boxes that are bounded at each depth of the tree.
_BOXES_PER_LEVEL = 2000


def seems_affordable(problem: Problem, terms: Terms, boxes: int) -> bool:
    """Estimate whether the trees of all obligations together have at most that many boxes."""
    return estimated_boxes(problem, terms, boxes) <= boxes


def estimated_boxes(problem: Problem, terms: Terms, most: float) -> float:
    """Estimate the boxes of all obligations together, and stop once they are more than `most`.

    Each level of a tree is subsampled at random, and a sampled box is weighted by the number of
    boxes that it stands for.
    """
    rng = np.random.default_rng(0)
    total = 0.0
    for condition in conditions(problem, terms.rule, equations_successor(problem)).values():
        expander = NodeExpander(condition.at(ideal(terms)), TaylorBounder)
        low = condition.box.low[None]
        high = condition.box.high[None]
        weight = 1.0
        while len(low) and total <= most:
            total += weight * len(low)
            expansion = expander(low, high, 0)
            if len(expansion.violations) or len(expansion.stuck):
                # The certifier will stop early at the same place, so its run is cheap.
                return total
            rows = rng.permutation(len(expansion.low))[:_BOXES_PER_LEVEL]
            weight *= max(len(expansion.low) / _BOXES_PER_LEVEL, 1.0)
            low, high = expansion.low[rows], expansion.high[rows]
    return total
