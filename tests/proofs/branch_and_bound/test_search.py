import time
from concurrent.futures import Future

import numpy as np
import pytest

from proofs import tree
from proofs.branch_and_bound import search as searching
from proofs.branch_and_bound.pool import LostJobError
from proofs.branch_and_bound.search import Search
from proofs.falsifier import falsify
from proofs.obligation import Cheapest, Obligation
from proofs.points import PointChecker
from proofs.replay import replay
from proofs.taylor.bounder import TaylorBounder
from proofs.workers import threads
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.networks.network import Network
from tests.proofs import soundness
from tests.proofs.soundness import X, Y, spike

SQUARE = Box.of({"x": (-1, 1), "y": (-1, 1)})


@pytest.fixture
def pool():
    with threads(2) as workers:
        yield workers


def finished(obligation, pool, boxes=200_000, **options):
    search = Search(obligation, **options)
    search.advance(pool, boxes)
    return search


def rippled(margin=1e-3):
    """True by that margin all over the square, so that it takes many boxes."""
    wave = 20 * X * Y
    claim = graph.apply("sin", wave) ** 2 + graph.apply("cos", wave) ** 2 - (1 + margin)
    return Obligation("test", SQUARE, (), (claim,))


def gap(obligation, codes, pool):
    return replay(obligation, np.array(codes, np.int32), pool, lambda done: None)


def test_spikes_are_found_and_trees_replay():
    soundness.searches()


def test_a_premise_and_a_claim_are_bounded_together(pool):
    """Along the whole line both are within 1e-9 of zero, which separate bounds cannot close."""
    search = finished(Obligation("test", SQUARE, (X + Y,), (2 * X + 2 * Y - 1e-9,)), pool)
    assert (search.proved, search.boxes) == (True, 1)


def test_a_variable_without_effect_is_never_split(pool):
    claim = graph.apply("sin", 9 * X) * X - 0.9 + 1e-9 * Y
    codes = finished(Obligation("test", SQUARE, (), (claim,)), pool).tree()
    assert set(codes[codes < 0]) == {-2}


def test_a_variable_that_only_the_claim_uses_is_not_starved(pool):
    premise = graph.apply("tanh", 3 * X) - 0.3
    claim = graph.apply("sin", 8 * Y + X) ** 2 + graph.apply("cos", 8 * Y + X) ** 2 - 1.01
    assert finished(Obligation("test", SQUARE, (premise,), (claim,)), pool, 2000).proved


def test_a_variable_that_only_the_premise_uses_is_not_starved(pool):
    loose = graph.apply("sin", 30 * Y) ** 2 + graph.apply("cos", 30 * Y) ** 2
    assert finished(Obligation("test", SQUARE, (X + loose - 1.29,), (X - 0.3,)), pool, 3000).proved


def test_a_network_less_itself_nearby_is_cheap_and_still_refuted_when_false(pool):
    net = soundness.network([2, 16, 16, 1], "tanh", np.random.default_rng(0), gain=2)
    change = net.apply([X, Y]) - net.apply([X + 1e-6 * Y, Y])
    worst = Function([change], "xy")(SQUARE.sample(10**5, np.random.default_rng(0))).max()
    assert finished(Obligation("test", SQUARE, (), (change - 1e-3,)), pool, 1).proved
    assert finished(Obligation("test", SQUARE, (), (change - 1.1 * worst,)), pool).proved
    assert len(finished(Obligation("test", SQUARE, (), (change - 0.99 * worst,)), pool).violations)


def test_each_box_gets_the_witness_that_suits_it(pool):
    u = graph.variable("u")
    claim = graph.apply("abs", X + u) - 0.6

    def witnessed(*actions):
        choices = Cheapest(("u",), np.array(actions)[:, None], Function([claim], ["x", "y", "u"]))
        return finished(Obligation("test", SQUARE, (), (claim,), choices), pool)

    assert set(witnessed(-0.5, 0.5).tree()) == {-2, 0, 1}
    assert len(witnessed(-0.5, 0.3).violations)


def test_one_and_two_threads_grow_the_same_tree(pool):
    with threads(1) as alone:
        first, second = finished(rippled(), alone), finished(rippled(), pool)
    assert first.proved
    assert first.boxes > 10_000
    assert first.closed_share == pytest.approx(1)
    assert np.array_equal(first.tree(), second.tree())


def test_few_boxes_wait_however_many_there_are(pool, monkeypatch):
    def most_waiting():
        search = Search(rippled())
        most = 0
        search.expander.bounder.batch = 32
        while not search.finished:
            search.advance(pool, 500)
            most = max(most, search._count)
        assert search.proved
        return most

    unbounded = most_waiting()
    monkeypatch.setattr(searching, "MAX_WAITING", 256)
    assert most_waiting() < 256 + 32 * 30 < unbounded / 4


