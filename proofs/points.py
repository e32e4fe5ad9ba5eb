"""What can be said for certain about single points of an obligation."""

from collections.abc import Sequence

import numpy as np

from proofs.obligation import Obligation
from proofs.taylor.bounder import Encloser
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.expressions.graph import Node


def enclose_at(outputs: Sequence[Node], box: Box, point: Sequence[float]) -> tuple[Floats, Floats]:
    """Bounds on each output at one point. They are NaN if the point is outside the box."""
    row = np.array([point], dtype=np.float64)
    least, most = Encloser(outputs, (), box.names).at(row)
    outside = 0.0 if box.contains(row)[0] else np.nan
    return least[0] + outside, most[0] + outside


class PointChecker:
    """Evaluates an obligation at points, with outward rounding, and for all held values at once."""

    def __init__(self, obligation: Obligation) -> None:
        self.obligation = obligation
        names = obligation.box.names
        cut = obligation.splittable
        self._encloser = Encloser(
            obligation.outputs, names[cut:], names[:cut] + obligation.choice_names
        )

    def bounds(self, points: Floats) -> tuple[Floats, Floats]:
        """Upper bounds on the premises and lower bounds on the claims, both [points, rows, each],
        with each row of choices that could save the point. NaN where a value may be undefined.
        """
        rows = self.obligation.alternatives(points)
        count, each, width = rows.shape
        box = self.obligation.box
        cut = self.obligation.splittable
        full = np.hstack(
            [np.repeat(points[:, :cut], each, axis=0), rows.reshape(count * each, width)]
        )
        held = (np.tile(end[cut:], (len(full), 1)) for end in (box.low, box.high))
        least, most, _ = self._encloser.run(next(held), next(held), full)
        shape = count, each, least.shape[1]
        premises = len(self.obligation.premises)
        return most.reshape(shape)[..., :premises], least.reshape(shape)[..., premises:]

    def violated(self, points: Floats) -> Bools:
        """Which points are in the box, surely meet the premises and surely break a claim."""
        premises, claims = self.bounds(points)
        fails = np.asarray((premises <= 0).all(axis=2) & (claims > 0).any(axis=2))
        inside = self.obligation.box.contains(points)
        return np.asarray(inside & fails.all(axis=1) & fails.any(axis=1))
