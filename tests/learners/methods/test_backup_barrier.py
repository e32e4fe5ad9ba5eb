"""A hovercraft of five states, given as a function, with little effort."""

import numpy as np
import pytest

import certify
from certify.simulation import simulate
from learners.core.options import LearningOptions
from learners.core.trainer import NoSafeSetError
from learners.methods.backup_barrier.backup import users_backup
from learners.methods.backup_barrier.labels import Labeller
from learners.methods.backup_barrier.model import identify
from learners.methods.backup_barrier.trainer import BackupBarrierTrainer
from learners.preparation import prepare
from learners.registry import trainers_for
from systems.expressions.evaluation import Function
from systems.progress import silent

TABLES = {
    "states": {
        "x": (-1.3, 1.3),
        "v": (-1.3, 1.3),
        "y": (-1.3, 1.3),
        "w": (-1.3, 1.3),
        "heading": {"range": ("-pi", "pi"), "periodic": True},
    },
    "inputs": {"a": (-1, 1), "b": (-1, 1), "turn": (-1, 1)},
    "disturbance": {"v": (-0.002, 0.002)},
    "constraints": {"safe": ["abs(x) <= 1", "abs(v) <= 1", "abs(y) <= 1", "abs(w) <= 1"]},
}
EXPERT = {"expert": {"a": "-2*x - 3*v", "b": "-2*y - 3*w", "turn": "0"}}
OPTIONS = {"effort": 0.06, "workers": 1, "horizon": 40, "trajectories": 100}


def step(states, inputs):
    _, v, _, w, heading = states.T
    a, b, turn = inputs.T
    rates = [v, a + 0.2 * np.cos(heading), w, b - 0.2 * w * np.abs(w), turn]
    return states + 0.2 * np.column_stack(rates)


step.vectorised = True


def training_for(plant=step, **changes):
    problem = certify.make_problem(**TABLES | changes)
    return prepare(problem, plant, LearningOptions(effort=0.05), None, silent)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("hovercraft")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("certify.report.write_report", lambda *given, **named: None)
        problem = certify.make_problem(**TABLES)
        return certify.run(problem, plant=step, out=out, max_violation_rate=0.05, **OPTIONS), out


def test_the_filter_keeps_the_true_plant_safe(finished):
    result, out = finished
    assert result.status == "statistical"
    assert result.safe_fraction > 0.5
    assert "of the runs of 40 steps under the reference 'hostile'" in result.message
    safety = certify.SafetyFilter.load(out / "certificate.sacbf", allow_statistical=True)
    runs = simulate(
        safety, policy="hostile", starts=40, steps=100, plant=step, disturbance="extreme"
    )
    assert runs.filtered.safety_rate == 1
    assert runs.unfiltered.safety_rate < 0.2
    assert not runs.filtered.certified.any()


def test_with_no_admitted_input_the_filter_follows_the_backup_policy(finished):
    problem = finished[0].problem
    safety = certify.SafetyFilter(finished[0].certificate, allow_statistical=True)
    states = problem.states.sample(2000, np.random.default_rng(0))
    decisions = safety.step_batch(states, np.ones((len(states), 3)))
    backup = Function(problem.barrier.expert, problem.states.names)(states)
    # The policy is overruled where it would break a constraint at once.
    refused = (decisions.margin < 0) & (np.abs(step(states, backup)[:, :4]).max(axis=1) < 0.98)
    assert refused.sum() > 20
    assert decisions.input[refused] == pytest.approx(backup[refused])
    assert problem.expert is None


def test_resuming_trains_nothing_and_calls_no_simulator(finished):
    result, out = finished
    tasks = set()
    learned = certify.learn(
        certify.make_problem(**TABLES),
        plant=step,
        out=out,
        effort=OPTIONS["effort"],
        resume=True,
        max_calls=100,
        progress=lambda task, done: tasks.add(task),
    )
    assert not tasks & {
        "Calling the simulator",
        "Training the backup policy",
        "Fitting the barrier",
    }
    assert learned.barrier.state_action.digest == result.problem.barrier.state_action.digest


def test_labels_agree_with_the_experts_rollouts_on_the_true_plant():
    training = training_for(learning=EXPERT)
    plant = identify(training)
    backup = users_backup(training, plant)
    states = plant.nominal.safe_states(500, np.random.default_rng(0))
    examples = Labeller(plant, backup)(states)
    expert = Function(training.problem.expert, training.problem.states.names)
    worst = np.full(len(states), -np.inf)
    for _ in backup.margins:
        states = step(states, np.clip(expert(states), -1, 1))
        worst = np.maximum(worst, np.abs(states[:, :4]).max(axis=1) - 1)
    assert 0.05 < np.mean(worst > 0) < 0.5
    assert np.all(examples.worst[worst > 0] > 0)
    assert examples.worst[worst <= 0] == pytest.approx(worst[worst <= 0], abs=0.021)
    assert np.all(examples.labels.max(axis=1) > examples.worst)


def test_a_useless_expert_and_a_plant_that_cannot_rest_are_named():
    pushing = {"expert": {"a": "1", "b": "1", "turn": "0"}}
    with pytest.raises(NoSafeSetError, match="keeps only 0 of"):
        BackupBarrierTrainer(training_for(learning=pushing), uses_expert=True).first()
    drifting = training_for(lambda states, inputs: step(states, inputs) + 0.3)
    with pytest.raises(NoSafeSetError, match=r"no equilibrium.*\[learning\] expert"):
        BackupBarrierTrainer(drifting, uses_expert=False)


def test_the_order_of_the_trainers():
    def order(training):
        return [build.keywords.get("uses_expert") for build in trainers_for(training)]

    assert order(training_for(learning=EXPERT)) == [True, False, None]
    assert order(training_for(states=TABLES["states"] | {"heading": (0, 0)})) == [None, False]
    begun_by_the_usual = training_for()
    begun_by_the_usual.checkpoint.stages["outline"] = {}
    assert order(begun_by_the_usual) == [None, False]


def test_with_four_states_it_goes_first_if_the_plant_is_unstable():
    def toppling(states, inputs):
        return step(states, inputs) + 0.05 * states[:, :1] * np.eye(5)[1]

    toppling.vectorised = True
    training = training_for(toppling, states=TABLES["states"] | {"heading": (0, 0)})
    assert [build.keywords.get("uses_expert") for build in trainers_for(training)] == [False, None]