def test_a_search_goes_on_from_its_tree(pool):
    whole = finished(rippled(), pool)
    part = Search(rippled())
    part.expander.bounder.batch = 256
    part.advance(pool, 3000)
    assert not part.proved
    rest = finished(rippled(), pool, start=part.tree(), trusted=True)
    assert (rest.proved, part.boxes + rest.boxes) == (True, whole.boxes)
    assert np.array_equal(rest.tree(), whole.tree())
    looser = finished(rippled(2e-3), pool, start=whole.tree())
    assert looser.proved
    assert looser.boxes < 0.6 * whole.boxes


def test_a_passed_deadline_proves_nothing(pool):
    search = Search(spike(1.0))
    search.advance(pool, until=time.monotonic())
    assert (search.proved, search.boxes) == (False, 0)


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_in_one_box_is_no_proof(pool, failure):
    class Failing(TaylorBounder):
        def decide(self, low, high, rows):
            if np.any(
                (low <= 0.3).all(axis=1) & (high >= 0.3).all(axis=1) & (high - low < 0.1)[:, 0]
            ):
                raise failure
            return super().decide(low, high, rows)

    search = Search(rippled(), Failing)
    with pytest.raises(failure):
        search.advance(pool)
    assert not search.proved
    assert tree.OPEN in search.tree()


@pytest.mark.parametrize(("losses", "proved"), [(3, True), (10**9, False)])
def test_a_lost_job_is_tried_again_or_stays_open(pool, losses, proved):
    class Lossy:
        slots = 2
        batches_per_job = 1
        submitted = 0

        def submit(self, *job):
            self.submitted += 1
            if not 1 < self.submitted <= 1 + losses:
                return pool.submit(*job)
            lost = Future()
            lost.set_exception(LostJobError())
            return lost

    search = finished(rippled(), Lossy())
    assert (search.finished, search.proved) == (True, proved)
    assert search.lost >= 3


def test_a_margin_of_exactly_zero_is_stuck_and_not_refuted(pool):
    search = finished(rippled(0.0), pool)
    assert (search.proved, len(search.violations)) == (False, 0)
    assert len(search.stuck)


def test_a_vanishing_divisor_gives_no_overflowed_witness(pool):
    search = finished(Obligation("test", SQUARE, (), (-1 / (X * X),)), pool)
    assert (search.proved, len(search.violations)) == (False, 0)
    assert search.stuck[0, 0] == 0


def test_twin_and_opposed_neurons(pool):
    layers = [([[1, 2], [1, 2], [-1, -2]], [0, 0, 0]), ([[1, -1, 0.5]], [0])]
    value = Network.dense(layers, "relu").apply([X, Y])
    assert finished(Obligation("test", SQUARE, (), (value - 1.501,)), pool).proved
    assert len(finished(Obligation("test", SQUARE, (), (value - 1.499,)), pool).violations)


def test_two_outputs_just_inside_their_limits_give_no_counterexample(pool):
    both = Network.dense([([[1, 1], [-1, -1]], [0, 0])], "relu").apply([X, Y])
    claims = tuple(graph.select(both, [index]) - 2.000001 for index in range(2))
    obligation = Obligation("test", SQUARE, (), claims)
    assert falsify(obligation, np.random.default_rng(0)).claims[0] == pytest.approx(-1e-6)
    assert finished(obligation, pool).proved


def test_the_falsifier_climbs_to_the_edge_of_the_premise():
    obligation = Obligation("test", SQUARE, (X * X + Y * Y - 0.25,), (3 * X + 4 * Y - 2.49,))
    peaks = falsify(obligation, np.random.default_rng(0), samples=64)
    assert peaks.claims[0] == pytest.approx(0.01, abs=1e-4)
    assert PointChecker(obligation).violated(peaks.points[:1]).all()


def test_only_a_certain_violation_is_confirmed():
    checker = PointChecker(Obligation("test", SQUARE, (Y,), ((X + 1e17) - 1e17 - X + X * 1e3,)))
    points = np.array([[1, -1], [1, 1e-300], [2, -1], [-1e-3, -1], [np.nan, -1]])
    assert checker.violated(points).tolist() == [True, False, False, False, False]


@pytest.mark.parametrize(
    ("codes", "words"),
    [
        ([], "malformed"),
        ([-2, 0], "leaves missing"),
        ([-2, 0, 0, 0], "too many"),
        ([0, -2, 0], "do not hang from the root"),
        ([-2, 0, -1], "open leaves"),
        ([-4, 0, 0], "may not be split"),
        ([-2, 0, 1], "not there"),
        ([-2] + [-2, 0] * 300 + [0, 0], "too deep"),
    ],
)
def test_a_tree_that_does_not_cover_the_box_is_no_proof(pool, codes, words):
    trivial = Obligation("test", SQUARE, (), (X - 5,))
    assert gap(trivial, [-2, 0, -3, 0, 0], pool) is None
    assert words in gap(trivial, codes, pool).reason


def test_a_held_variable_may_not_be_split(pool):
    obligation = Obligation("test", SQUARE, (), (graph.apply("sin", 9 * Y) * Y - 0.9,), held=1)
    assert "may not be split" in gap(obligation, [-3, 0, 0], pool).reason
    assert not finished(obligation, pool).proved
