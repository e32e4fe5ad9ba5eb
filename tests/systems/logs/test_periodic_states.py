"""Logged angles, wrapped or not."""

import math

import numpy as np
import pytest

from systems.errors import InputError
from systems.logs import load_log
from systems.logs.dependence import group_units
from systems.problems.from_python import make_problem

TURN = 2 * math.pi
ANGLE = {"range": ("-pi", "pi"), "periodic": True}
WHEEL = make_problem(states={"a": ANGLE}, inputs={"u": (-2, 2)}, constraints={"safe": ["a <= 4"]})
CAR = make_problem(
    states={"a": ANGLE, "x": (-9, 9)}, inputs={"u": (-2, 2)}, constraints={"safe": ["x <= 4"]}
)


def wrap(angles):
    return (angles + math.pi) % TURN - math.pi


@pytest.fixture
def read(tmp_path):
    def read(problem=WHEEL, digits=17, **columns):
        table = np.column_stack(list(columns.values()))
        path = tmp_path / "log.csv"
        np.savetxt(path, table, fmt=f"%.{digits}g", delimiter=",", header=",".join(columns))
        return load_log(path, problem)

    return read


def test_a_log_reads_the_same_wrapped_or_not(read):
    angles = 0.1 + 0.7 * np.arange(100)
    unwrapped = read(a=angles, u=np.ones(100))
    wrapped = read(a=wrap(angles), u=np.ones(100))
    np.testing.assert_allclose(unwrapped.states, wrapped.states, atol=1e-12)
    np.testing.assert_allclose(unwrapped.next_states[:, 0], wrap(angles[1:]), atol=1e-12)
    assert "a is outside its range in 95 of 100 rows" in unwrapped.notes[0]
    assert not any("outside" in note for note in wrapped.notes)


def test_a_run_that_crosses_the_seam_at_every_step_is_a_trajectory(read):
    angles = wrap(math.pi + 0.01 * (-1) ** np.arange(200) + np.linspace(-0.009, 0.009, 200))
    angles[:60] = wrap(np.linspace(math.pi + 1, math.pi, 60))
    assert len(read(a=angles, u=np.ones(200))) == 199


@pytest.mark.parametrize("problem", [WHEEL, CAR])
@pytest.mark.parametrize("digits", [9, 17])
def test_rows_continue_one_another_if_only_the_next_angle_is_unwrapped(read, problem, digits):
    angles = np.cumsum(np.random.default_rng(0).uniform(0.5, 2, 201))
    positions = np.sin(np.arange(201))
    log = read(
        problem,
        digits,
        a=wrap(angles[:-1]),
        x=positions[:-1],
        u=np.diff(angles),
        next_a=angles[1:],
        next_x=positions[1:],
        step=np.arange(200) % 50,  # The state carries on across each restart of the count.
    )
    assert log.episodes.tolist() == [0] * 200


def test_separate_samples_of_an_angle_do_not_form_episodes(read):
    angles, inputs = np.random.default_rng(0).uniform(-2, 2, (2, 40_000))
    assert read(a=angles, u=inputs, next_a=angles + inputs).episodes is None


@pytest.mark.parametrize(
    ("value", "fault"), [(1e30, "periods outside"), (np.inf, "infinite"), (np.nan, "missing")]
)
def test_a_placeholder_is_not_wrapped_into_an_angle(read, value, fault):
    with pytest.raises(InputError, match=f"row 3, column a.*{fault}"):
        read(a=[0, value, 0], u=[0, 0, 0])


def test_shuffled_pieces_of_one_recording_are_noticed_across_the_seam(read):
    rng = np.random.default_rng(0)
    inputs = rng.uniform(0.5, 2, 1500)
    angles = np.cumsum(np.append(0, inputs[:-1]))
    order = (5 * rng.permutation(300)[:, None] + np.arange(5)).ravel()
    log = read(episode=np.arange(1500) // 5, a=angles[order], u=inputs[order])
    assert group_units(log, WHEEL).groups.max() == 0
