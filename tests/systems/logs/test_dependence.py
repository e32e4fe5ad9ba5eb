"""Independent units must stay apart, and dependent ones must be grouped, in any order."""

import numpy as np
import pytest

from systems.dynamics.transitions import Transitions
from systems.logs import load_log
from systems.logs.dependence import group_units
from tests.certify.runtime.builders import problem

LINE = problem()
PLANE = problem(states={"v": [-2, 2]}, dynamics=None)


def runs(count, steps, dims, seed=0, start=None, noise=1.0):
    """States [count, steps + 1, dims] and inputs of a damped line or oscillator."""
    rng = np.random.default_rng(seed)
    x = np.empty((count, steps + 1, dims))
    x[:, 0] = rng.uniform(-1, 1, (count, dims)) if start is None else start
    u = noise * rng.uniform(-1, 1, (count, steps, 1))
    slopes = np.array([[0.9]] if dims == 1 else [[0.99, -0.1], [0.1, 0.96]])
    for step in range(steps):
        x[:, step + 1] = x[:, step] @ slopes + u[:, step] * [0.005, 0.2][-dims:]
    return x, u


def windows(x, u, steps, stride):
    firsts = np.arange(0, u.shape[1] - steps + 1, stride)[:, None]
    states = x[:, firsts + np.arange(steps + 1)].reshape(-1, steps + 1, x.shape[2])
    return states, u[:, firsts + np.arange(steps)].reshape(-1, steps, 1)


def groups(x, u, shuffle=None, digits=None, jitter=0.0):
    rng = np.random.default_rng(1)
    x, u = (part + jitter * rng.normal(size=part.shape) for part in (x, u))
    if digits:
        x, u = x.round(digits), u.round(digits)
    if shuffle:
        order = rng.permutation(len(x))
        x, u = x[order], u[order]
    count, steps, _ = u.shape
    parts = (part.reshape(count * steps, -1) for part in (x[:, :-1], u, x[:, 1:]))
    log = Transitions(*parts, np.repeat(np.arange(count), steps))
    if shuffle == "rows":
        log = log.take(rng.permutation(len(log)))
    return len(set(group_units(log, LINE if x.shape[2] == 1 else PLANE).groups))


@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize("steps", [1, 20])
def test_independent_runs_stay_apart(dims, steps):
    for seed in range(5):
        assert groups(*runs(1000, steps, dims, seed)) == 1000
    x, u = runs(1000, steps, dims)
    assert groups(x, u, digits=3) >= 980
    assert groups(x, u, shuffle="rows") == 1000
    by_start = np.argsort(x[:, 0, 0])
    assert groups(x[by_start], u[by_start]) == 1000


def test_a_common_start_a_common_rest_or_two_campaigns_are_not_dependence():
    assert groups(*runs(500, 20, 2, start=0.0), digits=4) == 500
    assert groups(*runs(500, 600, 2, noise=0.0), digits=4) >= 490
    left, right = runs(500, 5, 2), runs(500, 5, 2, seed=1)
    assert groups(np.vstack([left[0] - 1, right[0] + 1]), np.vstack([left[1], right[1]])) == 1000


@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize("jitter", [0, 1e-12, 1e-8, 1e-6, 1e-4, 1e-3])
def test_replays_of_a_few_scripts_count_once_each(dims, jitter):
    x, u = runs(8, 5, dims)
    chosen = np.random.default_rng(0).integers(8, size=2000)
    assert groups(x[chosen], u[chosen], jitter=jitter) <= 8


@pytest.mark.parametrize("shuffle", [None, "episodes", "rows"])
def test_a_log_that_holds_everything_twice(shuffle):
    x, u = runs(500, 5, 2)
    for again in (lambda part: part, lambda part: part.round(5)):
        found = groups(np.vstack([x, again(x)]), np.vstack([u, again(u)]), shuffle)
        assert 480 <= found <= 500


