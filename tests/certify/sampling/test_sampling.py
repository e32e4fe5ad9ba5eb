import numpy as np
import pytest

import certify
from certify.sampling.log_source import LogSource
from certify.theory.next_state import observed
from certify.theory.obligations import Limits, conditions
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.logs import record_training, split_log
from tests.certify.known import EXACT, PINHOLE, WAVE, known, plant, statuses
from tests.certify.runtime.builders import EXAMPLES, problem

FAST = {"method": "sampling", "workers": 1, "falsify": False}


def figures(result, name="invariant"):
    return next(each.statistics for each in result.findings if each.name == name)


def episodes(count, length, rng, bad_rate=0.0):
    """Short good episodes. A bad one is 50 times as long, and the plant is off in all its rows."""
    bad = rng.random(count) < bad_rate
    marks = np.repeat(np.arange(count), np.where(bad, 50 * length, length))
    states, inputs = rng.uniform(-0.3, 0.3, (2, len(marks), 1))
    inputs -= 1.5 * states
    return Transitions(states, inputs, plant(states, inputs) + 0.8 * bad[marks, None], marks)


def test_epsilon_is_padded_and_tested_on_a_fresh_sample():
    result = certify.certify(known(), samples=5000, **FAST)
    found = figures(result)
    assert result.status == "statistical"
    assert result.epsilon == pytest.approx(0.022, abs=1e-4)
    assert (found.samples, found.violations, found.confidence) == (5000, 0, 0.99)
    assert found.delta == pytest.approx(0.01 / 5 / 2)
    assert found.hoeffding == pytest.approx(np.sqrt(np.log(1000) / 10_000))
    assert result.message.startswith("Not a proof.")


def test_sampling_misses_a_pinhole_and_does_not_call_that_a_proof():
    result = certify.certify(known(barrier=PINHOLE), epsilon=0.03, samples=5000, **FAST)
    assert result.status == result.certificate.status == "statistical"
    with pytest.raises(InputError, match="statistical"):
        certify.SafetyFilter(result.certificate)


def test_a_violation_raises_a_searched_epsilon_and_costs_a_share_of_delta():
    """One draw in 60,000 hits the dent, which the first sample misses and the test does not."""
    dent = {"state_action": f"{EXACT} - 0.01 - 0.02*min(1, 1e6*relu(0.006 - max(abs(x), abs(u))))"}
    result = certify.certify(known(barrier=dent), samples=400_000, seed=1, **FAST)
    assert result.epsilon == pytest.approx(0.033, abs=1e-4)
    assert figures(result).delta == pytest.approx(0.01 / 5 / 4)


def test_a_violation_refutes_unless_it_is_tolerated():
    strict = certify.certify(known(), epsilon=0.0199, **FAST)
    assert (strict.status, strict.failed) == ("refuted", "invariant")
    tolerant = certify.certify(known(), epsilon=0.0199, max_violation_rate=0.1, **FAST)
    found = figures(tolerant)
    assert tolerant.status == "statistical"
    assert np.arccos(0.995) / np.pi < found.clopper_pearson <= 0.1
    assert all(np.cos(4 * each.state["x"] - each.input["u"]) < -0.995 for each in found.seen)
    assert found.seen
    assert (
        certify.certify(known(), epsilon=0.0199, max_violation_rate=0.01, **FAST).status
        == "refuted"
    )
    assert (
        certify.certify(known(constraints={"safe": ["abs(x) <= 1.05"]}), **FAST).status == "refuted"
    )


def test_only_samples_that_meet_the_premises_count():
    """A tenth of S is bad, but S is a hundredth of the domain."""
    tables = {"states": {"x": [-115, 115]}, "constraints": {"safe": ["x <= 0.92"]}}
    result = certify.certify(
        known(**tables), epsilon=0.03, max_violation_rate=0.2, samples=2000, **FAST
    )
    assert figures(result, "contained").violations == pytest.approx(200, abs=60)


def test_it_says_how_many_samples_a_rate_needs_and_draws_them():
    options = {"epsilon": 0.03, "max_violation_rate": 1e-3, "confidence": 0.9, **FAST}
    drawn = certify.certify(known(dynamics=None), plant=plant, **options)
    assert figures(drawn).samples == 2995  # ln(0.05) / ln(0.999)
    assert {name for name, status in statuses(drawn).items() if status != "proved"} == {
        "invariant",
        "closed",
    }
    short = certify.certify(
        known(dynamics=None), plant=episodes(300, 3, np.random.default_rng(0)), **options
    )
    assert short.status == "unknown"
    assert "needs 2,995" in short.message


def test_an_undefined_value_is_a_violation():
    result = certify.certify(
        known(dynamics={"x": "1.5*x + u + 0*sqrt(x)"}), epsilon=0.03, samples=500, **FAST
    )
    assert result.status == "unknown"
    assert "undefined" in result.message


def test_rows_without_episodes_must_be_declared_independent():
    log = episodes(400, 1, np.random.default_rng(0))
    rows = Transitions(log.states, log.inputs, log.next_states)
    with pytest.raises(InputError, match="independent_rows"):
        certify.certify(known(dynamics=None), plant=rows)
    declared = known(dynamics=None, assumptions={"independent_rows": True})
    assert (
        "a row from the log's distribution" in certify.certify(declared, plant=rows, **FAST).message
    )


