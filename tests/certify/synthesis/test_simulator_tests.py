"""The closed-loop bounds that `run` states, for candidates whose failure rate is known."""

import numpy as np
import pytest

import certify
from certify.sampling.trajectories import RunTest, sample_runs
from certify.simulation.policies import make_policy
from certify.synthesis.deadline import Deadline
from certify.synthesis.sampling_options import SamplingOptions
from certify.synthesis.verifier import Verifier
from learners.core.options import LearningOptions
from learners.core.trainer import Candidate
from systems.dynamics.call_limit import OutOfCallsError, calls_made, limit_calls
from systems.dynamics.simulators import as_step
from systems.errors import InputError
from systems.progress import silent
from tests.certify.known import EXACT, known, plant
from tests.certify.sampling.test_calibration import errs_seldom
from tests.certify.sampling.test_sampling import figures

# S is [−1, 1], and every admitted input leads into [−0.99, 0.99].
PROBLEM = known(dynamics=None, barrier={"state_action": f"{EXACT} + 0.01"})
SAMPLED = Candidate(PROBLEM, is_for_sampling=True)


def jumping(share):
    """A plant that jumps out of the constraints from this share of S."""

    def step(states, inputs):
        return plant(states, inputs) + 5.0 * (states > 1 - 2 * share)

    step.vectorised = True
    return step


def verifier_for(step, seed=0, max_calls=None, **options):
    simulator = as_step(step, PROBLEM)
    limit_calls(simulator, max_calls)
    sampling = SamplingOptions(**{"horizon": 1} | options)
    learning = LearningOptions(seed=seed)
    return Verifier(PROBLEM, simulator, learning, Deadline(None, silent), 1, sampling)


@pytest.fixture(scope="module")
def steps_passed():
    return verifier_for(plant, trajectories=0).verdict(SAMPLED, "searched")


@pytest.fixture
def runs_only(monkeypatch, steps_passed):
    """The test of single steps is passed at once, whatever the plant."""
    monkeypatch.setattr(Verifier, "_certify", lambda *arguments: steps_passed)


def test_the_default_reaches_a_thousandth_within_its_share_of_the_risk():
    result = verifier_for(plant).verdict(SAMPLED, "searched")
    runs = figures(result, "trajectory")
    assert (result.status, runs.violations, runs.confidence) == ("statistical", 0, 0.99)
    assert runs.clopper_pearson <= 1e-3
    assert "'hostile'" in runs.distribution
    spent = sum(each.statistics.delta for each in result.findings if each.statistics)
    assert spent == pytest.approx(0.005)


@pytest.mark.usefixtures("runs_only")
def test_trying_until_a_test_is_passed_stays_calibrated():
    """A fifth of all runs fail, and each of 6 attempts passes its 7 runs with a chance of 0.21."""
    chosen, unshared = [], []
    for seed in range(40):
        verifier = verifier_for(jumping(0.2), seed, confidence=0.7, trajectories=7)
        attempts = (verifier.verdict(SAMPLED, "searched") for _ in range(6))
        passed = next((result for result in attempts if result.certificate), None)
        chosen.append(figures(passed, "trajectory").clopper_pearson if passed else 1.0)
        unshared.append(1 - 0.3 ** (1 / 7) if passed else 1.0)
    assert errs_seldom(chosen, 0.2, 0.3)
    assert not errs_seldom(unshared, 0.2, 0.3)


@pytest.mark.usefixtures("runs_only")
def test_a_required_rate_is_calibrated():
    """The rate that is asked for is just below the true one, so every pass is an error."""
    options = {"confidence": 0.5, "max_violation_rate": 0.099, "trajectories": 60}
    results = [
        verifier_for(jumping(0.1), seed, **options).verdict(SAMPLED, "searched")
        for seed in range(60)
    ]
    passed = [figures(result, "trajectory") for result in results if result.certificate]
    assert all(each.samples == 60 and each.clopper_pearson <= 0.099 for each in passed)
    assert any(each.violations for each in passed)
    assert errs_seldom([0.099] * len(passed) + [1.0] * (60 - len(passed)), 0.1, 0.2)


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize(("share", "rate"), [(0.3, 0.01), (0.0, 0.001)])
def test_a_required_rate_also_binds_the_runs_that_were_not_asked_for(share, rate):
    """The usual 1,000 runs would give a bound above the rate in both cases."""
    verifier = verifier_for(jumping(share), max_violation_rate=rate)
    result = verifier.with_final_runs(verifier.verdict(Candidate(PROBLEM), "searched"))
    if share > rate:
        assert (result.status, result.failed, result.certificate) == ("refuted", "trajectory", None)
    else:
        assert result.status == "statistical"
        assert figures(result, "trajectory").clopper_pearson <= rate


