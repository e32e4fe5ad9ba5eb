"""Which constraints q holds exactly, and the conditions on the network beside them."""

import numpy as np
import pytest

from learners.barrier.conditions import BarrierConditions
from learners.methods.value_iteration.exact_limits import with_exact_limits
from learners.methods.value_iteration.targets import BellmanEquation
from learners.methods.value_iteration.trainer import ValueIterationTrainer
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.networks.network import Network, input_vector
from tests.learners.plants import PUMPED_TANK, problem_of, scaled_problem_of, training_of


def limited(**tables):
    rng = np.random.default_rng(0)
    scaled = scaled_problem_of(problem_of(**PUMPED_TANK | tables))
    return with_exact_limits(scaled, BellmanEquation.of(scaled, rng), rng)


def network_for(scaled):
    net = Mlp.random(Normalisation.of_box(scaled.region), (6,), np.random.default_rng(0))
    return net.moved(np.random.default_rng(1).normal(0, 0.2, len(net.weights)).astype(np.float32))


@pytest.mark.parametrize(
    ("written", "low", "high"),
    [
        (["0 <= flow <= 1"], 0, 1),
        (["(flow - 0.5)**2 <= 0.25"], 0, 1),
        (["flow >= 0", "2*flow >= 0.2", "flow <= 1"], 0.1, 1),
        (["flow >= 0", "flow + 0.1*level <= 1"], 0, np.inf),
    ],
)
def test_a_limit_of_relative_degree_one_is_found_however_it_is_written(written, low, high):
    scaled, equation, limits = limited(constraints={"safe": ["abs(level) <= 1", *written]})
    box = limits.box
    np.testing.assert_allclose([box.low, box.high], [[-np.inf, low], [np.inf, high]], atol=1e-5)
    assert low < box.low[1] < box.high[1] <= high
    # The network keeps the other constraints, and only those.
    states = np.array([[1.1, 0.5], [0.0, -0.1]])
    values = scaled.constraint_value(states, equation.constraint_scales)
    assert values[0] > 0 > values[1]


@pytest.mark.parametrize(
    "tables",
    [
        {"disturbance": {"flow": [-0.01, 0.01]}},
        {"dynamics": None, "derivatives": {"level": "flow - 0.5", "flow": "u"}, "sample_time": 0.1},
        {"constraints": {"safe": ["abs(level) <= 1", "abs(flow - 0.5) >= 0.1"]}},
        {"dynamics": {"level": "level + 0.2*(flow - 0.5)", "flow": "flow + 0.1*level + 0.01*u"}},
    ],
    ids=["disturbed", "continuous time", "two ranges", "weak input"],
)
def test_other_constraints_and_plants_are_left_to_the_network(tables):
    assert limited(**tables)[2] is None


def test_a_learned_formula_gets_limits_and_a_barrier_with_no_model_does_not():
    for model, has_limits in (("learned", True), ("none", False)):
        trainer = ValueIterationTrainer(training_of(problem_of(**PUMPED_TANK), model=model))
        assert (trainer.limits is not None) == has_limits


def test_the_exported_barriers_are_the_trained_q_and_q_at_the_next_state():
    trainer = ValueIterationTrainer(training_of(problem_of(**PUMPED_TANK)))
    scaled = trainer.scaled
    trainer.net = network_for(scaled)
    functions = trainer._barriers(0.01)
    pairs = (scaled.problem.states * scaled.problem.inputs).sample(300, np.random.default_rng(0))
    level, flow, u = pairs.T
    following = np.column_stack([level + 0.2 * (flow - 0.5), flow + 0.1 * u])
    for key, points, states in (
        ("state", pairs[:, :2], pairs[:, :2]),
        ("state_action", pairs, following),
    ):
        width = points.shape[1]
        values = Network(width, functions[key](input_vector(width)))(points)[:, 0]
        expected = np.maximum(trainer.net(states), trainer.limits(states)) + 0.01
        np.testing.assert_allclose(values, expected, atol=1e-5)
        assert (values[np.abs(states[:, 1] - 0.5) >= 0.5] > 0.01).all()


def test_the_jacobian_ignores_the_network_where_a_limit_is_larger():
    scaled, _, limits = limited(inputs={"u": [-0.1, 0.1]})
    net = network_for(scaled)
    net = net.moved(-2 * np.eye(len(net.weights), dtype=np.float32)[-1])  # Lower its output by 2.
    states = np.column_stack([np.linspace(-1, 1, 40), np.tile([0.0, 0.5], 20)])
    conditions = BarrierConditions.at(scaled, states, states[:0], limits)
    limit_is_larger = limits(conditions.successors) > net(conditions.successors)
    assert 0 < limit_is_larger.all(axis=(1, 2)).mean() < 1
    step = np.random.default_rng(2).normal(0, 1e-3, len(net.weights)).astype(np.float32)
    change = (conditions.values(net.moved(step)) - conditions.values(net.moved(-step))) / 2
    np.testing.assert_allclose(conditions.jacobian(net, np.arange(40)) @ step, change, atol=2e-5)
