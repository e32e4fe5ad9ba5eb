"""`sacbf report` and `sacbf diff`."""

import json
from pathlib import Path

import pytest

import certify
from certify.cli import main
from tests.certify.report import cases


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases.proved().certificate.save("disc.sacbf")
    cases.forged().save("forged.sacbf")


@pytest.fixture
def sacbf(capsys):
    def run(line):
        code = main([*line.split(), "--json"])
        return code, json.loads(capsys.readouterr().out)

    return run


def test_one_check_serves_several_reports(sacbf):
    code, answer = sacbf("report disc.sacbf --out new/report.html --out a.md --out a.xml")
    assert (code, answer["status"], answer["epsilon"]) == (0, "proved", 0.03)
    assert len(answer["written"]) == 3
    assert "passed <code>sacbf check</code>" in Path("new/report.html").read_text("utf-8")
    assert "    sacbf check disc.sacbf\n" in Path("a.md").read_text("utf-8")
    assert Path("a.xml").read_text("utf-8").startswith("<?xml")


def test_a_failed_check_fails_the_command_and_is_reported(capsys):
    assert main(["report", "forged.sacbf"]) in (1, 3)
    assert "disc: CHECK FAILED" in capsys.readouterr().out
    assert "<h1>Check failed</h1>" in Path("report.html").read_text("utf-8")


def test_without_a_check_nothing_is_called_proved(sacbf):
    code, answer = sacbf("report forged.sacbf --no-check --out a.md")
    assert (code, answer["status"]) == (0, "unchecked")
    assert {each["status"] for each in answer["obligations"]} == {"unchecked"}
    assert Path("a.md").read_text("utf-8").startswith("# Not checked")


def test_a_simulator_is_taken_from_the_command_line(sacbf):
    cases.statistical().certificate.save("tested.sacbf")
    code, answer = sacbf("report tested.sacbf --simulator tests.certify.report.cases:disc_step")
    assert (code, answer["status"]) == (0, "statistical")
    page = Path("report.html").read_text("utf-8")
    assert "steps of the simulator" in page
    assert "taken on trust" in page


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("report missing.sacbf", "missing.sacbf: cannot be read"),
        ("report disc.sacbf --out a.md --out a.txt", "End it in .html"),
        ("report disc.xml --out ./disc.xml", "is the certificate"),
        ("report disc.sacbf --out disc.sacbf/a.md", "cannot be written"),
        ("diff disc.sacbf missing.sacbf", "missing.sacbf: cannot be read"),
    ],
)
def test_bad_input_is_an_error_that_writes_nothing(sacbf, line, words):
    code, answer = sacbf(line)
    assert (code, answer["status"]) == (2, "error")
    assert words in answer["message"]
    assert sorted(path.name for path in Path().iterdir()) == ["disc.sacbf", "forged.sacbf"]


def test_a_certificate_does_not_differ_from_itself(sacbf):
    code, answer = sacbf("diff disc.sacbf disc.sacbf")
    assert (code, answer["changes"], answer["same_problem"]) == (0, [], True)
    assert answer["safe_set"] == {"lost": 0, "gained": 0, "lost_example": None}


def test_diff_measures_what_a_smaller_epsilon_loses(sacbf):
    certify.certify(cases.proved().problem, epsilon=0.02, workers=1).certificate.save("new.sacbf")
    _, answer = sacbf("diff disc.sacbf new.sacbf")
    assert {"what": "epsilon", "old": 0.03, "new": 0.02} in answer["changes"]
    assert answer["same_problem"]
    shift = answer["safe_set"]  # The squares of the two radii are 0.62 and 0.58.
    assert (shift["lost"], shift["gained"]) == (pytest.approx(0.04 / 0.62, abs=0.01), 0)
    assert 0.58 < sum(value**2 for value in shift["lost_example"].values()) <= 0.62
    assert answer["admitted"]["lost"] > 0 == answer["admitted"]["gained"]


def test_diff_matches_states_by_name(sacbf):
    swapped = cases.problem(cases.DISC, states={"north": [-1.5, 1.5], "east": [-2, 2]})
    certify.certify(swapped, epsilon=0.03, workers=1).certificate.save("new.sacbf")
    _, answer = sacbf("diff disc.sacbf new.sacbf")
    assert "order of states" in [change["what"] for change in answer["changes"]]
    assert answer["safe_set"]["lost"] == answer["admitted"]["lost"] == 0


def test_diff_shows_a_proof_that_became_a_test(capsys):
    cases.statistical().certificate.save("new.sacbf")
    assert main(["diff", "disc.sacbf", "new.sacbf"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[0] == "status proved -> statistical"
    assert "[dynamics] north 0.5*north -> (none)" in lines


def test_diff_of_unrelated_plants_compares_no_sets(capsys):
    cases.sliced().certificate.save("new.sacbf")
    assert main(["diff", "disc.sacbf", "new.sacbf"]) == 0
    text = capsys.readouterr().out
    assert "Safe set: not compared" in text
    assert cases.HOSTILE_AS_SHOWN in text
