"""The loop's decisions, against a scripted certifier."""

from types import SimpleNamespace

import pytest

from certify.results.result import Result
from certify.synthesis import cegis
from certify.synthesis.deadline import OutOfTimeError
from learners.core.trainer import Candidate, Trainer
from tests.learners.plants import problem_of

PROBLEM = problem_of(barrier={"state": "x", "state_action": "x + u", "actions": [[0]]})
REFUTED, UNKNOWN = "refuted", "unknown"


class Script(Trainer):
    """Both sides. A verdict is a status, an error, or the size of a proved safe set."""

    exhausted = False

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
        return Result(
            status="proved", message="", problem=PROBLEM, safe_fraction=verdict, certificate=self
        )

    def largest(self, candidate, result):
        return result

    def affords(self, result, factor=1):
        return True

    affords_thinner = affords

    def violations(self, result):
        return None, None


@pytest.fixture
def play(monkeypatch):
    def play(*verdicts, exhausted=False):
        script, kept = Script(verdicts), []
        script.exhausted = exhausted
        monkeypatch.setattr(cegis, "trainer_for", lambda training: script)
        result = cegis.CegisLoop(SimpleNamespace(problem=PROBLEM), script, kept.append).run()
        return result, " ".join(script.calls), [each.safe_fraction for each in kept]

    return play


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
    assert result.status == (REFUTED if verdict == REFUTED else UNKNOWN)
    assert "more" in result.message


def test_held_out_data_are_used_once(play):
    assert play(REFUTED, 0.4, exhausted=True)[1] == "first theorem"
