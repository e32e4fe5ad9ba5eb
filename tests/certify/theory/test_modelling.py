"""Known answers for continuous time, periodic states, parameters and sensor error.

Each family has one number whose limit is worked out by hand. Just below it the certificate must
be proved, and just above it refuted.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import certify
from certify import InputError
from certify.theory import next_state, obligations
from proofs.integration import scheme_for
from systems.dynamics.flow import Scheme
from systems.dynamics.transitions import Transitions
from systems.expressions import graph

FROZEN = Path(__file__).parents[2] / "frozen"
ANGLE = {"range": (0, "2*pi"), "periodic": True}
DIRECT = {"rule": "direct", "level": 0, "threshold": 0, "workers": 1}


def line(limit, plant="2*x + u", **tables):
    """S is |x| <= 1, and the filter admits |2x + u| <= limit."""
    barrier = {
        "state": "abs(x) - 1",
        "state_action": f"abs(2*x + u) - {limit}",
        "expert": {"u": "-2*x"},
    }
    given = {
        "states": {"x": (-3, 3)},
        "inputs": {"u": (-2.5, 2.5)},
        "dynamics": plant and {"x": plant},
        "constraints": {"safe": ["abs(x) <= 1.5"]},
        "barrier": barrier,
    }
    return certify.make_problem(**given | tables)


def growth(limit):
    """x' = x + u for a time of log 2 gives x⁺ = 2x + u exactly. Euler's step is far from that."""
    return line(limit, None, sample_time="log(2)", derivatives={"x": "x + u"})


def interior_worst_case(limit):
    """The extra gain is 0 at both ends of k's range, and 0.25 in the middle."""
    return line(limit, "(2 + k*(1 - k))*x + u", parameters={"k": (0, 1)})


def sensor(limit):
    """y⁺ = 2y + u − 2e + e⁺, so the errors can add 2·0.1 + 0.05."""
    return line(limit, measurement={"x": (-0.1, 0.05)})


def thin_jump(limit):
    return line(limit, "2*x + u + where(0.5 < x < 0.5001, 0.4, 0)")


def overshoot(limit):
    """From x = 0 at speed v, x = v·sin(πt)/π returns to 0 at the sample, after a peak of v/π."""
    return certify.make_problem(
        sample_time=1,
        states={"x": (-1, 1), "v": (-2, 2)},
        inputs={"u": (0, 0)},
        derivatives={"A": [[-0.1, 1], ["-pi**2", -0.1]], "B": [[0], [0]]},
        constraints={"safe": ["abs(x) <= 0.25"]},
        barrier={
            "state": f"max(abs(x) - 0.01, abs(v) - {limit})",
            "state_action": -1,
            "actions": [[0]],
        },
    )


def seam(limit):
    """S leaves out the angles below 0.5. One step takes 2π − 0.3 and beyond into those."""
    return certify.make_problem(
        states={"a": ANGLE},
        inputs={"u": (-1, 1)},
        dynamics={"a": "a + 0.3*u"},
        constraints={"safe": ["a >= 0.25"]},
        barrier={
            "state": "0.5 - a",
            "state_action": f"max(0.51 - a - 0.3*u, a + 0.3*u - {limit})",
            "actions": [[-1], [1]],
        },
    )


def heading(limit):
    """A noisy heading is held near the seam. S is within acos(0.9) of it."""
    return certify.make_problem(
        sample_time=0.5,
        states={"a": ANGLE},
        inputs={"u": (-1, 1)},
        derivatives={"a": "u"},
        measurement={"a": (-0.05, 0.05)},
        constraints={"safe": ["a <= 0.6 or a >= 5.6"]},
        barrier={
            "state": "0.9 - cos(a)",
            "state_action": f"cos({limit}) - cos(a + 0.5*u)",
            "expert": {"u": "-2*sin(a)"},
        },
    )


def _peak_speed():
    times = np.linspace(0, 1, 10001)
    decay = np.exp(-0.1 * times)
    return np.min(
        (0.25 / decay - 0.01 * abs(np.cos(np.pi * times)))[1:-1]
        * np.pi
        / np.sin(np.pi * times[1:-1])
    )


FAMILIES = [
    (growth, 1.0, "invariant"),
    (interior_worst_case, 0.75, "invariant"),
    (sensor, 0.75, "invariant"),
    (thin_jump, 0.6, "invariant"),
    (overshoot, _peak_speed(), "between_samples"),
    (seam, 2 * math.pi, "invariant"),
    (heading, math.acos(0.9) - 0.1, "invariant"),
]


