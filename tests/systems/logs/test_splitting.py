from dataclasses import replace

import numpy as np
import pytest

from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.logs import record_training, split_log, unseen
from systems.problems.problem_file import load_problem, save_problem
from tests.systems.builders import CART, cart_runs, problem_of

PROBLEM = problem_of()


def log_of(episodes, steps, seed=0):
    x, u = cart_runs(episodes, steps, seed)
    numbers = np.repeat(np.arange(episodes), steps) if steps > 1 else None
    return Transitions(x[:, :-1].reshape(-1, 2), u.reshape(-1, 1), x[:, 1:].reshape(-1, 2), numbers)


def changed(log, change):
    return Transitions(*map(change, (log.states, log.inputs, log.next_states)), log.episodes)


def rows(log):
    return set(log.inputs[:, 0].astype(np.float32).tolist())


def printed(form):
    return np.vectorize(lambda value: float(format(value, form)))


@pytest.fixture(params=[(2000, 1), (200, 10)], ids=["rows", "episodes"])
def log(request):
    return log_of(*request.param)


def test_the_halves_are_about_equal_and_share_no_unit(log):
    training, held_out = split_log(log)
    assert len(training) + len(held_out) == len(log)
    assert 0.4 < len(training) / len(log) < 0.6
    assert not rows(training) & rows(held_out)
    if log.episodes is not None:
        assert not set(training.episodes) & set(held_out.episodes)


def test_the_split_survives_reordering_renumbering_saving_and_appending(log):
    expected = rows(split_log(log)[1])
    renumbered = replace(log, episodes=None if log.episodes is None else 999 - log.episodes)
    for other in (
        renumbered.take(np.random.default_rng(0).permutation(len(log))),
        changed(log, lambda values: values.astype(np.float32)),
        changed(log, printed(".15g")),
    ):
        assert rows(split_log(other)[1]) == expected
    start = log.take(np.arange(500))
    assert rows(split_log(start)[1]) == expected & rows(start)


def test_the_split_never_changes():
    """Saved problems rely on it."""
    column = np.arange(16.0)[:, None]
    log = Transitions(column, -column, column / 3)
    assert split_log(log)[1].states[:, 0].tolist() == [3, 4, 5, 6, 8, 14, 15]
    log = replace(log, episodes=np.arange(16) // 2)
    assert split_log(log)[1].episodes[::2].tolist() == [0, 1, 2, 3, 4]
    record = record_training(PROBLEM, log.take(np.array([5])), whole=True).document.learning
    assert record.trained_on == "all of a log: 64f594d043"


def test_a_saved_problem_keeps_its_training_data_out_of_the_test(log, tmp_path):
    assert unseen(PROBLEM, log) is log
    save_problem(record_training(PROBLEM, log), tmp_path / "problem.toml")
    trained = load_problem(tmp_path / "problem.toml")
    training, held_out = split_log(log)
    assert rows(unseen(trained, log)) == rows(held_out)
    with pytest.raises(InputError, match="none of it is held out"):
        unseen(trained, training)
    assert len(unseen(trained, log_of(2000, 10, seed=1))) > 9000


@pytest.mark.parametrize("form", [".6f", ".5f", ".5g", ".6g"])
def test_a_log_that_was_rounded_since_training_is_refused(log, form):
    with pytest.raises(InputError, match="rounded"):
        unseen(record_training(PROBLEM, log), changed(log, printed(form)))


def test_a_log_that_was_cut_anew_is_refused():
    log = log_of(200, 10)
    trained = record_training(PROBLEM, log)
    for other in (replace(log, episodes=None), replace(log, episodes=np.arange(2000) // 5)):
        with pytest.raises(InputError, match="other episodes"):
            unseen(trained, other)


def test_a_log_that_trained_the_barrier_whole_cannot_test_it(log):
    trained, fresh = record_training(PROBLEM, log, whole=True), log_of(50, 10, seed=1)
    assert unseen(trained, fresh) is fresh
    with pytest.raises(InputError, match="all of it trained"):
        unseen(trained, log)


def test_an_unknown_record_is_refused(log):
    with pytest.raises(InputError, match="not a record that sacbf wrote"):
        unseen(problem_of(CART + '[learning]\ntrained_on = "log.csv"'), log)
