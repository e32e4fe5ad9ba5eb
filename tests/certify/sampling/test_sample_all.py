"""With `sample_all`, a simulator's certificate also samples what does not involve the plant."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import certify
from certify.sampling.draws import meets_premises
from certify.theory.next_state import observed
from certify.theory.obligations import Limits, conditions
from systems.errors import InputError
from tests.certify.known import EXACT, known, plant, statuses
from tests.certify.sampling.test_calibration import errs_seldom
from tests.certify.sampling.test_sampling import FAST, episodes, figures

TERMS = {"rule": "direct", "level": 0.0, "threshold": -0.01, "sample_all": True, **FAST}
GOOD = known(dynamics=None, barrier={"state_action": EXACT})
# S is [−1, 1]. The witness 0 leads to 1.5·x, which is admitted only where |x| <= 0.66.
WEAK = known(dynamics=None, barrier={"state_action": EXACT, "expert": {"u": "0"}})
WEAK_RATE = 0.34
FROZEN = Path(__file__).parents[2] / "frozen" / "certificate-2-sampled.sacbf"


def test_the_bound_on_feasible_is_calibrated():
    options = {"max_violation_rate": 0.5, "samples": 300, "confidence": 0.5, **TERMS}
    results = [certify.certify(WEAK, plant=plant, seed=seed, **options) for seed in range(30)]
    found = [figures(result, "feasible") for result in results]
    assert {each.delta for each in found} == {0.1}
    assert errs_seldom([each.clopper_pearson for each in found], WEAK_RATE, 0.1)
    assert not errs_seldom([each.violations / each.samples for each in found], WEAK_RATE, 0.1)


def test_only_the_obligations_of_a_step_call_the_simulator():
    result = certify.certify(GOOD, plant=plant, samples=1000, max_violation_rate=0.01, **TERMS)
    assert statuses(result)["contained"] == statuses(result)["feasible"] == "statistical"
    assert 2000 <= result.simulator_calls < 2100


def test_a_file_is_of_version_2_and_the_check_samples_what_it_can():
    with zipfile.ZipFile(FROZEN) as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 2
    checked = certify.check(certify.Certificate.load(FROZEN))
    assert checked.status == "statistical"
    assert set(checked.on_trust) == {"invariant", "closed", "trajectory"}


def test_the_check_refutes_false_counts(tmp_path):
    honest = certify.certify(GOOD, plant=plant, samples=1000, **TERMS).certificate
    replace(honest, problem=WEAK).save(tmp_path / "forged.sacbf")
    with zipfile.ZipFile(tmp_path / "forged.sacbf") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 2
    checked = certify.check(certify.Certificate.load(tmp_path / "forged.sacbf"))
    assert (checked.status, checked.failed) == ("refuted", "feasible")


def test_it_needs_a_simulator_and_sampling():
    with pytest.raises(InputError, match="--sample-all needs a simulator"):
        certify.certify(GOOD, plant=episodes(50, 5, np.random.default_rng(0)), **TERMS)
    with pytest.raises(InputError, match="--sample-all needs --method sampling"):
        certify.certify(known(), sample_all=True)


def test_the_quick_rejection_of_points_changes_no_answer():
    given = known(dynamics=None, barrier={"state": "max(x - 1, 2*tanh(-3*x - 1) + 0.1*x*x)"})
    condition = conditions(given, "direct", observed(given, logged=False))["invariant"]
    obligation = condition.at(Limits(state=0.3, admitted=0.1))
    points = np.random.default_rng(0).uniform(-2, 2, (5000, len(obligation.box)))
    expected = obligation.evaluate(points)[0] <= 0
    assert 0.05 < expected.mean() < 0.5
    assert np.array_equal(meets_premises(obligation, points), expected)
