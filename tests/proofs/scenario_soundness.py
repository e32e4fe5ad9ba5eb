"""Checks of the second-order form of (20b), against dense grids and values known in closed form.

Each asks the bounder alone, with no falsifier, about q(a) − max q(b) ≤ allowed on a box.
"""

import itertools

import numpy as np

from proofs.obligation import Obligation
from proofs.taylor.scenario_form import second_order_form
from proofs.taylor.second_order import SecondOrderBounder
from systems.box import Box
from systems.expressions import graph

X, Y, P, W, ALLOWED = map(graph.variable, ("x", "y", "p", "w", "allowed"))
BOX = Box.of({"x": (-1, 1), "y": (-1, 1), "p": (-1, 1), "w": (-1, 1), "allowed": (-9, 9)})
LIMIT = 2.0**-10


def claim_of(q, reached, corners, slack_inside=False):
    """`q` takes a vector. The slack is written in either of the ways in which Q holds it."""
    values = [q(graph.concat(corner)) for corner in corners]
    slack = LIMIT - ALLOWED
    bound = graph.reduce("max", values) - slack
    if slack_inside:
        bound = graph.reduce("max", [value - slack for value in values])
    return q(graph.concat(reached)) - bound - LIMIT


def closes(claim, low, high, allowed, premises=()):
    form = second_order_form(claim, BOX)
    bounder = SecondOrderBounder(Obligation("", BOX, premises, (claim,)), premises, form)
    low, high = (np.column_stack([each, allowed]).astype(float) for each in (low, high))
    return bounder.decide(low, high).closed


def of_elements(function):
    def q(vector):
        layer = graph.affine(vector, np.eye(2), np.zeros(2))
        return function(graph.select(layer, [0]), graph.select(layer, [1]))

    return q


SQUARE = [(X + s, Y + t) for s, t in itertools.product((-0.5, 0.5), repeat=2)]
PAIR = [(X - 0.5, Y), (X + 0.5, Y)]
DIAGONAL = [(X - 0.5, Y - 0.25), (X + 0.5, Y + 0.25)]
BULGE = P + 1.5 * (1 - P**2)  # Its largest value is 5/3, beyond both ends.
MASS = 10 - 9.9 / (1 + P / 10)  # It goes from −1 to 1.
# q, a, the corners, the largest q(a) − max q(b) at x = y = 0, and a value that must be proved.
KNOWN = {
    "crest": (lambda a, b: -(a**2) - 2 * b**2, (X + P / 2, Y + W / 2), SQUARE, 0.75, 0.751),
    "flat crest": (lambda a, b: -((a**2) ** 2), (X + P / 2, Y), PAIR, 1 / 16, 1.0),
    "beyond the top": (lambda a, b: 3 * a, (X + P / 2 + 0.25, Y), PAIR, 0.75, 0.9),
    "beyond the bottom": (lambda a, b: -3 * a, (X + P / 2 - 0.25, Y), PAIR[::-1], 0.75, 0.9),
    "curved gap": (lambda a, b: b**2, (X + P / 2, Y - 0.25 + W / 4), PAIR, 0.25, 0.51),
    "error term": (lambda a, b: b, (X, Y + graph.error_term("e") / 8), PAIR, 0.125, 0.126),
    "diagonal": (lambda a, b: -(b**2), (X - P / 2, Y - P / 4), DIAGONAL, 1 / 16, 0.063),
    "bulge": (lambda a, b: a, (X + BULGE / 2, Y + BULGE / 4), DIAGONAL, 1 / 3, 1.0),
    "unsure mass": (lambda a, b: a, (X + MASS / 2, Y + MASS / 4), DIAGONAL, 0.0, 0.05),
    "triangle": (lambda a, b: a + b, (X + P / 2, Y + W / 2), [*SQUARE[:3], SQUARE[0]], 1.0, 3.0),
}


def known_excess(name):
    function, reached, corners, exact, provable = KNOWN[name]
    claim = claim_of(of_elements(function), reached, corners)
    found = closes(claim, [[0, 0, -1, -1]] * 2, [[0, 0, 1, 1]] * 2, [exact - 1e-6, provable])
    assert found.tolist() == [False, True]


def other_forms():
    """A kink or a pole in q, or another function at the corners, rules the form out."""
    reached = (X + P / 2, Y)
    for function in (lambda a, b: -graph.apply("abs", a), lambda a, b: 1 / a, lambda a, b: a**-2):
        assert second_order_form(claim_of(of_elements(function), reached, PAIR), BOX) is None
    first, second = of_elements(lambda a, b: a + 1), of_elements(lambda a, b: a + 2)
    here = first(graph.concat(reached))
    there, yonder = map(graph.concat, PAIR)
    for values in (
        [first(there), second(yonder)],
        [second(there), second(yonder)],
        [first(there) - X, first(yonder) - Y],
    ):
        assert second_order_form(here - graph.reduce("max", values) - LIMIT, BOX) is None


def undefined_states():
    """A next state that is undefined leaves the box open, even where q ignores that element."""
    root = graph.apply("sqrt", Y)
    q = of_elements(lambda a, b: a)
    for reached, corners in (
        ((X + P / 2, root), [(X - 0.5, root), (X + 0.5, root)]),
        ((X + P / 2, root), PAIR),
        ((X + P / 2, Y), [(X - 0.5, Y), (X + 0.5, root)]),
    ):
        low, high = [[0, -0.1, -1, -1], [0, 0.4, -1, -1]], [[0, 0.1, 1, 1], [0, 0.5, 1, 1]]
        assert closes(claim_of(q, reached, corners), low, high, [5, 5]).tolist() == [False, True]
