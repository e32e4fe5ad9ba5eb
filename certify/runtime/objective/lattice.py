"""Minimise a Python function over the admitted inputs, with few calls of it."""

from collections.abc import Callable

import numpy as np

from certify.runtime.kernel.machine import spread
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.errors import InputError

# (states [n, states], inputs [n, inputs]) -> costs [n]
CostFunction = Callable[[Floats, Floats], Floats]

_SEEDS = 129  # The number of points in the first lattice, which spans the input box.
_STARTS = 3  # The number of cheapest points that are refined.
_ROUNDS = 12  # The number of refinements. Each halves the lattice and calls the cost once.


def least_admitted(
    objective: CostFunction,
    state: Floats,
    box: Box,
    known: Floats,
    admits: Callable[[Floats], Bools],
) -> tuple[Floats | None, bool]:
    """Return the cheapest admitted input found (or None), and whether a cheaper one was refused.

    The best few of a lattice and of the rows of `known` are each refined on shrinking lattices.
    """
    refused = np.inf

    def admitted_costs(inputs: Floats) -> Floats:
        nonlocal refused
        costs = np.array(objective(np.repeat(state, len(inputs), 0), inputs.copy()), np.float64)
        if costs.shape not in ((len(inputs),), (len(inputs), 1)):
            raise InputError(
                f"The objective returned shape {list(costs.shape)} for {len(inputs)} rows. "
                "Return one cost a row."
            )
        costs = np.where(np.isnan(costs), np.inf, costs).ravel()
        admitted = admits(inputs)
        refused = min(refused, costs[~admitted].min(initial=np.inf))
        return np.where(admitted, costs, np.inf)

    seeds = np.unique(np.vstack([known, spread(box, _SEEDS)]), axis=0)
    costs = admitted_costs(seeds)
    order = np.argsort(costs)[:_STARTS]
    points = seeds[order]
    costs = costs[order]
    if costs[0] == np.inf:
        return None, True
    offsets = (spread(box, min(9 * len(box) ** 2, 64)) - box.centre) / 2
    each = np.arange(len(points))
    for _ in range(_ROUNDS):
        trials = box.clip(points[:, None] + offsets)
        trial_costs = admitted_costs(trials.reshape(-1, len(box))).reshape(len(points), -1)
        best = trial_costs.argmin(axis=1)
        better = trial_costs[each, best] < costs
        points[better] = trials[each, best][better]
        costs[better] = trial_costs[each, best][better]
        offsets *= 0.5
    return points[costs.argmin()], bool(refused < costs.min())