def test_no_unit_is_used_twice_or_after_training():
    log = episodes(600, 4, np.random.default_rng(0))
    for given, trained in (
        (known(dynamics=None), []),
        (record_training(known(dynamics=None), log), split_log(log)[0].states),
    ):
        condition = conditions(given, "theorem2", observed(given, logged=True))["invariant"]
        source, obligation = LogSource(given, log, searching=True), condition.at(Limits())
        parts = [source.selection(obligation)]
        parts += [draw for attempt in range(5) for draw in source.fresh(obligation, attempt, 1, 0)]
        states = [set(part.points[:, 0]) for part in parts]
        assert sum(map(len, states)) == len(set.union(*states)) == len(log)
        assert set(np.ravel(trained)) <= states[0]
        assert all(set(np.bincount(part.units)) <= {0, 4} for part in parts)


def test_the_learned_double_integrator_from_a_csv_log_runs_in_the_filter(tmp_path):
    learned = certify.load_problem(EXAMPLES / "double-integrator" / "problem.toml")
    given = problem(learned.document.plain(), learned.networks, dynamics=None)
    rng, lines = np.random.default_rng(0), ["episode,p,v,a"]
    for episode in range(800):
        p, v = rng.uniform(-1, 1), rng.uniform(-1.5, 1.5)
        for a in rng.uniform(-1, 1, 8):
            lines.append(f"{episode},{p},{v},{a}")
            p, v = p + 0.1 * v + 0.005 * a, v + 0.1 * a
    (tmp_path / "log.csv").write_text("\n".join(lines))
    epsilon = certify.Certificate.load(
        EXAMPLES / "double-integrator" / "certificate.sacbf"
    ).terms.epsilon
    result = certify.certify(
        given, plant=certify.load_log(tmp_path / "log.csv", given), epsilon=epsilon
    )
    assert result.status == "statistical"
    assert "whole episode" in result.message
    step = certify.SafetyFilter(result.certificate, allow_statistical=True).step([0.8, 0.45], [1])
    assert (step.status, step.certified) == ("corrected", False)


def test_closed_loop_runs_see_what_single_steps_do_not():
    """Q is wrong only at the input limit, which uniform draws miss and a reckless driver holds."""
    options = {"epsilon": 0.03, "samples": 2000, "trajectories": 100, "horizon": 20, **FAST}
    good = certify.certify(known(), **options)
    assert figures(good, "trajectory").clopper_pearson == pytest.approx(1 - 0.005**0.01)
    assert "100 " not in figures(good, "trajectory").distribution
    assert "'reckless'" in good.certificate.guarantee
    edge = known(barrier={"state_action": f"{EXACT} - 9*relu(1 - 1e7*(2 - abs(u)))"})
    assert certify.certify(edge, **options | {"trajectories": 0}).status == "statistical"
    bad = certify.certify(edge, **options)
    assert (bad.status, bad.failed, bad.certificate) == ("refuted", "trajectory", None)


def test_the_bound_on_runs_says_that_they_end_at_the_terminal_set():
    """Every run ends after one step, at 0. From there the plant would break the constraint."""

    def leaving(states, inputs):
        return np.where(abs(states) <= 0.1, 2.0, 0.0)

    ending = known(constraints={"terminal": ["abs(x) <= 0.1"]})
    options = {"epsilon": 0.03, "samples": 200, "trajectories": 50, "horizon": 20, **FAST}
    result = certify.certify(ending, plant=leaving, **options)
    assert figures(result, "trajectory").violations == 0
    for each in (result, certify.check(result.certificate, workers=1)):
        assert "A run ends at the terminal set" in each.message
    assert "terminal" not in certify.certify(known(), **options).message


def test_the_starts_of_runs_are_uniform_however_small_the_safe_set():
    starts = []

    def policy(states):
        starts.append(states[:, 0])
        return -1.2 * states

    options = {"epsilon": 0.03, "samples": 50, "trajectories": 200, "horizon": 1, **FAST}
    assert certify.certify(known(states={"x": [-3000, 3000]}), policy=policy, **options).certificate
    assert np.mean(abs(starts[0]) < 0.575) == pytest.approx(0.5, abs=0.12)


def test_the_test_sample_changes_with_the_barrier_the_terms_and_the_seed():
    """Otherwise a user who repairs each violation and tests again would fit the sample."""

    def tested_inputs(barrier=None, **changes):
        batches = []

        def recording(states, inputs):
            batches.append(inputs[:, 0].copy())
            return plant(states, inputs)

        recording.vectorised = True
        options = {"epsilon": 0.03, "samples": 777, **FAST} | changes
        certify.certify(known(dynamics=None, barrier=barrier or {}), plant=recording, **options)
        return set(np.concatenate([batch for batch in batches if len(batch) == 777]))

    first = tested_inputs()
    assert len(first) == 2 * 777
    assert tested_inputs() == first
    assert not tested_inputs(seed=1) & first
    assert not tested_inputs(epsilon=0.03 + 1e-12) & first
    assert not tested_inputs({"state_action": f"{EXACT} + {WAVE} + 1e-12"}) & first


def test_the_starts_of_runs_change_with_the_barrier_and_the_terms():
    def starts(barrier=None, epsilon=0.03):
        seen = []

        def policy(states):
            seen.extend(states[:, 0])
            return -1.2 * states

        options = {"samples": 50, "trajectories": 20, "horizon": 1, "policy": policy, **FAST}
        certify.certify(known(barrier=barrier or {}), epsilon=epsilon, **options)
        return set(seen)

    first = starts()
    assert starts() == first
    assert not starts(epsilon=0.03 + 1e-12) & first
    assert not starts({"state_action": f"{EXACT} + {WAVE} + 1e-12"}) & first
