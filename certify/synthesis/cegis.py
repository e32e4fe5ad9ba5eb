"""Counterexample-guided inductive synthesis (CEGIS) of a barrier.

A trainer offers a candidate, and the verifier tries to certify it. Counterexamples go back to the
trainer. A proof that is too costly leads to wider margins, and a successful one to an attempt at a
larger safe set. Only the verifier's verdicts count.
"""

from collections.abc import Callable
from dataclasses import replace

from certify.results.result import Result
from certify.synthesis.deadline import OutOfTimeError
from certify.synthesis.verifier import ProofStrategy, Verifier
from learners.core.threads import one_thread
from learners.core.trainer import Candidate, NoSafeSetError, Trainer, Training
from learners.registry import trainer_for

# The most repairs, and the most widenings of the margins, on the way to one certificate.
_MAX_REPAIRS = 4
_MAX_RELAXATIONS = 4
# The most attempts to enlarge a certified safe set.
_MAX_ENLARGEMENTS = 4


class CegisLoop:
    """One run of the loop. `on_improvement` receives each result that is the best so far."""

    def __init__(
        self, training: Training, verifier: Verifier, on_improvement: Callable[[Result], None]
    ) -> None:
        self.training = training
        self.verifier = verifier
        self.on_improvement = on_improvement
        # The certified candidate with the largest safe set.
        self.best: tuple[Candidate, Result] | None = None
        # The outcome to report if nothing is certified.
        self.last: tuple[Candidate, Result] | None = None
        # The theorem is tried first, and the direct rule only if that fails.
        self.strategy: ProofStrategy = "theorem"

    def run(self) -> Result:
        """Return the best certified result, or else the last failure with a remedy."""
        note = ""
        try:
            with one_thread():
                self._train_and_enlarge(trainer_for(self.training))
            if self.best:
                self.best = self.best[0], self.verifier.largest(*self.best)
        except NoSafeSetError as error:
            note = "" if self.best else str(error)
        except OutOfTimeError:
            note = "The time limit ended the run; resume it, or allow more time."
        if (outcome := self.best or self.last) is None:
            return Result(status="unknown", message=note, problem=self.training.problem)
        candidate, result = outcome
        if self.best and self.strategy != "theorem":
            note = f"The theorem rule did not succeed, so this uses the direct rule. {note}"
        elif not self.best and not note:
            note = candidate.expected_failure or (
                "No learned barrier was certified. Try another seed or learner, or more effort."
            )
        parts = (result.message, note.strip(), candidate.advice if self.best else "")
        return replace(result, message=" ".join(filter(None, parts)))

    def _train_and_enlarge(self, trainer: Trainer) -> None:
        """Certify a first candidate, and then larger ones while their proofs are affordable."""
        candidate: Candidate | None = trainer.first()
        for round_number in range(_MAX_ENLARGEMENTS + 1):
            if candidate is None or not (
                result := self._repair_until_certified(trainer, candidate)
            ):
                return
            if round_number == _MAX_ENLARGEMENTS or not self.verifier.affords(result, 1.5):
                return
            candidate = trainer.enlarged(thinner=self.verifier.affords_thinner(result))

    def _repair_until_certified(self, trainer: Trainer, candidate: Candidate) -> Result | None:
        """Retrain or change the proof strategy until there is a certificate, or return None."""
        repairs = relaxations = 0
        while True:
            result = self._verify(candidate, self.strategy if candidate.has_theorem else "searched")
            if result.certificate or self.verifier.exhausted:
                return result if result.certificate else None
            next_candidate = None
            inconclusive = result.status == "unknown" and not result.counterexample
            if not inconclusive and repairs < (1 if candidate.expected_failure else _MAX_REPAIRS):
                repairs += 1
                next_candidate = trainer.repaired(*self.verifier.violations(result))
            elif inconclusive and self.strategy != "theorem" and relaxations < _MAX_RELAXATIONS:
                relaxations += 1
                next_candidate = None if self.best else trainer.relaxed()
                if next_candidate is not None:  # Wider margins may suit the theorem again.
                    self.strategy = "theorem"
            if next_candidate is not None:
                candidate = next_candidate
            elif self.strategy == "theorem" and candidate.has_theorem and not self.best:
                self.strategy = "direct" if inconclusive else "searched"
            else:
                return None

    def _verify(self, candidate: Candidate, strategy: ProofStrategy) -> Result:
        """Get the verifier's verdict, and update the best and the last outcome."""
        result = self.verifier.verdict(candidate, strategy)
        # A failed search is not recorded, because the theorem's failure tells the user more.
        if strategy != "searched" or not candidate.has_theorem:
            self.last = candidate, result
        if result.certificate and (self.best is None or _size(result) >= _size(self.best[1])):
            self.best = candidate, result
            self.on_improvement(result)
        return result


def _size(result: Result) -> float:
    return result.safe_fraction or 0.0
