import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from certify import InputError, SafetyFilter
from certify.cli import main
from certify.simulation import simulate
from certify.simulation.summary import describe, figures
from systems.networks import network_to_onnx
from systems.networks.network import Network
from tests.certify.runtime.builders import EXAMPLES, NAMES, problem, proved, safety

PLANTS = EXAMPLES / "cart" / "plants.py"


@pytest.fixture
def cart(tmp_path):
    proved("cart").save(tmp_path / "cart.sacbf")
    return str(tmp_path / "cart.sacbf")


@pytest.mark.parametrize("policy", ["bang-bang", "out-of-range", "boundary"])
@pytest.mark.parametrize(
    ("name", "disturbance"), [*((name, "extreme") for name in NAMES), ("cart", "none")]
)
def test_hostile_references_cause_no_violation_and_no_uncertified_step(name, policy, disturbance):
    runs = simulate(safety(name), policy=policy, starts=15, steps=60, disturbance=disturbance)
    assert runs.unfiltered.violated.any()
    assert not runs.filtered.violated.any()
    assert runs.filtered.certified[runs.filtered.taken].all()
    assert runs.filtered.intervention_rate > 0
    assert name == "terminal" or (runs.filtered.lengths == 60).all()


def test_the_record_is_what_the_plant_did():
    runs = simulate(safety("line"), policy=lambda x: [[1]], starts=[[0]], steps=4)
    np.testing.assert_array_equal(runs.unfiltered.states[0, :, 0], [0, 0.5, 1, 1.5, np.nan])
    assert runs.filtered.states[0, :, 0] == pytest.approx([0, 0.5, 0.9, 0.9, 0.9], abs=1e-3)
    assert (runs.unfiltered.safety_rate, runs.filtered.safety_rate) == (0, 1)
    assert runs.filtered.intervention_rate == 0.75


def test_a_run_ends_in_the_terminal_set():
    runs = simulate(safety("terminal"), policy=lambda x: [[1]], starts=[[-0.5]], steps=9).filtered
    assert (runs.lengths, runs.violated) == ([2], [False])


def test_the_seed_decides_the_runs():
    first, again, other = (
        simulate(safety("cart"), policy="random", starts=3, steps=9, seed=seed).filtered.states
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()


def test_a_policy_of_the_wrong_shape_is_an_error():
    with pytest.raises(InputError, match="policy's answer"):
        simulate(safety("cart"), policy=lambda states: states)


def test_with_no_options_the_driver_crashes_only_without_the_filter(cart, capsys):
    assert main(["simulate", cart]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[1].startswith("without the filter 100 of 100 runs crash")
    assert lines[2] == "with the filter 0 of 100 runs crash, 100% safe"
    assert lines[3].startswith("certified steps 20,000 of 20,000")


def test_json_csv_and_plot_tell_the_same_story(cart, tmp_path, capsys):
    table, picture = tmp_path / "runs.csv", tmp_path / "runs.svg"
    options = ["--start", "speed=0.5,position=0", "--steps", "40", "--json"]
    assert main(["simulate", cart, *options, "--csv", str(table), "--plot", str(picture)]) == 0
    answer = json.loads(capsys.readouterr().out)
    rows = list(csv.DictReader(table.read_text().splitlines()))
    filtered = [row for row in rows if row["filter"] == "on"]
    assert (answer["status"], answer["steps"], len(filtered)) == ("safe", 40, 41)
    assert (filtered[0]["state.position"], filtered[0]["state.speed"]) == ("0.0", "0.5")
    changed = [row["input.force"] != row["reference.force"] for row in filtered[:-1]]
    assert answer["intervention_rate"] == np.mean(changed) > 0
    assert [row["filter"] for row in rows if row["violation"] == "1"] == ["off"]
    assert 0 < answer["latency_ms"]["median"] <= answer["latency_ms"]["worst"]
    assert "With the filter: 0 of 1 runs crash" in picture.read_text()


def test_a_plant_that_breaks_the_certificate_fails_the_command(cart, capsys):
    command = ["simulate", cart, "--starts", "20", "--json", "--simulator"]
    assert main([*command, f"{PLANTS}:weak_brakes"]) == 1
    assert json.loads(capsys.readouterr().out)["status"] == "unsafe"
    assert main([*command, f"{PLANTS}:as_built"]) == 0


def test_a_start_outside_the_safe_set_is_not_called_safe(cart, capsys):
    assert main(["simulate", cart, "--start", "position=0.97,speed=0"]) == 1
    assert "outside the safe set" in capsys.readouterr().out


def test_a_network_may_drive(cart, tmp_path, capsys):
    path = tmp_path / "driver.onnx"
    path.write_bytes(network_to_onnx(Network.dense([([[-1.0, -1.0]], [0.0])], "tanh")))
    options = ["--policy", str(path), "--start", "position=0.5,speed=0", "--json"]
    assert main(["simulate", cart, *options]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["intervention_rate"], answer["unfiltered"]["violations"]) == (0, 0)


def test_without_equations_it_asks_for_the_simulator(tmp_path, capsys):
    blind = replace(proved("cart"), problem=problem("cart", dynamics=None))
    blind.save(path := str(tmp_path / "blind.sacbf"))
    assert main(["simulate", path]) == 2
    assert "--simulator file.py:function" in capsys.readouterr().err
    assert main(["simulate", path, "--starts", "2", "--simulator", f"{PLANTS}:as_built"]) == 0


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("--policy reckles", "Did you mean 'reckless'"),
        ("--policy expert", "has no expert"),
        ("--disturbance extrem", "Did you mean 'extreme'"),
        ("--start position=0", "position=1,speed=1"),
        ("--start position=0,speed=nan", "finite"),
        ("--starts 1000000", "fewer runs"),
        ("--plot runs.txt", ".png"),
        ("--csv FILE", "named twice"),
    ],
)
def test_bad_options_get_a_remedy(cart, options, remedy, capsys):
    assert main(["simulate", cart, *options.replace("FILE", cart).split()]) == 2
    assert remedy in capsys.readouterr().err


def test_a_printed_crash_has_the_digits_that_make_it_one(cart):
    def creeping(states, inputs):
        return np.tile([1 + 1e-9, 0.0], (len(states), 1))

    runs = simulate(SafetyFilter.load(cart), plant=creeping, starts=1, steps=2, disturbance="none")
    assert " = 1.000000001," in describe(figures(runs))
