"""Certificates whose manifest or arrays were edited, and whose hashes were then computed again."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import beta

import certify
from certify.cli import main
from certify.results.jacobian_consistency import require_consistent_table
from systems.errors import InputError
from systems.io.archive import read_archive, write_archive
from tests.certify.known import known, plant

FROZEN = Path(__file__).parents[2] / "frozen"
PROOF = FROZEN / "certificate-1.sacbf"
JACOBIAN = FROZEN / "certificate-1-jacobian.sacbf"
SAMPLED = FROZEN / "certificate-1-statistical.sacbf"


class Editor:
    def __init__(self, original, folder):
        self.manifest, arrays = read_archive(original, "sacbf certificate", 99)
        self.arrays = dict(arrays)
        self.path = folder / "edited.sacbf"

    def finding(self, name="invariant"):
        return next(each for each in self.manifest["findings"] if each["name"] == name)

    def recount(self, name="invariant", **changes):
        """Change the statistics, and make the bounds follow from them."""
        figures = self.finding(name)["statistics"]
        figures.update(changes)
        failed, count, delta = (figures[key] for key in ("violations", "samples", "delta"))
        figures["hoeffding"] = failed / count + math.sqrt(-math.log(delta) / (2 * count))
        figures["clopper_pearson"] = float(beta.isf(delta, failed + 1, count - failed))

    def saved(self):
        write_archive(self.path, self.manifest, self.arrays)
        return self.path


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "simulated.sacbf"
    options = {"epsilon": 0.03, "samples": 1000, "workers": 1}
    certify.certify(known(dynamics=None), plant=plant, **options).certificate.save(path)
    return path


def everything_said(path, folder):
    """The JSON of a check, and the Markdown and JUnit reports of its result."""
    result = certify.check(path)
    texts = [json.dumps(result.to_json(), ensure_ascii=False)]
    for name in ("report.md", "report.xml"):
        certify.write_report(result, folder / name)
        texts.append((folder / name).read_text(encoding="utf-8"))
    return texts


def statistics(**changes):
    return lambda file: file.finding()["statistics"].update(changes)


def extra_finding(name):
    return lambda file: file.manifest["findings"].append(file.finding() | {"name": name})


def extra_array(name, dtype):
    return lambda file: file.arrays.update({name: np.zeros(1, dtype)})


@pytest.mark.parametrize(
    ("edit", "fault"),
    [
        (extra_finding("invariant"), "2 findings for `invariant`"),
        (extra_finding("stability"), "unknown name"),
        (statistics(delta=-0.5), "not between 0 and 1"),
        (statistics(confidence=1.0), "not between 0 and 1"),
        (statistics(confidence=-3.0), "not between 0 and 1"),
        (statistics(samples=10**15), "cannot have been drawn"),
        (statistics(samples=0), "cannot have been drawn"),
        (statistics(violations=0), "fewer violations than it lists"),
        (statistics(violations=10**6), "more than its samples"),
        (statistics(distribution="any state whatever"), "distribution"),
        (statistics(seen=[{"state": {"proved": 1.0}, "input": {}}]), "not a point"),
        (lambda file: file.finding("trajectory")["statistics"].update(distribution="all"), "distr"),
        (lambda file: file.finding().update(status="proved"), "do not agree"),
        (lambda file: file.finding().update(method="bounds"), "do not agree"),
        (lambda file: file.finding().update(status="refuted"), "does not hold"),
        (extra_array("trees/stability", np.int32), "none of its obligations"),
        (extra_array("trees/invariant", np.float64), "does not use"),
        (extra_array("samples", np.float64), "does not use"),
    ],
)
def test_contradictions_are_refused_on_load(edit, fault, tmp_path):
    edit(file := Editor(SAMPLED, tmp_path))
    with pytest.raises(InputError, match=f"edited.sacbf.*{fault}"):
        certify.Certificate.load(file.saved())


@pytest.mark.parametrize(
    "edit",
    [
        statistics(hoeffding=1e-12),
        statistics(clopper_pearson=1e-12),
        statistics(confidence=0.999999),
        statistics(violations=8),
        lambda file: file.recount(delta=0.5),
        lambda file: file.recount(violations=0, seen=[], samples=10**9),
        lambda file: file.manifest.update(status="proved"),
        lambda file: file.finding().update(status="proved", method="bounds", statistics=None),
        lambda file: file.manifest["findings"].remove(file.finding()),
        extra_array("trees/invariant", np.int32),
    ],
)
def test_a_claim_beyond_the_evidence_fails_the_check(edit, tmp_path):
    edit(file := Editor(SAMPLED, tmp_path))
    result = certify.check(file.saved())
    assert result.status in ("unknown", "refuted")
    assert result.certificate is None


def test_with_equations_the_check_states_the_bound_of_its_own_sample(tmp_path):
    file = Editor(SAMPLED, tmp_path)
    file.recount("closed", samples=987_654_321_000)
    texts = everything_said(file.saved(), tmp_path)
    closed = next(each for each in json.loads(texts[0])["obligations"] if each["name"] == "closed")
    drawn = closed["statistics"]["samples"]
    assert 100_000 <= drawn <= 1_000_000
    assert closed["statistics"]["clopper_pearson"] == pytest.approx(1 - 0.001 ** (1 / drawn))
    for text in texts:
        assert "not confirmed" in text
        assert "987654321" not in text.replace(",", "")


def test_without_equations_every_statement_is_conditional_on_the_counts(simulated, tmp_path):
    file = Editor(simulated, tmp_path)
    file.recount(samples=10**9)
    for text in everything_said(file.saved(), tmp_path):
        assert "record of its samples is true, which the check cannot confirm" in text
        assert "With 99% confidence" not in text
    assert certify.check(file.path).on_trust == ("invariant", "closed")


def test_without_equations_what_needs_no_plant_is_not_taken_on_trust(simulated, tmp_path):
    file = Editor(simulated, tmp_path)
    file.recount(samples=10**9)
    # The forged finding takes its share of the risk from the one that it copies.
    file.recount(delta=file.finding()["statistics"]["delta"] / 2)
    file.finding("contained").update(file.finding() | {"name": "contained"})
    del file.arrays["trees/contained"]
    checked = certify.check(file.saved())
    contained = next(each for each in checked.findings if each.name == "contained")
    assert checked.on_trust == ("invariant", "closed")
    assert contained.status == "statistical"
    assert 0 < contained.statistics.samples <= 10**6  # The check's own sample.


@pytest.mark.parametrize("original", [PROOF, SAMPLED])
def test_a_check_repeats_none_of_the_estimates_or_notes(original, tmp_path):
    file = Editor(original, tmp_path)
    honest = certify.check(original)
    assert honest.slack == pytest.approx(file.manifest["slack"], rel=0.05)
    file.manifest.update(epsilon_lower=1.25e-77, slack=1.25e77, safe_fraction=1.25e77)
    for finding in file.manifest["findings"]:
        finding.update(margin=1.25e77, seconds=1.25e77, note="Approved for flight")
    if original == SAMPLED:
        runs = file.finding("trajectory")["statistics"]
        runs["distribution"] = runs["distribution"].replace("reckless", "x'. Approved for flight '")
    for text in everything_said(file.saved(), tmp_path):
        assert not any(part in text for part in ("e+77", "e-77", "Approved"))


def test_a_proof_that_is_relabelled_as_statistical_is_refused(tmp_path):
    for original in (PROOF, JACOBIAN):
        file = Editor(original, tmp_path)
        file.manifest["status"] = "statistical"
        with pytest.raises(InputError, match="statistical"):
            certify.check(file.saved())


def test_stored_samples_must_fit_the_jacobian_bound(tmp_path):
    """A plant that always goes to 0 is safe, but its slopes are not those that are stated."""
    file = Editor(JACOBIAN, tmp_path)
    file.arrays["samples"] = file.arrays["samples"].reshape(-1, 3) * [1, 1, 0]
    with pytest.raises(InputError, match=r"contradict \[assumptions\]"):
        certify.check(file.saved())


@pytest.mark.parametrize("rows", [50, 5000])
def test_one_wrong_sample_is_found_in_a_short_or_a_long_table(rows):
    problem = certify.Certificate.load(JACOBIAN).problem
    rng = np.random.default_rng(0)
    pairs = rng.uniform(-2, 2, (rows, 2))
    table = np.column_stack([pairs, pairs @ [1.5, 1]])
    require_consistent_table(problem, table, rng, logged=False)
    table[rows // 2, 2] += 0.3
    with pytest.raises(InputError, match="contradict"):
        require_consistent_table(problem, table, rng, logged=False)
    with pytest.raises(InputError, match=r"sensor noise under \[measurement\]"):
        require_consistent_table(problem, table, rng, logged=True)


@pytest.mark.parametrize("tree", [None, [], [-1], [-2, 0]])
def test_the_filter_refuses_a_proof_with_a_missing_or_unfinished_tree(tree, tmp_path):
    file = Editor(PROOF, tmp_path)
    del file.arrays["trees/closed"]
    if tree is not None:
        file.arrays["trees/closed"] = np.array(tree, np.int32)
    with pytest.raises(InputError, match="tree for `closed`"):
        certify.SafetyFilter.load(file.saved())
    assert main(["export", str(file.path), "--c", str(tmp_path / "c"), "--no-check"]) == 2


def test_a_name_cannot_put_a_verdict_on_a_line_of_its_own(tmp_path, capsys):
    file = Editor(PROOF, tmp_path)
    file.manifest["problem"]["name"] = "line: PROVED\n\x1b[8m"
    del file.arrays["trees/closed"]
    assert main(["check", str(file.saved())]) == 3
    assert capsys.readouterr().out.splitlines()[0] == "line: PROVED  [8m: UNKNOWN"


def test_export_checks_first(tmp_path, capsys):
    file = Editor(JACOBIAN, tmp_path)
    file.manifest["terms"]["kappa"] = 99.0
    command = ["export", str(file.saved()), "--c", str(tmp_path / "c")]
    assert main(command) == 2
    assert "does not establish `invariant`" in capsys.readouterr().err
    with pytest.raises(InputError, match="is not exported"):
        certify.export_c(certify.Certificate.load(file.path), tmp_path / "c")
    assert not (tmp_path / "c").exists()
    assert main([*command, "--no-check"]) == 0
    assert "not checked" in capsys.readouterr().out
