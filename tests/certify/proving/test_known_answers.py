import json
import math

import numpy as np
import pytest

import certify
from certify.results.findings import OBLIGATIONS
from certify.results.safe_fraction import safe_fraction
from proofs.taylor.bounder import TaylorBounder
from systems.errors import InputError
from tests.certify.known import EXACT, PINHOLE, WAVE, known, statuses

BOTH = pytest.mark.parametrize("falsify", [True, False])


def run(problem, **options):
    result = certify.certify(problem, **{"max_boxes": 1_000_000, "workers": 1} | options)
    assert (result.certificate is not None) == (result.status == "proved")
    if result.certificate:
        assert certify.check(result.certificate, workers=1).status == "proved"
    return result


def value(result, name):
    example = result.counterexample
    return (example.state | example.input)[name]


@BOTH
def test_the_least_epsilon_is_bracketed_to_two_percent(falsify):
    result = run(known(), falsify=falsify)
    assert result.status == "proved"
    assert result.epsilon_lower <= 0.02 <= result.epsilon <= 1.02 * result.epsilon_lower
    assert result.level == result.tightening == pytest.approx(5 * result.epsilon)
    assert result.kappa == pytest.approx(4 * result.epsilon)
    assert result.safe_fraction == pytest.approx((1 + result.level) / 1.25, abs=1e-3)
    assert statuses(result) == dict.fromkeys((*OBLIGATIONS, "rounding"), "proved")


@BOTH
def test_the_largest_epsilon_fills_the_constraint_set(falsify):
    result = run(known(), largest=True, falsify=falsify)
    assert result.status == "proved"
    assert 0.048 < result.epsilon < 0.05


def test_the_slack_is_the_same_after_a_shift():
    """Raising q by 0.04 and Q by 0.032 is the same S and filter, with ε larger by 0.008."""
    barrier = {"state": "abs(x) - 0.96", "state_action": f"{EXACT} + {WAVE} + 0.032"}
    plain, shifted = run(known(), epsilon=0.03), run(known(barrier=barrier), epsilon=0.038)
    x = np.linspace(-1.15, 1.15, 20001)
    descent = 0.3 * abs(x) - 1 + 0.02 * np.cos(5.2 * x) - 0.6 * (abs(x) - 1)
    assert plain.slack == pytest.approx(0.4 * 0.15 - descent.max() - 0.02, abs=1e-5)
    assert shifted.slack == pytest.approx(plain.slack, abs=1e-5)
    assert shifted.safe_fraction == plain.safe_fraction


def test_an_exact_barrier_has_a_least_epsilon_of_zero():
    result = run(known(barrier={"state_action": EXACT}))
    assert (result.status, result.epsilon_lower) == ("proved", 0)
    assert 0 < result.epsilon < 1e-5


def test_a_disturbance_adds_to_epsilon():
    result = run(known(disturbance={"x": [-0.004, 0.015]}))
    assert 0.035 <= result.epsilon <= 0.0357
    refuted = run(known(disturbance={"x": [-0.004, 0.015]}), epsilon=0.03)
    assert refuted.counterexample.disturbance["x"] > 0.01


def test_theorem_1():
    target = f"max(abs(x) - 1.25, ({EXACT})/0.6)"
    barrier = {"state": None, "cbf": "abs(x) - 1", "state_action": f"{target} + {WAVE}"}
    result = run(known(barrier=barrier))
    assert (result.status, result.terms.rule) == ("proved", "theorem1")
    assert 0.02 <= result.epsilon <= 0.0204
    assert (result.level, result.kappa) == pytest.approx((3 * result.epsilon, 4 * result.epsilon))
    lazy = run(known(barrier=barrier | {"expert": {"u": "-0.4*x"}}), epsilon=0.03)
    assert (lazy.status, lazy.failed) == ("refuted", "feasible")
    high = run(known(barrier=barrier | {"state_action": f"{target} + 0.04"}), epsilon=0.03)
    assert (high.status, high.failed) == ("refuted", "invariant")


