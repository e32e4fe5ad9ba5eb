import json
import re
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file
from scipy.io import savemat

from certify.cli import main
from certify.cli.plant_options import plant_from
from certify.results.certificate import Certificate
from certify.theory.thresholds import Allowance, Terms
from systems.errors import InputError
from systems.networks import network_to_onnx
from systems.networks.network import Network
from systems.problems.problem_file import load_problem
from tests.systems.builders import CART, problem_of

LOG = "Trial 3\nrun;p;v;a\n1;0,5;1;1\n1;0,75;2;0\n1;1;2;0\n2;0;0;-1\n2;0;-0,1;0\n"
NETWORK = Network.dense([(np.ones((4, 2)), np.ones(4)), (np.ones((1, 4)), [0])], "tanh")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def inspect(capsys):
    def inspect(*arguments):
        assert main(["inspect", *arguments]) == 0
        text = capsys.readouterr().out
        assert main(["inspect", *arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out), text

    return inspect


def test_init_writes_a_working_problem_and_overwrites_nothing(capsys):
    assert main(["init"]) == 0
    assert load_problem("problem.toml").dynamics == load_problem("double-integrator").dynamics
    Path("problem.toml").write_text("mine")
    assert main(["init"]) == 2
    assert "exists already" in capsys.readouterr().err
    assert Path("problem.toml").read_text() == "mine"


def test_the_optional_settings_of_init_are_valid():
    main(["init", "all.toml"])
    Path("all.toml").write_text(re.sub("(?m)^# ", "", Path("all.toml").read_text("utf-8")))
    Path("state.onnx").write_bytes(network_to_onnx(NETWORK))
    save_file({"0.weight": np.ones((2, 3)), "2.weight": np.ones((1, 2))}, "action.safetensors")
    problem = load_problem("all.toml")
    assert problem.barrier.beta == 0.9
    assert problem.jacobian[1].tolist() == [[1, 0.11, 0.01], [0, 1, 0.11]]


def test_a_network(inspect):
    Path("net.onnx").write_bytes(network_to_onnx(NETWORK))
    facts, text = inspect("net.onnx")
    assert (facts["kind"], facts["weights"], facts["operations"]) == ("network", 17, {"tanh": 1})
    assert "layers: 2 to 4, 4 to 1" in text


def test_a_mat_file_may_be_a_network_or_a_log(inspect, capsys):
    savemat("net.mat", {"W1": np.ones((4, 2)), "b1": np.ones(4), "W2": np.ones((1, 4)), "b2": 0})
    assert main(["inspect", "net.mat"]) == 2
    assert "--activation" in capsys.readouterr().err
    assert inspect("net.mat", "--activation", "logsig")[0]["operations"] == {"sigmoid": 1}
    savemat("log.mat", {"x": np.ones((9, 2)), "u": np.ones((9, 1))})
    assert inspect("log.mat")[0]["arrays"] == {"x": [9, 2], "u": [9, 1]}


def test_a_log(inspect):
    Path("log.csv").write_text(LOG)
    assert inspect("log.csv")[0]["columns"] == ["run", "p", "v", "a"]
    facts, text = inspect("log.csv", "--problem", "double-integrator")
    assert (facts["transitions"], facts["episodes"], facts["episode_lengths"]) == (3, 2, [1, 2])
    assert "p: [0, 0.75]" in text
    assert "Skipped 1 line(s) above the header" in text


def test_a_problem_and_its_certificate(inspect):
    barrier = '[barrier]\nstate = "1 - p**2"\nstate_action = "1 - p**2"\nactions = [[0]]'
    content = f'name = "cart\\nstatus: proved"{CART}{barrier}'
    Path("cart.toml").write_text(content)
    assert "safe_when" in inspect("cart.toml")[0]["hint"]
    assert inspect("double-integrator")[0]["inputs"] == {"a": [-1, 1]}
    Certificate(
        problem=problem_of(content),
        status="statistical",
        terms=Terms("direct", 0.5, 0.25),
        allowance=Allowance(),
        safe_state=(1, 0),
    ).save("cart.sacbf")
    facts, text = inspect("cart.sacbf")
    assert (facts["kind"], facts["status"], facts["kappa"]) == ("certificate", "statistical", 0.25)
    assert "sacbf check" in text
    assert "\nstatus: proved" not in text


@pytest.mark.parametrize("name", ["x.onnx", "x.csv", "x.mat", "x.npz", "x.sacbf", "x.toml", "x"])
def test_a_missing_or_foreign_file_is_one_error(name, capsys):
    for _ in range(2):
        assert main(["inspect", name, "--json"]) == 2
        assert json.loads(capsys.readouterr().out)["message"].startswith(f"{name}: ")
        Path(name).write_bytes(b"\xff\0junk")


def test_the_options_that_name_a_plant(capsys):
    problem = problem_of()
    Path("log.csv").write_text(LOG)
    assert plant_from(problem, None, None) is None
    assert len(plant_from(problem, None, Path("log.csv"))) == 3
    assert "log.csv: Skipped" in capsys.readouterr().err
    step = plant_from(problem, "numpy:add", None)
    assert step(np.ones((1, 2)), np.ones((1, 1))).tolist() == [[2, 2]]
    with pytest.raises(InputError, match="Keep one"):
        plant_from(problem, "numpy:add", Path("log.csv"))


def test_init_can_start_in_continuous_time():
    assert main(["init", "plain.toml", "--continuous"]) == 0
    plain = load_problem("plain.toml")
    assert (plain.sample_time, plain.parameters.names) == (0.1, ("mass",))
    Path("all.toml").write_text(re.sub("(?m)^# ", "", Path("plain.toml").read_text("utf-8")))
    whole = load_problem("all.toml")
    assert whole.derivatives == plain.derivatives
    assert whole.has_measurement_error
    assert whole.state_barrier is not None


def test_a_problem_in_continuous_time(inspect):
    facts, text = inspect(str(Path(__file__).parents[2] / "frozen" / "certificate-2.sacbf"))
    problem = facts["problem"]
    assert (problem["sample_time"], problem["periodic"]) == (0.1, ["heading"])
    assert problem["states"]["heading"] == [-np.pi, np.pi]
    assert problem["parameters"] == {"gain": [0.9, 1.1]}
    assert problem["measurement"] == {"offset": [-0.01, 0.01], "heading": [-0.02, 0.02]}
    assert (problem["dynamics"], list(problem["derivatives"])) == (None, ["offset", "heading"])
    assert facts["integration"]["substeps"] >= 1
    assert "periodic: heading" in text
    assert "simulator" not in text


def test_a_state_barrier_alone_is_told_of_its_sign(inspect):
    main(["init", "plain.toml", "--continuous"])
    Path("sign.toml").write_text(
        Path("plain.toml").read_text("utf-8") + '[barrier]\nstate = "1 - p**2"', "utf-8"
    )
    assert "safe_when" in inspect("sign.toml")[0]["hint"]
