"""The vehicle study's filters, its audit of the expert-guided training, and its command."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.paper import audit, expert_guided, policies, vehicle
from benchmarks.paper.__main__ import main
from benchmarks.paper.runs import Controller, drive, score_runs, shared_starts
from benchmarks.paper.study import proved_filter
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation

EXAMPLES = Path(__file__).parents[2] / "examples"


def constant_networks(state, action):
    """q and Q with these values everywhere."""

    def record(box, value, prefix):
        weights = np.append(np.zeros(len(box) + 2), value).astype(np.float32)
        return Mlp(Normalisation.of_box(box), (1,), weights).record(prefix)

    pairs = vehicle.STATES * vehicle.INPUTS
    return {**record(vehicle.STATES, state, "state "), **record(pairs, action, "state_action ")}


def test_the_proved_filter_saves_the_unsafe_potential_field():
    safety = proved_filter(EXAMPLES / "vehicle/certificate.sacbf")
    field, starts = (
        policies.potential_field(safe=False),
        shared_starts(20, [safety.region.contains]),
    )
    assert score_runs(drive(Controller("bare", 0, field), starts, 150)[0]).safe < 1
    controller = safety.applied_to(Controller("APF", 0, field), "filtered")
    one_by_one, batched = (drive(controller, starts, 150, timed=each)[0] for each in (True, False))
    np.testing.assert_equal(vars(batched), vars(one_by_one))
    score = score_runs(batched)
    assert (score.safe, score.unsolved) == (1, 0)


def test_the_experts_set_holds_what_follows_the_last_violation_of_a_run_that_arrives():
    good, slow, home = [2, 2, 0.5, 0], [2, 2, 0.1, 0], [0, 0, 0.5, 0]
    paths = np.array([[good, slow, good, home], [good, good, good, good]]).swapaxes(0, 1)
    assert expert_guided.in_expert_set(paths).T.tolist() == [
        [False, False, True, True],
        [False] * 4,
    ]


@pytest.mark.parametrize(("action", "epsilon"), [(0.5, 0.375), (-0.25, 0.5)])
def test_the_audit_finds_a_known_epsilon(action, epsilon):
    """With q = 0.25 and β = 0.5, ε is the larger of Q − 0.125 and 0.25 − Q."""
    networks, expert_samples = (
        constant_networks(0.25, action),
        expert_guided.rollouts(20, np.random.default_rng(0)),
    )
    found = audit.on_samples(networks, 0.5, expert_samples, expert_samples)
    assert (found["epsilon"], found["level"]) == pytest.approx((epsilon, 4 * epsilon))
    samples, violations, bound = found["on rollouts"]
    assert (samples, violations) == (
        len(np.unique(expert_samples.data.episodes[expert_samples.inside])),
        0,
    )
    assert bound == pytest.approx(np.sqrt(np.log(1 / audit.DELTA) / (2 * samples)))
    assert (found["share"], found["share at zero"]) == (1, 0)


def test_the_audit_brackets_a_known_epsilon_and_refutes_an_unsafe_set():
    problem = expert_guided.with_barrier(constant_networks(-1, 0.5), 0.5)
    found = audit.epsilon_bounds(problem, 0.5, boxes=1000)
    assert (found["lower"], found["upper"]) == pytest.approx((1, 1.1))
    verdict = audit.verdict(problem, 1.1, boxes=1000)
    assert verdict["status"] == "refuted"
    assert "contained" in verdict["refuted"]


@pytest.mark.parametrize(
    ("certificate", "message"),
    [
        ("missing.sacbf", "cannot be read"),
        ("double-integrator/certificate.sacbf", "not a certificate of the built-in vehicle"),
    ],
)
def test_the_command_refuses_a_wrong_certificate(certificate, message, tmp_path, capsys):
    assert main(["--certificate", str(EXAMPLES / certificate), "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
