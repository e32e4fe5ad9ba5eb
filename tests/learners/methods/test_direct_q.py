"""Parts of the model `none`. Whole runs are in tests/certify/synthesis/test_direct_runs.py."""

import numpy as np
import pytest

from learners.core.queried_model import QueriedModel
from learners.methods.direct_q import regression
from learners.methods.direct_q.network import extended_copy, new_network
from learners.methods.direct_q.regression import FitBudget, Labels, fit_minimax
from learners.nn.input_features import FeatureMap
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.box import Box
from systems.dynamics.call_limit import limit_calls
from systems.dynamics.simulators import as_step
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.networks.network import input_vector
from tests.certify.known import plant
from tests.learners.plants import problem_of, training_of

STATES = Box.of({"a": (-np.pi, np.pi), "b": (0, 4), "c": (-1, 1)})
INPUTS = Box.of({"u": (1, 3), "w": (-1, 1)})


@pytest.mark.parametrize("feature_map", [None, FeatureMap((1,))])
@pytest.mark.parametrize("is_periodic", [False, True])
def test_the_first_network_equals_q_and_exports_exactly(feature_map, is_periodic):
    rng = np.random.default_rng(0)
    states = {"a": {"range": ["-pi", "pi"], "periodic": True}, "b": [0, 4], "c": [-1, 1]}
    dynamics = dict.fromkeys(states, "0")
    problem = problem_of(
        states=states, dynamics=dynamics, constraints={"safe": ["b <= 3"]}, learning=None
    )
    normalisation = Normalisation.of_box(STATES, problem.periods if is_periodic else ())
    q = Mlp.random(normalisation, (5, 4), rng, feature_map)
    q = q.moved(rng.normal(0, 0.3, len(q.weights)).astype(np.float32))
    net = extended_copy(q, INPUTS, 3, rng)
    pairs = (STATES * INPUTS).sample(50, rng)
    assert net.hidden == (8, 7)
    assert net(pairs) == pytest.approx(q(pairs[:, :3]), abs=1e-5)

    trained = net.moved(rng.normal(0, 0.1, len(net.weights)).astype(np.float32))
    vector = input_vector(5)
    exported = Function([trained.node(vector)], [each.name for each in vector.args])
    assert exported(pairs)[:, 0] == pytest.approx(trained(pairs), abs=1e-4)


class Wave:
    domain = Box.of({"x": (-1, 1), "u": (-1, 1)})

    def draw(self, count, rng):
        return self.near(self.domain.sample(count, rng))

    def near(self, pairs):
        return Labels(pairs, np.sin(2 * pairs[:, 0] + pairs[:, 1]), np.ones(len(pairs)))


@pytest.mark.parametrize(("most_weights", "rounds", "error"), [(1000, 10, 0.003), (0, 3, 0.05)])
def test_each_optimiser_lowers_the_largest_error(most_weights, rounds, error, monkeypatch):
    monkeypatch.setattr(regression, "_MAX_GAUSS_NEWTON_WEIGHTS", most_weights)
    rng = np.random.default_rng(0)
    line = Box.of({"x": (-1, 1)})
    start = new_network(Normalisation.of_box(line), line, (10, 8), rng)
    budget = FitBudget(rounds, 2000, goal=0.0)
    net, worst = fit_minimax(start, Wave(), np.empty((0, 2)), budget, rng, lambda _: None)
    grid = Wave().near(np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1).T)
    largest = np.abs(net(grid.pairs) - grid.targets).max()
    assert largest < error
    assert np.abs(net(worst) - Wave().near(worst).targets).max() > 0.9 * largest


def test_the_plant_is_called_only_within_its_domain():
    def step(states, inputs):
        assert (np.abs(states) <= 10).all()
        return np.where(states == 3, np.nan, 1.5 * states + inputs)

    model = QueriedModel(training_of(problem_of(dynamics=None), step).sampler)
    reached = model(np.array([[2.0], [3.0], [12.0]]), np.array([1.0]))
    assert reached[:, 0].tolist() == [4, 3, 18]


@pytest.mark.parametrize(("model", "is_table"), [("learned", False), ("none", True)])
def test_a_limit_that_suits_a_model_is_too_low_for_calling_the_plant(model, is_table):
    problem = problem_of(dynamics=None)
    simulator = as_step(plant, problem)
    limit_calls(simulator, 2_000_000)
    assert (training_of(problem, simulator, model=model).sampler.log is not None) == is_table


@pytest.mark.parametrize("learner", ["linear", "repair"])
def test_learners_that_need_a_model_are_refused(learner):
    with pytest.raises(
        InputError, match=f"{learner} builds Q from a .* expert, td, fqi, supervised"
    ):
        training_of(problem_of(barrier={"state": "abs(x) - 1"}), learner=learner, model="none")


def test_more_than_four_states_are_refused():
    problem = problem_of(
        states={name: [-10, 10] for name in "xabcd"},
        dynamics={name: f"0.5*{name} + u" for name in "xabcd"},
    )
    with pytest.raises(InputError, match=r"has 5 states, .* at most 4"):
        training_of(problem, model="none")
