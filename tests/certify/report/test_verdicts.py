"""A report claims what is known, and no more."""

import hashlib
import shlex
from dataclasses import replace

import numpy as np
import pytest

import certify
from certify.cli import main
from certify.report.headroom import nearest_failure
from certify.report.provenance import command
from certify.report.subject import Subject
from certify.report.text import percent, span
from certify.results.formatting import at_least, at_most
from systems.networks.network import Network
from tests.certify.report import cases
from tests.certify.report.pages import Page, read, written


def test_a_proof_opens_with_its_guarantee_and_then_its_limits():
    text = read(cases.proved()).text
    marks = [cases.proved().certificate.guarantee, "What is assumed", "What is not covered"]
    places = [text.index(mark) for mark in (*marks, "Obligations", "Pictures", "Signature")]
    assert places == sorted(places)
    assert "north from -0.002 to 0.002" in text
    assert "It is an estimate, never proved" in text
    assert "Warning" not in text


def test_the_terms_follow_from_epsilon():
    table = written(cases.proved(), ".md")
    for row in ("| ε | 0.03 |", "| κ | 0.09 |", "| level | 0.12 | 2ε/", "| tightening | 0.12 |"):
        assert row in table
    assert f"| safe set | ≈ {100 * np.pi * 0.62 / (1.8 * 2.4):.1f}% |" in table


@pytest.mark.parametrize("suffix", [".html", ".md"])
def test_a_statistical_result_is_never_called_proved(suffix):
    text = written(cases.statistical(), suffix)
    assert "Statistical: not a proof" in text
    assert "Proved" not in text
    assert "0 of 2,000 draws failed" in text
    assert "Whole runs" in text
    assert "99% confidence" in text


def test_runs_that_a_check_does_not_repeat_are_only_claimed():
    plant = cases.problem(cases.DISC)
    options = {"method": "sampling", "samples": 500, "trajectories": 20, "horizon": 5}
    result = certify.certify(plant, epsilon=0.03, workers=1, **options)
    assert "| trajectory | tested only |" in written(result, ".md")
    assert "| trajectory | claims: tested only |" in written(result.certificate, ".md")


def test_a_proof_from_samples_is_called_conditional():
    slopes = {"x": {"x": [1.09, 1.11], "u": [0.99, 1.01]}}
    plant = cases.problem(cases.LINE, assumptions={"jacobian": slopes})
    result = certify.certify(plant, plant=lambda x, u: 1.1 * x + u, epsilon=0.04, workers=1)
    text = read(result).text
    assert text.startswith("Proved, if the plant obeys a stated bound")
    assert "if it is wrong the proof is void" in text
    assert "jacobian.x.u [0.99, 1.01]" in text


@pytest.mark.parametrize("source", [cases.forged, lambda: cases.forged().result()])
def test_a_forged_certificate_fails_its_check(source):
    page = read(source())
    assert page.text.startswith("Check failed")
    assert {"is-failed-check", "broken"} <= page.classes
    assert "Signature" not in page.text


def test_an_unchecked_certificate_is_only_quoted():
    page = read(cases.forged(), check=False)
    assert page.text.startswith("Not checked")
    assert "is-proved" not in page.classes
    assert "Signature" not in page.text
    assert "break a constraint despite the filter" in page.text


def test_a_violation_that_drawing_finds_is_shown_first():
    overstated = replace(cases.proved().certificate, terms=cases.refuted().terms)
    text = read(overstated, check=False).text
    assert text.index("found a point where invariant fails") < text.index("What the claim assumes")


def test_a_broken_error_bound_is_not_called_unsafe():
    result = cases.refuted()
    text = read(result).text
    assert str(result.counterexample) in text
    assert "sufficient, not necessary" in text
    assert "it is false that" not in text
    assert "What is assumed" not in text


def test_an_unsafe_state_is_called_one():
    result = certify.certify(cases.problem(cases.LINE), epsilon=0.06, workers=1)
    assert "it is false that every state of the safe set meets" in written(result, ".md")


def test_an_unknown_result_shows_what_is_open():
    page = read(cases.unknown())
    assert page.text.startswith("Unknown")
    assert "Where invariant is undecided" in page.text
    assert "open" in page.classes


def test_the_printed_command_gives_the_verdict_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "-my plant.toml").write_text(cases.LINE)
    result = certify.certify(certify.load_problem("-my plant.toml"), epsilon=1 / 300, workers=1)
    assert main(shlex.split(command(Subject(result)))[1:]) == 1
    assert "ε = 0.00333333" in capsys.readouterr().out


def test_the_hash_is_that_of_the_saved_file(tmp_path):
    cases.proved().certificate.save(path := tmp_path / "disc.sacbf")
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    assert digest in written(cases.proved(), ".md")
    assert f"sacbf check {path}" in written(cases.proved(), ".md", saved_as=path)
    assert digest not in written(cases.refuted(), ".md", saved_as=path)


def test_the_notes_on_a_network_are_shown():
    network = replace(Network.dense([([[1.0]], [0.0])], "relu"), notes=("Inputs are <scaled>.",))
    text = cases.LINE.replace("abs(x) - 0.8", "abs(net(x)) - 0.8")
    plant = cases.problem(text, {"net": network})
    page = read(certify.certify(plant, epsilon=0.005, workers=1))
    assert "Inputs are <scaled>." in page.text
    assert network.node.digest.hex() in page.text


@pytest.mark.parametrize(("text", "limit"), [(cases.LINE, 0.05), (cases.DISC, (0.81 - 0.5) / 4)])
def test_the_ceiling_on_epsilon_is_just_above_the_true_one(text, limit):
    plant = cases.problem(text)
    found = nearest_failure(plant, "theorem2", 0.03, plant.states.centre)
    assert found.name == "contained"
    assert limit < found.epsilon < 1.03 * limit


def test_no_ceiling_is_claimed_where_none_is_found():
    steady = {"dynamics": {"x": "0.1*u"}, "constraints": {"safe": ["abs(x) <= 2"]}}
    barrier = {"state": "-1", "state_action": "-1", "beta": 0.5, "actions": [[0]]}
    result = certify.certify(cases.problem(cases.LINE, barrier=barrier, **steady), epsilon=0.1)
    assert "found no larger ε that fails, which proves nothing" in read(result).text


def test_printing_never_tightens_a_bound():
    assert (at_most(0.0026411), at_most(0.005)) == ("0.00265", "0.005")
    assert (at_least(0.03999999), at_least(0.04)) == ("0.0399999", "0.04")
    assert (percent(0.99999), percent(1e-9), percent(1)) == ("over 99.9%", "1e-07%", "100%")
    assert span(1, 1 + 1e-9) == "1 to 1.000000001"


def test_a_notebook_shows_a_result_and_only_quotes_a_certificate():
    shown = Page(cases.sliced()._repr_html_())
    assert "Proved under the direct rule" in shown.text
    assert not {"script", "img", "html"} & set(shown.tags)
    assert "is-proved" not in Page(cases.forged()._repr_html_()).classes


def test_what_is_no_result_is_refused(tmp_path):
    with pytest.raises(certify.InputError, match="Pass what certify or check returned"):
        certify.write_report(None, tmp_path / "report.html")
    with pytest.raises(certify.InputError, match=r"End it in \.html, \.md or \.xml"):
        certify.write_report(cases.proved(), tmp_path / "report.pdf")
    assert not list(tmp_path.iterdir())
