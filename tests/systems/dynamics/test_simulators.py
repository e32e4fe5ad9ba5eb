import sys

import numpy as np
import pytest

from systems.dynamics.simulators import as_step, load_simulator
from systems.errors import InputError
from tests.systems.builders import cart_step, named_problem, problem_of

CART = problem_of()


def samples(problem, count):
    rng = np.random.default_rng(1)
    return problem.states.sample(count, rng), problem.inputs.sample(count, rng)


def unpacking(x, u):
    p, v = x
    return p + 0.1 * v, v + 0.1 * u[0]


def in_place(x, u):
    x += [0.1 * x[1], 0.1 * u[0]]
    return x


def batches_only(x, u):
    return x + 0.1 * np.hstack([x[:, 1:], u])


def as_column(x, u):
    return cart_step(x, u)[:, None]


@pytest.mark.parametrize("function", [unpacking, in_place, batches_only, cart_step, as_column])
@pytest.mark.parametrize("count", [0, 1, 2, 3, 50])
def test_each_style_gives_the_same_step(function, count):
    x, u = samples(CART, count)
    kept = x.copy()
    step = as_step(function, CART)
    np.testing.assert_array_equal(step(x, u), cart_step(kept, u))
    np.testing.assert_array_equal(x, kept)
    assert step.vectorised == (function is batches_only)


@pytest.mark.parametrize("count", [2, 500])
def test_a_function_that_only_seems_vectorised_is_called_row_by_row(count):
    def limited(x, u):
        return x / 2 if np.abs(x).max() > 9.99 else np.eye(len(x)) @ x + u

    problem = named_problem("xy", "uw")
    x, u = samples(problem, count)
    x[0, 0] = 10
    expected = np.vstack([x[:1] / 2, np.where(np.abs(x).max(1)[:, None] > 9.99, x / 2, x + u)[1:]])
    np.testing.assert_array_equal(as_step(limited, problem)(x, u), expected)


def test_a_declared_function_gets_whole_batches():
    sizes = []

    def step(x, u):
        sizes.append(x.shape)
        return cart_step(x, u)

    step.vectorised = True
    as_step(step, CART)(*samples(CART, 40))
    assert sizes[-1] == (40, 2)
    with pytest.raises(InputError, match="not on other rows"):
        as_step(lambda x, u: x / np.linalg.norm(x), CART, vectorised=True)


def test_one_state_may_come_back_as_a_number():
    step = as_step(lambda x, u: float(x[0] + u[0]), named_problem("x", "u"))
    assert step(np.array([[1.0], [2.0]]), np.array([[3.0], [4.0]])).tolist() == [[4], [6]]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, u: 1 / 0, r"at p = .*ZeroDivisionError.*test_simulators.py, line \d+"),
        (lambda x, u: sys.exit(0), "SystemExit"),
        (lambda x, u: None, "returned None"),
        (lambda x, u: x * 1j, "real numbers"),
        (lambda x, u: u, r"returned \[1\] for one state, in place of 2 numbers \(p, v\)"),
        (lambda x, u: x[:, ::-1].T, r"returned \[2, 8\]"),
        (lambda x: x, "TypeError"),
        (lambda x, u: x + np.random.default_rng().normal(0, 1e-6, 2), "noise"),
        (3, "neither a function"),
    ],
)
def test_a_faulty_simulator_is_explained(function, message):
    with pytest.raises(InputError, match=f"simulator .*{message}"):
        as_step(function, CART)


def test_a_later_fault_names_its_state():
    step = as_step(lambda x, u: x * np.nan if x[0] == 1 else [x[0], 1 / float(x[1])], CART)
    with pytest.raises(InputError, match=r"\[nan, nan\] at p = 1, v = 2, a = 0\."):
        step(np.array([[0, 1.0], [1, 2.0]]), np.zeros((2, 1)))
    with pytest.raises(InputError, match="at p = 3, v = 0, a = 0 it raised ZeroDivisionError"):
        step(np.array([[0, 1.0], [3, 0.0]]), np.zeros((2, 1)))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "cart_gain.py").write_text("GAIN = 2")
    (tmp_path / "broken.py").write_text("import no_such_library")
    (tmp_path / "cart_model.py").write_text(
        "from cart_gain import GAIN\nprint('hi')\ndef step(x, u):\n print(x)\n return GAIN * x"
    )


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("source", ["cart_model.py:step", "cart_model:step"])
def test_a_simulator_loads_by_name_and_keeps_off_standard_output(source, capsys):
    x, u = samples(CART, 3)
    np.testing.assert_array_equal(load_simulator(source, CART)(x, u), 2 * x)
    assert capsys.readouterr().out == ""


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("cart_model.py", "file.py:name"),
        ("gone.py:step", "no file gone.py"),
        ("cart_model.py:stpe", "Did you mean 'step'"),
        ("broken.py:step", r"no_such_library.*broken.py, line 1"),
        ("gym:Nothing-v0", "Nothing"),
        ("gym:CartPole-v1", "Discrete"),
    ],
)
def test_a_bad_name_is_explained(source, message):
    with pytest.raises(InputError, match=message):
        load_simulator(source, CART)


def test_an_environment_steps_from_the_state_that_is_set():
    x, u = samples(CART, 300)  # More than one episode's worth.
    rate = x[:, 1] + 0.05 * (15 * np.sin(x[:, 0]) + 3 * u[:, 0])
    expected = np.column_stack([x[:, 0] + 0.05 * rate, rate])
    np.testing.assert_allclose(load_simulator("gym:Pendulum-v1", CART)(x, u), expected, atol=1e-12)
    with pytest.raises(InputError, match=r"it has 2 states, and \[states\] has 3"):
        load_simulator("gym:Pendulum-v1", named_problem("xyz", "u"))
