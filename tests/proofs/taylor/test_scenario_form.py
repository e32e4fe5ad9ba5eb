"""The second-order form of (20b), against dense grids of plants that are written out in NumPy."""

import itertools

import numpy as np
import pytest

from proofs.branch_and_bound.search import Search
from proofs.obligation import Obligation
from proofs.replay import replay
from proofs.taylor import bounder
from proofs.taylor.scenario_form import second_order_form
from proofs.taylor.tape import MAX_QUADRATIC_DIMS
from proofs.workers import threads
from systems.box import Box
from systems.expressions import graph
from systems.expressions.operations import OPERATIONS
from tests.proofs import scenario_soundness as checks
from tests.proofs.scenario_soundness import ALLOWED, P, W, X, Y

SIGNS = list(itertools.product((-1, 1), repeat=2))
# For an uncertainty of size r: the next state, and the scenarios. They take nodes or arrays.
PLANTS = {
    "disturbance": lambda r, x, y, p, w: (
        (x + 0.1 * y + r * p, y - 0.1 * x * x + r * w),
        [(x + 0.1 * y + r * s, y - 0.1 * x * x + r * t) for s, t in SIGNS],
    ),
    "sides that cross": lambda r, x, y, p, w: (
        (x + r * p * y, y + 0.2 * r * w),
        [(x + r * s * y, y) for s in (-1, 1)],
    ),
    "unsure mass": lambda r, x, y, p, w: (
        (x + r * y / (1 + 0.3 * p), y + 3 * r * x / (1 + 0.3 * p) + r * w),
        [(x + r * y / (1 + 0.3 * s), y + 3 * r * x / (1 + 0.3 * s) + r * t) for s, t in SIGNS],
    ),
    "wrong scenarios": lambda r, x, y, p, w: (
        (x + r * p * w, y + r * (p + w * x)),
        [(x + r * s * x, y + r * t * y + r * s) for s, t in SIGNS],
    ),
}


@pytest.fixture(autouse=True)
def for_two_states(monkeypatch):
    monkeypatch.setattr(bounder, "_SECOND_ORDER_STATES", 2)


def barrier(rng):
    """A network of squares and a sine, as a function of a graph's vector and of two arrays."""
    whitening = np.eye(2) + rng.normal(0, 0.3, (2, 2))
    first, second, last = (rng.normal(0, 0.7, shape) for shape in [(6, 6), (5, 6), (1, 5)])

    def of_node(vector):
        z = graph.affine(vector, whitening, [0.1, 0.1])
        value = graph.concat([z, z * z, graph.apply("sin", z)])
        for weight in (first, second):
            value = graph.apply("tanh", graph.affine(value, weight, weight[:, 0]))
        return graph.affine(value, last, [0.0])

    def of_arrays(x, y):
        z = np.stack([x, y], axis=-1) @ whitening.T + 0.1
        value = np.concatenate([z, z * z, np.sin(z)], axis=-1)
        for weight in (first, second):
            value = np.tanh(value @ weight.T + weight[:, 0])
        return value @ last[0]

    return of_node, of_arrays


def largest_excess(q, plant, size, low, high, count):
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, n) for n in count]), -1).reshape(-1, 4)
    points = low[:, None] + shares * (high - low)[:, None]
    reached, corners = PLANTS[plant](size, *np.moveaxis(points, -1, 0))
    return (q(*reached) - np.max([q(*corner) for corner in corners], axis=0)).max(axis=1)


@pytest.mark.parametrize("name", checks.KNOWN)
def test_an_excess_known_in_closed_form_is_not_undercut(name):
    checks.known_excess(name)


def test_other_claims_are_left_alone_and_undefined_states_stay_open():
    checks.other_forms()
    checks.undefined_states()


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("size", [0.003, 0.03, 0.2])
def test_no_box_closes_below_the_excess_on_a_dense_grid(plant, size):
    rng = np.random.default_rng(int(1000 * size))
    q, exact = barrier(rng)
    claim = checks.claim_of(q, *PLANTS[plant](size, X, Y, P, W), slack_inside=size == 0.03)
    centres = rng.uniform(-0.9, 0.9, (160, 4))
    radii = 10 ** rng.uniform([-5, -5, -1, -1], [-1, -1, 1, 1], (160, 4))
    low, high = np.clip(centres - radii, -1, 1), np.clip(centres + radii, -1, 1)
    excess = largest_excess(exact, plant, size, low, high, (3, 3, 9, 9))
    assert not checks.closes(claim, low, high, excess - 1e-12).any()
    if size < 0.2 and plant != "wrong scenarios":
        assert checks.closes(claim, low, high, np.maximum(excess, 0) + 2 * size).mean() > 0.5


def searched(q, plant, size, allowed):
    claim = checks.claim_of(q, *PLANTS[plant](size, X, Y, P, W))
    limit = graph.constant(allowed)
    claim = graph.substitute(claim.args[0], {ALLOWED.name: graph.constant(checks.LIMIT)}) - limit
    box = Box.of(dict.fromkeys("xypw", (-1, 1)))
    search = Search(Obligation("invariant", box, (X**2 + Y**2 - 0.5,), (claim,)))
    with threads(1) as workers:
        search.advance(workers, 60_000)
        is_checked = search.proved and not replay(search.obligation, search.tree(), workers, float)
    return search, is_checked


