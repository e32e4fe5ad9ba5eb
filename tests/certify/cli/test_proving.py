import json

import pytest

from certify.cli import main
from proofs.taylor.bounder import TaylorBounder
from tests.certify.known import PINHOLE, write

KEYS = (
    "status epsilon epsilon_lower slack kappa level tightening safe_fraction failed "
    "counterexample message"
)


@pytest.fixture
def sacbf(capsys):
    def run(*arguments):
        code = main([*map(str, arguments), "--json"])
        answer = json.loads(capsys.readouterr().out)
        assert set(KEYS.split()) <= set(answer)
        return code, answer

    return run


def test_certify_then_check(sacbf, tmp_path):
    path, out = write(tmp_path), tmp_path / "new" / "line.sacbf"
    code, answer = sacbf("certify", path, "--out", out)
    assert (code, answer["status"]) == (0, "proved")
    code, checked = sacbf("check", out, "--problem", path)
    assert code == 0
    estimated = {"epsilon_lower": None, "slack": pytest.approx(answer["slack"], rel=0.01)}
    assert all(checked[key] == (answer | estimated)[key] for key in KEYS.split()[:-1])
    assert [each.name for each in out.parent.iterdir()] == ["line.sacbf"]
    code, other = sacbf("check", out, "--problem", write(tmp_path, dynamics={"x": "x + u"}))
    assert code == 2
    assert "[dynamics]" in other["message"]


@pytest.mark.parametrize(
    ("arguments", "code", "status"),
    [
        (["--method", "sampling", "--samples", 500], 0, "statistical"),
        (["--epsilon", 0.01], 1, "refuted"),
        (["--epsilon", "much"], 2, "error"),
        (["--rule", "theorum"], 2, "error"),
        (["--report", "report.pdf"], 2, "error"),
        (["--epsilon", 0.03, "--time-limit", 0], 3, "unknown"),
    ],
)
def test_exit_codes_and_an_old_certificate_stays(sacbf, tmp_path, arguments, code, status):
    out = tmp_path / "old.sacbf"
    out.write_text("old")
    returned, answer = sacbf("certify", write(tmp_path), "--out", out, *arguments)
    assert (returned, answer["status"]) == (code, status)
    assert (out.read_bytes() == b"old") == (code != 0)


def test_a_refutation_is_in_the_users_names(tmp_path, capsys):
    assert main(["certify", str(write(tmp_path, barrier=PINHOLE)), "--epsilon", "0.03"]) == 1
    text = " ".join(capsys.readouterr().out.split())
    assert "`invariant` fails at state x = 0.6" in text
    assert "input u = 0.8" in text


def test_the_problem_file_is_never_overwritten(sacbf, tmp_path):
    path = write(tmp_path)
    for out in (path, tmp_path, path / "below"):
        assert sacbf("certify", path, "--out", out)[0] == 2


def test_a_problem_without_a_barrier_and_a_file_that_is_no_certificate(sacbf, tmp_path):
    assert "sacbf run" in sacbf("certify", "double-integrator")[1]["message"]
    code, answer = sacbf("check", write(tmp_path))
    assert code == 2
    assert "problem.toml" in answer["message"]


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--no-falsify"],
        ["--rule", "direct"],
        ["--largest"],
        ["--workers", 1],
        ["--epsilon", 0.03],
    ],
)
def test_an_internal_failure_on_one_box_never_passes(sacbf, tmp_path, monkeypatch, options):
    decide = TaylorBounder.decide

    def failing(self, low, high, rows):
        if (
            low.shape[1] == 2
            and ((low < [0.61, 0.83]) & (high > [0.61, 0.83]) & (high - low < 0.3)).all(1).any()
        ):
            raise MemoryError
        return decide(self, low, high, rows)

    monkeypatch.setattr(TaylorBounder, "decide", failing)
    code, answer = sacbf(
        "certify", write(tmp_path, barrier=PINHOLE), "--out", tmp_path / "out", *options
    )
    assert (code, answer["status"]) == (2, "error")
    assert not (tmp_path / "out").exists()
