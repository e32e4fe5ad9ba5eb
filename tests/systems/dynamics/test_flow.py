"""The enclosures of the flow, against mpmath's ODE solver and against solutions in closed form."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import certify
from proofs.integration import scheme_for
from proofs.taylor.bounder import Encloser
from systems.dynamics import flow
from systems.dynamics.equations import state_reached
from systems.dynamics.flow import Scheme
from systems.dynamics.step import equations_step
from systems.expressions import graph

# Each is valid both in a problem and in Python with mpmath's functions.
TERMS = (
    *("x", "y", "u", "p*y", "x*y", "x**2", "y**3", "u*x", "sin(x)", "cos(2*y)", "tanh(x - y)"),
    *("exp(x/2)", "atan(y)", "1/(3 + x*x)", "sqrt(2 + y*y)", "log(2 + x*x)", "tan(x/4)"),
    *("(2 + x*x)**0.3", "sinh(y/2)", "asin(sin(x)/2)", "hypot(x, 1)"),
)
MPMATH = {name: getattr(mpmath, name) for name in dir(mpmath)}


def plant(rates, sample_time, **tables):
    return certify.make_problem(
        **{
            "sample_time": sample_time,
            "states": dict.fromkeys(rates, (-1, 1)),
            "inputs": {"u": (-1, 1)},
            "parameters": {"p": (0.5, 1.5)},
            "derivatives": rates,
            "constraints": {"safe": ["x <= 9"]},
        }
        | tables
    )


def enclosure(problem, point, scheme=None, radius=0.0):
    """Bounds on the state after one step, from a box about `point` = (states, u, p)."""
    start = [graph.variable(name) for name in problem.states.names]
    end = state_reached(problem, start, scheme or scheme_for(problem))
    names = (problem.states * problem.inputs * problem.parameters).names
    centre = np.array([point], dtype=float)
    least, most = Encloser(end, names).enclose(centre - radius, centre + radius)
    return least[0], most[0]


def true_flow(rates, sample_time, point):
    def field(_, state):
        values = dict(zip("xyup", [*state, *map(mpmath.mpf, point[2:])], strict=True))
        return [eval(text, MPMATH | values) for text in rates.values()]

    with mpmath.workdps(20):
        return np.array(mpmath.odefun(field, 0, point[:2], tol=1e-16)(sample_time), dtype=float)


def assert_encloses(problem, point, truth, scheme=None, radius=0.0):
    least, most = enclosure(problem, point, scheme, radius)
    assert np.all(least <= np.add(truth, 1e-14)), (least, truth)
    assert np.all(most >= np.subtract(truth, 1e-14)), (most, truth)
    return float(np.max(most - least))


rate = st.lists(
    st.tuples(st.sampled_from([-1.5, -1, -0.5, 0.5, 1]), st.sampled_from(TERMS)),
    min_size=1,
    max_size=3,
).map(lambda terms: " + ".join(f"{factor}*{term}" for factor, term in terms))
unit = st.floats(-0.9, 0.9)


@settings(max_examples=25, phases=[Phase.generate])
@given(
    rates=st.tuples(rate, rate).map(lambda pair: dict(zip("xy", pair, strict=True))),
    sample_time=st.sampled_from([0.02, 0.1]),
    point=st.tuples(unit, unit, unit, st.floats(0.5, 1.5)),
    order=st.integers(1, 3),
)
def test_random_plants_stay_within_their_enclosures(rates, sample_time, point, order):
    problem = plant(rates, sample_time)
    truth = true_flow(rates, sample_time, point)
    assert assert_encloses(problem, point, truth) < 2e-3
    assert_encloses(problem, np.add(point, 0.01), truth, radius=0.0100001)
    planned = scheme_for(problem)
    assert_encloses(problem, point, truth, Scheme(planned.substeps, order, planned.radii))
    simulated = equations_step(problem)(*np.hsplit(np.array([point]), [2, 3]))
    assert simulated[0] == pytest.approx(truth, abs=1e-7)


def falling(x):
    """x' = −2 above 0 and −1 below it, for a time of 0.2."""
    return x - 0.4 if x >= 0.4 else -(0.2 - x / 2) if x > 0 else x - 0.2


def kinked(x):
    """x' = |x| + 1 from below 0, for a time of 0.2."""
    crossing = math.log(1 - x)
    return math.expm1(0.2 - crossing) if crossing < 0.2 else 1 - (1 - x) * math.exp(-0.2)