@pytest.mark.parametrize("falsify", [True, False])
@pytest.mark.parametrize(("family", "limit", "failing"), FAMILIES)
def test_the_limit_is_found(family, limit, failing, falsify, tmp_path):
    below = certify.certify(family(limit - 0.005), falsify=falsify, **DIRECT)
    assert below.status == "proved", below.message
    below.certificate.save(tmp_path / "saved.sacbf")
    assert certify.check(tmp_path / "saved.sacbf", problem=below.problem).status == "proved"

    problem = family(limit + 0.005)
    above = certify.certify(problem, falsify=falsify, **DIRECT)
    assert (above.status, above.failed) == ("refuted", failing), above.message
    assert certify.check(replace(below.certificate, problem=problem)).status != "proved"


def test_a_counterexample_names_every_uncertainty():
    problem = line(0.9, "k*x + u", parameters={"k": (1.9, 2.1)}, measurement={"x": (-0.01, 0.01)})
    found = certify.certify(problem, **DIRECT).counterexample
    true_state = found.state["x"] - found.measurement["x"]
    reading = found.parameters["k"] * true_state + found.input["u"] + found.next_measurement["x"]
    assert abs(reading) > 1
    assert all(word in str(found) for word in ("reading x", "parameters k", "next sensor error x"))


def test_a_counterexample_between_samples_names_the_time():
    found = certify.certify(overshoot(0.9), **DIRECT).counterexample
    phase = math.pi * found.time
    reached = found.state["x"] * math.cos(phase) + found.state["v"] * math.sin(phase) / math.pi
    assert abs(reached) * math.exp(-0.1 * found.time) > 0.25
    assert "time within the step" in str(found)


def test_the_constraints_are_about_the_true_state():
    tables = {"measurement": {"x": (-0.1, 0.05)}, "constraints": {"safe": ["-1.06 <= x <= 1.09"]}}
    result = certify.certify(line(0.5, **tables), **DIRECT)
    assert (result.status, result.failed) == ("refuted", "contained")
    assert result.counterexample.state["x"] - result.counterexample.measurement["x"] > 1.09


@pytest.mark.parametrize("rate", ["1000*x + u", "-100000*x + 200000", "4*x**2 + 2"])
def test_a_stiff_or_escaping_plant_is_never_proved(rate):
    """Each leaves the safe set within one step."""
    problem = line(0.5, None, sample_time=0.5, derivatives={"x": rate})
    result = certify.certify(problem, max_boxes=2000, **DIRECT)
    assert result.status in ("unknown", "refuted")


def test_a_finer_scheme_decides_a_margin_that_the_first_cannot():
    problem = growth(1 - 2e-6)
    result = certify.certify(problem, **DIRECT)
    assert result.status == "proved", result.message
    assert result.certificate.scheme.substeps > scheme_for(problem).substeps
    assert certify.check(result.certificate).status == "proved"


@pytest.mark.parametrize(("limit", "status"), [(0.9, "statistical"), (1.1, "refuted")])
def test_sampling_follows_the_true_flow(limit, status):
    result = certify.certify(growth(limit), method="sampling", samples=2000, **DIRECT)
    assert result.status == status
    assert "between_samples" in [finding.name for finding in result.findings]


def test_a_sampled_bound_between_samples_says_that_it_is_about_instants():
    """Every step from S takes x through the forbidden gap, for a thousandth of its duration."""
    problem = certify.make_problem(
        sample_time=1,
        states={"x": {"range": (0, 1), "periodic": True}},
        inputs={"u": (0, 0)},
        derivatives={"x": "1"},
        constraints={"safe": ["abs(x - 0.8) >= 0.0005"]},
        barrier={"state": "abs(x - 0.4) - 0.2", "state_action": -1, "actions": [[0]]},
    )
    result = certify.certify(problem, method="sampling", max_violation_rate=0.02, **DIRECT)
    assert result.status == "statistical"
    assert "one instant of a step" in result.message


@pytest.mark.parametrize("method", ["sampling", "bounds"])
@pytest.mark.parametrize(("limit", "holds"), [(0.7, True), (0.85, False)])
def test_a_simulator_is_given_the_true_state(method, limit, holds):
    jacobian = {"jacobian": {"x": {"x": [2, 2], "u": [1, 1]}}}
    problem = line(limit, None, measurement={"x": (-0.1, 0.05)}, assumptions=jacobian)
    result = certify.certify(problem, plant=lambda x, u: 2 * x + u, method=method, **DIRECT)
    assert (result.certificate is not None, result.status == "refuted") == (holds, not holds)
    assert not holds or "sampling instant" in result.message


def ignored_angle(**tables):
    """Neither the barrier nor the constraint uses the angle. S is |v| <= 1."""
    return certify.make_problem(
        states={"a": ANGLE, "v": (-2, 2)},
        inputs={"u": (-1, 1)},
        constraints={"safe": ["abs(v) <= 1.5"]},
        barrier={"state": "v*v - 1", "state_action": -1, "actions": [[0]]},
        **tables,
    )


