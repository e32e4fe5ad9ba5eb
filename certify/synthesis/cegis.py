"""The repair loop. A learner offers candidates, and only the certifier's verdicts count."""

from collections.abc import Callable
from dataclasses import replace

from certify.results.result import Result
from certify.synthesis.deadline import OutOfTimeError
from certify.synthesis.verifier import Verifier, Way
from learners.core.trainer import Candidate, NoSafeSetError, Trainer, Training
from learners.registry import one_thread, trainer_for

_MOST_REPAIRS = 4  # In a row.
_MOST_RELAXATIONS = 4
_MOST_ENLARGEMENTS = 4


class Repair:
    """`keep` receives each result that is better than all before it."""

    def __init__(self, training: Training, judge: Verifier, keep: Callable[[Result], None]) -> None:
        self.training, self.judge, self.keep = training, judge, keep
        self.best: tuple[Candidate, Result] | None = None
        self.last: tuple[Candidate, Result] | None = None
        self.way: Way = "theorem"  # Until that has to be given up.

    def run(self) -> Result:
        note = ""
        try:
            with one_thread():
                self._search(trainer_for(self.training))
            if self.best:
                self.best = self.best[0], self.judge.largest(*self.best)
        except NoSafeSetError as error:
            note = "" if self.best else str(error)
        except OutOfTimeError:
            note = "The time limit ended the run; resume it, or allow more time."
        if (outcome := self.best or self.last) is None:
            return Result(status="unknown", message=note, problem=self.training.problem)
        candidate, result = outcome
        if self.best and self.way != "theorem":
            note = f"The theorem rule did not succeed, so this uses the direct rule. {note}"
        elif not self.best and not note:
            note = candidate.doubt or (
                "No learned barrier was certified. Try another seed or learner, or more effort."
            )
        parts = (result.message, note.strip(), candidate.advice if self.best else "")
        return replace(result, message=" ".join(filter(None, parts)))

    def _search(self, trainer: Trainer) -> None:
        candidate: Candidate | None = trainer.first()
        for round_number in range(_MOST_ENLARGEMENTS + 1):
            if candidate is None or not (result := self._settle(trainer, candidate)):
                return
            if round_number == _MOST_ENLARGEMENTS or not self.judge.affords(result, 1.5):
                return
            candidate = trainer.enlarged(thinner=self.judge.affords_thinner(result))

    def _settle(self, trainer: Trainer, candidate: Candidate) -> Result | None:
        """Mend a candidate until it is certified, or until that seems hopeless."""
        repairs = relaxations = 0
        while True:
            result = self._judged(candidate, self.way if candidate.has_theorem else "searched")
            if result.certificate or self.judge.exhausted:
                return result if result.certificate else None
            following, open_ended = None, result.status == "unknown" and not result.counterexample
            if not open_ended and repairs < (1 if candidate.doubt else _MOST_REPAIRS):
                repairs += 1
                following = trainer.repaired(*self.judge.violations(result))
            elif open_ended and self.way != "theorem" and relaxations < _MOST_RELAXATIONS:
                relaxations += 1
                following = None if self.best else trainer.relaxed()
                if following is not None:  # Wider margins may suit the theorem again.
                    self.way = "theorem"
            if following is not None:
                candidate = following
            elif self.way == "theorem" and candidate.has_theorem and not self.best:
                self.way = "direct" if open_ended else "searched"
            else:
                return None

    def _judged(self, candidate: Candidate, way: Way) -> Result:
        result = self.judge.verdict(candidate, way)
        if way != "searched" or not candidate.has_theorem:  # The theorem's failure says more.
            self.last = candidate, result
        if result.certificate and (self.best is None or _size(result) >= _size(self.best[1])):
            self.best = candidate, result
            self.keep(result)
        return result


def _size(result: Result) -> float:
    return result.safe_fraction or 0.0
