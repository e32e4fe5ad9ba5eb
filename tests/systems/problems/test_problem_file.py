import shutil
from pathlib import Path

import numpy as np
import pytest

from systems.errors import InputError
from systems.expressions import size_limit
from systems.expressions.evaluation import Function
from systems.networks.network import Network
from systems.problems.problem_file import built_in_names, load_problem, save_problem, with_barrier
from systems.problems.schema import BarrierTable
from systems.problems.sign_convention import sign_hint
from tests.systems.builders import CART, fuzz, problem_of

FROZEN = Path(__file__).parents[2] / "frozen"
ROW = "jacobian.p = { p = 1, v = 1, a = 1 }\n"
BARRIER = '[barrier]\nstate = "p"\nstate_action = "p + a"\n'


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "plant.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_problem(path)

    return load


def check_frozen(problem):
    barrier = problem.barrier
    nodes = [*problem.dynamics, *problem.safe, problem.terminal, *problem.expert, problem.cbf]
    function = Function([*nodes, barrier.state, barrier.state_action], ["p", "θ", "a"])
    expected = [0.625, 0.875, -0.5, -3, -1, 1, -1, -0.5, 0, 0.0625]
    assert function(np.array([[0.5, 1, -1]]))[0].tolist() == expected
    assert (problem.name, barrier.beta, problem.independent_rows) == ("frozen", 0.75, True)
    assert barrier.actions.tolist() == [[-1], [0], [1]]
    assert problem.disturbance.high.tolist() == [0, 0.002]
    assert problem.jacobian[0].tolist() == [[1, 0, 0], [0, 1, -0.125]]
    assert problem.jacobian[1].tolist() == [[1, 0.25, 0], [0, 1, 0.125]]
    assert problem.document.learning.trained_on == "half of a log: 0123456789"


def test_version_1_reads_and_survives_saving(tmp_path):
    problem = load_problem(FROZEN / "problem-1.toml")
    check_frozen(problem)
    save_problem(problem, tmp_path / "out" / "problem.toml")
    again = load_problem(tmp_path / "out" / "problem.toml")
    check_frozen(again)
    assert "p = [-1.5, 1.5]" in (tmp_path / "out" / "problem.toml").read_text("utf-8")
    assert again.barrier.state_action is problem.barrier.state_action
    assert again.networks["net"].notes == problem.networks["net"].notes


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_systems_have_a_next_state_for_each_state(name):
    problem = load_problem(name)
    assert len(problem.dynamics) == len(problem.states)


def test_a_misspelt_system_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'double-integrator'"):
        load_problem("double_integrator")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_any_unicode_encoding_reads(load, encoding, newline):
    text = f'name = "Größe θ"{CART}'.replace("\n", newline)
    assert load(text.encode(encoding)).name == "Größe θ"


