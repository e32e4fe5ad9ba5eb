import json
import subprocess
from functools import cache

import numpy as np
import pytest

import certify
from benchmarks.filter_native import STRICT
from certify.cli import main
from tests.certify.export.compiled import FASTEST, SANITIZED, compiled
from tests.certify.runtime.builders import claim, problem, proved, random_network

# Of the features that the C asks about, only "avx2" has a name of four letters.
AT_MOST_AVX2 = "-D__builtin_cpu_supports(x)=(sizeof(x)==5&&__builtin_cpu_supports(x))"


def hostile_rows(certificate, count=1500):
    """States in and around the domain, and references in and around the box, some not finite."""
    rng, domain, box = (
        np.random.default_rng(0),
        certificate.problem.states,
        certificate.problem.inputs,
    )
    states = domain.sample(count, rng) * rng.choice([0.6, 1.1], (count, 1))
    references = box.sample(count, rng) * rng.choice([1, 1, 3, 1e300], (count, 1))
    states[:3, 0] = references[3:6, -1] = np.nan, np.inf, -np.inf
    return states, references


def agree(certificate, flags=SANITIZED, **options):
    """Check the C filter against Python's, and return the statuses that came up."""
    states, references = hostile_rows(certificate)
    safety = certify.SafetyFilter(certificate, **options)
    ours = safety.step_batch(states, references)
    theirs = compiled(certificate, flags, **options)(states, references).decisions
    np.testing.assert_array_equal(theirs.status, ours.status)
    np.testing.assert_array_equal(theirs.certified, ours.certified)
    np.testing.assert_allclose(theirs.input, ours.input, atol=1e-3)
    np.testing.assert_allclose(theirs.margin, ours.margin, atol=1e-3)
    np.testing.assert_allclose(theirs.state_margin, ours.state_margin, atol=1e-12)
    assert certificate.problem.inputs.contains(theirs.input).all()
    assert safety.admits(states, theirs.input)[theirs.certified].all()
    passed = theirs.status == "passed"
    np.testing.assert_array_equal(theirs.input[passed], references[passed])
    return set(theirs.status)


@pytest.mark.parametrize("name", ["rover", "terminal", "lone", "network"])
def test_c_decides_as_python_does(name):
    expected = {"passed", "corrected", "outside_safe_set", "outside_domain", "invalid"}
    assert agree(proved(name)) == expected | ({"terminal"} if name == "terminal" else set())


def test_so_it_does_with_vector_instructions():
    assert "corrected" in agree(proved("network"), FASTEST)


def test_so_it_does_with_an_expert_and_a_cap():
    assert "fallback" in agree(proved("theorem2"), max_iterations=1)


def test_so_it_does_with_many_weighted_inputs_and_a_false_statistical_certificate():
    inputs = {name: [-1, 1] for name in "abc"} | {"d": [0.5, 0.5]}
    ball = {"state_action": "u**2 + a**2 + b**2 + (c - d)**2 - x", "actions": [[0, 0, 0, 0.5, 0.5]]}
    certificate = claim(problem(inputs=inputs, barrier=ball), status="statistical")
    statuses = agree(certificate, allow_statistical=True, weights=(1, 2, 3, 4, 5))
    assert {"corrected", "infeasible"} <= statuses


@pytest.mark.parametrize("flags", [SANITIZED, f"-O2 {AT_MOST_AVX2}"])
def test_a_wide_network_gives_the_same_bits_on_every_kind_of_vector(flags):
    certificate = wide_network()
    rows = hostile_rows(certificate, 300)
    portable = compiled(certificate, "-O1 -DSACBF_PORTABLE")(*rows)
    chosen = compiled(certificate, flags)(*rows)
    assert {"passed", "corrected"} <= set(chosen.decisions.status)
    for field, expected in zip(chosen.decisions, portable.decisions, strict=True):
        np.testing.assert_array_equal(field, expected)
    in_python = certify.SafetyFilter(certificate).action_value(*rows)
    np.testing.assert_allclose(chosen.action_value, in_python, atol=1e-12)


@cache
def wide_network():
    """Two inputs, so that batches of every size occur. Some neurons saturate, and no layer fills
    its last block."""
    network = random_network([3, 75, 57, 3, 1], gain=2)
    barrier = {
        "state_action": "abs(x + u/2 + v/4) - 0.8 + 0.1*m(30*x, u, v) + 0.01*x",
        "actions": [[-1, 0], [0, 0], [1, 0]],
    }
    return claim(
        problem(networks={"m": network}, inputs={"v": [-1, 1]}, barrier=barrier), allowance=1e-12
    )


