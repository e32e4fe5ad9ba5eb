"""How `run` tests a candidate on a simulator: on single steps, and on closed-loop runs.

A candidate must pass runs if the user asks for them or for a rate, which every stated bound must
reach, or if it can be tested only on samples. Any other gets its runs once, after it was chosen,
and their bound is stated whatever it is.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from certify.results.findings import OBLIGATIONS, Finding
from certify.results.result import Result
from certify.sampling.tally import LARGEST_USEFUL_BOUND
from certify.sampling.trajectories import RunTest, refuted_by_runs, sample_runs, with_runs
from certify.simulation.policies import HOSTILE
from certify.synthesis.deadline import Deadline
from certify.synthesis.sampling_options import SamplingOptions, confidence_within
from learners.core.trainer import Candidate
from proofs.confidence import clopper_pearson, samples_needed
from systems.dynamics.call_limit import OutOfCallsError, affordable, calls_left
from systems.dynamics.step import Step
from systems.errors import InputError

_RISK_SHARE = 0.8  # Of an attempt's risk, what its runs take. Single steps are cheaper to sample.
_RATE = 1e-3  # The bound that a candidate must reach by default.
_FINAL_RUNS = 1000  # For a candidate that need not pass any. An effort below 1 scales it.
_CALLS_SHARE = 0.8  # Under a limit on the calls, the most of those left that one test takes.
_TIME_SHARE = 0.9  # Likewise, under a time limit.

# For a candidate that can be tested only on samples: the rate that each obligation's bound must
# reach by default, the samples for it in multiples of those needed without a violation, and the
# most of the calls that are left that they take.
_STEP_RATE = 1e-2
_STEP_SAMPLES = 25
_STEP_CALLS_SHARE = 0.02

_HOSTILE_NOTE = (
    f"Under 'hostile', each run follows one of the policies {', '.join(HOSTILE[:-1])} and "
    f"{HOSTILE[-1]}, drawn with equal chances."
)


class SimulatorTests:
    """`risk` is the probability allowed that a method's bounds are wrong. Each `seed` is new."""

    def __init__(self, simulator: Step, options: SamplingOptions, deadline: Deadline) -> None:
        self.simulator = simulator
        self.options = options
        self.deadline = deadline

    def verdict(
        self, candidate: Candidate, certify: Callable[..., Result], risk: float, seed: int
    ) -> Result:
        """Test single steps, and then the runs that the candidate must pass, if there are any.

        `certify` takes the options of the function of that name that differ from the usual ones.
        """
        given = self.options.trajectories
        has_rate = self.options.max_violation_rate is not None
        has_runs = (candidate.is_for_sampling or has_rate) if given is None else given > 0
        delta = _RISK_SHARE * risk * has_runs
        if has_runs:
            self._planned_runs(delta)  # It raises before any call is spent.
        options = {"confidence": confidence_within(risk - delta)}
        if candidate.is_for_sampling:
            options |= self._for_sampling_only(risk - delta)
        result = certify(**options)
        if result.certificate is None:
            return _with_seen_violation(result) if candidate.is_for_sampling else result
        return self._required(result, delta, seed) if has_runs else result

    def _for_sampling_only(self, risk: float) -> dict[str, Any]:
        rate = self.options.max_violation_rate or _STEP_RATE
        needed = samples_needed(rate, risk / len(OBLIGATIONS))
        samples = affordable(self.simulator, _STEP_SAMPLES * needed, _STEP_CALLS_SHARE)
        return {
            "rule": "direct",
            "level": 0.0,
            "threshold": 0.0,
            "sample_all": True,
            "max_violation_rate": rate,
            "samples": max(samples, 3 * needed),
        }

    def _planned_runs(self, delta: float) -> int:
        """How many runs a candidate must pass. Raises OutOfCallsError if too few can be had."""
        wanted = self._wanted(delta)
        runs = self._affordable(wanted)
        rate = self.options.max_violation_rate or LARGEST_USEFUL_BOUND
        if runs < min(samples_needed(rate, delta), wanted):
            raise OutOfCallsError(f"{self._too_few_calls(wanted)} Or give --trajectories 0.")
        return runs

    def _required(self, result: Result, delta: float, seed: int) -> Result:
        """The result with the runs' bound if they pass, and otherwise without its certificate."""
        assert result.certificate is not None
        rate = self.options.max_violation_rate
        runs = self._planned_runs(delta)
        fatal = 1
        while rate and fatal < runs and clopper_pearson(fatal, runs, delta) <= rate:
            fatal += 1
        test = replace(self._test(runs, delta, seed), fatal_failures=fatal)
        if rate:  # Fewer runs would not reach the rate, so the time limit ends the whole attempt.
            finding = sample_runs(result.certificate, self.simulator, test, self.deadline.report)
        else:
            seconds = self.deadline.seconds_left(_TIME_SHARE) or math.inf
            test = replace(test, until=time.monotonic() + seconds)
            finding = sample_runs(result.certificate, self.simulator, test, self.deadline.progress)
        found = finding.statistics
        assert found is not None
        if found.violations >= fatal:
            return refuted_by_runs(result, finding)
        wanted = self._wanted(delta)
        note = self._too_few_calls(wanted) if runs < wanted else ""
        if found.samples < runs:
            note = f"The time limit left {found.samples:,} of {runs:,} closed-loop runs."
        return self._extended(result, finding, note)

    def final(self, result: Result, risk: float, seed: int, effort: float) -> Result:
        """The chosen result with a bound on runs if it is due one, or with the reason for none."""
        has_runs = any(each.name == "trajectory" for each in result.findings)
        if result.certificate is None or has_runs or self.options.trajectories is not None:
            return result
        wanted = math.ceil(_FINAL_RUNS * min(max(effort, 0.1), 1))
        runs = self._affordable(wanted)
        note = self._too_few_calls(wanted) if runs < wanted else ""
        if runs < samples_needed(LARGEST_USEFUL_BOUND, risk):
            return replace(result, message=f"{result.message} {note}")
        test = self._test(runs, risk, seed)
        try:
            finding = sample_runs(result.certificate, self.simulator, test, self.deadline.report)
        except InputError as error:
            return replace(result, message=f"{result.message} No runs were tested: {error}")
        assert finding.statistics is not None
        if failures := finding.statistics.violations:
            note += (
                f" {failures:,} of {runs:,} closed-loop runs broke a constraint. Give "
                "--trajectories, and a barrier is then repaired until it passes them."
            )
        return self._extended(result, finding, note.strip())

    def _wanted(self, delta: float) -> int:
        """The user's number of runs, but at least what a rate of theirs needs."""
        given = self.options.trajectories or 0
        rate = self.options.max_violation_rate
        return max(given, samples_needed(rate or _RATE, delta)) if rate or not given else given

    def _test(self, runs: int, delta: float, seed: int) -> RunTest:
        return RunTest(
            runs=runs,
            horizon=self.options.horizon,
            policy=self.options.policy,
            seed=seed,
            delta=delta,
            confidence=self.options.confidence,
        )

    def _affordable(self, runs: int) -> int:
        return int(min(runs, _CALLS_SHARE * calls_left(self.simulator) / self.options.horizon))

    def _too_few_calls(self, runs: int) -> str:
        missing = runs * self.options.horizon / _CALLS_SHARE - calls_left(self.simulator)
        return (
            f"The limit on simulator calls leaves {self._affordable(runs):,} of {runs:,} "
            f"closed-loop runs. For all of them, raise --max-calls by at least {missing:,.0f}."
        )

    def _extended(self, result: Result, finding: Finding, note: str) -> Result:
        assert result.certificate is not None
        extended = with_runs(result.certificate, finding)
        sentences = [extended.message, _HOSTILE_NOTE * (self.options.policy == "hostile"), note]
        return replace(extended, message=" ".join(filter(None, sentences)))


def _with_seen_violation(result: Result) -> Result:
    """An undecided test that saw violations offers one of them, so that the trainer repairs."""
    failed = next((each for each in result.findings if each.name == result.failed), None)
    if result.counterexample or not (failed and failed.statistics and failed.statistics.seen):
        return result
    return replace(result, counterexample=failed.statistics.seen[0])
