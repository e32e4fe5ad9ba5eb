"""Error terms, hulls, and variables that are carried as error terms."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest

from proofs.branch_and_bound.search import Search
from proofs.obligation import Obligation
from proofs.replay import replay
from proofs.taylor import layout
from proofs.taylor.bounder import Encloser, TaylorBounder
from proofs.taylor.rewriting import with_differences
from proofs.workers import threads
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from tests.proofs import soundness
from tests.proofs.soundness import NAMES, X, Y

E = graph.error_term("e")
SQUARE = Box.of({"x": (-1, 1), "y": (-1, 1)})


def searched(obligation, boxes=2000):
    search = Search(obligation)
    with threads(1) as pool:
        search.advance(pool, boxes)
        if search.proved:
            assert replay(obligation, search.tree(), pool, lambda done: None) is None
    return search


def test_an_error_term_cancels_only_against_itself():
    soundness.error_terms()


def test_an_error_term_takes_no_dimension():
    tape = Encloser([graph.apply("sin", X + E)], "x").tape
    assert tape.steps[:, layout.DIMS].max() == 1


def test_a_hull_holds_every_mixture_of_its_arguments_values():
    def inner(error):
        return graph.apply("sin", 2 * X + 0.3 * error) * Y + 0.1 * error * error

    def outer(mixture, error):
        return graph.apply("tanh", mixture) - inner(error) + 0.2 * X

    first, second, third, share = map(graph.variable, "abcs")
    mixed = outer(share * inner(first) + (1 - share) * inner(second), third)
    rng = np.random.default_rng(0)
    centres, radii = rng.uniform(-1, 1, (40, 2)), 10 ** rng.uniform(-4, -0.5, (40, 2))
    encloser = Encloser([outer(graph.hull(inner(E), "h"), E)], NAMES)
    least, most = encloser.enclose(centres - radii, centres + radii)
    grid = np.array(list(itertools.product(*[[-1, 0, 1]] * 5, [0, 0.5])), dtype=np.float64)
    for box in range(40):
        points = np.hstack([centres[box] + radii[box] * grid[:, :2], grid[:, 2:]])
        values = Function([mixed], "xyabcs")(points)
        assert least[box] <= values.min() <= values.max() <= most[box]


def test_no_rewriting_cancels_two_hulls_or_two_error_terms():
    term = X * Y + 0.1 * E
    hulls = graph.hull(term, "first"), graph.hull(term, "second")
    for pair in (hulls, (term, X * Y + 0.1 * graph.error_term("other"))):
        here, there = (soundness.through_features(X * X + each, Y) for each in pair)
        plain = (soundness.through_features(X * X + X * Y + shift, Y) for shift in (0.1, -0.1))
        point = np.array([[0.3, 0.4]])
        possible = abs(Function([next(plain) - next(plain)], NAMES)(point).item())
        rewritten = with_differences(here - there)
        assert rewritten is not here - there
        least, most = Encloser([rewritten], NAMES).enclose(point, point)
        assert least.item() <= -possible < 0 < possible <= most.item()


def test_a_claim_must_hold_for_every_value_of_an_error_term():
    assert searched(Obligation("test", SQUARE, (), (X + 0.5 * E - 1.6,))).proved
    assert not searched(Obligation("test", SQUARE, (), (X + 0.5 * E - 1.4,)), 200).proved
    assert not searched(Obligation("test", SQUARE, (E + 0.5,), (X - 0.9,)), 200).proved
    assert searched(Obligation("test", SQUARE, (X + E,), (X + E - 0.01,))).proved


def test_an_obligation_keeps_them_on_its_way_to_a_cluster():
    claims = graph.hull(X + E, "first") - graph.hull(X + E, "second"), Y
    obligation = Obligation("test", SQUARE, (E,), claims, unexpanded=frozenset("y"))
    copy = pickle.loads(pickle.dumps(obligation))
    assert (copy.outputs, copy.unexpanded) == (obligation.outputs, {"y"})


@pytest.mark.parametrize("seed", range(3))
def test_the_range_holds_every_value_of_an_unexpanded_variable(seed):
    soundness.unexpanded_variables(seed)


def test_small_unexpanded_errors_keep_the_quadratic_terms_and_are_not_split():
    errors = [f"e{index}" for index in range(12)]
    seen = X + graph.reduce("add", [*map(graph.variable, errors)])
    box = Box.of(dict.fromkeys(errors, (-1e-5, 1e-5))) * SQUARE
    claim = graph.apply("sin", 3 * seen) * graph.apply("cos", 2 * Y) + 0.2 * X * Y - 1.12
    obligation = Obligation("test", box, (), (claim,), unexpanded=frozenset(errors))
    assert TaylorBounder(obligation)._enclosers[0].tape.quadratic
    search = searched(obligation)
    assert search.proved
    split = -2 - search.tree()[search.tree() <= -2]
    assert set(split) == {12, 13}


def test_an_unexpanded_variable_is_split_when_it_keeps_a_box_open():
    true = Obligation(
        "test", SQUARE, (), (Y * (1 - Y) + 0.01 * X - 0.27,), unexpanded=frozenset("y")
    )
    assert searched(true, 200).proved
    false = searched(replace(true, claims=(Y * (1 - Y) + 0.01 * X - 0.255,)))
    assert not false.proved
    assert len(false.violations)
