"""Every shape of problem can be drawn, and a picture that fails loses nothing else."""

import numpy as np
import pytest

import certify
from certify.report.pictures import gallery
from certify.report.pictures.chart import Axis
from certify.report.pictures.scene import Scene
from certify.report.subject import Subject
from tests.certify.report import cases
from tests.certify.report.pages import Page, read, written


def line(epsilon=0.02, edit=("", ""), **tables):
    plant = cases.problem(cases.LINE.replace(*edit), **tables)
    return certify.certify(plant, epsilon=epsilon, max_boxes=20_000, workers=1)


def cube(*shape, **tables):
    return cases.directly(cases.cube(*shape, **tables))


THEOREM_1 = {
    "cbf": "abs(x) - 0.8",
    "state_action": "max(abs(x) - 1, 2*abs(1.1*x + u) - 1.6)",
    "beta": 0.5,
    "expert": {"u": "-0.9*x"},
}
TERMINAL = {"safe": ["abs(x) <= 1"], "terminal": ["abs(x) <= 0.1"]}
SHAPES = {
    "one state": (cases.line, "q − level"),
    "Theorem 1": (lambda: line(barrier=THEOREM_1), "2βε/(1 − β)"),
    "terminal set": (lambda: line(constraints=TERMINAL), "after the terminal set is reached"),
    "empty set": (lambda: line(edit=("abs(x) - 0.8", "abs(x) + 8")), "No state of the set"),
    "undefined": (lambda: line(edit=("abs(x) - 0.8", "sqrt(x) - 0.8")), "q or h is undefined"),
    "leaves": (lambda: line(dynamics={"x": "x + 3*u"}), "next state is outside the domain"),
    "one point": (lambda: line(states={"x": [0.1, 0.1]}), "The domain is a single state"),
    "fixed input": (lambda: line(inputs={"u": [0, 0]}), "Where feasible has the least margin"),
    "fixed state": (lambda: cube(2, states={"x0": [-2, 2], "x1": [0, 0]}), "q − level"),
    "tiny set": (lambda: cube(2, 1, 1e-5), "close up"),
    "three inputs": (lambda: cube(3, 3), "admits few inputs"),
    "six states": (lambda: cube(6, 2), "at x2"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_is_drawn(shape):
    make, expected = SHAPES[shape]
    html = written(make())
    text = Page(html).text
    assert expected in text
    assert "could not be" not in text
    assert "nan" not in text.split()
    assert len(html.encode()) < 500_000


def test_a_ragged_set_keeps_the_page_small():
    ripple = " + ".join(f"sin({97 + 13 * i}*x{i})" for i in range(6))
    barrier = {"state": ripple, "state_action": "u0", "actions": [[0]]}
    assert len(written(cube(6, barrier=barrier)).encode()) < 2_000_000


def test_a_close_up_frames_a_tiny_set():
    view = Scene(Subject(cube(2, 1, 1e-5))).view
    assert (view.low < -1e-5).all()
    assert (view.high > 1e-5).all()
    assert (view.width < 5e-5).all()


def test_a_simulator_stands_in_for_equations():
    without, simulated = read(cases.statistical()), read(cases.statistical(), plant=cases.disc_step)
    assert without.text.count("Not drawn") == 2
    assert "Not drawn" not in simulated.text
    assert "With the filter: 0 of 20 unsafe" in simulated.text


def test_a_simulator_that_differs_raises_an_alarm():
    def stronger(state, action):
        return cases.disc_step(state, 3 * action)

    stronger.vectorised = True
    text = read(cases.statistical(), plant=stronger).text
    assert "found a point where invariant fails" in text
    assert "break a constraint despite the filter" in text
    assert "I have found the cause of each warning" in text


def test_a_picture_that_fails_leaves_the_verdict_and_the_others(monkeypatch):
    def broken(*arguments):
        raise ValueError("<no> luck")

    monkeypatch.setattr(gallery, "safe_set", broken)
    monkeypatch.setattr("certify.report.headroom.nearest_failure", broken)
    text = read(cases.proved()).text
    assert text.startswith("Proved")
    assert text.count("(ValueError: <no> luck)") == 2
    assert "With the filter: 0 of 20 unsafe" in text


@pytest.mark.parametrize(
    "ends", [(-1.5, 1.5), (0, 120), (-1.99e-4, 1.99e-4), (0.3, 0.3 + 1e-9), (-1e60, 1e60)]
)
def test_ticks_say_where_they_are(ends):
    shares, labels = zip(*Axis("x", *ends).ticks(), strict=True)
    values = np.array([float(label.replace("−", "-")) for label in labels])
    assert 2 <= len(set(labels)) == len(labels) <= 8
    assert (values - ends[0]) / (ends[1] - ends[0]) == pytest.approx(shares, abs=1e-5)