@BOTH
@pytest.mark.parametrize(
    ("failed", "tables"),
    [
        ("nonempty", {"barrier": {"state": "abs(x) + 0.2", "state_action": f"{EXACT} + 1.2"}}),
        ("contained", {"constraints": {"safe": ["x <= 1.25", "x >= -1.1"]}}),
        ("expert_in_bounds", {"inputs": {"u": [-2, 1.3]}}),
        ("feasible", {"barrier": {"expert": {"u": "-0.3*x"}}}),
        ("feasible", {"barrier": {"expert": None, "actions": [[0], [-1]]}}),
        ("invariant", {"barrier": PINHOLE}),
        ("closed", {"states": {"x": [-2, 1.1]}}),
    ],
)
def test_each_obligation_fails_alone(failed, tables, falsify):
    result = run(known(**tables), epsilon=0.03, falsify=falsify)
    assert (result.status, result.failed) == ("refuted", failed)
    assert {name for name, status in statuses(result).items() if status != "proved"} == {failed}
    assert (result.counterexample is None) == (failed == "nonempty")


def test_a_counterexample_breaks_the_users_own_formula():
    result = run(known(), epsilon=0.019)
    x, u = value(result, "x"), value(result, "u")
    assert abs(x) - 1 <= result.level
    assert -0.02 * math.cos(4 * x - u) > 0.019
    assert f"x = {x:.9g}" in result.message


@BOTH
def test_epsilon_is_a_fixed_point(falsify):
    """Beyond |x| = 1.05 the error grows. S reaches there at ε = 0.02, though {q <= 0} does not."""
    gentle = run(
        known(barrier={"state_action": f"{EXACT} - 0.02 - 0.1*relu(abs(x) - 1.05)"}),
        falsify=falsify,
    )
    assert gentle.epsilon_lower <= 0.03 <= gentle.epsilon <= 0.0312  # ε = 0.02 + 0.1(5ε − 0.05)
    steep = run(
        known(barrier={"state_action": f"{EXACT} - 0.02 - relu(abs(x) - 1.05)"}), falsify=falsify
    )
    assert steep.status == "refuted"
    assert "No ε works" in steep.message


def test_a_narrow_window_of_epsilon_is_found():
    result = run(known(constraints={"safe": ["abs(x) <= 1.1003"]}))
    assert result.status == "proved"
    assert 0.02 <= result.epsilon <= 0.02006


@BOTH
def test_a_safe_set_that_sampling_misses_is_not_refuted(falsify):
    barrier = {
        "state": "min(3e4*abs(x + 0.77), 1)",
        "state_action": "min(3e4*abs(u + 0.77), 1)",
        "expert": {"u": -0.77},
    }
    result = run(known(dynamics={"x": "u"}, barrier=barrier), falsify=falsify)
    assert (result.status, result.epsilon_lower) == ("proved", 0)


@pytest.mark.parametrize("lift", [0, 0.1])
def test_a_barrier_that_is_never_negative(lift):
    barrier = {"state": f"(x - 0.1)**2 + {lift}", "state_action": f"(u - 0.1)**2 + {lift} + 0.05"}
    tables = {"dynamics": {"x": "u"}, "barrier": barrier | {"expert": {"u": 0.1}}}
    least = 0.05 + 0.4 * lift  # (20a), at the least q.
    result = run(known(**tables))
    assert result.epsilon_lower <= least <= result.epsilon <= 1.02 * result.epsilon_lower
    assert run(known(**tables, constraints={"safe": ["abs(x) <= 0.3"]})).status == "refuted"


