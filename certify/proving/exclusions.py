"""The values of ε that are known to be invalid.

Every limit of a theorem is a multiple of ε. So a counterexample has an ε at which it enters the
premises, and an ε from which its claims hold, and it rules out all between.
"""

import math
from typing import NamedTuple

import numpy as np

from certify.theory.obligations import Condition, Inequality, Limits
from proofs.points import PointChecker
from systems.arrays import Floats

_SAFETY = 1e-12  # Covers the rounding of the limits, and of the divisions here.


class Exclusion(NamedTuple):
    """No ε with entry <= ε < exit is valid, because obligation `name` fails (at `point`)."""

    entry: float
    exit: float
    name: str
    point: Floats | None = None


class Exclusions:
    def __init__(self, unit: Limits) -> None:
        """`unit` has the limits at ε = 1."""
        self._rates = unit._replace(active=0.0)
        self.found: list[Exclusion] = []

    @np.errstate(all="ignore")
    def add_points(self, condition: Condition, points: Floats) -> None:
        premises, claims = PointChecker(condition.at(Limits())).bounds(points)
        if not premises.shape[1]:
            return
        rates = self._of(condition.premises)
        entries = np.where(rates > 0, premises / rates, np.where(premises < 0, 0.0, np.inf))
        rates = self._of(condition.claims)
        exits = np.where(claims > 0, np.where(rates > 0, claims / rates, np.inf), 0.0)
        entry = entries.max(axis=(1, 2), initial=0.0) * (1 + _SAFETY)
        exit = exits.max(axis=2).min(axis=1) * (1 - _SAFETY)
        for row in np.flatnonzero(entry < exit):  # False for NaN.
            self.add(Exclusion(float(entry[row]), float(exit[row]), condition.name, points[row]))

    def add(self, new: Exclusion) -> None:
        if not any(old.entry <= new.entry and new.exit <= old.exit for old in self.found):
            self.found.append(new)

    def gaps(self) -> list[tuple[float, float]]:
        """The ranges [low, high) that may still hold a valid ε, in order."""
        gaps, reach = [], 0.0
        for entry, exit in sorted((each.entry, each.exit) for each in self.found):
            if entry > reach:
                gaps.append((reach, entry))
            reach = max(reach, exit)
        return [*gaps, (reach, math.inf)] if reach < math.inf else gaps

    def lower_bound(self) -> float:
        """No smaller ε is valid, going by the exclusions that end."""
        reach = 0.0
        for entry, exit in sorted((each.entry, each.exit) for each in self.found):
            if entry <= reach and exit < math.inf:
                reach = max(reach, exit)
        return reach

    def _of(self, inequalities: tuple[Inequality, ...]) -> Floats:
        return np.array([getattr(self._rates, limit) for _, limit in inequalities])
