"""Counterexample-guided inductive synthesis (CEGIS) of a barrier.

A run first proves a small set around an equilibrium, where there is one. Then a trainer offers a
candidate, and the verifier tries to certify it. Counterexamples go back to the trainer. A proof
that is too costly leads to wider margins, and a successful one to an attempt at a larger safe set.
If a trainer gets no certificate, the next one has its turn. Only the verifier's verdicts count.
"""

import time
from collections.abc import Callable
from dataclasses import replace

from certify.results.result import Result
from certify.synthesis.deadline import OutOfTimeError
from certify.synthesis.kept_share import describe_kept_share
from certify.synthesis.verifier import ProofStrategy, Verifier
from learners.core.threads import one_thread
from learners.core.trainer import Candidate, NoSafeSetError, Trainer, Training
from learners.registry import early_candidate, trainers_for
from systems.dynamics.call_limit import OutOfCallsError
from systems.progress import Milestone

# The most repairs, and the most widenings of the margins, on the way to one certificate.
_MAX_REPAIRS = 4
_MAX_RELAXATIONS = 4
# The most attempts to enlarge a certified safe set.
_MAX_ENLARGEMENTS = 4

_DIRECT_RULE = "The theorem rule did not succeed, so this uses the direct rule."
_ONLY_EARLY = (
    "This is the first, small set around an equilibrium, since no larger one was certified."
)


class CegisLoop:
    """One run of the loop. `on_improvement` receives each result that is the best so far."""

    def __init__(
        self, training: Training, verifier: Verifier, on_improvement: Callable[[Result], None]
    ) -> None:
        self.training = training
        self.verifier = verifier
        self.on_improvement = on_improvement
        # The certified result with the largest safe set, which may be the early one.
        self.kept: Result | None = None
        # The largest among the trainers' candidates that was certified.
        self.best: tuple[Candidate, Result] | None = None
        # The outcome to report if none of those is certified.
        self.last: tuple[Candidate, Result] | None = None
        # The theorem is tried first, and the direct rule only if that fails.
        self.strategy: ProofStrategy = "theorem"
        # Why the first trainer that found no safe set did not.
        self.no_safe_set = ""
        self._began = time.monotonic()

    def run(self) -> Result:
        """Return the best certified result, or else the last failure with a remedy."""
        note = ""
        try:
            with one_thread(self.verifier.workers):
                self._certify_early_candidate()
                self._try_trainers()
            if self.best:
                self.best = self.best[0], self.verifier.largest(*self.best)
                self.best = self.best[0], self.verifier.with_final_runs(self.best[1])
        except OutOfTimeError:
            note = "The time limit ended the run; resume it, or allow more time."
        except OutOfCallsError as error:
            note = str(error)
        if self.best and self.kept and _size(self.best[1]) >= _size(self.kept):
            candidate, result = self.best
            is_direct = result.terms is not None and result.terms.rule == "direct"
            notes = [_DIRECT_RULE * (is_direct and candidate.has_theorem), note, candidate.advice]
        elif self.kept:
            result = self.kept
            notes = [_ONLY_EARLY, note or ("" if self.best else self._why_not_certified())]
        else:
            return self._failure(note or self._why_not_certified())
        if self.training.options.learner == "repair":
            notes.append(describe_kept_share(self.training.problem, result))
        return replace(result, message=" ".join(filter(None, [result.message, *notes])))

    def _certify_early_candidate(self) -> None:
        if candidate := early_candidate(self.training):
            self._keep_if_largest(self.verifier.early_verdict(candidate))

    def _try_trainers(self) -> None:
        """Go through the trainers until one of them gets a certificate."""
        for build in trainers_for(self.training):
            self.strategy = "theorem"
            try:
                self._train_and_enlarge(build())
            except NoSafeSetError as error:
                self.no_safe_set = self.no_safe_set or str(error)
            if self.best or self.verifier.exhausted:
                return

    def _why_not_certified(self) -> str:
        """Say why no trainer succeeded. A proved set disproves any advice that there is none."""
        if self.last and self.last[0].expected_failure:
            return self.last[0].expected_failure
        if self.no_safe_set and not self.kept:
            return self.no_safe_set
        return "Another seed or a higher effort may help."

    def _failure(self, note: str) -> Result:
        """A learned barrier that fails says nothing about the plant, so the status is unknown."""
        if self.last is None:
            return Result(status="unknown", message=note, problem=self.training.problem)
        result = self.last[1]
        barrier = result.problem.barrier
        if (
            result.status == "refuted"
            and result.failed == "feasible"
            and barrier
            and barrier.is_cbf
        ):
            # This obligation is about the user's own CBF, and not about what was learned.
            return replace(result, message=f"{result.message} {note}")
        message = f"No learned barrier was certified. {_last_failure(result)} {note}"
        return replace(result, status="unknown", message=message)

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
            if self.strategy == "theorem":
                if not (cheap := trainer.within_budget(candidate, self.verifier.share_of_budget)):
                    return None
                candidate = cheap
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
        self._keep_if_largest(result)
        return result

    def _keep_if_largest(self, result: Result) -> None:
        if result.certificate and (self.kept is None or _size(result) >= _size(self.kept)):
            self.kept = result
            self.on_improvement(result)
            seconds = time.monotonic() - self._began
            share = f"a safe set of {100 * _size(result):.3g}% of the constraint set"
            text = f"After {seconds:.0f} s: {result.status}, with {share}"
            self.verifier.deadline.progress(Milestone(text), 1.0)


def _last_failure(result: Result) -> str:
    """Say what stopped the last proof, without the remedies that apply only to `certify`."""
    if result.counterexample:
        return f"For the last one, `{result.failed}` fails at {result.counterexample}."
    finding = next((each for each in result.findings if each.name == result.failed), None)
    if finding is None or finding.method != "bounds" or finding.status != "unknown":
        return result.message
    cause = f": {finding.note}" if finding.note else f" after {finding.boxes:,} boxes"
    return f"For the last one, `{result.failed}` is undecided{cause}."


def _size(result: Result) -> float:
    return result.safe_fraction or 0.0