def test_a_terminal_set_waives_steps_but_not_the_constraints():
    barrier = {"state_action": f"{EXACT} - relu(0.2 - abs(x))"}
    assert run(known(barrier=barrier), epsilon=0.03).status == "refuted"
    waived = run(known(barrier=barrier, constraints={"terminal": ["abs(x) <= 0.2"]}), epsilon=0.03)
    assert "until the terminal set" in waived.message
    assert abs(waived.certificate.safe_state[0]) > 0.2
    unsafe = run(known(constraints={"terminal": ["abs(x) >= 1.1"]}), epsilon=0.06)
    assert (unsafe.status, unsafe.failed) == ("refuted", "contained")
    everywhere = run(known(constraints={"terminal": ["abs(x) <= 1.5"]}), epsilon=0.03)
    assert (everywhere.status, everywhere.failed) == ("refuted", "nonempty")
    for options in ({}, {"largest": True}, {"method": "sampling", "samples": 10}):
        whole = run(known(constraints={"terminal": ["abs(x) <= 3"]}), **options)
        assert (whole.status, whole.failed) == ("refuted", "nonempty")


def test_limits_that_coincide_with_the_domain_are_provable():
    tables = {
        "states": {"x": [-0.7, 2]},
        "dynamics": {"x": "max(1.5*x + u, -0.7)"},
        "constraints": {"safe": ["-0.7 <= x <= 1.25"]},
        "inputs": {"u": [-1.3, 0.3]},
        "barrier": {
            "state": "x - 1",
            "state_action": "max(1.5*x + u, -0.7) - 1",
            "expert": {"u": "clip(-3*x, -1.3, 0.3)"},
        },
    }
    assert run(known(**tables), epsilon=0.01).status == "proved"


def test_the_order_of_the_constraints_does_not_matter():
    holes = ["abs(x - 1.7) >= 0.1", "abs(x + 0.5) >= 0.001"]
    for safe in (holes, holes[::-1]):
        result = run(known(constraints={"safe": safe}), epsilon=0.03)
        assert result.failed == "contained"
        assert value(result, "x") == pytest.approx(-0.5, abs=0.001)


def test_the_direct_rule_proves_what_the_theorem_cannot():
    rough = known(barrier={"state_action": f"{EXACT} + 0.1*cos(4*x - u)"})
    assert run(rough).status == "refuted"
    for options in ({}, {"level": 0.2}, {"threshold": 0.05}, {"level": 0.2, "threshold": 0.05}):
        result = run(rough, rule="direct", **options)
        assert (result.status, result.epsilon, result.tightening) == ("proved", None, None)
        assert result.level == options.get("level", pytest.approx(0.24, abs=0.01))
        assert result.kappa == options.get("threshold", result.kappa)
    assert run(rough, rule="direct", level=0.2, threshold=0.11).failed == "invariant"
    assert run(rough, rule="direct", level=0.3).status == "refuted"


def test_the_direct_rule_does_not_refute_terms_that_it_did_not_try():
    result = run(known(dynamics={"x": "1.5*x + u + 3"}), rule="direct")
    assert result.status == "unknown"
    assert "some may" in result.message


def test_a_lone_q_needs_the_direct_rule():
    barrier = {"state": None, "expert": None, "actions": [[-1], [1], [0]], "beta": None}
    tables = {"inputs": {"u": [-1, 1]}, "barrier": barrier | {"state_action": EXACT}}
    assert run(known(**tables), rule="direct").status == "proved"
    with pytest.raises(InputError, match="--rule direct"):
        run(known(**tables))


@pytest.mark.parametrize("backend", ["native", "auto_lirpa"])
def test_floating_point_luck_is_no_proof(backend):
    barrier = {"state_action": f"{EXACT} - ((1e18 + x) - 1e18)"}
    result = run(known(barrier=barrier), epsilon=0.03, backend=backend, max_boxes=3000)
    assert result.status == "unknown"


def test_a_margin_of_exactly_zero_is_unknown_and_shows_where():
    result = run(known(barrier={"state_action": f"{EXACT} - 0.03125"}), epsilon=0.03125)
    assert (result.status, result.failed) == ("unknown", "invariant")
    assert "margin is zero" in result.message


