"""Real runs, with little effort. What they prove is checked again on dense grids."""

import json
from dataclasses import replace

import numpy as np
import pytest

import certify
from certify.cli import main
from certify.synthesis.verifier import Verifier
from learners.barrier import model_based_trainer
from learners.core.trainer import Candidate
from learners.methods import handover
from learners.methods.distance_fit import trainer
from learners.methods.distance_fit.penalty_method import StalledError
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function
from systems.logs import split_log
from systems.problems.problem_file import save_problem
from tests.learners.plants import ends_of, problem_of

QUICK = {"effort": 0.15, "workers": 1}


def step(x, u):
    return 1.5 * x + u


def safe_ends(result):
    state = Function([result.problem.barrier.state], ["x"])
    return ends_of(lambda x: state(x)[:, 0] <= result.level)


def command(capsys, *words):
    code = main([*map(str, words), "--json"])
    return code, json.loads(capsys.readouterr().out)


@pytest.fixture(autouse=True)
def largest(monkeypatch):
    """That search is slow, so all tests but one go without it."""
    real = Verifier.largest
    monkeypatch.setattr(Verifier, "largest", lambda self, candidate, result: result)
    return real


@pytest.fixture
def no_enlarging(monkeypatch):
    monkeypatch.setattr(trainer.DistanceFitTrainer, "enlarged", lambda self, thinner: None)


@pytest.mark.usefixtures("no_enlarging")
def test_the_double_integrator_from_the_command_line(tmp_path, capsys, monkeypatch, largest):
    epsilons = []
    monkeypatch.setattr(
        Verifier, "largest", lambda *given: epsilons.append(given[2].epsilon) or largest(*given)
    )
    (tmp_path / "certificate.sacbf").write_text("from an earlier run")
    code, answer = command(capsys, "run", "double-integrator", "--out", tmp_path, "--effort", 0.4)
    assert (code, answer["status"], answer["rule"]) == (0, "proved", "theorem2")
    assert answer["epsilon"] > epsilons[0]
    assert 0.48 < answer["safe_fraction"] < 0.535
    assert (tmp_path / "previous.sacbf").read_text() == "from an earlier run"
    assert "double integrator" in (tmp_path / "report.html").read_text()
    assert certify.Certificate.load(tmp_path / "certificate.sacbf").terms.level == answer["level"]

    networks = certify.load_problem(tmp_path / "problem.toml").networks
    q, action_value = networks["state_net"], networks["state_action_net"]
    grid = np.mgrid[-1.5:1.5:301j, -2.5:2.5:301j].reshape(2, -1).T
    p, v = grid[q(grid)[:, 0] <= answer["level"]].T
    assert (np.abs(p) <= 1).all()
    assert (np.abs(p + v * np.abs(v) / 2) <= 1).all()  # Full braking stops the cart in time.
    feasible = np.zeros(len(p), dtype=bool)
    for a in np.linspace(-1, 1, 5):
        admitted = action_value(np.column_stack([p, v, a + 0 * p]))[:, 0] <= answer["kappa"]
        following = np.column_stack([p + 0.1 * v + 0.005 * a, v + 0.1 * a])
        assert (q(following)[admitted] <= answer["level"]).all()
        feasible |= admitted
    assert feasible.all()


def test_an_interrupted_run_resumes_to_the_same_certificate(tmp_path):
    problem, tasks = problem_of(disturbance={"x": [-0.5, 0.25]}), []

    def interrupt(task, done):
        if task == "Enlarging":
            raise KeyboardInterrupt

    whole = certify.run(problem, **QUICK)
    with pytest.raises(KeyboardInterrupt):
        certify.run(problem, out=tmp_path, progress=interrupt, **QUICK)
    assert (
        certify.check(certify.Certificate.load(tmp_path / "certificate.sacbf")).status == "proved"
    )
    resumed = certify.run(
        problem, out=tmp_path, resume=True, progress=lambda task, _: tasks.append(task), **QUICK
    )
    assert "Training" not in tasks
    assert resumed.terms == whole.terms
    assert resumed.problem.barrier.state_action is whole.problem.barrier.state_action
    low, high = safe_ends(whole)
    assert -3 <= low < -2.8
    assert 1.3 < high <= 1.5


