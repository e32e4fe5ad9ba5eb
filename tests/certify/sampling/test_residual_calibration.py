"""The bound on a fitted model's residual, on logs whose true failure rate is known."""

import numpy as np
import pytest
from scipy import stats

import certify
from certify.sampling.residual_bound import residual_finding
from certify.sampling.residual_test import with_residual_test
from systems.dynamics.transitions import Transitions
from systems.logs import record_training, split_log
from systems.problems.builder import with_fitted
from systems.problems.schema import FittedTable

TRIALS = 50
DELTA = 0.2
STEPS = 5
PROBLEM = certify.make_problem(
    states={"x": {"range": [0, 10], "periodic": True}},
    inputs={"u": [-1, 1]},
    constraints={"safe": ["x <= 10"]},
)


def with_model(problem, radius, region="x <= 10"):
    table = FittedTable(
        **dict.fromkeys(["samples", "violations", "steps"], 0),
        **dict.fromkeys(["sensor_error", "inputs", "noise"], {}),  # noqa: RUF024
        unit="episode",
        checksum="",
        region=[region],
        dynamics={"x": "x + u"},
        residual={"x": [-radius, radius]},
    )
    return with_fitted(problem, table)


def record(rng, episodes, copies=1):
    """Each episode has one Gaussian load throughout, so its steps all fail or all pass."""
    u = rng.uniform(-1, 1, (episodes, STEPS))
    moves = np.hstack([rng.uniform(0, 10, (episodes, 1)), u + rng.normal(0, 0.1, (episodes, 1))])
    x = np.cumsum(moves, axis=1) % 10
    columns = (np.tile(part.reshape(-1, 1), (copies, 1)) for part in (x[:, :-1], u, x[:, 1:]))
    return Transitions(*columns, np.arange(copies * episodes).repeat(STEPS))


@pytest.mark.parametrize("copies", [1, 4])
@pytest.mark.parametrize("is_box_learned", [False, True])
def test_the_bound_is_too_low_no_more_often_than_it_says(copies, is_box_learned):
    """A box that is drawn around the training half would pass a test on that half too easily."""
    ratios = []
    for seed in range(TRIALS):
        log = record(np.random.default_rng(seed), 80, copies)
        radius = 0.15
        if is_box_learned:
            half = split_log(log)[0]
            radius = (
                np.abs((half.next_states - half.states - half.inputs + 5) % 10 - 5).max() + 1e-9
            )
        tested = with_residual_test(with_model(record_training(PROBLEM, log), float(radius)), log)
        bound = residual_finding(tested, 1 - DELTA, 1.0).statistics.clopper_pearson
        ratios.append(bound / (2 * stats.norm.sf(radius / 0.1)))
    assert np.count_nonzero(np.array(ratios) < 1) <= stats.binom.isf(0.01, TRIALS, DELTA)
    assert copies > 1 or np.median(ratios) < 4


def test_only_held_out_episodes_count_and_only_their_covered_steps():
    log = record(np.random.default_rng(0), 300)
    held = split_log(log)[1]
    problem = with_model(record_training(PROBLEM, log), 0.15, "x <= 2")
    table = with_residual_test(problem, log).document.fitted
    covered = held.states[:, 0] <= 2
    failing = np.abs((held.next_states - held.states - held.inputs + 5) % 10 - 5)[:, 0] > 0.15
    assert table.samples == len(set(held.episodes[covered]))
    assert table.violations == len(set(held.episodes[covered & failing])) > 0