def test_the_form_saves_most_boxes_and_a_tree_without_it_still_checks(monkeypatch):
    q, _ = barrier(np.random.default_rng(1))
    search, is_checked = searched(q, "disturbance", 0.004, 0.001)
    with monkeypatch.context() as patch:
        patch.setattr(bounder, "second_order_form", lambda claim, box: None)
        plain, _ = searched(q, "disturbance", 0.004, 0.001)
    assert is_checked
    assert plain.proved
    assert 3 * search.boxes < plain.boxes
    with threads(1) as workers:
        assert replay(plain.obligation, plain.tree(), workers, float) is None


def test_a_search_falls_back_on_the_exact_form_and_finds_a_true_counterexample():
    """On a steep slope the worst case is at a corner, although q is concave there."""
    steep = checks.of_elements(lambda a, b: 9 * a - a**2 + 9 * b)
    assert searched(steep, "disturbance", 0.2, 0.01)[1]
    crest = checks.of_elements(lambda a, b: b - a**2)
    assert searched(crest, "disturbance", 0.2, 0.045)[1]
    search, _ = searched(crest, "disturbance", 0.2, 0.035)
    assert len(search.violations)
    assert not search.proved


def proves(claim, box, premise):
    search = Search(Obligation("invariant", box, (premise,), (claim,)))
    with threads(1) as workers:
        search.advance(workers, 5000)
    return search.proved


@pytest.mark.parametrize("slope", [0, 0.25])
@pytest.mark.parametrize(("slack", "true"), [(0.02, True), (0.051, False)])
def test_a_search_falls_back_where_the_slack_is_positive_in_the_safe_set(slope, slack, true):
    """The excess is 0, and the curvature's bound is 0.04. So only the exact form admits 0.02."""
    q = checks.of_elements(lambda a, b: 9 * a - a**2 + 9 * b)
    premise = X + Y - 0.3
    largest = graph.reduce("max", [q(graph.concat([X + w, Y])) for w in (-0.2, 0.2)])
    claim = q(graph.concat([X + 0.2 * P, Y])) - (largest - (slope * premise + slack)) - 0.05
    assert proves(claim, Box.of(dict.fromkeys("xyp", (-1, 1))), premise) == true


def test_a_search_falls_back_where_many_states_leave_the_curvature_without_quadratic_terms():
    """The excess is 0. The curvature's bound is below 0.02 only with quadratic terms."""
    q = checks.of_elements(lambda a, b: 9 * a + 0.1 * a * a * (a * a - a))
    states = [f"x{index}" for index in range(MAX_QUADRATIC_DIMS)]
    x = 1e-4 * graph.reduce("add", [*map(graph.variable, states)])
    largest = graph.reduce("max", [q(graph.concat([x + w, x])) for w in (-0.5, 0.5)])
    claim = q(graph.concat([x + 0.5 * P, x])) - largest - 0.02
    assert proves(claim, Box.of(dict.fromkeys([*states, "p"], (-1, 1))), x - 1)


@pytest.mark.parametrize("op", sorted(OPERATIONS))
def test_q_may_hold_only_operations_that_are_smooth_everywhere(op):
    def function(a, b):
        return graph.apply(op, *[a, b, a * b][: OPERATIONS[op].arity])

    claim = checks.claim_of(checks.of_elements(function), (X + P / 2, Y), checks.PAIR)
    is_smooth = op in ("add", "sub", "neg", "mul", "tanh", "sin", "cos")
    assert (second_order_form(claim, checks.BOX) is not None) == is_smooth


def test_waves_and_selections_ahead_of_the_first_layer_keep_their_values():
    """The elements are cos y and sin x, and the second exceeds its scenarios by sin 1 − sin ½."""

    def q(vector):
        swapped = graph.select(vector, [1, 0])
        waves = [graph.select(graph.apply(op, swapped), [i]) for i, op in enumerate(["cos", "sin"])]
        return graph.affine(graph.concat(waves), [[1.0, 2.0]], [0.0])

    claim = checks.claim_of(q, (X + P, Y), [(X - 0.5, Y + 1), (X + 0.5, Y + 1)])
    exact = 1 - np.cos(1) + 2 * (np.sin(1) - np.sin(0.5))
    points = [[0, 0, 1, 0]] * 2
    closed = checks.closes(claim, points, points, [exact - 1e-9, exact + 1e-9])
    assert closed.tolist() == [False, True]


def test_a_slack_inside_the_maximum_adds_to_one_outside():
    q = checks.of_elements(lambda a, b: a)
    largest = graph.reduce("max", [q(graph.concat(corner)) - 0.25 for corner in checks.PAIR])
    claim = q(graph.concat([X + P / 2, Y])) - (largest - (1 - ALLOWED)) - 0.5
    closed = checks.closes(claim, [[0, 0, -1, 0]] * 2, [[0, 0, 1, 0]] * 2, [0.749, 0.751])
    assert closed.tolist() == [False, True]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("limit", "true"), [(0.9, False), (1.1, True)])
def test_the_form_closes_no_box_on_which_another_claim_fails(order, limit, true):
    claim = checks.claim_of(checks.of_elements(lambda a, b: a), (X + P / 2, Y), checks.PAIR)
    obligation = Obligation("", checks.BOX, (X + Y - 9,), (claim, X - limit)[::order])
    low = np.array([[-1.0, -1, -1, -1, 5]])
    verdicts = bounder.TaylorBounder(obligation).decide(low, abs(low), np.zeros(1, np.int64))
    assert verdicts.closed[0] == true
