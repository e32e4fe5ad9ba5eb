"""The search for the least or the largest valid ε.

ε must bound the learning error on the safe set S, and S itself grows with ε. So the least ε is a
fixed point, and a larger ε need not be valid. Each counterexample rules out a range of ε (see
exclusions.py). Proofs are attempted in the first gap between those ranges: near its end at first,
and further inside when that proof takes too many boxes.
"""

import math
from typing import NamedTuple

import numpy as np

from certify.proving.emptiness import run_search
from certify.proving.exclusions import Exclusion, Exclusions
from certify.proving.outcome import Outcome
from certify.proving.plants import STEP_OBLIGATIONS
from certify.proving.prover import Attempt, Prover
from certify.theory.obligations import barrier_of, ideal
from certify.theory.thresholds import Rule, Terms, theorem_terms
from proofs.obligation import Obligation
from systems.expressions import graph
from systems.expressions.evaluation import Function

# The search for the least ε stops once the proved ε is within this share of the lower bound.
PRECISION = 0.02
# The least ε may be 0, so there is an absolute tolerance too: this share of the median of |q|.
TOLERANCE = 1e-6


class EpsilonMargin(NamedTuple):
    """How far inside the gap a proof is attempted. A wider margin makes the proof cheaper."""

    relative: float  # For the least ε, the margin is this share of the gap's lower end,
    absolute: float  # or this many absolute tolerances if that is more.
    backoff: float  # For the largest ε, it is this share of the range of ε where S is not empty.


# The margins to try, in order. The last one gets all the budget that is left.
FOR_PROOF = (
    EpsilonMargin(0.015, 1, 0.002),
    EpsilonMargin(0.15, 1e3, 0.02),
    EpsilonMargin(1.0, 3e4, math.inf),
)
FOR_SAMPLING = (EpsilonMargin(0.1, 1, math.inf),)

_BOXES = 2**20  # For a proof with the first margin. Each later margin gets four times as many.
_ROUNDS = 300  # The most iterations of any loop here.


