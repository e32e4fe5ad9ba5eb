"""The search for a level and a threshold under the direct rule.

For a given level, `feasible` needs κ >= the largest Q(x, π(x)) on the safe set S, where π is the
witness. `invariant` and `closed` need κ < the least Q(x, u) of any step that leaves S. A pool of
points estimates both ends of this window for κ. The search takes the highest level whose window
is wide enough, and adds each counterexample that it meets to the pool.
"""

import math

import numpy as np

from certify.proving.outcome import Outcome
from certify.proving.prover import Attempt, Prover
from certify.theory.obligations import Condition, Limits
from certify.theory.thresholds import Terms
from systems.arrays import Floats

# The margins to try in order, each as a share of the range of q on the largest possible S.
# A wider margin gives a smaller safe set and a cheaper proof.
FOR_PROOF = (0.002, 0.01, 0.05)
FOR_SAMPLING = (0.03,)

_BOXES = 2**20  # For a proof with the first margin. Each later margin gets four times as many.
_ROUNDS = 60  # The most times that the level and the threshold are chosen.
_FALSIFIER_ROUNDS = 3  # The first rounds attempt no proof, since their terms rest on few points.
# The obligations, besides `invariant`, that are about the admitted inputs.
_ADMITTED_ONLY = ("closed", "covered", "between_samples")


class PointPool:
    """For each obligation, rows of (q, Q, largest claim) at points that are not terminal."""

    def __init__(self) -> None:
        self._rows: dict[str, Floats] = {}

    def add(self, condition: Condition, points: Floats) -> None:
        obligation = condition.at(Limits())
        kinds = [limit for _, limit in condition.premises]
        values = obligation.function(obligation.with_choices(points))
        second = values[:, kinds.index("admitted")] if "admitted" in kinds else values[:, 0]
        rows = np.column_stack([values[:, 0], second, values[:, len(kinds) :].max(axis=1)])
        keep = np.isfinite(rows).all(axis=1)
        if "active" in kinds:
            keep &= values[:, kinds.index("active")] < 0
        self._rows[condition.name] = np.vstack([self._of(condition.name), rows[keep]])

    def choose(self, level: float | None, kappa: float | None, share: float) -> tuple[Terms, bool]:
        """Estimate whichever of the level and κ is None, with `share` as the margin.

        Also returns whether these terms hold at every point of the pool. If they do not, the
        margin asked of the next state is reduced, down to zero.
        """
        for scale in (1, 0.1, 0.01, 0):
            terms, allowed = self._choose(level, kappa, share, scale)
            if allowed:
                break
        return terms, allowed

    def _choose(
        self, level: float | None, kappa: float | None, share: float, scale: float
    ) -> tuple[Terms, bool]:
        # The level must stay below the q of every point that breaks a constraint or an input limit.
        unsafe = np.vstack([self._of("contained"), self._of("expert_in_bounds")])
        ceiling = unsafe[unsafe[:, 2] > 0, 0].min(initial=math.inf)
        values = self._of("feasible")[:, 0]
        below = values[values < ceiling] if np.any(values < ceiling) else np.append(values, 0.0)
        margin = share * (float(np.ptp(below)) or float(abs(below).max()) or 1.0)
        top = ceiling - margin if ceiling < math.inf else below.max() + margin
        levels = np.array([level], dtype=np.float64)
        if level is None:
            levels = np.minimum(top, np.quantile(below, np.linspace(1, 0.01, 64)))
            levels = np.unique(np.append(levels, top - margin * np.arange(16)))
            levels = levels[levels >= min(below.min(), top)]
        least, most = np.array([self._window(each, scale * margin / 2) for each in levels]).T
        kappas = _inside(least, most, margin) if kappa is None else np.full(len(levels), kappa)
        slacks = np.minimum(kappas - least, most - kappas)  # From κ to the nearer end.
        widest = slacks.max()
        enough = slacks >= min(margin / 2, widest / 2) if widest > 0 else slacks == widest
        best = np.flatnonzero(enough)[-1]
        allowed = bool(slacks[best] > 0 and levels[best] < ceiling)
        return Terms("direct", float(levels[best]), float(kappas[best])), allowed

    def _window(self, level: float, margin: float) -> tuple[float, float]:
        """The least and the greatest κ that the pool allows, if q(x⁺) must be <= level − margin."""
        feasible = self._of("feasible")
        invariant = self._of("invariant")
        closed = np.vstack([self._of(name) for name in _ADMITTED_ONLY])
        leaving = invariant[(invariant[:, 0] <= level) & (invariant[:, 2] > level - margin), 1]
        escaping = closed[(closed[:, 0] <= level) & (closed[:, 2] > 0), 1]
        needed = feasible[feasible[:, 0] <= level, 2]
        most = min(leaving.min(initial=math.inf), escaping.min(initial=math.inf))
        return float(needed.max()) if len(needed) else level, float(most)

    def _of(self, name: str) -> Floats:
        return self._rows.get(name, np.empty((0, 3)))


def _inside(least: Floats, most: Floats, margin: float) -> Floats:
    """A threshold in the window, near its top, since a higher one admits more inputs."""
    most = np.where(np.isfinite(most), most, least + 100 * margin)
    return np.asarray(np.maximum((least + most) / 2, most - 2 * margin))


def direct_search(
    prover: Prover, level: float | None, kappa: float | None, margins: tuple[float, ...]
) -> Outcome:
    """Search for whichever of `level` and `kappa` is None."""
    pool = PointPool()
    budget = prover.budget
    step = 0  # The index of the margin in use.
    for name, condition in prover.conditions.items():
        pool.add(condition, prover.points(name))
    terms, allowed = pool.choose(level, kappa, margins[0])
    for round_number in range(_ROUNDS):
        prover.progress("choosing the level and the threshold", round_number / _ROUNDS)
        probes = {name: prover.probe(terms, name) for name in prover.conditions}
        for name, probe in probes.items():
            pool.add(prover.conditions[name], probe.peaks.points)
        falsified = any(len(probe.violations) for probe in probes.values())
        if round_number >= _FALSIFIER_ROUNDS and not falsified:
            final = step == len(margins) - 1
            attempt = prover.attempt(
                terms, budget if final else budget.part(_BOXES * 4**step, 1 / 3)
            )
            if attempt.holds or (final and not attempt.violations):
                return Outcome(attempt)
            step += not attempt.violations
            for name, points in attempt.violations.items():
                pool.add(prover.conditions[name], points)
        if budget.expired or not allowed:  # More points can only narrow the window.
            break
        terms, allowed = pool.choose(level, kappa, margins[step])
    shown = prover.attempt(terms, budget, thorough=True)
    if level is not None and _fails_at_every_threshold(shown):
        return Outcome(shown, refuted=True, remark="No threshold works at this level.")
    remark = "No level and threshold were found that work, but some may." if shown.refuted else ""
    return Outcome(shown, remark=remark)


def _fails_at_every_threshold(attempt: Attempt) -> bool:
    """Whether the attempt's counterexamples rule out every κ at its level.

    A counterexample to `feasible` stays one at any lower κ, and a counterexample to `invariant`,
    `closed`, `covered` or `between_samples` stays one at any higher κ. No other depends on κ.
    """
    failed = {name for name, finding in attempt.findings.items() if finding.status == "refuted"}
    both_ways = "feasible" in failed and bool(failed & {"invariant", *_ADMITTED_ONLY})
    return both_ways or bool(failed & {"nonempty", "contained", "expert_in_bounds"})
