"""The values of ε that are known to be invalid.

Under a theorem, the right-hand side of every inequality is a fixed multiple of ε. A point therefore
meets an obligation's premises from some ε upward (its entry), and meets the claims from another
ε upward (its exit). It is a counterexample for every ε between the two.
"""

import math
from typing import NamedTuple

import numpy as np

from certify.theory.obligations import Condition, Inequality, Limits
from proofs.points import PointChecker
from systems.arrays import Floats

# Each range is shrunk by this relative amount, for the rounding of the limits and of the divisions.
_SAFETY = 1e-12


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
        """Rule out the range of ε over which each of these points is a counterexample."""
        premises, claims = PointChecker(condition.at(Limits())).bounds(points)
        if not premises.shape[1]:
            return
        rates = self._rates_of(condition.premises)
        entries = np.where(rates > 0, premises / rates, np.where(premises < 0, 0.0, np.inf))
        rates = self._rates_of(condition.claims)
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
        gaps = []
        reach = 0.0  # The end of the excluded ranges so far.
        for entry, exit in sorted((each.entry, each.exit) for each in self.found):
            if entry > reach:
                gaps.append((reach, entry))
            reach = max(reach, exit)
        return [*gaps, (reach, math.inf)] if reach < math.inf else gaps

    def lower_bound(self) -> float:
        """The end of the finite exclusions that follow on from ε = 0. No smaller ε is valid."""
        reach = 0.0
        for entry, exit in sorted((each.entry, each.exit) for each in self.found):
            if entry <= reach and exit < math.inf:
                reach = max(reach, exit)
        return reach

    def _rates_of(self, inequalities: tuple[Inequality, ...]) -> Floats:
        """The right-hand side of each inequality, per unit of ε."""
        return np.array([getattr(self._rates, limit) for _, limit in inequalities])
