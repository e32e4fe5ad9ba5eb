"""Every forgery here is saved afresh, so its hashes are right."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import certify
from certify.theory.thresholds import Allowance, Terms, theorem_terms
from systems.errors import InputError
from systems.networks.network import Network
from tests.certify.known import BASE, PINHOLE, WAVE, known
from tests.certify.runtime.builders import problem

FROZEN = Path(__file__).parents[1] / "frozen"


def with_network(gain=1.0, **barrier):
    """The base problem, with abs as a network."""
    size = Network.dense([([[1], [-1]], [0, 0]), ([[1, gain]], [0])], "relu")
    barrier = {"state_action": f"size(1.5*x + u) - 1 + {WAVE}"} | barrier
    return problem(BASE, {"size": size}, barrier=barrier)


@pytest.fixture(scope="module")
def theorem():
    return certify.certify(with_network(), epsilon=0.03).certificate


@pytest.fixture(scope="module")
def direct():
    return certify.certify(with_network(), rule="direct", level=0.2, threshold=0.15).certificate


@pytest.fixture
def check(tmp_path):
    def check(certificate, **changes):
        replace(certificate, **changes).save(tmp_path / "forged.sacbf")
        return certify.check(tmp_path / "forged.sacbf")

    return check


def test_an_honest_certificate_passes(check, theorem, direct):
    for certificate in (theorem, direct):
        result = check(certificate)
        assert (result.status, result.terms, result.origin) == (
            "proved",
            certificate.terms,
            "checked",
        )


def test_a_missing_obligation_fails(check, theorem):
    assert set(theorem.trees) == {
        "contained",
        "expert_in_bounds",
        "feasible",
        "invariant",
        "closed",
        "rounding",
    }
    for name in theorem.trees:
        trees = {other: tree for other, tree in theorem.trees.items() if other != name}
        result = check(theorem, trees=trees, findings=())
        assert (result.status, result.failed, result.certificate) == ("unknown", name, None)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda tree: tree[:-1],
        lambda tree: tree[:-2],
        lambda tree: np.append(tree[:-1], np.int32(-1)),
        lambda tree: np.zeros(1, np.int32),
        lambda tree: tree[:0],
    ],
)
def test_a_missing_leaf_fails(check, direct, spoil):
    result = check(direct, trees=direct.trees | {"invariant": spoil(direct.trees["invariant"])})
    assert (result.status, result.failed) == ("unknown", "invariant")


@pytest.mark.parametrize(
    ("level", "kappa", "failed"),
    [
        (0.2, 0.19, "invariant"),
        (0.26, 0.15, "contained"),
        (0.2, -0.7, "feasible"),
        (-1.1, -1.2, "nonempty"),
    ],
)
def test_a_false_level_or_threshold_fails(check, direct, level, kappa, failed):
    result = check(direct, terms=Terms("direct", level, kappa))
    assert result.status in ("refuted", "unknown")
    assert failed in [finding.name for finding in result.findings if finding.status != "proved"]


def test_a_false_epsilon_fails(check, theorem):
    for epsilon in (0.0199, 0.0501):
        assert check(theorem, terms=theorem_terms("theorem2", 0.6, epsilon)).certificate is None


def test_changed_weights_or_equations_fail(check, theorem):
    for other in (
        with_network(gain=0.9),
        with_network(**PINHOLE),
        known(dynamics={"x": "1.6*x + u"}),
    ):
        assert check(theorem, problem=other).failed == "invariant"


def test_an_allowance_or_a_state_that_is_not_true_fails(check, theorem):
    assert check(theorem, allowance=Allowance()).failed == "rounding"
    assert check(theorem, allowance=Allowance(1e-12, 0.2)).certificate is None
    for state in (1.2, 2.5):
        assert check(theorem, safe_state=(state,)).failed == "nonempty"


@pytest.mark.parametrize(
    "changes",
    [{"kappa": 0.125}, {"level": 0.2}, {"epsilon": -0.03}, {"epsilon": None}, {"rule": "theorem1"}],
)
def test_terms_that_the_theorem_does_not_give_are_an_error(check, theorem, changes):
    forged = replace(theorem, terms=replace(theorem.terms, **changes))
    with pytest.raises(InputError):
        check(forged)
    with pytest.raises(InputError):
        certify.check(forged)


def test_a_sample_cannot_pass_for_a_proof(check):
    sampled = certify.certify(known(barrier=PINHOLE), method="sampling", epsilon=0.03, samples=2000)
    assert check(sampled.certificate).status == "statistical"
    assert check(sampled.certificate, status="proved").status == "unknown"
    assert (
        check(sampled.certificate, problem=known(dynamics={"x": "1.6*x + u"})).status == "refuted"
    )
    bold = [
        replace(each, statistics=each.statistics and replace(each.statistics, clopper_pearson=1e-9))
        for each in sampled.findings
    ]
    assert "do not follow" in check(sampled.certificate, findings=tuple(bold)).message


def test_it_says_whether_the_certificate_is_for_a_problem(theorem):
    assert "very networks" in certify.check(theorem, problem=with_network()).message
    with pytest.raises(InputError, match="state-action barrier or its weights"):
        certify.check(theorem, problem=with_network(gain=1 + 1e-15))
    with pytest.raises(InputError, match=r"\[disturbance\]"):
        certify.check(theorem, problem=known(disturbance={"x": [0, 1e-9]}))


def test_the_checker_loads_neither_torch_nor_the_search():
    code = (
        "import sys, certify; assert certify.check(sys.argv[1]).status == 'proved'; "
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", code, FROZEN / "certificate-1.sacbf"]
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert "proofs.replay" in loaded
    assert not loaded & {
        "torch",
        "cvxpy",
        "proofs.branch_and_bound.search",
        "proofs.falsifier",
        "certify.proving",
    }


@pytest.mark.parametrize(
    ("name", "status", "rule"),
    [
        ("certificate-1", "proved", "theorem2"),
        ("certificate-1-jacobian", "proved", "direct"),
        ("certificate-1-statistical", "statistical", "theorem2"),
    ],
)
def test_stored_certificates_open_whole_and_still_check(name, status, rule, tmp_path):
    certificate = certify.Certificate.load(FROZEN / f"{name}.sacbf")
    assert (certify.check(certificate).status, certificate.terms.rule) == (status, rule)
    certificate.save(tmp_path / "again.sacbf")
    again = certify.Certificate.load(tmp_path / "again.sacbf")
    assert (again.findings, again.provenance) == (certificate.findings, certificate.provenance)
    assert len(again.findings) >= 7
