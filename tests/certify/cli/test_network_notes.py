"""What loading a network leaves out reaches the user and the reviewer."""

import json
from pathlib import Path

import numpy as np

from certify.cli import main

PROBLEM = """
[states]
x = [-2, 2]
[inputs]
u = [-1, 1]
[networks]
f = { file = "plant.npz", layout = "W @ x"OPTIONS }
[dynamics]
x = "GAIN*f(x, u)"
[constraints]
safe = ["abs(x) <= 1"]
[barrier]
state = "abs(x) - 0.9"
state_action = "-1"
actions = [[0]]
"""
CERTIFY = ["certify", "problem.toml", "--rule", "direct", "--level", "0", "--threshold", "0"]


def test_a_scaled_plant_is_not_proved_without_its_scale(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("plant.npz", W1=[[0.5, 0.125]], b1=[0.0], out_std=[4.0], **{"<odd>": 3.7})

    def certify(options, gain, *flags):
        Path("problem.toml").write_text(PROBLEM.replace("OPTIONS", options).replace("GAIN", gain))
        return main([*CERTIFY, "--workers", "1", *flags]), capsys.readouterr()

    code, printed = certify("", "1")
    assert code == 2
    assert 'ignore = ["out_std"]' in printed.err
    # With its scale, the plant goes from 0.8 to 1.6.
    code, printed = certify(', ignore = ["out_std"]', "4", "--json")
    assert code == 1
    assert "out_std" in " ".join(json.loads(printed.out)["network_notes"]["f"])
    code, printed = certify(', ignore = ["out_std"]', "1", "--report", "report.html")
    assert code == 0
    assert "out_std" in printed.out
    assert "<odd>" in printed.out
    checklist = Path("report.html").read_text(encoding="utf-8").partition('class="checklist"')[2]
    assert "out_std" in checklist
    assert "&lt;odd&gt;" in checklist
    assert main(["inspect", "plant.npz", "--ignore", "out_std,<odd>"]) == 0
    assert "as was asked: out_std, <odd>" in capsys.readouterr().out
