"""Guess which uncertain variable moves the next state along each axis of the scenarios' patch.

No bound rests on this. A poor guess only leaves a wide gap in `scenario_form`.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node

# The number of points at which a variable's effect is compared with a side of the patch.
_SAMPLES = 64
# The largest squared distance between the two that is accepted, relative to the side's.
_LARGEST_MISMATCH = 0.5


class Match(NamedTuple):
    """With the variable scaled to ±1 and multiplied by `sign` as s, the position on the axis is
    about (s + bend)/(1 + bend·s). That is exact for an effect in proportion to 1/mass.
    """

    column: int
    sign: float
    bend: float


@np.errstate(all="ignore")
def matching_variables(
    reached: Sequence[Node], corners: Sequence[Sequence[Node]], box: Box
) -> list[Match | None]:
    """Return the best match for each axis, among the variables on which only `reached` depends."""
    count = len(corners).bit_length() - 1
    nodes = [node for corner in corners for node in corner]
    uncertain = graph.variables(reached) - graph.variables(nodes)
    columns = [i for i, name in enumerate(box.names) if name in uncertain and box.width[i] > 0]
    points = box.sample(_SAMPLES, np.random.default_rng(0))
    points[:, columns] = box.centre[columns]
    step = Function(reached, box.names)
    grid = Function(nodes, box.names)(points).reshape(_SAMPLES, *[2] * count, len(reached))

    def at_ends(column: int) -> list[Floats]:
        is_set = np.arange(len(box)) == column
        return [step(np.where(is_set, end, points)) for end in (box.low, box.high)]

    def best_for(axis: int) -> Match | None:
        sides = np.diff(grid, axis=1 + axis).reshape(_SAMPLES, -1, len(reached)).mean(axis=1)
        squares = np.sum(sides**2, axis=1)
        best = None
        least = _LARGEST_MISMATCH
        for column, sign in itertools.product(columns, (1.0, -1.0)):
            low, high = at_ends(column)
            misses = np.sum((sign * (high - low) - sides) ** 2, axis=1) / squares
            # The tolerance and the rounding give the same match on every machine, for `check`.
            if (miss := float(np.median(np.nan_to_num(misses, nan=np.inf)))) < least - 1e-6:
                bends = np.sum((2 * step(points) - low - high) * sides, axis=1) / squares
                bend = float(np.median(np.nan_to_num(bends, posinf=0, neginf=0)))
                best = Match(column, sign, round(bend, 4))
                least = miss
        return best

    return [best_for(axis) for axis in range(count)]
