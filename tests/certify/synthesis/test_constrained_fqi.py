from pathlib import Path

import numpy as np
import pytest

import certify

EXAMPLE = Path(__file__).parents[3] / "examples/double-integrator/certificate.sacbf"


@pytest.fixture(scope="module")
def safety():
    return certify.SafetyFilter.load(EXAMPLE)


def closed_loop_cost(safety, controller):
    total = 0.0
    for p, v in safety.sample(4, seed=0):
        for _ in range(40):
            decision = controller([p, v])
            (a,) = decision.input
            p, v = p + 0.1 * v + 0.005 * a, v + 0.1 * a
            assert decision.certified
            assert abs(p) <= 1
            total += p**2
    return total


def test_constrained_fqi_beats_doing_nothing(safety, tmp_path):
    certify.learn_objective(safety, "10*dt*p**2", discount=0.9, rounds=30).save(tmp_path / "c.onnx")
    objective = certify.Objective.load(tmp_path / "c.onnx")
    learned = closed_loop_cost(safety, lambda state: safety.minimize(state, objective))
    assert learned < 0.6 * closed_loop_cost(safety, lambda state: safety.step(state, [0]))


def test_a_constant_cost_sums_to_its_geometric_series(safety):
    objective = certify.learn_objective(
        safety, lambda x, u: np.full(len(x), 3), discount=0.5, rounds=12
    )
    assert objective([0.2, -0.3], [0.5])[0] == pytest.approx(6, rel=0.01)


@pytest.mark.parametrize(
    ("cost", "options", "message"),
    [
        ("pp**2", {}, "Did you mean 'p'"),
        ("log(p)", {}, "one finite cost a row"),
        (lambda x, u: x, {}, "one finite cost a row"),
        ("p**2", {"discount": 1}, "0 < discount < 1"),
    ],
)
def test_a_bad_cost_is_refused(safety, cost, options, message):
    with pytest.raises(certify.InputError, match=message):
        certify.learn_objective(safety, cost, **options)
