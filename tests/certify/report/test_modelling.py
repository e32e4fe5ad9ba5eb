"""Continuous time, periodic states, parameters and sensor error, as reports state and draw them."""

import math
from dataclasses import replace
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pytest

import certify
from certify.report.diff import compare
from certify.report.headroom import nearest_failure
from certify.report.pictures import faults, residuals, runs
from certify.report.pictures.chart import WIDTH, Axis, Chart
from certify.report.pictures.plane import Plane
from certify.report.pictures.safe_set import safe_set
from certify.report.pictures.scene import Scene
from certify.report.statement import statement
from certify.report.subject import Subject
from certify.simulation import simulate
from certify.theory.next_state import from_equations
from certify.theory.obligations import conditions, ideal
from systems.dynamics.flow import Scheme
from systems.dynamics.simulators import as_step
from systems.networks.network import Network
from tests.certify.report import cases
from tests.certify.report.pages import Page, written
from tests.certify.theory.test_modelling import DIRECT, FROZEN, heading, line, overshoot, sensor


@cache
def everything():
    return certify.check(FROZEN / "certificate-2.sacbf")


def text_of(result, kind):
    if kind == "notebook":
        return Page(result._repr_html_()).text
    report = written(result, kind)
    if kind == ".xml":
        root = ElementTree.fromstring(report)
        return " ".join([*root.itertext(), *(each.get("value") for each in root.iter("property"))])
    return Page(report).text if kind == ".html" else report.replace("\\", "")


def failed(result):
    return next(each for each in result.findings if each.name == result.failed)


@pytest.mark.parametrize("kind", [".html", ".md", ".xml", "notebook"])
def test_every_format_states_what_is_assumed(kind):
    text = text_of(everything(), kind)
    for stated in (
        "follows the differential equations",
        "constant within a step",
        "gain from 0.9 to 1.1",
        "sample time 0.1, and each input is held",
        "sensor error within: offset from -0.01 to 0.01; heading from -0.02 to 0.02.",
        "The first reading is in the safe set",
        "within 1,000,000 periods",
        "A parameter that changes within a step",
        "h(y − e) ≤ 0 for y in S",
        "h(x(t)) ≤ 0 for 0 ≤ t ≤ T if y in S",
        f"order {everything().certificate.scheme.order}",
    ):
        assert stated in text
    for untrue in ("exact state", "in discrete time", "does between two steps", "not be drawn"):
        assert untrue not in text
    assert "Warning" not in text


def test_a_plain_problem_is_told_of_none_of_it():
    text = text_of(cases.proved(), ".md")
    assert all(said in text for said in ("exact state", "discrete time", "between two steps"))
    assert not any(word in text for word in ("reading", "arameter", "periodic", "sample time"))


def test_a_simulator_covers_no_time_between_samples_though_the_file_has_derivatives():
    result = certify.certify(heading(0.3), plant=lambda a, u: a + u / 2, samples=500, **DIRECT)
    text = text_of(result, ".md")
    assert "which a simulator or a log does not show" in text
    assert "each input is held" in text
    assert not any(word in text for word in ("between_samples", "differential", "integration"))


def test_ranges_and_matrices_are_stated_whole():
    states = statement(everything().problem)["States, and the domain D"]
    assert states[1][:2] == ("heading", "[-pi, pi]")
    assert "-3.14159 to 3.14159. It is periodic" in states[1].meaning
    matrices = statement(overshoot(0.5))["Rate of change dx/dt"]
    assert [each.value for each in matrices] == ["[[-0.1, 1.0], [-pi**2, -0.1]]", "[[0.0], [0.0]]"]


def test_a_counterexample_between_samples_shows_its_path():
    result = certify.certify(overshoot(0.9), **DIRECT)
    found = result.counterexample
    scene = Scene(Subject(result))
    step = faults._failing_step(scene, failed(result))
    phase = math.pi * found.time
    undamped = found.state["x"] * math.cos(phase) + found.state["v"] * math.sin(phase) / math.pi
    assert step.unsafe[0, 0] == pytest.approx(undamped * math.exp(-0.1 * found.time), abs=1e-4)
    assert abs(step.path[[0, -1], 0]).max() < 0.25 < abs(step.path[:, 0]).max()
    (figure,) = faults.faults(scene, failed(result))
    assert "its path during the step" in [layer.label for layer in figure.legend]


def test_the_next_reading_of_a_counterexample_has_its_parameters_and_errors():
    problem = line(0.9, "k*x + u", parameters={"k": (1.9, 2.1)}, measurement={"x": (-0.01, 0.01)})
    result = certify.certify(problem, **DIRECT)
    found = result.counterexample
    true_state = found.state["x"] - found.measurement["x"]
    reading = found.parameters["k"] * true_state + found.input["u"] + found.next_measurement["x"]
    step = faults._failing_step(Scene(Subject(result)), failed(result))
    assert (step.path[0, 0], step.following[0, 0]) == pytest.approx((true_state, reading))


@pytest.mark.parametrize(
    ("errors", "safe", "is_broken"),
    [((-0.2, 0.2), "abs(x) <= 1.1", True), ((0.3, 0.35), "-1.4 <= x <= 0.75", False)],
)
def test_the_set_is_coloured_by_the_true_state(errors, safe, is_broken):
    """In the first case every reading looks safe. In the second, a bias makes some look unsafe."""
    problem = line(0.2, measurement={"x": errors}, constraints={"safe": [safe]})
    (figure,) = safe_set(Scene(Subject(certify.certify(problem, **DIRECT))))
    assert ("broken" in [layer.style for layer in figure.legend]) == is_broken


