"""The search for a level and a threshold under the direct rule.

At a level, feasibility needs κ >= the largest Q(x, π(x)) on S, and invariance needs κ < the least
Q of a step that leaves S. A pool of points estimates both. The search takes the highest level
with room between them, and each counterexample joins the pool.
"""

import math

import numpy as np

from certify.proving.outcome import Outcome
from certify.proving.prover import Attempt, Prover
from certify.theory.obligations import Condition, Limits
from certify.theory.thresholds import Terms
from systems.arrays import Floats

# For each try, the room to leave, as a share of the spread of q on the largest S.
FOR_PROOF, FOR_SAMPLING = (0.002, 0.01, 0.05), (0.03,)
_BOXES = 2**20
_ROUNDS = 60


class Pool:
    """For each obligation, rows of (q, Q, largest claim) at points that are not terminal."""

    def __init__(self) -> None:
        self._rows: dict[str, Floats] = {}

    def add(self, condition: Condition, points: Floats) -> None:
        obligation, kinds = condition.at(Limits()), [limit for _, limit in condition.premises]
        values = obligation.function(obligation.with_choices(points))
        second = values[:, kinds.index("admitted")] if "admitted" in kinds else values[:, 0]
        rows = np.column_stack([values[:, 0], second, values[:, len(kinds) :].max(axis=1)])
        keep = np.isfinite(rows).all(axis=1)
        if "active" in kinds:
            keep &= values[:, kinds.index("active")] < 0
        self._rows[condition.name] = np.vstack([self._of(condition.name), rows[keep]])

    def choose(self, level: float | None, kappa: float | None, share: float) -> tuple[Terms, bool]:
        """The best guess at whichever of the two is not given, and whether the pool allows it."""
        for scale in (1, 0.1, 0.01, 0):
            terms, allowed = self._choose(level, kappa, share, scale)
            if allowed:
                break
        return terms, allowed

    def _choose(
        self, level: float | None, kappa: float | None, share: float, scale: float
    ) -> tuple[Terms, bool]:
        unsafe = np.vstack([self._of("contained"), self._of("expert_in_bounds")])
        ceiling = unsafe[unsafe[:, 2] > 0, 0].min(initial=math.inf)
        values = self._of("feasible")[:, 0]
        below = values[values < ceiling] if np.any(values < ceiling) else np.append(values, 0.0)
        room = share * (float(np.ptp(below)) or float(abs(below).max()) or 1.0)
        top = ceiling - room if ceiling < math.inf else below.max() + room
        levels = np.array([level], dtype=np.float64)
        if level is None:
            levels = np.minimum(top, np.quantile(below, np.linspace(1, 0.01, 64)))
            levels = np.unique(np.append(levels, top - room * np.arange(16)))
            levels = levels[levels >= min(below.min(), top)]
        least, most = np.array([self._window(each, scale * room / 2) for each in levels]).T
        kappas = np.full(len(levels), kappa) if kappa is not None else _inside(least, most, room)
        rooms = np.minimum(kappas - least, most - kappas)
        enough = (
            rooms >= min(room / 2, rooms.max() / 2) if rooms.max() > 0 else rooms == rooms.max()
        )
        best = np.flatnonzero(enough)[-1]
        return Terms("direct", float(levels[best]), float(kappas[best])), bool(
            rooms[best] > 0 and levels[best] < ceiling
        )

    def _window(self, level: float, margin: float) -> tuple[float, float]:
        feasible, steps, edges = self._of("feasible"), self._of("invariant"), self._of("closed")
        leaving = steps[(steps[:, 0] <= level) & (steps[:, 2] > level - margin), 1]
        escaping = edges[(edges[:, 0] <= level) & (edges[:, 2] > 0), 1]
        needed = feasible[feasible[:, 0] <= level, 2]
        most = min(leaving.min(initial=math.inf), escaping.min(initial=math.inf))
        return float(needed.max()) if len(needed) else level, float(most)

    def _of(self, name: str) -> Floats:
        return self._rows.get(name, np.empty((0, 3)))


def _inside(least: Floats, most: Floats, room: float) -> Floats:
    """A threshold between the two, as high as leaves room, since that admits the most inputs."""
    most = np.where(np.isfinite(most), most, least + 100 * room)
    return np.asarray(np.maximum((least + most) / 2, most - 2 * room))


def direct_search(
    prover: Prover, level: float | None, kappa: float | None, rooms: tuple[float, ...]
) -> Outcome:
    pool, budget, step = Pool(), prover.budget, 0
    for name, condition in prover.conditions.items():
        pool.add(condition, prover.points(name))
    terms, allowed = pool.choose(level, kappa, rooms[0])
    for turn in range(_ROUNDS):
        prover.progress("choosing the level and the threshold", turn / _ROUNDS)
        probes = {name: prover.probe(terms, name) for name in prover.conditions}
        for name, probe in probes.items():
            pool.add(prover.conditions[name], probe.peaks.points)
        # The first guesses rest on samples alone, so let the falsifier sharpen them.
        if turn >= 3 and not any(len(probe.violations) for probe in probes.values()):
            final = step == len(rooms) - 1
            attempt = prover.attempt(
                terms, budget if final else budget.part(_BOXES * 4**step, 1 / 3)
            )
            if attempt.holds or (final and not attempt.violations):
                return Outcome(attempt)
            step += not attempt.violations
            for name, points in attempt.violations.items():
                pool.add(prover.conditions[name], points)
        if budget.expired or not allowed:  # More points would only allow less.
            break
        terms, allowed = pool.choose(level, kappa, rooms[step])
    shown = prover.attempt(terms, budget, thorough=True)
    if level is not None and _fails_at_every_threshold(shown):
        return Outcome(shown, refuted=True, remark="No threshold works at this level.")
    remark = "No level and threshold were found that work, but some may." if shown.refuted else ""
    return Outcome(shown, remark=remark)


def _fails_at_every_threshold(attempt: Attempt) -> bool:
    """A lower threshold mends no `feasible`, and a higher one no `invariant` or `closed`."""
    failed = {name for name, finding in attempt.findings.items() if finding.status == "refuted"}
    squeezed = "feasible" in failed and bool(failed & {"invariant", "closed"})
    return squeezed or bool(failed & {"nonempty", "contained", "expert_in_bounds"})