@BOTH
@pytest.mark.parametrize("term", ["1e-30*tan(u)", "0*sqrt(x)", "1e-40/(x - 0.3)", "0*log(1 - u)"])
def test_undefined_dynamics_are_never_proved(term, falsify):
    result = run(
        known(dynamics={"x": f"1.5*x + u + {term}"}),
        epsilon=0.03,
        falsify=falsify,
        max_boxes=50_000,
    )
    assert result.status == "unknown"


def test_a_barrier_that_the_filter_could_not_compute_is_not_proved():
    result = run(known(barrier={"state_action": f"{EXACT} + 0*sqrt(1.9 - x)"}), epsilon=0.03)
    assert (result.status, result.failed) == ("unknown", "rounding")
    nowhere = run(known(barrier={"state": "sqrt(-1 - x**2)"}), max_boxes=5000)
    assert (nowhere.status, nowhere.failed) == ("unknown", "rounding")
    norm = {"state": "sqrt(x**2) - 1", "state_action": "sqrt((1.5*x + u)**2) - 1"}
    assert run(known(barrier=norm), epsilon=0.03).status == "proved"


def test_a_violation_beside_an_overflow_is_still_json():
    result = run(known(constraints={"safe": ["x <= 0.5", "exp(1e4*x) <= 1e300"]}), epsilon=0.03)
    assert json.loads(json.dumps(result.to_json(), allow_nan=False))["failed"] == "contained"


def test_auto_lirpa_proposes_and_the_native_kernel_decides(monkeypatch):
    assert run(known(), epsilon=0.03, backend="auto_lirpa").status == "proved"
    from proofs.crown.bounder import CrownBounder

    def gullible(self, low, high, rows):
        verdicts = TaylorBounder(self._obligation).decide(low, high, rows)
        return verdicts._replace(closed=np.ones(len(low), bool))

    monkeypatch.setattr(CrownBounder, "decide", gullible)
    result = run(known(barrier=PINHOLE), epsilon=0.03, backend="auto_lirpa")
    assert (result.status, result.failed) == ("refuted", "invariant")


def test_a_spent_budget_is_unknown_with_the_open_boxes_and_the_bracket():
    barrier = {"state_action": f"{EXACT} - 0.02*(sin(40*x*u)**2 + cos(40*x*u)**2)"}
    result = run(known(barrier=barrier), max_boxes=2000)
    (finding,) = (each for each in result.findings if each.name == result.failed)
    assert (result.status, result.failed) == ("unknown", "invariant")
    assert result.epsilon_lower == pytest.approx(0.02)
    assert 0 < finding.open_share < 1
    assert set(finding.open_boxes[0]) == {"x", "u"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"epsilon": -1}, "--epsilon"),
        ({"epsilon": math.nan}, "--epsilon"),
        ({"epsilon": math.inf}, "--epsilon"),
        ({"method": "sampeling"}, "'sampling'"),
        ({"level": 0}, "--rule direct"),
        ({"rule": "direct", "epsilon": 0}, "--rule theorem"),
        ({"samples": 10}, "--method sampling"),
        ({"workers": 0}, "--workers"),
        ({"resume": True}, "checkpoint"),
        ({"confidence": 99}, "--confidence"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        run(known(), **options)


@pytest.mark.parametrize("reach", [2, 1e3, 1e8])
def test_the_safe_fraction_of_a_constraint_set_that_is_a_speck_in_its_domain(reach):
    tables = {
        "states": {"x": [-reach, reach], "y": [-reach, 2 * reach]},
        "dynamics": {"y": "0"},
        "constraints": {"safe": ["abs(x) <= 1.25", "abs(y) <= 1"]},
        "barrier": {"state": "x**2 + y**2 - 1"},
    }
    assert safe_fraction(known(**tables), 0) == pytest.approx(math.pi / 5, abs=0.01)