@pytest.mark.parametrize("confidence", [0.99999999, 0.999999999, 0.9999999999])
def test_a_confidence_near_one_is_not_overspent_by_rounding(confidence):
    verifier = verifier_for(plant, confidence=confidence)
    result = verifier.with_final_runs(verifier.verdict(Candidate(PROBLEM, 0.03), "theorem"))
    spent = sum(each.statistics.delta for each in result.findings if each.statistics)
    assert 0.99 * (1 - confidence) < spent <= (1 - confidence) * (1 + 1e-12)
    assert certify.check(result.certificate, workers=1).status == "statistical"


def test_the_attempts_end_before_their_risk_is_too_small_to_state():
    verifier = verifier_for(plant, confidence=0.9999999999, trajectories=1)
    for _ in range(3):
        assert not verifier.exhausted
        result = verifier.verdict(SAMPLED, "searched")
    assert verifier.exhausted
    assert figures(result, "trajectory").delta == pytest.approx(1e-11, rel=1e-6, abs=0)
    with pytest.raises(InputError, match=r"at most 0\.9999999999"):
        certify.run(PROBLEM, plant=plant, confidence=1 - 1e-12)


def test_the_final_runs_are_calibrated_and_refute_nothing(steps_passed):
    bounds = []
    for seed in range(30):
        verifier = verifier_for(jumping(0.1), seed, 150, confidence=0.6)
        verifier.attempts = 1
        result = verifier.with_final_runs(steps_passed)
        runs = figures(result, "trajectory")
        assert (result.status, runs.delta) == ("statistical", pytest.approx(0.2))
        assert f"{runs.violations} of {runs.samples} closed-loop runs broke" in result.message
        bounds.append(runs.clopper_pearson)
    assert errs_seldom(bounds, 0.1, 0.2)
    assert min(bounds) < 0.12


@pytest.mark.usefixtures("runs_only")
def test_a_failing_run_ends_the_test_early_and_goes_to_the_trainer():
    verifier = verifier_for(jumping(0.01), horizon=100)
    result = verifier.verdict(SAMPLED, "searched")
    assert (result.status, result.failed, result.certificate) == ("refuted", "trajectory", None)
    assert figures(result, "trajectory").samples < 1000
    assert verifier.violations(result)[0].shape == (1, 1)


def test_a_stop_by_the_clock_counts_only_the_runs_that_were_made(steps_passed):
    test = {"runs": 10**6, "horizon": 64, "policy": "reckless", "seed": 0, "confidence": 0.99}
    test = RunTest(**test, delta=0.01, fatal_failures=1, until=0.0)
    found = sample_runs(steps_passed.certificate, plant, test, silent).statistics
    assert found.samples == 1024
    assert found.clopper_pearson == pytest.approx(1 - 0.01 ** (1 / 1024))


def test_a_limit_on_the_calls_weakens_the_bound_or_says_what_is_needed():
    verifier = verifier_for(plant, max_calls=20_000, horizon=20)
    result = verifier.verdict(SAMPLED, "searched")
    assert 1e-3 < figures(result, "trajectory").clopper_pearson < 0.02
    assert "raise --max-calls by at least" in result.message
    assert calls_made(verifier.plant) <= 20_000
    verifier = verifier_for(plant, max_calls=20_000, horizon=20, max_violation_rate=1e-3)
    with pytest.raises(OutOfCallsError, match="of 5,519 closed-loop runs"):
        verifier.verdict(SAMPLED, "searched")
    assert calls_made(verifier.plant) < 100


def test_each_hostile_run_keeps_one_of_four_policies(steps_passed):
    policy = make_policy("hostile", steps_passed.certificate, 4000, np.random.default_rng(0))
    signs = np.resize([1.0, -1.0], 100)
    answers = np.hstack([policy(np.full((4000, 1), sign / 2)) for sign in signs])
    beyond = (np.abs(answers) > 2).all(axis=1)
    held = np.ptp(answers, axis=1) == 0
    outward = (answers == 2 * signs).all(axis=1)
    shares = [each.mean() for each in (beyond, held, outward, ~(beyond | held | outward))]
    assert shares == pytest.approx([0.25] * 4, abs=0.03)


def test_wrong_options_are_refused_before_training():
    with pytest.raises(InputError, match="--trajectories needs a simulator"):
        certify.run(known(), trajectories=10)
    with pytest.raises(InputError, match="no policy 'hostil'"):
        certify.run(PROBLEM, plant=plant, policy="hostil")
    with pytest.raises(InputError, match="--horizon is 0"):
        certify.run(PROBLEM, plant=plant, horizon=0)
