"""The loop's decisions, against a scripted certifier."""

from types import SimpleNamespace

import pytest

from certify.results.result import Result
from certify.synthesis import cegis
from certify.synthesis.deadline import Deadline, OutOfTimeError
from learners.core.trainer import Candidate, NoSafeSetError, Trainer
from systems.progress import Milestone, silent
from tests.learners.plants import problem_of

PROBLEM = problem_of(barrier={"state": "x", "state_action": "x + u", "actions": [[0]]})
REFUTED, UNKNOWN = "refuted", "unknown"


class Script(Trainer):
    """Both sides. A verdict is a status, an error, or the size of a proved safe set."""

    exhausted = False
    workers = 1
    share_of_budget = None
    deadline = Deadline(None, silent)

    def __init__(self, verdicts):
        self.verdicts, self.calls = list(verdicts), []

    def offer(self, call):
        self.calls.append(call)
        return Candidate(PROBLEM) if self.verdicts else None

    def first(self):
        return self.offer("first")

    def repaired(self, states, inputs):
        return self.offer("repair")

    def relaxed(self):
        return self.offer("relax")

    def enlarged(self, thinner):
        return self.offer("enlarge")

    def verdict(self, candidate, strategy):
        self.calls.append(strategy)
        verdict = self.verdicts.pop(0)
        if isinstance(verdict, Exception):
            raise verdict
        if isinstance(verdict, str):
            return Result(status=verdict, message="No.", problem=PROBLEM)
        terms = SimpleNamespace(rule="theorem2" if strategy in ("theorem", "early") else "direct")
        found = {"safe_fraction": verdict, "certificate": self, "terms": terms}
        return Result(status="proved", message="", problem=PROBLEM, **found)

    def early_verdict(self, candidate):
        return self.verdict(candidate, "early")

    def largest(self, candidate, result):
        return result

    def with_final_runs(self, result):
        return result

    def affords(self, result, factor=1):
        return True

    affords_thinner = affords

    def violations(self, result):
        return None, None


@pytest.fixture
def play(monkeypatch):
    def play(*verdicts, exhausted=False, early=False, trainers=1, progress=silent):
        script = Script(verdicts)
        script.exhausted = exhausted
        script.deadline = Deadline(None, progress)
        kept = []
        monkeypatch.setattr(cegis, "trainers_for", lambda training: [lambda: script] * trainers)
        monkeypatch.setattr(cegis, "early_candidate", lambda training: early and Candidate(PROBLEM))
        training = SimpleNamespace(problem=PROBLEM, options=SimpleNamespace(learner="fqi"))
        result = cegis.CegisLoop(training, script, kept.append).run()
        return result, " ".join(script.calls), [each.safe_fraction for each in kept]

    return play


def test_the_trainer_may_replace_or_withdraw_a_costly_candidate_before_its_proof(play, monkeypatch):
    offers = [Candidate(PROBLEM, advice="Smaller."), None]
    monkeypatch.setattr(Script, "within_budget", lambda self, candidate, cost: offers.pop(0))
    result, calls, kept = play(0.4, 0.5)
    assert (calls, kept) == ("first theorem enlarge", [0.4])
    assert "Smaller." in result.message


def test_it_repairs_until_proved_and_then_enlarges(play):
    result, calls, kept = play(REFUTED, 0.4, 0.5)
    assert calls == "first theorem repair theorem enlarge theorem enlarge"
    assert (result.safe_fraction, kept) == (0.5, [0.4, 0.5])


@pytest.mark.parametrize("later", [[0.3], [UNKNOWN], [REFUTED] * 5, [OutOfTimeError()]])
def test_a_worse_round_never_replaces_the_best(play, later):
    result, calls, kept = play(0.4, *later)
    assert (result.status, result.safe_fraction, kept) == ("proved", 0.4, [0.4])
    assert "direct" not in calls + result.message


@pytest.mark.parametrize(
    ("failures", "strategy"), [([UNKNOWN], "direct"), ([REFUTED] * 5, "searched")]
)
def test_the_direct_rule_is_the_fallback_and_is_named(play, failures, strategy):
    result, calls, _ = play(*failures, 0.4)
    assert calls.endswith(f"theorem {strategy} enlarge")
    assert "uses the direct rule" in result.message


def test_margins_widen_when_no_proof_finishes(play):
    result, calls, _ = play(UNKNOWN, UNKNOWN, 0.3)
    assert calls == "first theorem direct relax theorem enlarge"
    assert result.safe_fraction == 0.3


@pytest.mark.parametrize("verdict", [REFUTED, UNKNOWN, OutOfTimeError()])
def test_failure_ends_with_no_certificate_and_a_remedy(play, verdict):
    result, _, kept = play(*[verdict] * 20)
    assert (result.certificate, kept) == (None, [])
    assert result.status == UNKNOWN
    assert ("more time" if isinstance(verdict, OutOfTimeError) else "effort") in result.message


def test_the_early_certificate_is_written_first_and_does_not_stop_the_fallbacks(play):
    shown = []
    result, calls, kept = play(
        0.01, UNKNOWN, UNKNOWN, 0.3, early=True, progress=lambda task, _: shown.append(task)
    )
    assert calls == "early first theorem direct relax theorem enlarge"
    assert (result.safe_fraction, kept) == (0.3, [0.01, 0.3])
    assert "small set" not in result.message
    assert [type(each) for each in shown] == [Milestone] * 2
    assert shown[1].endswith("proved, with a safe set of 30% of the constraint set")


@pytest.mark.parametrize(
    "later", [[0.005], [REFUTED] * 20, [OutOfTimeError()], [NoSafeSetError("There is none.")]]
)
def test_the_early_certificate_stands_if_nothing_larger_is_proved(play, later):
    result, _, kept = play(0.01, *later, early=True)
    assert (result.status, result.safe_fraction, kept) == ("proved", 0.01, [0.01])
    assert "small set around an equilibrium" in result.message
    assert "There is none" not in result.message


def test_the_next_trainer_has_its_turn_only_after_a_failure(play):
    assert play(0.4, 0.3, trainers=2)[1].count("first") == 1
    result, calls, _ = play(NoSafeSetError("There is none."), 0.4, trainers=2)
    assert calls == "first theorem first theorem enlarge"
    assert (result.safe_fraction, result.message) == (0.4, "")


def test_held_out_data_are_used_once(play):
    assert play(REFUTED, 0.4, exhausted=True)[1] == "first theorem"