@pytest.mark.parametrize("simulated", [False, True])
def test_the_margin_is_the_least_over_the_sensor_errors(simulated):
    """With errors, the limit is 0.75. Without them it would be 1."""
    plant = (lambda x, u: 2 * x + u) if simulated else None
    result = certify.certify(sensor(0.6), plant=plant, **DIRECT)
    scene = Scene(Subject(replace(result, terms=replace(result.terms, kappa=0.25))))
    scene.plant = plant and as_step(plant, result.problem)
    (figure,) = residuals.residual(scene, "invariant")
    assert "over the input and sensor error" in figure.caption
    assert "broken" in [layer.style for layer in figure.legend]
    assert "next sensor error" in figure.alarm


def test_no_line_crosses_the_chart_at_a_seam():
    chart = Chart(Axis("angle", 0, 10), Axis("speed", 0, 1))
    chart.lines("step", "", np.array([[[8, 0], [9, 0], [1, 1], [2, 1]]]), periods=(10, 0))
    unit = WIDTH // 10
    assert chart.layers[0].path == (
        f"M{8 * unit} 800l{unit} 0 {2 * unit}-800M{-unit} 800l{2 * unit}-800 {unit} 0"
    )


def test_the_headroom_counts_the_sensor_error():
    """S is |y| <= 0.8 + 4ε, so with this bias a true state reaches −1 at ε = 0.04."""
    problem = cases.problem(cases.LINE, measurement={"x": [0.04, 0.04]})
    found = nearest_failure(problem, "theorem2", 0.02, np.zeros(1))
    assert (found.name, found.epsilon) == ("contained", pytest.approx(0.04, rel=0.03))


@pytest.mark.parametrize(
    ("change", "label"),
    [
        ({"sample_time": 0.2}, "sample_time"),
        ({"parameters": {"gain": [0.9, 1.2]}}, "[parameters] gain"),
        ({"measurement": {"offset": [-0.01, 0.01]}}, "[measurement] heading"),
        ({"states": {"offset": [-2, 2], "heading": ["-pi", "pi"]}}, "periodic states"),
        ({"derivatives": {"offset": "gain*push", "heading": "1"}}, "[derivatives] heading"),
    ],
)
def test_diff_names_each_change_to_the_plant(change, label):
    old = everything().certificate
    new = replace(old, problem=certify.make_problem(**old.problem.document.plain() | change))
    difference = compare(old, new)
    assert not difference.same_problem
    assert label in [each.what for each in difference.changes]
    assert len(difference.changes) == 1 + ("derivatives" in change)


def test_diff_names_another_scheme():
    old = everything().certificate
    new = replace(old, scheme=Scheme(64, 5, old.scheme.radii))
    assert f"{old.scheme} -> order 5, 64 substeps" in str(compare(old, new))


def test_diff_compares_angles_whose_ranges_start_elsewhere():
    old = certify.certify(heading(0.3), **DIRECT).certificate
    states = {"a": {"range": ["-pi", "pi"], "periodic": True}}
    moved = certify.make_problem(**old.problem.document.plain() | {"states": states})
    change = compare(old, replace(old, problem=moved)).safe_set
    assert (change.lost, change.gained) == (0, 0)


def test_a_margin_map_finds_the_worst_corner_where_the_margin_is_small():
    """Each of five parameters adds up to 0.05 to |x⁺|, which is otherwise at most 0.5."""
    parameters = {f"k{i}": (-0.05, 0.05) for i in range(5)}
    problem = line(0.5, "2*x + u + k0 - k1 + k2 - k3 + k4", parameters=parameters)
    result = certify.certify(problem, **DIRECT)
    condition = conditions(problem, "direct", from_equations(problem))["invariant"]
    scene = Scene(Subject(result))
    residual_map = residuals._ResidualMap(
        condition.at(ideal(result.terms)), condition.box, scene, None
    )
    plane = Plane(condition.box, (0, 1), condition.box.centre, 41)
    premises, margins = residuals._least_margins(residual_map, plane)
    exact = 0.75 - abs(plane.points[:, :2] @ [2, 1])
    narrow = (premises <= 0) & (exact < 0.5)  # Elsewhere the search may stop at the wrong sign.
    np.testing.assert_allclose(margins[narrow], exact[narrow], atol=1e-12)
    assert narrow.sum() > 30


def test_a_run_that_fails_between_samples_is_marked_where_it_fails():
    """Every sample of this oscillator is near x = 0, and the limit is 0.25."""
    certificate = replace(
        certify.certify(overshoot(0.5), **DIRECT).certificate, problem=overshoot(1.9)
    )
    both = simulate(certify.SafetyFilter(certificate), starts=[[0, 1.5]], steps=3)
    assert abs(both.filtered.states[0, 1, 0]) < 0.01
    assert runs._drawn_states(both.filtered)[0, 1, 0] > 0.25


@pytest.mark.parametrize("kind", [".md", ".xml", "notebook"])
def test_every_format_repeats_the_notes_on_a_network(kind):
    network = replace(Network.dense([(np.ones((1, 1)), np.zeros(1))], "tanh"), notes=("A <b>.",))
    result = replace(everything(), problem=line(0.5, networks={"net": network}))
    assert "net: A <b>." in text_of(result, kind)
