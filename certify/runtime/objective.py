"""Minimise a user's objective over the admitted inputs. The filter tests the answer afresh."""

from collections.abc import Callable

import numpy as np

from certify.runtime.kernel.machine import spread
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.errors import InputError

# (states [n, states], inputs [n, inputs]) -> costs [n]
Objective = Callable[[Floats, Floats], Floats]

_SEEDS = 129
_STARTS = 3
_ROUNDS = 12


def least_admitted(
    objective: Objective, state: Floats, box: Box, known: Floats, admits: Callable[[Floats], Bools]
) -> tuple[Floats | None, bool]:
    """The cheapest admitted input found, if any; and whether a cheaper one had to be refused.

    The best few of a lattice and of the rows of `known` are each refined on shrinking lattices.
    """
    refused = np.inf

    def price(inputs: Floats) -> Floats:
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
    costs = price(seeds)
    order = np.argsort(costs)[:_STARTS]
    points, costs = seeds[order], costs[order]
    if costs[0] == np.inf:
        return None, True
    offsets = (spread(box, min(9 * len(box) ** 2, 64)) - box.centre) / 2
    each = np.arange(len(points))
    for _ in range(_ROUNDS):
        trials = box.clip(points[:, None] + offsets)
        prices = price(trials.reshape(-1, len(box))).reshape(len(points), -1)
        best = prices.argmin(axis=1)
        better = prices[each, best] < costs
        points[better], costs[better] = trials[each, best][better], prices[each, best][better]
        offsets *= 0.5
    return points[costs.argmin()], bool(refused < costs.min())
