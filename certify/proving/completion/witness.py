"""Find a list of inputs among which, at each safe state, one is nearly as good as any other."""

import itertools

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.expressions.evaluation import Function

# The most inputs in the first list, which is a grid, and in any later one.
_GRID_SIZE = 27
_MOST_ACTIONS = 256
# The number of times that the search for a state's best input halves its step.
_HALVINGS = 20
# The share of the best possible margin that the list may lose.
_LOSS = 0.3


def first_list(inputs: Box) -> Floats:
    """A grid with the limits and the centre of each input, or a part of it if that is too large."""
    varying = int(np.count_nonzero(inputs.width))
    count = max(number for number in (3, 5, 9) if number == 3 or number**varying <= _GRID_SIZE)
    if count**varying > _GRID_SIZE:
        upper = np.random.default_rng(0).random((_GRID_SIZE // 2, len(inputs))) < 0.5
        vertices = np.where(np.vstack([upper, ~upper]), inputs.high, inputs.low)
        return np.unique(np.vstack([inputs.centre, vertices]), axis=0)
    levels = map(np.linspace, inputs.low, inputs.high, np.where(inputs.width > 0, count, 1))
    return inputs.clip(np.array(list(itertools.product(*levels))))


def values_under(cost: Function, states: Floats, inputs: Floats) -> Floats:
    """The cost at each state, under one input or one for each. It is +∞ where it is undefined."""
    pairs = np.hstack([states, np.broadcast_to(inputs, (len(states), inputs.shape[-1]))])
    return np.nan_to_num(cost(pairs)[:, 0], nan=np.inf, posinf=np.inf)


def best_inputs(cost: Function, box: Box, states: Floats, actions: Floats) -> tuple[Floats, Floats]:
    """Minimise the cost at each state by compass search from the best of the listed `actions`.

    Returns the inputs and their costs.
    """
    listed = np.stack([values_under(cost, states, action) for action in actions])
    inputs = actions[listed.argmin(axis=0)]
    least = listed.min(axis=0)
    moves = np.diag(box.width / 4)[box.width > 0]
    for halving in range(_HALVINGS):
        for move in np.vstack([moves, -moves]) / 2**halving:
            trial = box.clip(inputs + move)
            values = values_under(cost, states, trial)
            inputs = np.where((values < least)[:, None], trial, inputs)
            least = np.minimum(values, least)
    return inputs, least


def extended_list(
    cost: Function, box: Box, states: Floats, actions: Floats, limit: float | Floats
) -> Floats:
    """Add inputs to `actions` until each state has one with a cost well below the limit.

    If `limit` is an array, it holds q at the states, and the limit is the highest level at which
    every state with a lower q has an input that costs less.
    """
    inputs, least = best_inputs(cost, box, states, actions)
    wanted = np.isfinite(least)
    if isinstance(limit, np.ndarray):
        order = np.argsort(limit)
        holds = np.maximum.accumulate(least[order]) < limit[order]
        if not holds.any():
            return actions
        level = float(limit[order][holds].max())
        wanted &= limit <= level
    else:
        level = limit
        wanted &= least < level
    if not wanted.any():
        return actions
    states = states[wanted]
    inputs = inputs[wanted]
    worst = least[wanted].max()
    target = worst + _LOSS * (level - worst)
    listed = np.min([values_under(cost, states, action) for action in actions], axis=0)
    while listed.max() > target and len(actions) < _MOST_ACTIONS:
        actions = np.vstack([actions, inputs[listed.argmax()]])
        listed = np.minimum(listed, values_under(cost, states, actions[-1]))
    return actions