class EpsilonSearch:
    def __init__(
        self,
        prover: Prover,
        rule: Rule,
        margins: tuple[EpsilonMargin, ...],
        *,
        largest: bool,
        floor: float = 0.0,
    ) -> None:
        """`floor` is the least ε to try."""
        self._prover = prover
        self._rule = rule
        self._margins = margins
        self._largest = largest
        self._floor = floor
        barrier = barrier_of(prover.problem)
        states = prover.problem.states
        self._beta = barrier.beta or 0.0
        self._rate = self._terms(1.0).level  # The level, per unit of ε.
        self._known = Exclusions(ideal(self._terms(1.0)))
        values = Function([barrier.state], states.names)(states.sample(4096, prover.rng))
        values = values[np.isfinite(values)]
        self._highest = float(values.max(initial=0.0))
        self._tolerance = TOLERANCE * (float(np.median(abs(values))) if values.any() else 1.0)
        self._tolerance = self._tolerance or TOLERANCE * float(abs(values).max())

    def run(self) -> Outcome:
        budget = self._prover.budget
        last_step = len(self._margins) - 1
        proved: Attempt | None = None
        last: Attempt | None = None
        step = 0  # The index of the margin in use.
        for _ in range(_ROUNDS):
            gap = self._raise_lower_bound()
            if gap is None or (last and budget.expired):
                break
            epsilon = self._pick(*gap, self._margins[step])
            if proved and not self._improves(epsilon, proved.terms.epsilon or 0.0):
                break
            if proved:  # A better ε is worth a few times the work so far.
                part = budget.part(max(_BOXES, 4 * budget.spent))
            else:
                part = budget if step == last_step else budget.part(_BOXES * 4**step, 1 / 3)
            last = self._prover.attempt(self._terms(epsilon), part)
            for name, points in last.violations.items():
                self._known.add_points(self._prover.conditions[name], points)
            if last.holds:
                proved = last
                step -= 1  # Go back to the narrower margin.
            elif not last.violations:
                step = -1 if proved else step + 1
            if not 0 <= step <= last_step:
                break
        return self._conclude(proved, last)

    def _terms(self, epsilon: float) -> Terms:
        return theorem_terms(self._rule, self._beta, min(epsilon, 1e60))

    @property
    def _start(self) -> float:
        """An ε at which S is known to hold a state."""
        entry = self._prover.lowest.value / self._rate
        return 0.0 if entry < -self._tolerance else 1.003 * max(entry, 0.0) + self._tolerance / 2

    def _gap(self, floor: float) -> tuple[float, float] | None:
        """The first gap above `floor` that is wide enough to try."""
        for low, high in self._known.gaps():
            low = max(low, floor)
            if low < high and high - low > max(1e-9 * low, 1e-3 * self._tolerance):
                return low, high
        return None

    def _raise_lower_bound(self) -> tuple[float, float] | None:
        """Iterate ε ← the worst error found on S(ε) until it stops growing, and return the gap."""
        self._exclude_empty()
        gap = self._gap(self._start)
        for _ in range(_ROUNDS):
            if gap is None or self._prover.budget.expired:
                break
            self._prover.progress("bounding ε from below", 0.0)
            low = gap[0]
            self._probe(low)
            gap = self._gap(self._start)
            if gap and gap[0] <= 1.001 * low + self._tolerance / 10:
                break
        self._exclude_first_states()
        return self._gap(max(self._start, self._floor))

    def _probe(self, epsilon: float) -> bool:
        """Whether the falsifier refutes this ε."""
        refuted = False
        for name, condition in self._prover.conditions.items():
            if len(points := self._prover.probe(self._terms(epsilon), name).violations):
                self._known.add_points(condition, points)
                refuted = True
        return refuted

    def _exclude_empty(self) -> None:
        """Rule out the ε at which S is empty, by proving lower bounds on q."""
        lowest = self._prover.lowest
        budget = self._prover.budget.part(_BOXES, 1 / 3)
        for round_number in range(_ROUNDS):
            if lowest.state is None and lowest.proves_above(2.0**250, budget):
                # Every state is terminal.
                return self._known.add(Exclusion(0.0, math.inf, "nonempty"))
            top = min(lowest.value / self._rate, 1e60)
            low = max([each.exit for each in self._known.found if each.point is None], default=0.0)
            if lowest.state is None or top <= 1.004 * low + self._tolerance / 2 or budget.expired:
                break
            # Try just below the least q found, and bisect in every second round.
            epsilon = 0.997 * top if round_number % 2 == 0 else (low + top) / 2
            if lowest.proves_above(self._terms(epsilon).level, budget):
                self._known.add(Exclusion(0.0, epsilon, "nonempty"))
        return None

    def _exclude_first_states(self) -> None:
        """Rule out the narrow range of ε in which S gains its first states.

        Below that range S is proved empty, and above it a counterexample is known. No single point
        covers the range, since the least q is known only approximately. So prove that every state
        of that small S fails, with the input and the disturbance of the known counterexample. Each
        ε in the range then has either an empty S or a counterexample.
        """
        gaps = self._known.gaps()
        if not gaps or not gaps[0][1] <= self._start < math.inf:
            return
        low, high = gaps[0]
        first = next(each for each in self._known.found if each.entry == high)
        condition = self._prover.conditions[first.name]
        states = self._prover.problem.states
        has_equations = self._prover.problem.has_equations
        if first.point is None or (first.name in STEP_OBLIGATIONS and not has_equations):
            return
        limits = ideal(self._terms(high * (1 + 1e-9)))
        at_high = condition.at(limits)
        at_low = condition.at(ideal(self._terms(low)))
        kinds = [limit for _, limit in condition.premises]
        claims = [2.0**-300 - graph.reduce("max", at_high.claims)]
        claims += [at_low.premises[i] for i, kind in enumerate(kinds) if kind == "admitted"]
        names = (at_high.box.names + at_high.choice_names)[len(states) :]
        fixed = [
            dict(zip(names, map(graph.constant, [*first.point[len(states) :], *row]), strict=True))
            for row in at_high.table
        ]
        wider = condition.at(limits._replace(active=0.0)).premises
        obligation = Obligation(
            first.name,
            states,
            tuple(node for node, kind in zip(wider, kinds, strict=True) if kind != "admitted"),
            tuple(graph.substitute(claim, values) for claim in claims for values in fixed),
        )
        if run_search(obligation, self._prover.workers, self._prover.budget.part(2**16)).proved:
            self._known.add(Exclusion(low, high, first.name, first.point))

    def _pick(self, low: float, high: float, step: EpsilonMargin) -> float:
        """The ε to attempt next, in the gap from `low` to `high`."""
        allowance = self._prover.allowance
        tolerance = max(self._tolerance, 100 * (allowance.state + allowance.state_action))
        margin = max(step.relative * low, step.absolute * tolerance)
        if self._prover.conditions["invariant"].held:
            # With a Jacobian bound, ε must also cover the uncertainty between the samples.
            margin -= 1.5 * min(
                self._prover.probe(self._terms(low), "invariant").margin or 0.0, 0.0
            )
        if not self._largest:
            return min(low + margin, (low + high) / 2)
        depth = max(low - self._prover.lowest.value / self._rate, tolerance)
        # Once S is the whole domain, a larger ε gains nothing.
        good = low
        bad = min(high, max(self._highest / self._rate, low + 2 * margin))
        budget = self._prover.budget.part(math.inf, 1 / 3)
        while bad - good > self._margins[0].backoff * max(depth, good - low) and not budget.expired:
            middle = (good + bad) / 2
            good, bad = (good, middle) if self._probe(middle) else (middle, bad)
        good = bad if good == low and not budget.expired else good
        return max(
            good - step.backoff * (depth + good - low),
            (low + good) / 2,
            min(low + margin, (low + bad) / 2),
        )

    def _improves(self, epsilon: float, proved: float) -> bool:
        if self._largest:
            return epsilon > proved
        return epsilon < proved and not self._is_tight(proved)

    def _is_tight(self, epsilon: float) -> bool:
        return epsilon <= (1 + PRECISION) * self._known.lower_bound() + 2 * self._tolerance

    def _conclude(self, proved: Attempt | None, last: Attempt | None) -> Outcome:
        """The outcome, from the best attempt that held and the last one that was made."""
        lower = self._known.lower_bound()
        budget = self._prover.budget
        if proved:
            loose = not self._largest and not self._is_tight(proved.terms.epsilon or 0.0)
            loose = loose and self._margins is not FOR_SAMPLING
            remark = "A smaller ε may hold, but its proof did not finish." if loose else ""
            return Outcome(proved, epsilon_lower=lower, remark=remark)
        if last and not last.refuted and self._gap(max(self._start, self._floor)):
            return Outcome(last, epsilon_lower=lower)
        # No ε is left to try. Show the counterexample that rules out all the larger ones.
        endless = [each for each in self._known.found if each.exit == math.inf]
        cause = min(endless, key=lambda each: each.entry, default=None)
        if cause and cause.point is not None:
            self._prover.remember(cause.name, cause.point[None])
        epsilon = max(lower, self._floor, cause.entry if cause else 0.0)
        shown = self._prover.attempt(self._terms(epsilon), budget, thorough=True)
        if shown.refuted and all(high <= self._floor for _, high in self._known.gaps()):
            remark = f"No ε of {self._floor:g} or more works." if self._floor else "No ε works."
            return Outcome(shown, True, cause.name if cause else None, lower, remark)
        remark = "That does not rule out every ε." if shown.refuted else ""
        return Outcome(shown, epsilon_lower=lower, remark=remark)