@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize("shuffle", [None, "episodes", "rows"])
@pytest.mark.parametrize(("steps", "stride"), [(10, 10), (1, 1), (10, 9), (10, 3)])
def test_windows_count_as_the_recordings_that_they_were_cut_from(dims, shuffle, steps, stride):
    assert groups(*windows(*runs(40, 100, dims), steps, stride), shuffle) == 40
    # With so few digits, most states also agree by chance. There are 300 windows or more.
    assert groups(*windows(*runs(1, 3000, dims), steps, stride), shuffle, digits=2) <= 40


@pytest.mark.parametrize(("dims", "shuffle"), [(1, None), (2, None), (2, "episodes")])
def test_cuts_that_lose_a_step_or_are_hidden_by_noise(dims, shuffle):
    recording = runs(1, 5000, dims)
    assert groups(*windows(*recording, 9, 10), shuffle) == 1
    assert groups(*windows(*recording, 10, 10), shuffle, jitter=1e-4) == 1


@pytest.mark.parametrize("place", ["first", "last", "any"])
def test_copies_that_each_have_a_state_of_their_own(place):
    rng = np.random.default_rng(0)
    chosen = rng.integers(8, size=500)
    x, u = (part[chosen] for part in runs(8, 30, 2))
    steps = {"first": 0, "last": 30, "any": rng.integers(31, size=500)}[place]
    x[np.arange(500), steps] = rng.uniform(-1, 1, (500, 2))
    assert groups(x, u) == groups(x, u, shuffle="rows") == 8


@pytest.mark.parametrize("plants", [4, 7])
def test_pieces_of_parallel_recordings_that_alternate_in_the_log(plants):
    x, u = windows(*runs(plants, 1100, 1), 10, 11)
    alternating = np.arange(len(x)).reshape(plants, -1).T.ravel()
    assert groups(x[alternating], u[alternating]) == 1


def test_runs_in_a_small_part_of_the_ranges_stay_apart_unless_they_are_replays():
    x, u = (0.005 * part for part in runs(1000, 20, 2))
    assert groups(x, u) == 1000
    chosen = np.arange(1000) % 8
    assert groups(x[chosen], u[chosen], jitter=1e-6) == 8


def test_a_step_that_many_rounded_runs_pass_through_does_not_join_them_all():
    x, u = runs(1000, 30, 1, start=0.5)
    u = np.sign(u)
    for step in range(30):
        x[:, step + 1] = 0.9 * x[:, step] + 0.1 * u[:, step]
    assert groups(x, u, digits=3) >= 990


def test_the_beginning_of_a_run_is_a_copy_of_it():
    x, u = runs(1, 30, 1)
    rows = np.concatenate([np.arange(length) for length in range(1, 31)])
    episodes = np.repeat(np.arange(30), np.arange(1, 31))
    log = Transitions(x[0, rows], u[0, rows], x[0, rows + 1], episodes)
    assert not group_units(log, LINE).groups.any()


@pytest.mark.parametrize(("is_cut", "expected"), [(True, 1), (False, 300)])
def test_shuffled_trajectories_of_a_line_whose_last_inputs_are_logged(tmp_path, is_cut, expected):
    """The starts lie much closer together than one step, so only the input shows the join."""
    rng, rows, state = np.random.default_rng(0), [], 0.0
    for episode in rng.permutation(300):
        state = state if is_cut else rng.uniform(-1, 1)
        for push in rng.uniform(-1, 1, 10):
            rows.append((episode, state, push))
            state = 0.9 * np.sin(state) + 0.2 * push
    table = np.array(sorted(rows, key=lambda row: row[0]))
    np.savetxt(tmp_path / "log.csv", table, "%.6f", ",", header="episode,x,u")
    found = group_units(load_log(tmp_path / "log.csv", LINE), LINE)
    assert len(set(found.groups)) == pytest.approx(expected, rel=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("outlier", [1e30, -1.7e308, np.nan])
def test_an_outlier_or_a_tiny_log_does_no_harm(outlier):
    x, u = runs(200, 3, 2)
    x[7, 0] = x[9, -1] = u[11, 1] = outlier
    assert groups(x, u) >= 199
    assert groups(x[:1], u[:1]) == 1
    assert groups(0 * x[20:], 0 * u[20:]) == 1