@pytest.mark.parametrize(("method", "passed"), [("bounds", "proved"), ("sampling", "statistical")])
def test_an_angle_that_nothing_uses_must_still_be_defined(method, passed):
    def problem(offset):
        return ignored_angle(dynamics={"a": f"a + log(v + {offset})", "v": "0.5*v"})

    options = DIRECT | {"method": method, "max_boxes": 2000}
    defined = certify.certify(problem(1.1), **options)
    assert defined.status == passed, defined.message
    undefined = certify.certify(problem(0.9), **options)
    assert (undefined.status, undefined.failed) == ("unknown", "closed")
    checked = certify.check(replace(defined.certificate, problem=problem(0.9)))
    assert (checked.status, checked.failed) == ("unknown", "closed")


@pytest.mark.parametrize("falsify", [True, False])
@pytest.mark.parametrize(("least_error", "status"), [(0, "unknown"), (-0.01, "refuted")])
def test_the_upper_end_of_a_period_is_no_counterexample(least_error, status, falsify):
    """Readings are below 1, so the true state can pass the seam only by a negative error."""
    problem = certify.make_problem(
        states={"a": {"range": (0, 1), "periodic": True}},
        inputs={"u": (0, 0)},
        dynamics={"a": "0.75"},
        measurement={"a": (least_error, 0.1)},
        constraints={"safe": ["a >= 0.25"]},
        barrier={"state": "0.5 - a", "state_action": -1, "actions": [[0]]},
    )
    result = certify.certify(problem, falsify=falsify, max_boxes=2000, **DIRECT)
    assert (result.status, result.failed) == (status, "contained")
    assert status == "unknown" or result.counterexample.state["a"] < 1


@pytest.mark.parametrize(("speed", "status"), [(0.9, "statistical"), (1.1, "refuted")])
def test_logged_angles_beyond_their_range_are_tested(speed, status):
    rng = np.random.default_rng(0)
    states = rng.uniform([-math.pi, -1], [math.pi, 1], (400, 2))
    reached = states * [1, 0.5]
    reached[states[:, 0] < 0, 1] = speed
    log = Transitions(states, rng.uniform(-1, 1, (400, 1)), reached)
    problem = ignored_angle(assumptions={"independent_rows": True})
    assert certify.certify(problem, plant=log, **DIRECT).status == status


def test_an_ignored_seam_is_caught(monkeypatch):
    monkeypatch.setattr(obligations, "at_wrapped", lambda node, at, _: graph.substitute(node, at))
    assert certify.certify(seam(2 * math.pi + 0.005), **DIRECT).status == "proved"


def test_trying_only_the_ends_of_a_parameter_is_caught(monkeypatch):
    whole = next_state.state_reached
    ends = {"k": graph.where(graph.variable("k") - 0.5, 1.0, 0.0) ** 2}

    def at_ends(*arguments):
        return tuple(graph.substitute_all(whole(*arguments), ends))

    monkeypatch.setattr(next_state, "state_reached", at_ends)
    assert certify.certify(interior_worst_case(0.755), **DIRECT).status != "refuted"


def test_version_2_opens_and_checks():
    problem = certify.load_problem(FROZEN / "problem-2.toml")
    result = certify.check(FROZEN / "certificate-2.sacbf", problem=problem)
    assert result.status == "proved"
    assert "between samples too" in result.message
    assert "between_samples" in [finding.name for finding in result.findings]


@pytest.mark.parametrize(
    "scheme", [None, Scheme(0, 2, (1, 1)), Scheme(1, 99, (1, 1)), Scheme(1, 2, (0.0, 1.0))]
)
def test_an_edited_scheme_is_refused(scheme):
    certificate = certify.Certificate.load(FROZEN / "certificate-2.sacbf")
    with pytest.raises(InputError, match="integration scheme"):
        certify.check(replace(certificate, scheme=scheme))


def test_a_certificate_needs_its_tree_between_samples():
    certificate = certify.Certificate.load(FROZEN / "certificate-2.sacbf")
    trees = {name: tree for name, tree in certificate.trees.items() if name != "between_samples"}
    assert certify.check(replace(certificate, trees=trees)).failed == "between_samples"


@pytest.mark.parametrize(
    "change",
    [
        {"sample_time": 0.2},
        {"parameters": {"gain": [0.9, 1.2]}},
        {"measurement": {}},
        {"states": {"offset": [-2, 2], "heading": ["-pi", "pi"]}},
    ],
)
def test_a_certificate_is_not_for_another_plant(change):
    tables = certify.load_problem(FROZEN / "problem-2.toml").document.plain()
    with pytest.raises(InputError, match=f"they differ in .?{next(iter(change))}"):
        certify.check(
            FROZEN / "certificate-2.sacbf", problem=certify.make_problem(**tables | change)
        )