@pytest.mark.usefixtures("no_enlarging")
def test_a_refuted_barrier_is_repaired(monkeypatch):
    def too_large(self):
        weights = self.net.weights.copy()
        weights[-1] -= 0.2
        self.net = replace(self.net, weights=weights)
        return self._candidate(0.01)

    monkeypatch.setattr(trainer.DistanceFitTrainer, "first", too_large)
    tasks = []
    result = certify.run(problem_of(), progress=lambda task, _: tasks.append(task), **QUICK)
    assert "Repairing" in tasks
    assert (result.status, result.terms.rule) == ("proved", "theorem2")
    assert safe_ends(result) == pytest.approx((-3.85, 1.85), abs=0.15)


@pytest.mark.usefixtures("no_enlarging")
@pytest.mark.parametrize(
    ("options", "rule", "ends"),
    [
        ({"learner": "expert"}, "theorem2", (-3.8, 1.8)),
        ({"learner": "linear"}, "theorem2", (-3.6, 1.6)),
        ({"learner": "linear", "features": "polynomial"}, "theorem2", (-3.6, 1.6)),
        ({"learner": "supervised"}, "theorem1", (-3, 1)),
    ],
)
def test_each_learner_is_proved(options, rule, ends):
    result = certify.run(problem_of(), **options, **QUICK)
    assert (result.status, result.terms.rule) == ("proved", rule)
    low, high = safe_ends(result)
    assert -4 <= low <= ends[0]
    assert ends[1] <= high <= 2


def test_a_cbf_that_touches_the_constraint_is_shifted():
    barrier = {"cbf": "1 - x**2", "safe_when": "positive"}
    problem = problem_of(barrier=barrier, constraints={"safe": ["abs(x) <= 1"]}, learning=None)
    result = certify.run(problem, **QUICK)
    assert (result.status, result.terms.rule) == ("proved", "theorem1")
    assert safe_ends(result) == pytest.approx((-0.99, 0.99), abs=0.011)


def test_a_false_cbf_is_not_certified(monkeypatch):
    monkeypatch.setattr(Verifier, "exhausted", True)  # The direct rule would search at length.
    result = certify.run(problem_of(barrier={"cbf": "x**2 - 25"}), **QUICK)
    assert (result.status, result.failed) == ("refuted", "feasible")
    assert "does not seem to be a CBF" in result.message


@pytest.mark.parametrize("learner", ["expert", "td", "fqi", "supervised"])
def test_the_papers_losses_give_plain_networks(learner):
    learned = certify.learn(problem_of(), learner=learner, preset="paper", effort=0.01)
    barrier = learned.barrier
    assert (barrier.is_lone, barrier.is_cbf) == (learner in ("td", "fqi"), learner == "supervised")
    middle, boundary = learned.networks["state_action_net"]([[0, 0], [9, 0]])[:, 0]
    assert middle < boundary


@pytest.mark.usefixtures("no_enlarging")
def test_a_simulator_gives_a_statistical_certificate():
    result = certify.run(problem_of(dynamics=None), plant=step, **QUICK)
    assert result.status == "statistical"
    # This attempt had only a share of the risk, and the confidence is that of all attempts.
    tested = [each.statistics for each in result.certificate.findings if each.statistics]
    assert sum(each.delta for each in tested[:-1]) < 0.0051
    # The closed-loop runs take the risk that is left.
    assert (tested[-1].samples, tested[-1].violations) == (150, 0)
    assert tested[-1].delta == pytest.approx(0.005)
    assert {each.confidence for each in tested} == {0.99}
    assert "With 99% confidence" in result.message
    assert safe_ends(result) == pytest.approx((-3.85, 1.85), abs=0.15)


def test_a_log_trains_on_its_training_half_alone(monkeypatch):
    rng, seen = np.random.default_rng(0), []
    x, u = rng.uniform(-10, 10, (6000, 1)), rng.uniform(-1, 2, (6000, 1))
    log, derive = Transitions(x, u, step(x, u)), model_based_trainer.scale_problem
    monkeypatch.setattr(
        model_based_trainer,
        "scale_problem",
        lambda given, rng: seen.append(given.sampler.log) or derive(given, rng),
    )
    problem = problem_of(dynamics=None, assumptions={"independent_rows": True})
    with pytest.raises(certify.InputError, match="no episodes"):
        certify.run(problem_of(dynamics=None), plant=log, **QUICK)
    assert not seen
    result = certify.run(problem, plant=log, **QUICK)
    assert result.status == "statistical"
    assert result.problem.document.learning.trained_on.startswith("half")
    assert np.array_equal(seen[0].states, split_log(log)[0].states)


