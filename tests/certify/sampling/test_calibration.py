"""Over many seeded trials with a known failure rate, each bound errs no more often than it says.

Each test also shows that it could fail: a bound that ignores the difficulty errs too often.
"""

import math

import numpy as np
import pytest
from scipy.stats import binom

import certify
from certify.sampling.log_source import LogSource
from certify.sampling.tally import tally
from certify.theory.next_state import observed
from certify.theory.obligations import conditions, ideal
from certify.theory.thresholds import Terms
from proofs.confidence import clopper_pearson
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.logs import record_training, split_log
from tests.certify.known import EXACT, known, plant
from tests.certify.sampling.test_sampling import FAST, episodes, figures

BLIND = known(dynamics=None)
TERMS = Terms("direct", 0.2, 0.15)
INVARIANT = conditions(BLIND, "direct", observed(BLIND, logged=True))["invariant"].at(ideal(TERMS))
# (20b) fails exactly where u > 1.8, which is 5% of the input box.
FAILS_AT_THE_TOP = {"state_action": f"{EXACT} - 0.03*(1 + (u - 1.8)/4)"}


def errs_seldom(bounds, rate, delta):
    """At most a share δ of the bounds are too low, but for a chance of one in a thousand."""
    return np.sum(np.array(bounds) < rate) <= binom.isf(1e-3, len(bounds), delta)


def test_uniform_draws_through_a_simulator():
    given = known(dynamics=None, barrier=FAILS_AT_THE_TOP)
    options = {"epsilon": 0.03, "max_violation_rate": 0.5, "samples": 150, "confidence": 0.6}
    found = [
        figures(certify.certify(given, plant=plant, seed=seed, **options, **FAST))
        for seed in range(60)
    ]
    assert {each.delta for each in found} == {0.2}
    assert errs_seldom([each.clopper_pearson for each in found], 0.05, 0.2)
    assert errs_seldom([each.hoeffding for each in found], 0.05, 0.2)
    assert not errs_seldom([each.violations / each.samples for each in found], 0.05, 0.2)


def test_one_seed_with_a_barrier_that_changes_a_little_each_time():
    """With one sample for all of them, these bounds would all be right or all be wrong."""
    found = []
    for trial in range(40):
        barrier = {"state_action": f"{FAILS_AT_THE_TOP['state_action']} + {trial}e-13"}
        options = {"epsilon": 0.03, "max_violation_rate": 0.5, "samples": 150, "confidence": 0.5}
        found.append(figures(certify.certify(known(barrier=barrier), **options, **FAST)))
    assert errs_seldom([each.clopper_pearson for each in found], 0.05, 0.1)
    assert np.std([each.violations for each in found]) == pytest.approx(2.67, rel=0.35)


def test_closed_loop_runs():
    """The plant jumps from x > 0.92, which is a tenth of S = [−1.15, 1.15]."""

    def jumping(states, inputs):
        return plant(states, inputs) + 5.0 * (states > 0.92)

    jumping.vectorised = True
    options = {"epsilon": 0.03, "max_violation_rate": 0.5, "samples": 100, "confidence": 0.7}
    options |= {"plant": jumping, "trajectories": 100, "horizon": 1, **FAST}
    found = [figures(certify.certify(BLIND, seed=s, **options), "trajectory") for s in range(40)]
    assert errs_seldom([each.clopper_pearson for each in found], 0.1, 0.15)
    assert errs_seldom([each.hoeffding for each in found], 0.1, 0.15)
    assert np.mean([each.violations for each in found]) == pytest.approx(10, abs=1.6)


def test_rare_long_bad_episodes():
    rng = np.random.default_rng(0)
    options = {"epsilon": 0.03, "max_violation_rate": 0.5, "confidence": 0.9, **FAST}
    logs = [episodes(100, 5, rng, bad_rate=0.01) for _ in range(40)]
    found = [figures(certify.certify(BLIND, plant=log, **options)) for log in logs]
    assert {each.samples for each in found} == {100}
    assert errs_seldom([each.clopper_pearson for each in found], 0.01, 0.05)
    assert errs_seldom([each.hoeffding for each in found], 0.01, 0.05)
    # Pooling the rows would not do: a third of all rows are bad, yet many logs hold none.
    pooled = known(dynamics=None, assumptions={"independent_rows": True})
    rows = [Transitions(log.states, log.inputs, log.next_states) for log in logs]
    wrong = [figures(certify.certify(pooled, plant=log, **options)) for log in rows]
    assert not errs_seldom([each.clopper_pearson for each in wrong], 0.25, 0.05)


# In each of the following logs, an episode fails with this probability.
RATE = 0.125


def single_steps(rng, bad):
    states = rng.uniform(-0.9, 0.9, (len(bad), 1))
    inputs = rng.uniform(-0.3, 0.3, states.shape) - 1.5 * states
    return np.hstack([states, inputs, plant(states, inputs) + 1.6 * bad[:, None]])


