"""A [barrier] with no Q. What is proved is tried again on the plant, written out in NumPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import certify
from certify.proving.completion import attempts, witness
from certify.proving.completion.verdict import has_no_safe_input
from proofs.workers import threads
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.networks.network import Network, input_vector

# x⁺ = 1.5x + u with |u| ≤ 2 can be held on |x| ≤ 4, and on no larger set.
SCALAR = {
    "states": {"x": [-12, 12]},
    "inputs": {"u": [-2, 2]},
    "dynamics": {"x": "1.5*x + u"},
    "constraints": {"safe": ["abs(x) <= 6"]},
}
QUICK = {"workers": 1, "max_boxes": 400_000}


def certified(barrier, tables=None, **options):
    problem = certify.make_problem(**SCALAR | (tables or {}), barrier=barrier)
    result = certify.certify(problem, **QUICK | options)
    if result.certificate:
        assert certify.check(result.certificate, problem=problem, workers=1).status == "proved"
    return result


def admitted_pairs(result, count=20_000):
    """Random safe states and inputs that the certificate admits. Each state must have some."""
    problem = result.problem
    box = problem.states * problem.inputs
    values = Function([problem.barrier.state, problem.barrier.state_action], box.names)
    pairs = box.sample(count, np.random.default_rng(0))
    pairs = pairs[(values(pairs) <= [result.level, result.kappa]).all(axis=1)]
    assert len(pairs) > 100
    return pairs


@pytest.mark.parametrize(
    "barrier", [{"state": "abs(x) - 1"}, {"state": "1 - abs(x)", "safe_when": "positive"}]
)
def test_with_no_options_the_largest_level_is_found(barrier):
    result = certified(barrier)
    assert (result.status, result.terms.rule) == ("proved", "direct")
    assert 2.8 < result.level < 3
    assert "plant's own step" in result.network_notes["state_action_net"][0]


@pytest.mark.parametrize(("key", "rule"), [("state", "theorem2"), ("cbf", "theorem1")])
def test_a_beta_selects_the_theorem(key, rule):
    result = certified({key: "x**2 - 4", "beta": 0.5}, {"constraints": {"safe": ["x**2 <= 36"]}})
    assert (result.status, result.terms.rule) == ("proved", rule)


def test_check_refuses_another_barrier():
    certificate = certified({"cbf": "x**2 - 4"}, level=0).certificate
    other = certify.make_problem(**SCALAR, barrier={"cbf": "x**2 - 5"})
    with pytest.raises(certify.InputError, match="the state barrier"):
        certify.check(certificate, problem=other)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"expert": {"u": "100*x"}}, "the witness"),
        ({"expert": None, "actions": [[0]]}, "the witness"),
        ({"beta": 0.001}, "beta"),
        ({"state": None, "cbf": "abs(x) - 1"}, "the state barrier"),
    ],
)
def test_check_compares_all_that_the_barrier_table_states(change, part):
    given = {"state": "abs(x) - 1", "beta": 0.5, "expert": {"u": "-x"}}
    certificate = certified(given, rule="direct", level=0).certificate
    changed = {key: value for key, value in (given | change).items() if value is not None}
    with pytest.raises(certify.InputError, match=f"they differ in {part}"):
        certify.check(certificate, problem=certify.make_problem(**SCALAR, barrier=changed))


def test_an_input_that_is_too_strong_for_a_grid_gets_a_list_of_its_own():
    result = certified({"state": "abs(x) - 1"}, {"inputs": {"u": [-900, 1000]}}, level=0)
    assert result.status == "proved"


def test_the_list_grows_where_the_proof_finds_it_short(monkeypatch):
    real = attempts.sample_safe_set

    def central(*given):
        states, level = real(*given)
        return states[np.abs(states[:, 0]) < 0.2], level

    monkeypatch.setattr(attempts, "sample_safe_set", central)
    result = certified({"state": "abs(x) - 1"}, {"inputs": {"u": [-900, 1000]}}, level=0)
    assert result.status == "proved"


def test_a_witness_of_the_user_is_kept_and_its_failure_refutes_nothing():
    result = certified({"state": "abs(x) - 1", "expert": {"u": "-x"}}, level=0)
    assert (result.status, result.problem.barrier.actions) == ("proved", None)
    assert certified({"state": "abs(x) - 1", "actions": [[-1], [0], [1]]}, level=0).certificate
    result = certified({"state": "abs(x) - 1", "actions": [[0]]}, level=0)
    assert result.status == "unknown"
    assert "Leave it out" in result.message


def test_a_failure_of_the_built_witness_or_of_the_threshold_is_unknown(monkeypatch):
    assert certified({"state": "abs(x) - 1"}, level=0, threshold=0.5).status == "unknown"
    monkeypatch.setattr(witness, "_MOST_ACTIONS", 0)
    result = certified({"state": "abs(x) - 1"}, {"inputs": {"u": [-900, 1000]}}, level=0)
    assert result.status == "unknown"


@pytest.mark.parametrize(
    ("radius", "tables", "failed", "least"),
    [
        (5, {}, "feasible", 4),
        (3.5, {"disturbance": {"x": [-0.5, 0.5]}}, "feasible", 3.3),
        (3, {"constraints": {"safe": ["abs(x) <= 2"]}}, "contained", 2),
    ],
)
def test_a_false_barrier_is_refuted(radius, tables, failed, least):
    result = certified({"state": f"abs(x) - {radius}"}, tables, level=0)
    assert (result.status, result.failed) == ("refuted", failed)
    assert least < abs(result.counterexample.state["x"]) <= radius


def test_no_safe_input_is_claimed_only_where_there_is_none():
    problem = certified({"state": "abs(x) - 5"}, level=0).problem
    with threads(1) as pool:
        found = [has_no_safe_input(problem, 0, np.array([x]), pool) for x in (4.66, 4.67, 5.01)]
    assert found == [False, True, False]  # 1.5x − 2 passes 5 at x = 4.667, and S ends at 5.


def test_q_keeps_the_state_in_the_domain_where_the_barrier_does_not():
    tables = {"states": {"x": [-1, 12]}, "constraints": {"safe": ["x <= 6"]}}
    result = certified({"state": "x - 1"}, tables, level=0)
    assert result.status == "proved"
    x, u = admitted_pairs(result).T
    assert (1.5 * x + u).min() >= -1


def test_a_barrier_with_a_seam_and_a_barrier_with_a_pole():
    wheel = {
        "states": {"x": {"range": ["-pi", "pi"], "periodic": True}},
        "dynamics": {"x": "x + 0.3*u + 0.2"},
        "constraints": {"safe": ["x <= 3.2", "abs(x) >= 0.5"]},
    }
    result = certified({"state": "1 - abs(x) + 0.1*x"}, wheel, level=0)
    assert result.status == "proved"
    x, u = admitted_pairs(result).T
    assert (x + 0.3 * u + 0.2 > np.pi).any()
    logarithm = certified({"state": "-log(13 - abs(x)) + log(11)"}, level=0)
    assert logarithm.status == "proved"


def test_a_neural_barrier_in_continuous_time_with_a_parameter():
    # Each pair of neurons makes a well along one direction, so q is round about the origin.
    directions = np.repeat([[1.0, 0.0], [1.0, 1.0]], 2, axis=0)
    hidden = graph.apply("tanh", graph.affine(input_vector(2), directions, [-1, 1, -1, 1]))
    result = certified(
        {"state": "net(p, v)"},
        {
            "sample_time": 0.1,
            "networks": {"net": Network(2, graph.affine(hidden, [[1, -1, 1, -1]], [2.8]))},
            "states": {"p": [-2, 2], "v": [-3, 3]},
            "inputs": {"u": [-4, 4]},
            "parameters": {"mass": [0.9, 1.1]},
            "dynamics": None,
            "derivatives": {"p": "v", "v": "sin(p) + u/mass"},
            "constraints": {"safe": ["abs(p) <= 1"]},
        },
        level=0,
    )
    assert result.status == "proved"
    p, v, u = admitted_pairs(result).T
    for mass in (0.9, 1.1):

        def rates(_, state, mass=mass):
            return np.concatenate([state[len(p) :], np.sin(state[: len(p)]) + u / mass])

        end = solve_ivp(rates, (0, 0.1), np.concatenate([p, v]), rtol=1e-9).y[:, -1]
        assert result.problem.networks["net"](end.reshape(2, -1).T).max() <= 0


def test_a_simulator_is_refused_clearly():
    with pytest.raises(certify.InputError, match="only from the problem's equations"):
        certified({"state": "abs(x) - 1"}, plant=lambda x, u: 1.5 * x + u)