def test_learn_writes_a_problem_that_can_be_learned_again(tmp_path, capsys):
    save_problem(problem_of(define={"state_action_net": 1}), tmp_path / "plant.toml")
    for source, out in ("plant.toml", "one"), ("one/problem.toml", "two"):
        words = "learn", tmp_path / source, "--out", tmp_path / out, "--learner", "supervised"
        assert command(capsys, *words)[0] == 0
    learned = certify.load_problem(tmp_path / "two/problem.toml")
    assert list(learned.networks) == ["state_action_net_"]


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("--learner fqj", 2, "Did you mean 'fqi'"),
        ("--learner expert", 2, "needs an expert"),
        ("--learner supervised", 2, "needs a known CBF"),
        ("--preset papers", 2, "Did you mean 'paper'"),
        ("--discount 0.9", 2, "td and fqi"),
        ("--learner td --discount 1", 2, "0 < discount < 1"),
        ("--features radial", 2, "the learner linear"),
        ("--model equation", 2, "Did you mean 'equations'"),
        ("--model learned --preset paper", 2, "Q holds no model"),
        ("--effort nan", 2, "effort is nan"),
        ("--time-limit 0", 2, "positive number of seconds"),
        ("--workers 0", 2, "at least 1"),
        ("--resume", 2, "damaged"),
        ("--out {}/certificate.sacbf", 2, "is a file"),
        ("--out {}/..", 2, "the problem file itself"),
        ("--time-limit 1e-9", 3, "time limit"),
    ],
)
def test_a_run_that_cannot_start_leaves_the_output_alone(words, code, message, tmp_path, capsys):
    source, out = tmp_path / "problem.toml", tmp_path / "out"
    save_problem(problem_of(learning=None), source)
    out.mkdir()
    for name in ("problem.toml", "certificate.sacbf", "report.html", "training.checkpoint"):
        (out / name).write_text("earlier")
    extra = [word.format(out) for word in words.split()]
    found, answer = command(capsys, "run", source, "--out", out, *extra)
    assert found == code
    assert message in answer["message"]
    assert [path.read_text() for path in out.iterdir()] == ["earlier"] * 4


@pytest.mark.parametrize("name", ["run", "learn"])
def test_no_safe_set_is_unknown_and_writes_nothing(name, tmp_path, capsys):
    save_problem(problem_of(dynamics={"x": "x + 1"}), tmp_path / "plant.toml")
    code, answer = command(capsys, name, tmp_path / "plant.toml", "--out", tmp_path / "out")
    assert (code, answer["status"]) == (3, "unknown")
    assert "No safe set seems to exist" in answer["message"]
    assert not (tmp_path / "out").exists()


def test_the_summary_and_the_report_say_what_q_holds(tmp_path, capsys):
    save_problem(problem_of(), tmp_path / "plant.toml")
    for model, words in (("equations", []), ("learned", ["--model", "learned"])):
        arguments = tmp_path / "plant.toml", "--out", tmp_path / model, "--learner", "supervised"
        assert main(["run", *map(str, arguments), *words]) == 0
        assert f"(model: {model})" in " ".join(capsys.readouterr().out.split())
        assert f"(model: {model})" in (tmp_path / model / "report.html").read_text()
    with pytest.raises(certify.InputError, match="use the model 'learned'"):
        certify.learn(problem_of(), plant=step, model="equations")


@pytest.mark.usefixtures("no_enlarging")
def test_a_stalled_distance_fit_hands_over_also_when_resumed(tmp_path, monkeypatch):
    def stall(*arguments):
        raise StalledError

    monkeypatch.setattr(trainer.PenaltyMethod, "run", stall)
    monkeypatch.setattr(handover.ValueIterationTrainer, "first", lambda self: Candidate(marked))
    marked = problem_of(name="from value iteration")
    assert certify.learn(problem_of(), out=tmp_path, effort=0.05) is marked
    monkeypatch.setattr(trainer.PenaltyMethod, "run", None)
    assert certify.learn(problem_of(), out=tmp_path, effort=0.05, resume=True) is marked
