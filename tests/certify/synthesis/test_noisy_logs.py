"""`run` on a noisy log, and that nothing turns its result into a proof."""

import copy
import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import certify
from certify.synthesis.verifier import Verifier
from learners.core.options import hyperparameters_for
from learners.methods.distance_fit import trainer
from systems.dynamics.transitions import Transitions
from systems.io.archive import read_archive, write_archive
from systems.problems.builder import build_problem
from systems.problems.problem_file import with_barrier
from systems.problems.schema import read_document
from tests.learners.identification.rigs import LINE, line

FROZEN = Path(__file__).parents[2] / "frozen" / "certificate-2-fitted.sacbf"
QUICK = {"effort": 0.15, "workers": 1}
LOG = LINE.record()


@pytest.fixture(scope="module", autouse=True)
def little_work():
    small = replace(hyperparameters_for(1), label_count=1500, batch_size=300, search_samples=600)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("learners.core.trainer.hyperparameters_for", lambda dimension: small)
        patch.setattr(Verifier, "largest", lambda self, candidate, result: result)
        patch.setattr(trainer.DistanceFitTrainer, "enlarged", lambda self, thinner: None)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("noisy")


@pytest.fixture(scope="module")
def result(folder):
    return certify.run(LINE.problem, plant=LOG, out=folder, confidence=0.999, **QUICK)


@pytest.fixture
def written(result, folder):
    return certify.load_problem(folder / "problem.toml")


def residual_of(result):
    return next(each.statistics for each in result.findings if each.name == "residual")


def safe_ends(result):
    states = np.linspace(-6, 6, 2401)[:, None]
    inside = states[
        certify.SafetyFilter(result.certificate, allow_statistical=True).contains(states)
    ]
    return inside.min(), inside.max()


def test_a_noisy_log_gives_most_of_the_maximal_set_and_keeps_the_true_plant_safe(result, folder):
    assert result.status == "statistical"
    low, high = safe_ends(result)
    assert -4 < low < -3.5
    assert 1.5 < high < 2
    assert LINE.unsafe_runs(result.certificate, runs=200, steps=100) == 0
    tested = residual_of(result)
    exact = stats.beta.isf(0.001, tested.violations + 1, tested.samples - tested.violations)
    assert tested.clopper_pearson == pytest.approx(exact)
    noise = result.to_json()["noise"]["x"]
    assert (noise["sensor"], noise["process"]) == pytest.approx((0.01, 0.02 / 3**0.5), rel=0.25)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "covered by the log" in page
    assert "rows of the log" in page
    assert "could not be drawn" not in page


def test_the_filter_keeps_to_what_the_log_covers():
    """The log has no state below −2, and the true plant would run away there."""
    rig = line(starts=["x >= -2"], dither=0.12)
    log = rig.record()
    log = log.take(log.states[:, 0] >= -2)
    found = certify.run(rig.problem, plant=log, **QUICK)
    assert -2 <= safe_ends(found)[0] < -1.5
    safety = certify.SafetyFilter(found.certificate, allow_statistical=True)
    pairs = (rig.problem.states * rig.problem.inputs).sample(4000, np.random.default_rng(0))
    x, u = pairs[safety.covers(pairs[:, :1]) & safety.admits(*np.hsplit(pairs, 2))].T
    # The controller's u is −x, give or take four standard deviations. Safety alone allows more.
    assert 1 < np.abs(u + x).max() < 2.1


def test_every_way_to_a_verdict_stays_statistical(result, written, folder):
    terms = {"epsilon": result.epsilon, "workers": 1, "confidence": 0.999}
    again = [
        certify.check(folder / "certificate.sacbf", problem=written),
        certify.certify(written, **terms),
        certify.certify(written, plant=LOG, **terms),
        certify.run(written, learner="fqi", confidence=0.999, **QUICK),
    ]
    assert [each.status for each in again] == ["statistical"] * 4
    assert all(residual_of(each) == residual_of(result) for each in again)
    assert again[0].on_trust == ("residual",)
    with pytest.raises(certify.InputError, match="cannot use a model that was fitted"):
        certify.run(written, proof="lookahead")
    with pytest.raises(certify.InputError, match="Leave out --method sampling"):
        certify.certify(written, method="sampling")
    with pytest.raises(certify.InputError, match="only a statistical claim"):
        replace(result.certificate, status="proved")


def test_a_stricter_rate_or_a_log_of_another_plant_gives_no_certificate(written):
    assert certify.certify(written, max_violation_rate=1e-3).failed == "residual"
    other = certify.certify(written, plant=line({"dynamics": {"x": "1.5*x + 0.9*u"}}).record(1))
    assert (other.status, other.failed) == ("unknown", "residual")


def test_the_proof_covers_the_sensor_error_and_the_coverage(result, written):
    def verdicts(problem):
        found = certify.certify(problem, rule="direct", level=0, threshold=0, workers=1)
        return {each.name: each.status for each in found.findings}

    table = written.document.barrier.model_copy(update={"state_action": "u - 3"})
    # These readings meet the constraint |x| <= 5, but the true state behind them need not.
    near_limit = table.model_copy(update={"state": "abs(x) - 4.99"})
    assert verdicts(with_barrier(written, near_limit, {}))["contained"] == "refuted"
    inside = verdicts(with_barrier(written, table.model_copy(update={"state": "abs(x) - 4.5"}), {}))
    assert (inside["contained"], inside["covered"]) == ("proved", "refuted")


