"""The compiled search for a learned objective, against a dense grid of admitted inputs."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from certify import InputError, Objective, SafetyFilter
from systems.expressions import graph
from systems.networks.network import Network, input_vector
from tests.certify.runtime.builders import proved, random_network, safety, turret_filter


def formula(function, count=2):
    return Objective(Network(count, function(*input_vector(count).args)))


@pytest.mark.parametrize(
    ("function", "best", "status"),
    [
        (lambda x, u: (u + x / 2) ** 2, -0.4, "passed"),
        (lambda x, u: -u, 0.2, "corrected"),
        (lambda x, u: u, -1, "passed"),
        (lambda x, u: graph.apply("cos", 8 * u) + u / 10, -np.pi / 8, "passed"),
        (lambda x, u: graph.apply("sqrt", u - 2), 0, "fallback"),
    ],
)
def test_a_known_minimum_is_found(function, best, status):
    decision = safety("line").minimize(0.8, formula(function))
    assert decision.input == pytest.approx([best], abs=0.01)
    assert (decision.status, decision.certified) == (status, True)


@pytest.mark.parametrize("name", ["cart", "rover", "lone", "theorem2", "network"])
def test_the_input_is_admitted_and_nearly_the_cheapest(name):
    filtered = safety(name)
    box = filtered.certificate.problem.inputs
    states = filtered.sample(40)
    objective = Objective(random_network([states.shape[1] + len(box), 12, 1]))
    inputs = box.sample(3000, np.random.default_rng(0))
    for state in states:
        decision = filtered.minimize(state, objective)
        assert decision.certified
        assert filtered.admits([state], [decision.input])[0]
        repeated = np.tile(state, (len(inputs), 1))
        costs = objective(repeated, inputs)
        least = costs[filtered.admits(repeated, inputs)].min(initial=np.inf)
        assert objective(state, decision.input)[0] <= least + 0.05 * np.ptp(costs)


@pytest.mark.parametrize(
    ("name", "state"), [("line", 1.1), ("line", 5), ("line", np.nan), ("terminal", 0.5)]
)
def test_a_state_that_is_not_covered_is_treated_as_with_a_function(name, state):
    compiled = safety(name).minimize(state, formula(lambda x, u: u))
    plain = safety(name).minimize(state, lambda x, u: u)
    assert (compiled.status, compiled.certified) == (plain.status, False)
    assert compiled.input == pytest.approx(plain.input)


def test_a_decay_narrows_the_choice():
    decision = SafetyFilter(proved("line"), decay=0.2).minimize(0.5, formula(lambda x, u: -u))
    assert decision.input == pytest.approx([0.2], abs=0.01)


def test_the_objective_gets_the_wrapped_state():
    objective = formula(lambda a, u: (u - a) ** 2)
    decision = turret_filter().minimize([0.1 - 14 * np.pi], objective)
    assert decision.input == pytest.approx([0.1], abs=0.01)


def test_threads_share_a_filter_and_an_objective():
    objective = Objective(random_network([2, 12, 1], gain=3))
    states = safety("line").sample(500)

    def run(_):
        return [safety("line").minimize(state, objective).input[0] for state in states]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, range(3))) == [run(0)] * 3


def test_an_objective_of_another_plant_is_refused():
    with pytest.raises(InputError, match="takes 3 numbers"):
        safety("line").minimize(0.5, formula(lambda x, y, u: u, 3))