def test_a_code_page_matters_only_outside_comments(load):
    assert load(f"# Größe in °\n{CART}".encode("cp1252")).states.names == ("p", "v")
    with pytest.raises(InputError, match=r"line 2 .*UTF-8"):
        load(f'# °\nname = "Größe"{CART}'.encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[-1.5, 1.5]", "[1.5, -1.5]", r"\[states\]: p = \[1.5, -1.5\] is an empty range"),
        ("[-1, 1]", "[1, -1]", r"\[inputs\]: a = .* is an empty range"),
        ("[-1.5, 1.5]", "[-inf, 1.5]", "p = .* is not a finite range"),
        ("[-1.5, 1.5]", "[nan, 1.5]", "p = .* is not a finite range"),
        ("[-1.5, 1.5]", "[-1,5, 1,5]", r"is not a range. Write \[low, high\]"),
        ("[-1.5, 1.5]", "[-1,5; 1,5]", "line 3.*decimals with a point"),
        ("[-1.5, 1.5]", "[-pi, pi]", "expression in quotes"),
        ("[-1.5, 1.5]", "[-.5, .5]", "both sides of a point"),
        (
            "[-1.5, 1.5]",
            "[true, 1]",
            r"\[states\] p: should be a number or text in quotes, but it is True",
        ),
        ("[-1.5, 1.5]", "1.5", r"\[states\] p: should be a list"),
        ("[-1.5, 1.5]", "[" * 100_000, "nested too deeply"),
        ("v =", "θ =", "not ASCII in quotes"),
        ("v =", '"my v" =', "'my v' is not a name"),
        ("v =", "a =", r"\[inputs\] a is already in \[states\]"),
        ("v =", "sin =", "already a built-in"),
        ("[states]", "[States]", "Did you mean 'states'"),
        ("a = [-1, 1]", "", r"\[inputs\] is empty"),
        ("safe =", "save =", r"\[constraints\] save: unknown key. Did you mean 'safe'"),
        ('safe = ["abs(p) <= 1"]', "", r"\[constraints\] safe is missing"),
        ('"abs(p) <= 1"', "“abs(p) <= 1”", "straight quotes"),
        ("abs(p)", "abs(a)", "uses the input 'a'"),
        ("\n[states]", "version = 3\n[states]", "version 3.*Upgrade"),
    ],
    ids=lambda text: text[:16],
)
def test_a_fault_gets_one_clear_error(load, old, new, message):
    with pytest.raises(InputError, match=rf"plant\.toml: .*{message}"):
        load(CART.replace(old, new))


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("beta = 0.9", r"belongs under \[barrier\]"),
        ('[dynamics]\np = "p"', "nothing for v"),
        ("[dynamics]\np = p + v", "in quotes"),
        ('[dynamics]\np = true\nv = "v"', "should be text in quotes or a number"),
        ('[dynamics]\np = "p"\nV = "v"', "Did you mean 'v'"),
        ('[define]\nb = "c"\nc = 1', "unknown name 'c'"),
        ("[disturbance]\nv = [1, 0]", "empty range"),
        ('[networks]\nq = "gone.onnx"', r"\[networks\] q: .*gone.onnx: cannot be read"),
        ('[networks]\nq = "plant.toml"', "is not an ONNX model"),
        ('[networks]\nq = "a\\u0000b"', "cannot be read"),
        ('[networks]\nq = { file = "q.pt", activaton = "tanh" }', "Did you mean 'activation'"),
        ('[networks]\nq = { activation = "tanh" }', r"\[networks\] q.file is missing"),
        ('[learning]\nsimulator = "plant.py:step"', "unknown key"),
        ("[learning]\nbeta = 1", "less than 1"),
        (BARRIER, "exactly one witness"),
        (BARRIER + "actions = [[2]]", r"outside \[inputs\]"),
        (BARRIER + "actions = [[0, 0]]", "one number for each input"),
        (BARRIER + "actions = [[0]]\nbeta = 1", "beta = 1.0 is outside"),
        (BARRIER + 'actions = [[0]]\ncbf = "p"', "Keep one"),
        (BARRIER + 'actions = [[0]]\nsafe_when = "big"', "'negative' or 'positive'"),
        (f"[assumptions]\n{ROW}", "jacobian has nothing for v"),
        (f"[assumptions]\n{ROW}jacobian.v = {{ p = 0, v = 1 }}", "jacobian.v has nothing for a"),
        (f"[assumptions]\n{ROW}jacobian.v = {{ p = 0, v = 1, a = -1 }}", "jacobian.v.a: .*to 0"),
        (f"[assumptions]\n{ROW}jacobian.v = {{ p = 0, v = 1, a = [1, 0] }}", "empty range"),
        (f"[assumptions]\n{ROW}jacobian.v = {{ p = 0, v = 1, A = 1 }}", "Did you mean 'a'"),
        (f"[assumptions]\n{ROW}lipschitz = 2", "Keep one"),
        ("[assumptions]\nlipschitz = inf", "finite"),
        ('[assumptions]\nindependent_rows = "yes"', "true or false"),
    ],
)
def test_a_faulty_table_gets_one_clear_error(load, addition, message):
    with pytest.raises(InputError, match=rf"plant\.toml: .*{message}"):
        load(CART + addition)


