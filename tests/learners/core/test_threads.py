"""The second thread of training is used when it is allowed, and changes no result."""

import threading

import numpy as np
import pytest

from learners.core.threads import both, gram_matrix, in_chunks, one_thread
from learners.methods.set_growth.ellipsoid import largest_ellipsoid
from learners.methods.set_growth.optimiser import Phase, VolumeOptimiser
from learners.methods.set_growth.trainer import SetGrowthTrainer
from learners.nn.levenberg_marquardt import LevenbergMarquardt
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from tests.learners.plants import problem_of, scaled_problem_of, training_of


@pytest.mark.parametrize(("workers", "count"), [(1, 1), (2, 2), (8, 2)])
def test_the_workers_decide_on_a_second_thread_and_a_nested_call_takes_no_third(workers, count):
    def nested():
        return both(threading.get_ident, threading.get_ident)

    with one_thread(workers):
        assert len(set(np.ravel(both(nested, nested)))) == count
        with pytest.raises(ZeroDivisionError):
            both(nested, lambda: 1 / 0)
    assert len(set(nested())) == 1


@pytest.mark.parametrize("count", [0, 3, 10, 11])
def test_the_chunks_cover_each_row_once(count):
    seen = np.zeros(count)
    with one_thread(2):
        in_chunks(lambda rows: np.add(seen[rows], 1, out=seen[rows]), count, 5)
    assert (seen == 1).all()


@pytest.mark.parametrize("order", "CF")
def test_the_gram_matrix_is_the_product(order):
    rows = np.random.default_rng(0).normal(size=(301, 200)).astype(np.float32, order=order)
    with one_thread(2):
        assert np.allclose(gram_matrix(rows), rows.astype(float) @ rows.T, atol=1e-3)


def trained_weights(workers):
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (5000, 2))
    problem = problem_of(disturbance={"x": [-0.1, 0.1]})
    scaled = scaled_problem_of(problem)
    with one_thread(workers):
        fit = LevenbergMarquardt(Mlp.random(Normalisation(np.zeros(2), np.eye(2)), (8, 8), rng))
        fit.step(points, np.abs(points).max(axis=1))
        start = SetGrowthTrainer.from_ellipsoid(
            training_of(problem), scaled, largest_ellipsoid(scaled)
        )
        growth = VolumeOptimiser(scaled, start.net, start.samples, rng, pace=1.0)
        growth.run(Phase(3, start.start, start.start), float)
    assert not np.array_equal(growth.net.weights, start.net.weights)
    return np.concatenate([fit.net.weights, growth.net.weights])


def test_training_gives_the_same_weights_with_one_thread_and_with_two():
    assert np.array_equal(trained_weights(1), trained_weights(2))