def test_no_key_of_the_written_model_can_be_deleted_or_changed(written, folder):
    tables = tomllib.loads((folder / "problem.toml").read_text(encoding="utf-8"))

    def edited(change):
        changed = copy.deepcopy(tables)
        change(changed)
        return build_problem(read_document(changed), written.networks, "edited")

    changes = [lambda t, key=key: t["fitted"].pop(key) for key in tables["fitted"]]
    changes += [
        lambda t: t["learning"].clear(),
        lambda t: t["fitted"]["residual"].clear(),
        lambda t: t["fitted"]["sensor_error"].clear(),
        lambda t: t["fitted"]["region"].pop(),
        lambda t: t["fitted"].update(samples=10**6),
        lambda t: t["fitted"]["dynamics"].update(x="1.5*x + u"),
        lambda t: t.update(dynamics={"x": "1.5*x + u"}),
        lambda t: t.update(disturbance={"x": [0, 1]}),
    ]
    for change in changes:
        with pytest.raises(certify.InputError, match="on the log again"):
            edited(change)
    with pytest.raises(certify.InputError, match=r"\[dynamics\]"):
        certify.certify(edited(lambda t: t.pop("fitted")))


def test_the_frozen_certificate_checks_and_is_never_certified(tmp_path):
    assert certify.check(FROZEN).status == "statistical"
    with pytest.raises(certify.InputError, match="allow_statistical"):
        certify.SafetyFilter.load(FROZEN)
    decision = certify.SafetyFilter.load(FROZEN, allow_statistical=True).step([0.0], [0.0])
    assert (decision.status, decision.certified) == ("passed", False)
    with pytest.raises(certify.InputError, match="allow_statistical"):
        certify.export_c(certify.Certificate.load(FROZEN), tmp_path)
    certify.write_report(FROZEN, tmp_path / "report.xml")
    assert "verdict (statistical, not a proof)" in (tmp_path / "report.xml").read_text("utf-8")


def test_the_claim_is_for_covered_steps_and_an_assumed_sensor_error():
    claim = certify.Certificate.load(FROZEN).guarantee
    assert "with about 6 covered steps, has one that leaves" in claim
    assert "The sensor error's box is assumed and not tested" in claim


def test_a_simulator_is_given_the_sensor_error_of_the_fitted_model():
    problem = certify.Certificate.load(FROZEN).problem

    def simulator(states, inputs):
        return 1.5 * states + inputs

    tested = certify.certify(problem, plant=simulator, epsilon=0.02, samples=1000, workers=1)
    assert "counts the sensor noise twice" in tested.message
    learned = certify.learn(problem, plant=simulator, effort=QUICK["effort"])
    for each in (tested.problem, learned):
        assert each.fitted is None
        assert each.measurement.high[0] == 0.0907


def test_an_edited_certificate_is_refused_or_fails_its_check(tmp_path):
    def edited(change):
        manifest, arrays = read_archive(FROZEN, "sacbf certificate", 2)
        arrays = dict(arrays)
        change(manifest, arrays)
        write_archive(tmp_path / "edited.sacbf", manifest, arrays)
        return certify.check(tmp_path / "edited.sacbf")

    for change in (
        lambda m, a: m.update(status="proved"),
        lambda m, a: m["findings"].pop(),
        lambda m, a: m["findings"][-1]["statistics"].update(samples=10**6),
        lambda m, a: m["problem"].pop("fitted"),
    ):
        with pytest.raises(certify.InputError):
            edited(change)
    lowered = edited(lambda m, a: m["findings"][-1]["statistics"].update(clopper_pearson=1e-9))
    assert lowered.failed == "residual"
    assert edited(lambda m, a: a.pop("trees/covered")).failed == "covered"


def one_recording():
    log = line({"dynamics": {"x": "0.5*x + u"}}, episodes=1, steps=1200).record()
    return Transitions(log.states, log.inputs, log.next_states, np.arange(1200) // 4)


@pytest.mark.parametrize(
    ("log", "options", "advice"),
    [
        (line(episodes=30).record, {}, "too short.* needs 44 held-out.* about 132 episodes"),
        (LINE.record, {"max_violation_rate": 0.001}, "too short.* needs 4,603 held-out"),
        (one_recording, {}, "too short.* number 1\\b.* continue others"),
        (line(dither=0).record, {}, "u only ever follows one feedback law.* about 0.75"),
        (line(dither=0, sensor=(0,), push=(0,)).record, {}, "one feedback law"),
        (line(push=(2.4,)).record, {}, "too noisy.* 1/4 of that noise.* Noise in x"),
    ],
)
def test_a_log_that_supports_no_claim_gets_advice(log, options, advice):
    found = certify.run(LINE.problem, plant=log(), **options, **QUICK)
    assert (found.status, found.certificate) == ("unknown", None)
    assert re.search(advice, found.message), found.message