def test_assumptions_are_only_those_stated():
    assert (problem_of().jacobian, problem_of().independent_rows) == (None, False)
    low, high = problem_of(CART + "[assumptions]\nlipschitz = 2").jacobian
    assert (low.tolist(), high.tolist()) == ([[-2] * 3] * 2, [[2] * 3] * 2)


def test_a_lone_action_value_gives_the_least_over_the_actions():
    barrier = problem_of(CART + '[barrier]\nstate_action = "p*a"\nactions = [[-1], [0.5]]').barrier
    assert Function([barrier.state], "p")(np.array([[2.0], [-2.0]])).tolist() == [[-2], [-1]]


def test_saving_keeps_names_apart_and_the_users_files_whole(tmp_path):
    (tmp_path / "mine.onnx").write_bytes(b"the user's own")
    names = ["q_net", "Q_net", "mine"]
    networks = {name: Network.dense([([[n, 1]], [0])], "tanh") for n, name in enumerate(names)}
    table = BarrierTable(state="q_net(p, v)", state_action="Q_net(p, a)", actions=[[0]])
    for _ in range(2):
        save_problem(with_barrier(problem_of(), table, networks), tmp_path / "problem.toml")
    assert len({path.name.lower() for path in tmp_path.iterdir()}) == 5
    assert (tmp_path / "mine.onnx").read_bytes() == b"the user's own"
    assert load_problem(tmp_path / "problem.toml").networks == networks


def test_bare_weights_take_their_activation_from_the_file(load, tmp_path):
    np.savez(tmp_path / "w.npz", W1=[[1.0], [-1.0]], b1=[0, 0], W2=[[1.0, 1.0]], b2=[0])
    problem = load(CART + '[networks]\nq = { file = "w.npz", activation = "relu" }')
    assert problem.networks["q"]([[-3]]) == 3
    with pytest.raises(InputError, match="which activation"):
        load(CART + '[networks]\nq = "w.npz"')


def test_the_size_of_the_graph_is_limited(monkeypatch):
    big = Network.dense([(np.ones((500, 2)), np.ones(500)), (np.ones((1, 500)), [0])], "tanh")
    monkeypatch.setattr(size_limit, "MAX_NUMBERS", 50_000)
    calls = "\n".join(f'c{n} = "big(p, {n})"' for n in range(100))
    lone = f'[barrier]\nstate_action = "big(p, a)"\nactions = {[[0]] * 100}'
    for addition in (f"[define]\n{calls}", lone):
        with pytest.raises(InputError, match="beyond the limits"):
            problem_of(CART + addition, big=big)


def test_a_damaged_file_loads_or_raises_input_error(tmp_path):
    for name in ("problem-1.toml", "problem-1.nnet"):
        shutil.copy(FROZEN / name, tmp_path)
    pieces = ["[", "]", '"', "nan", "1e999", "-", "\n", "{}", "[]", "true", "=", ".", "9" * 400]
    fuzz(tmp_path / "problem-1.toml", load_problem, 500, pieces)


@pytest.mark.parametrize(
    ("state", "action_value", "safe_when", "hint"),
    [
        ("p**2 - 1", "(p + 0.1*a)**2 - 1", "negative", None),
        ("1 - p**2", "1 - (p + 0.1*a)**2", "positive", None),
        ("1 - p**2", "1 - (p + 0.1*a)**2", "negative", 'add safe_when = "positive"'),
        ("p**2 - 1", "(p + 0.1*a)**2 - 1", "positive", 'Remove safe_when = "positive"'),
        ("p**2 - 1", "1 - (p + 0.1*a)**2", "negative", "] state_action looks reversed"),
        ("1 - p**2", "(p + 0.1*a)**2 - 1", "negative", "] state looks reversed"),
        ("1", "sqrt(-1 - p**2)", "negative", None),
        ("v", "v", "negative", None),
    ],
)
def test_a_reversed_sign_gets_a_hint(state, action_value, safe_when, hint):
    table = BarrierTable(state=state, state_action=action_value, actions=[[0]], safe_when=safe_when)
    found = sign_hint(with_barrier(problem_of(), table, {}))
    assert found is None if hint is None else hint in found