@pytest.mark.parametrize(
    ("text", "solution"),
    [
        ("where(x > 0, -2, -1)", falling),
        ("-1.5 - 0.5*sign(x)", falling),
        ("-sign(x)", lambda x: math.copysign(max(abs(x) - 0.2, 0), x)),  # It sticks at 0.
        ("abs(x) + 1", lambda x: kinked(x) if x < 0 else (x + 1) * math.exp(0.2) - 1),
        ("max(x, -x) + 1", lambda x: kinked(x) if x < 0 else (x + 1) * math.exp(0.2) - 1),
        ("2*relu(x) - x + 1", lambda x: kinked(x) if x < 0 else (x + 1) * math.exp(0.2) - 1),
    ],
)
def test_jumps_and_kinks_are_enclosed_and_cost_nothing_elsewhere(text, solution):
    problem = plant({"x": text}, 0.2)
    widths = [assert_encloses(problem, (x, 0, 1), solution(x)) for x in np.linspace(-0.9, 0.9, 37)]
    assert max(widths) < 0.5
    assert max(widths[0], widths[-1]) < 1e-3


def test_the_branch_cut_of_atan2_is_enclosed():
    problem = plant({"x": "-1.5 - 0.5*(atan2(x, -1) + atan(x))/pi"}, 0.2)
    for x in np.linspace(-0.9, 0.9, 19):
        assert assert_encloses(problem, (x, 0, 1), falling(x)) < 0.5


def test_a_switch_within_the_step_enters_each_state_with_its_own_timing():
    """v' jumps from 1 to −1 when the clock x passes 0, and y integrates v."""
    problem = plant({"x": "1", "v": "-sign(x)", "y": "v"}, 0.2)
    for before in np.linspace(0, 0.2, 9):
        after = 0.2 - before
        truth = (after, before - after, before**2 / 2 + before * after - after**2 / 2)
        assert_encloses(problem, (-before, 0, 0, 0, 1), truth, Scheme(1, 3, (0.1, 2.0, 1.0)))


def test_the_equations_see_an_angle_wrapped_during_the_step():
    states = {"x": (-1, 1), "y": {"range": (0, 1), "periodic": True}}
    problem = plant({"x": "y", "y": "1"}, 0.2, states=states)
    for start in (0.1, 0.85, 0.9, 0.99):
        before = min(1 - start, 0.2)
        area = start * before + before**2 / 2 + (0.2 - before) ** 2 / 2
        assert_encloses(problem, (0, start, 0, 1), (area, start + 0.2))


@pytest.mark.parametrize("scheme", [None, Scheme(1, 1, (1e-3,)), Scheme(64, 3, (1e6,))])
def test_an_escaping_solution_has_no_enclosure(scheme):
    """x' = 20x² from x = 0.9 reaches infinity at t = 0.056."""
    assert np.isnan(enclosure(plant({"x": "20*x**2"}, 0.1), (0.9, 0, 1), scheme)).all()


@pytest.mark.parametrize("stiffness", [5, 50, 500, 50_000])
def test_a_stiff_solution_is_enclosed_or_undefined(stiffness):
    problem = plant({"x": f"-{stiffness}*x"}, 0.1)
    least, most = enclosure(problem, (0.5, 0, 1))
    assert not least > 0.5 * math.exp(-stiffness / 10)
    assert not most < 0.5 * math.exp(-stiffness / 10)
    assert stiffness > 50 or most - least < 1e-3


def test_a_dropped_remainder_is_caught(monkeypatch):
    rates = {"x": "y", "y": "sin(x) + u"}
    point = (0.3, 0.5, 0.2, 1)
    check = (plant(rates, 0.1), point, true_flow(rates, 0.1, point), Scheme(1, 2, (0.2, 0.2)))
    assert_encloses(*check)
    whole = flow._taylor_sum
    monkeypatch.setattr(flow, "_taylor_sum", lambda x, step, terms: whole(x, step, terms[:-1]))
    with pytest.raises(AssertionError):
        assert_encloses(*check)


def test_a_tube_that_is_too_narrow_proves_nothing():
    problem = plant({"x": "5*x"}, 0.1)
    assert np.isnan(enclosure(problem, (0.5, 0, 1), Scheme(1, 3, (0.1,)))).all()
    assert_encloses(problem, (0.5, 0, 1), 0.5 * math.exp(0.5), Scheme(1, 3, (1.0,)))
