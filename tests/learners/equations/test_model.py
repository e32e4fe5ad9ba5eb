"""The step inside Q, against the plant's own step under sampled uncertainty."""

import numpy as np
import pytest

import certify
from certify.proving.allowance import find_allowance
from certify.proving.plants import equations_successor
from certify.theory.obligations import conditions, padded
from certify.theory.thresholds import theorem_terms
from learners.barrier.export import with_learned, with_slack
from learners.core.data import sample_with_faces
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from proofs.branch_and_bound.search import Search
from proofs.workers import threads
from systems.dynamics.periodic import shortest_change
from systems.dynamics.step import equations_step, next_readings
from systems.dynamics.uncertainty import Uncertainty
from tests.learners.plants import scaled_problem_of

CART = {
    "states": {"p": [-2, 2], "v": [-2, 2]},
    "inputs": {"u": [-1, 1]},
    "constraints": {"safe": ["abs(p) <= 1"]},
}
ANGLE = {"p": {"range": [-2, 2], "periodic": True}, "v": [-2, 2]}
ROUND = {"safe": ["abs(v) <= 1.5"]}


def discrete(force, **tables):
    return CART | {"dynamics": {"p": "p + 0.1*v", "v": f"v + 0.1*({force})"}} | tables


def continuous(force, **tables):
    return CART | {"sample_time": 0.1, "derivatives": {"p": "v", "v": force}} | tables


# Each plant, with the number of copies of q that its Q should hold.
PLANTS = {
    "certain": (discrete("u - sin(p)*v**2"), 1),
    "disturbed": (discrete("u", disturbance={"v": [-0.01, 0.02]}), 2),
    "mass": (continuous("u/m + sin(p)", parameters={"m": [0.8, 1.2]}), 2),
    "worst inside": (discrete("u + 0.3*sin(a)", parameters={"a": [0, "2*pi"]}), 2),
    "sensor": (continuous("u + 3*p", measurement={"p": [-0.01, 0.02], "v": [-0.02, 0.02]}), 4),
    "friction": (continuous("u - f*sign(v)", parameters={"f": [0.1, 0.3]}), 4),
    "choice": (discrete("where(p + 0.3*v > 0.2, u, 0.5*u - 1)"), 2),
    "bearing": (discrete("u + 0.1*atan2(v + 0.1*p, p - 0.3*v)"), 2),
    "kink": (continuous("u - 0.2*v*abs(v)"), 1),
    "pole": (discrete("u + 1/(p + 1.5) + sqrt(1.2 - p) + log(1.3 + p) + tan(p)"), 1),
    "flowing pole": (continuous("u + 0.1/(p + 1.5)**2"), 1),
    "seam": (continuous("u - p", states=ANGLE, constraints=ROUND), 4),
    "seamless": (continuous("u - sin(pi/2*p)", states=ANGLE, constraints=ROUND), 1),
}


def with_random_barrier(scaled):
    problem = scaled.problem
    rng = np.random.default_rng(0)
    net = Mlp.random(Normalisation.of_box(problem.states, problem.periods), (6, 6), rng)
    functions = {"state": net.node, "state_action": with_slack(scaled, net.node, 0.0)}
    return with_learned(problem, functions, scaled.model, beta=0.1, actions=[[0.0]])


@pytest.mark.parametrize("name", PLANTS)
def test_a_few_scenarios_surround_the_next_reading_and_q_rounds_little(name, tmp_path):
    tables, copies = PLANTS[name]
    problem = certify.make_problem(**tables)
    scaled = scaled_problem_of(problem)
    assert scaled.scenario_count <= copies

    rng = np.random.default_rng(1)
    states = problem.states.sample(6000, rng)
    states = states[scaled.constraints(states).max(axis=1) <= 0]
    inputs = sample_with_faces(problem.inputs, len(states), rng)
    uncertain = sample_with_faces(Uncertainty(problem).box, len(states), rng)
    reached = next_readings(problem, equations_step(problem), states, inputs, uncertain)
    gaps = shortest_change(problem.periods, scaled.outcomes(states, inputs) - reached[:, None])
    # A step moves each state by about 0.1.
    assert gaps.min(axis=1).max() < 5e-4
    assert gaps.max(axis=1).min() > -5e-4
    assert np.median(np.abs(gaps).max(axis=1)) < 0.06

    learned = with_random_barrier(scaled)
    allowance, finding, _ = find_allowance(learned)
    assert finding.status == "proved"
    assert allowance.state_action < 1e-5
    certify.save_problem(learned, tmp_path / "problem.toml")
    again = certify.load_problem(tmp_path / "problem.toml")
    assert again.barrier.state_action is learned.barrier.state_action


def test_with_no_uncertainty_one_box_proves_20b():
    learned = with_random_barrier(scaled_problem_of(certify.make_problem(**PLANTS["certain"][0])))
    terms = theorem_terms("theorem2", 0.1, 1e-6)
    condition = conditions(learned, "theorem2", equations_successor(learned))["invariant"]
    search = Search(condition.at(padded(terms, 0.1, find_allowance(learned)[0])))
    with threads(1) as pool:
        search.advance(pool, 100)
    assert (search.proved, search.boxes) == (True, 1)