def gcc(folder, *arguments):
    command = ["gcc", *STRICT, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_two_filters_link_together_and_a_name_stays_text(tmp_path):
    name = '*/ "\\ ??/\n#error é %s /* @tables */ sacbf_step\\'
    bare = problem(name=name, barrier={"state": "x", "state_action": "u"})  # No instruction at all.
    certify.export_c(claim(bare), tmp_path, name="left", check=False)
    certify.export_c(proved("network"), tmp_path, name="right")
    (tmp_path / "main.c").write_text("""
        #include <fenv.h>
        #include <stdio.h>
        #include "left_filter.h"
        #include "right_filter.h"
        int main(void) {
            left_workspace one;
            right_workspace other;
            left_decision decision;
            const double state[] = {-1.0};
            decision.input[0] = -0.5;
            printf("%s|%d|", LEFT_PROBLEM, right_self_test(&other));
            printf("%s|", left_status_name(left_step(&one, state, decision.input, &decision)));
            fesetround(FE_UPWARD);
            printf("%s|", left_status_name(left_step(&one, state, decision.input, &decision)));
            printf("%d", left_self_test(&one));
        }
    """)
    built = gcc(tmp_path, "main.c", "left_filter.c", "right_filter.c", "-lm")
    assert built.returncode == 0, built.stderr
    assert subprocess.check_output([tmp_path / "a.out"]).decode() == f"{name}|1|passed|invalid|0"


@pytest.mark.parametrize("is_wide", [False, True])
def test_it_needs_only_the_maths_library_and_has_no_state(tmp_path, is_wide):
    certificate = wide_network() if is_wide else proved("network")
    _, source = certify.export_c(certificate, tmp_path, check=False)
    flags = ["-fno-pie", "-fno-stack-protector", "-Wvla", *["-DSACBF_PORTABLE"] * is_wide]
    assert gcc(tmp_path, "-c", *flags, source).returncode == 0
    listing = subprocess.check_output(["nm", "sacbf_filter.o"], cwd=tmp_path, text=True)
    symbols = [line.split()[-2:] for line in listing.splitlines()]
    assert {name for kind, name in symbols if kind == "U"} <= {"sqrt", "fabs"}
    assert {kind for kind, _ in symbols} <= set("UTtr")  # Code and constants.
    assert not any(word in source.read_text() for word in ("while", "goto"))


@pytest.mark.parametrize(
    "flag",
    ["-Ofast", "-ffinite-math-only", "-funsafe-math-optimizations", "-fsingle-precision-constant"],
)
def test_arithmetic_that_the_proof_does_not_cover_does_not_compile(tmp_path, flag):
    _, source = certify.export_c(proved("line"), tmp_path)
    refusal = gcc(tmp_path, "-w", "-fsyntax-only", flag, source).stderr
    assert "does not cover" in refusal or "must_be_doubles" in refusal


def test_the_header_of_another_export_is_refused(tmp_path):
    header, _ = certify.export_c(proved("line"), tmp_path)
    stale = header.read_text()
    _, source = certify.export_c(proved("network"), tmp_path)
    header.write_text(stale)
    assert "another export" in gcc(tmp_path, "-fsyntax-only", source).stderr


def test_the_self_test_notices_a_poor_maths_library(tmp_path):
    wavy = claim(problem(barrier={"state_action": "sin(u)"}), allowance=1e-14)
    certify.export_c(wavy, tmp_path, check=False)
    (tmp_path / "main.c").write_text("""
        #include "sacbf_filter.h"
        float sinf(float);
        double sin(double x) { return (double)sinf((float)x); }
        int main(void) { sacbf_workspace work; return 7 + sacbf_self_test(&work); }
    """)
    assert gcc(tmp_path, "-fno-builtin", "main.c", "sacbf_filter.c", "-lm").returncode == 0
    assert subprocess.run([tmp_path / "a.out"], check=False).returncode == 7


def test_the_command_writes_what_the_function_does(tmp_path, capsys):
    proved("rover").save(path := tmp_path / "rover.sacbf")
    options = ["--name", "rover", "--weights", "north=2,east=1", "--max-iterations", "9", "--json"]
    assert main(["export", str(path), "--c", str(tmp_path / "c"), *options]) == 0
    assert json.loads(capsys.readouterr().out)["source"] == str(tmp_path / "c" / "rover_filter.c")
    for file in certify.export_c(
        proved("rover"), tmp_path, name="rover", weights=[1, 2], max_iterations=9
    ):
        assert file.read_text() == (tmp_path / "c" / file.name).read_text()


@pytest.mark.parametrize(
    ("status", "options", "remedy"),
    [
        ("statistical", [], "--allow-statistical"),
        ("proved", ["--name", "my-filter"], "a-z"),
        ("proved", ["--weights", "v=1"], "--weights u=1"),
    ],
)
def test_a_refused_export_writes_nothing(tmp_path, status, options, remedy, capsys):
    claim(problem(), status=status).save(path := tmp_path / "a.sacbf")
    assert main(["export", str(path), "--c", str(tmp_path / "c"), *options]) == 2
    assert remedy in capsys.readouterr().err
    assert not (tmp_path / "c").exists()
