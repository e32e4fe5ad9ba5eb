"""The theorems' formulas imply the direct rule."""

from fractions import Fraction

from hypothesis import given, settings
from hypothesis import strategies as st

import certify
from certify.theory.obligations import padded
from certify.theory.thresholds import Allowance, rates, theorem_terms
from tests.certify.known import EXACT, known

BETAS = st.floats(1e-6, 0.999999)
EPSILONS = st.floats(0, 1e6)
ERRORS = st.floats(0, 1e-3)


@given(BETAS, EPSILONS.map(Fraction))
def test_in_exact_arithmetic_both_steps_have_no_slack(beta, epsilon):
    level, kappa = (rate * epsilon for rate in rates("theorem2", beta))
    assert (Fraction(beta) * level + epsilon, kappa + epsilon) == (kappa, level)
    level, kappa = (rate * epsilon for rate in rates("theorem1", beta))
    assert (level + epsilon, Fraction(beta) * (kappa + epsilon)) == (kappa, level)


@given(st.sampled_from(["theorem1", "theorem2"]), BETAS, EPSILONS, ERRORS, ERRORS)
def test_the_padded_limits_survive_rounding(rule, beta, epsilon, error, state_error):
    terms = theorem_terms(rule, beta, epsilon)
    limits = padded(terms, beta, Allowance(error, state_error))
    level, kappa, beta = Fraction(terms.level), Fraction(terms.kappa), Fraction(beta)
    state, descent, under, over = map(
        Fraction, (limits.state, limits.descent, limits.under, limits.over)
    )
    assert state >= level + Fraction(state_error)
    if rule == "theorem2":
        witness, next_state = beta * state + descent, kappa + under
    else:
        witness, next_state = state + over, beta * (kappa + under)
    assert max(witness, limits.witness) <= kappa - 2 * Fraction(error)
    assert max(next_state, limits.next_state) <= level - Fraction(state_error)


@settings(max_examples=8)
@given(st.floats(0.3, 0.7), st.floats(0.001, 0.02), st.floats(1, 6), st.booleans())
def test_what_a_theorem_proves_the_direct_rule_proves(beta, height, pitch, is_cbf):
    wave = f"{height}*sin({pitch}*x*u)"
    barrier = {"beta": beta, "state_action": f"{EXACT} + {wave}"}
    if is_cbf:
        target = f"max(abs(x) - 1.25, ({EXACT})/{beta})"
        barrier |= {"state": None, "cbf": "abs(x) - 1", "state_action": f"{target} + {wave}"}
    problem = known(barrier=barrier)
    theorem = certify.certify(problem, epsilon=1.5 * height, workers=1, falsify=False)
    terms = {"level": theorem.level, "threshold": theorem.kappa}
    direct = certify.certify(problem, rule="direct", **terms, workers=1, falsify=False)
    assert (theorem.status, direct.status) == ("proved", "proved")
