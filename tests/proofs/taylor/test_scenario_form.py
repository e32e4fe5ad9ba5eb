"""The second-order form of (20b), against dense grids of plants that are written out in NumPy."""

import itertools

import numpy as np
import pytest

from proofs.branch_and_bound.search import Search
from proofs.obligation import Obligation
from proofs.replay import replay
from proofs.taylor import bounder
from proofs.workers import threads
from systems.box import Box
from systems.expressions import graph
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
