"""The numbers that a certificate fixes, and how the theorems derive them from ε."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from systems.errors import InputError
from systems.problems.problem import Barrier

Rule = Literal["theorem1", "theorem2", "direct", "lookahead"]
RULE_NAMES = {
    "theorem1": "Theorem 1",
    "theorem2": "Theorem 2",
    "direct": "the direct rule",
    "lookahead": "the lookahead rule",
}


@dataclass(frozen=True)
class Allowance:
    """Bounds on the filter's rounding error, anywhere in the domain and the input box."""

    state_action: float = 0.0  # η: in Q(x, u), and in Q(x, π(x)) with π computed and clipped.
    state: float = 0.0  # η_q: in q.
    terminal: float = 0.0  # η_t: in the function that is <= 0 on the terminal set.


@dataclass(frozen=True)
class Terms:
    """The safe set is S = {x in D: q(x) <= level}, and the filter admits Q(x, u) <= kappa."""

    rule: Rule
    level: float
    kappa: float
    epsilon: float | None = None  # The direct rule has none.

    @property
    def tightening(self) -> float | None:
        """The margin that the theorems ask between h and q, which equals the level."""
        return None if self.rule in ("direct", "lookahead") else self.level


def rates(rule: Rule, beta: float) -> tuple[Fraction, Fraction]:
    """Exactly level/ε and κ/ε.

    κ = ε(1+β)/(1−β). The level is 2βε/(1−β) in Theorem 1, and 2ε/(1−β) in Theorem 2.
    """
    if not 0 <= beta < 1 or (rule == "theorem1" and beta == 0):
        raise InputError(f"beta is {beta}. Use 0 <= beta < 1, and beta > 0 for Theorem 1.")
    exact = Fraction(beta)
    return 2 * (exact if rule == "theorem1" else 1) / (1 - exact), (1 + exact) / (1 - exact)


def theorem_terms(rule: Rule, beta: float, epsilon: float) -> Terms:
    """The level and κ that a theorem gives for ε, to the nearest float."""
    if not 0 <= epsilon <= 1e60:
        raise InputError(f"epsilon is {epsilon}. Use a finite number that is not negative.")
    level, kappa = (float(rate * Fraction(epsilon)) for rate in rates(rule, beta))
    return Terms(rule, level, kappa, epsilon)


def require_consistent(terms: Terms, allowance: Allowance, barrier: Barrier | None) -> None:
    """Refuse the numbers of a certificate if they contradict one another, or the theorems."""
    if barrier is None:
        raise InputError("its problem has no barrier. Certify again.")
    errors = allowance.state_action, allowance.state, allowance.terminal
    if not all(0 <= error <= 1e60 for error in errors):
        raise InputError("its rounding allowance is out of range. Certify again.")
    if terms.rule == "direct":
        fits = terms.epsilon is None and abs(terms.level) <= 1e60 and abs(terms.kappa) <= 1e60
    else:
        fits = (
            terms.rule == ("theorem1" if barrier.is_cbf else "theorem2")
            and barrier.beta is not None
            and terms.epsilon is not None
            and terms == theorem_terms(terms.rule, barrier.beta, terms.epsilon)
        )
    if not fits:
        raise InputError("its κ and level do not follow from its rule, β and ε. Certify again.")


def round_down(exact: Fraction) -> float:
    nearest = float(exact)
    return nearest if nearest <= exact else math.nextafter(nearest, -math.inf)


def round_up(exact: Fraction) -> float:
    return 0.0 - round_down(-exact)