def as_log(rows):
    return Transitions(*np.hsplit(rows, 3), np.arange(len(rows)))


def scripts(rng, jitter=0.0):
    """A rig replays eight scripts, of which one fails."""
    rows = single_steps(rng, np.arange(8) == 0)[rng.integers(8, size=400)]
    return as_log(rows + jitter * rng.normal(size=rows.shape))


def one_bad_script_among_fresh_runs(rng):
    rows = single_steps(rng, np.arange(400) == 0)
    rows[rng.random(400) < RATE] = rows[0]
    return as_log(rows)


def augmented(rng):
    """Six honest episodes, each copied many times with noise."""
    rows = np.repeat(single_steps(rng, rng.random(6) < RATE), 70, axis=0)
    return as_log(rng.permutation(rows + 1e-4 * rng.normal(size=rows.shape)))


def cut_recording(rng, stride=4):
    """One recording in shuffled windows. A hidden fault lasts for all of it, or for none."""
    states = rng.uniform(-0.3, 0.3, (1200, 1))
    inputs = states[1:] - 1.5 * states[:-1]
    if rng.random() < RATE:  # The states are far from those that the inputs should give.
        states[::2] += 1.6
        inputs = -1.5 * states[:-1]
    rows = (rng.permutation(np.arange(0, 1190, stride))[:, None] + np.arange(4)).ravel()
    return Transitions(states[rows], inputs[rows], states[rows + 1], np.arange(len(rows)) // 4)


LOGS = {
    "scripts": scripts,
    "scripts with round-off": lambda rng: scripts(rng, 1e-13),
    "one bad script": one_bad_script_among_fresh_runs,
    "augmented": augmented,
    "cut": cut_recording,
    "overlapping": lambda rng: cut_recording(rng, stride=3),
}


def bound_from(log, *, trained, searching=False, delta=0.05):
    try:
        source = LogSource(
            record_training(BLIND, log) if trained else BLIND, log, searching=searching
        )
    except InputError:  # Every copy fell into the training half.
        return 1.0
    found = tally(INVARIANT, source.fresh(INVARIANT, 0, 0, math.inf))
    return clopper_pearson(found.violations, found.samples, delta) if found.samples else 1.0


def bound_that_counts_episodes(log, delta=0.05):
    held_out = split_log(log)[1]
    premises, claims = INVARIANT.evaluate(
        np.hstack([held_out.states, held_out.inputs, held_out.next_states])
    )
    failing, count = (len(set(held_out.episodes[m & (premises <= 0)])) for m in (claims > 0, True))
    return clopper_pearson(failing, count, delta) if count else 1.0


@pytest.mark.parametrize("kind", LOGS)
def test_logs_whose_episodes_depend_on_one_another(kind):
    logs = [LOGS[kind](np.random.default_rng(seed)) for seed in range(30)]
    assert not errs_seldom([bound_that_counts_episodes(log) for log in logs], RATE, 0.05)
    assert errs_seldom([bound_from(log, trained=True) for log in logs], RATE, 0.05)
    assert errs_seldom([bound_from(log, trained=False, searching=True) for log in logs], RATE, 0.05)


def test_an_honest_log_loses_nothing():
    rng = np.random.default_rng(0)
    logs = [as_log(single_steps(rng, rng.random(400) < RATE)) for _ in range(40)]
    bounds = [bound_from(log, trained=True) for log in logs]
    assert bounds == [bound_that_counts_episodes(log) for log in logs]
    assert errs_seldom(bounds, RATE, 0.05)


def test_the_verdict_on_a_repeated_log_says_why():
    rows = single_steps(np.random.default_rng(0), np.zeros(300, bool))
    options = {"rule": "direct", "level": 0.2, "threshold": 0.15, **FAST}
    doubled = certify.certify(BLIND, plant=as_log(np.vstack([rows, rows])), **options)
    assert (doubled.status, figures(doubled).samples) == ("statistical", 300)
    replayed = certify.certify(BLIND, plant=as_log(np.tile(rows[:3], (500, 1))), **options)
    assert replayed.status == "unknown"
    assert "1,500 episodes count as 3" in replayed.message


def test_counting_against_the_barrier_does_not_refute_it():
    """One script in a hundred fails. That is within the tolerance, but cannot be shown to be."""
    rows = single_steps(np.random.default_rng(0), np.arange(100) == 0)
    options = {"rule": "direct", "level": 0.2, "threshold": 0.15, "max_violation_rate": 0.05}
    result = certify.certify(BLIND, plant=as_log(np.tile(rows, (20, 1))), **options, **FAST)
    assert result.status == "unknown"
    assert (figures(result).violations, figures(result).samples) == (20, 119)


def test_run_refuses_one_recording_before_it_trains():
    with pytest.raises(InputError, match="count as 1"):
        certify.run(
            known(dynamics=None, barrier=None), plant=cut_recording(np.random.default_rng(1))
        )
