"""The exported lookahead filter: its tube against the Python one, and its loops against mpmath."""

import ctypes
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import certify
from benchmarks.filter_native import STRICT
from certify.runtime.lookahead.planner import Planner
from certify.runtime.status import STATUSES
from certify.theory.lookahead import TERMS
from certify.theory.thresholds import Allowance
from proofs.tubes.forms import CENTRE, ERROR, RADIUS
from systems.expressions import graph
from tests.certify.export.compiled import FASTEST, SANITIZED
from tests.certify.runtime.lookahead import plants, soundness

QUADROTOR = Path(__file__).parents[3] / "examples/quadrotor3d/certificate.sacbf"

# It includes the source, to reach the forms. Each call takes and returns plain arrays.
HARNESS = """
#include "sacbf_filter.c"
static sacbf_loop loop;
int self_test(void) { return sacbf_self_test(&loop); }
int begin(void) { return sacbf_begin(&loop); }
int step(const double *state, double *input)
{
    sacbf_decision decision;
    sacbf_step(&loop, state, input, &decision);
    FOR(i, M) input[i] = decision.input[i];
    return decision.certified == (decision.status < 3) ? (int)decision.status : -1;
}
void forms(const double *given, double *out)
{
    sacbf_stage stage = {{given[0], given[1]}, {{given[2]}, {given[3], given[4]}}, {0}, {{0}}, 0};
    set_variables(&loop, &stage);
    evaluate(&loop, VARYING, VARYING_COUNT);
    FOR(row, SACBF_OPERATIONS) {
        *out++ = loop.forms[row].centre, *out++ = loop.forms[row].error;
        *out++ = loop.forms[row].radius;
    }
}
"""

MAIN = """
#include "sacbf_filter.h"
static sacbf_loop loop;
int main(void)
{
    sacbf_decision decision;
    double state[SACBF_STATES] = {1.5, 0, 1.5, 1}, reference[SACBF_INPUTS] = {99, 99, -99, 99};
    if (sacbf_step(&loop, state, reference, &decision) != SACBF_INVALID) return 1;
    if (!sacbf_self_test(&loop)) return 2;
    if (sacbf_step(&loop, state, reference, &decision) != SACBF_CORRECTED) return 3;
    state[0] = 1e300;
    return sacbf_step(&loop, state, reference, &decision) == SACBF_OUTSIDE_DOMAIN ? 0 : 4;
}
"""


def pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


class Native:
    def __init__(self, certificate, folder, flags="-O1"):
        certify.export_c(certificate, folder, check=False)
        harness = (
            HARNESS if len(certificate.problem.states) == 2 else HARNESS.split("void forms")[0]
        )
        (folder / "harness.c").write_text(harness)
        command = ["gcc", *STRICT, *flags.split(), "-shared", "-fPIC", "harness.c", "-lm"]
        subprocess.run([*command, "-o", "filter.so"], cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "filter.so"))
        assert self.library.self_test() == 1

    def step(self, state, reference):
        state, chosen = np.array(state, dtype=float), np.array(reference, dtype=float)
        code = self.library.step(pointer(state), pointer(chosen))
        assert code >= 0
        return chosen, STATUSES[code]


def certificate_of(problem, terms, scheme=None):
    return certify.Certificate(
        problem=problem,
        status="proved",
        terms=TERMS,
        allowance=Allowance(),
        safe_state=terms.cores[0].state,
        scheme=scheme,
        lookahead=terms,
    )


def test_every_operation_has_the_form_that_python_gives_it(tmp_path):
    """They all feed the terminal function, which may be undefined without failing the core."""
    everything = graph.reduce("add", list(soundness.operations().values()))
    problem = replace(
        soundness.WIDE,
        dynamics=(0.5 * soundness.X, 0.5 * soundness.Y),
        true_terminal=graph.apply("abs", everything) + 1,
    )
    native = Native(
        certificate_of(problem, plants.terms([0, 0], np.eye(2) / 4, [[0, 0]], 9)), tmp_path
    )
    rng = np.random.default_rng(0)
    for _ in range(150):
        scale = rng.choice([0.3, 1, 3, 20])
        shape = scale * rng.choice([1e-6, 0.1, 0.4, 1]) * rng.normal(size=(2, 2))
        terms = plants.terms(scale * rng.uniform(-1, 1.5, 2), shape, [[0, 0]], 1)
        machine = Planner(problem, None, terms).machine
        wanted = machine.model.forms[:, [CENTRE, ERROR, RADIUS]]
        given = np.append(terms.cores[0].state, machine.cores.factors[0, 0][np.tril_indices(2)])
        found = np.empty(wanted.shape)
        native.library.forms(pointer(given), pointer(found))
        defined = np.isfinite(wanted[:, 2])
        assert np.array_equal(np.isfinite(found[:, 2]), defined)
        np.testing.assert_allclose(found[defined], wanted[defined], rtol=1e-9, atol=0)


@pytest.mark.parametrize("name", ["curved", "pendulum"])
def test_a_hostile_loop_is_safe_and_decides_as_python_does(name, tmp_path):
    problem, *_, scheme = plants.plant(name)
    certificate = certificate_of(problem, plants.proved_terms(name), scheme)
    native = Native(certificate, tmp_path)
    loop = certify.SafetyFilter(certificate).loop()
    rng = np.random.default_rng(0)
    reading = plants.centre(name)
    seen = set()
    for step in range(70):
        reference = problem.inputs.high if step < 35 else problem.inputs.low
        chosen, status = native.step(reading, reference)
        decision = loop.step(reading, reference)
        assert (status, chosen) == (decision.status, pytest.approx(decision.input, abs=1e-6))
        after, is_safe = soundness.true_step(name, reading, chosen, rng)
        assert is_safe
        reading = np.array(after, dtype=float)
        seen.add(status)
    assert {"passed", "corrected"} <= seen <= {"passed", "corrected", "fallback"}
    for state, reference in [
        ([1.2, 1.9], [0]),
        ([0, 9], [0]),
        ([np.nan, 0], [0]),
        (reading, [np.inf]),
    ]:
        assert native.step(state, reference)[1] == loop.step(state, reference).status != "passed"
    assert native.step([np.nan, 0], [1])[0].tolist() == [0]


def test_a_range_that_ends_exactly_at_zero_is_bounded_as_in_python(tmp_path):
    arc = graph.apply("atan", soundness.X)
    x, _, wanted = soundness.ending_at_zero(arc)
    problem = replace(
        soundness.WIDE, dynamics=(0.5 * soundness.X, 0.5 * soundness.Y), true_terminal=arc + 2
    )
    terms = plants.terms([0, 0], np.eye(2) / 2, [[0, 0]], 9)
    native = Native(certificate_of(problem, terms), tmp_path)
    machine = Planner(problem, None, terms).machine
    given = np.append([x[CENTRE], 0], machine.cores.factors[0, 0][np.tril_indices(2)])
    found = np.empty((len(machine.model.forms), 3))
    native.library.forms(pointer(given), pointer(found))
    assert found[0, 0] + found[0, 2] == 0
    assert found[machine.model.layout[1], 2] == pytest.approx(wanted[RADIUS])


def test_the_quadrotor_flies_with_fused_arithmetic_and_its_learned_backup(tmp_path):
    from benchmarks.lookahead.__main__ import closed_loop
    from benchmarks.lookahead.quadrotors import QUADROTORS

    safety = certify.SafetyFilter.load(QUADROTOR)
    native = Native(safety.certificate, tmp_path, FASTEST)
    box = safety.certificate.problem.inputs
    for run, start in enumerate(safety.sample(4)):
        assert native.library.begin() == 1
        steps = closed_loop(native.step, QUADROTORS["quadrotor3d"], box, start, run, 100)
        assert {each[0] for each in steps} <= {"passed", "corrected", "fallback"}


def test_it_is_clean_under_the_sanitizers_and_invalid_until_begun(tmp_path):
    certify.export_c(certify.Certificate.load(QUADROTOR), tmp_path, check=False)
    (tmp_path / "main.c").write_text(MAIN)
    command = [
        "gcc",
        *STRICT,
        *SANITIZED.replace("-O1", "-O0").split(),
        "main.c",
        "sacbf_filter.c",
        "-lm",
    ]
    subprocess.run([*command, "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"], check=False).returncode == 0


def test_a_false_core_is_not_exported(tmp_path):
    false = plants.terms([0, 0], np.eye(2), [[0, 0]], 9)
    with pytest.raises(certify.InputError, match="core 1 of the certificate cannot be proved"):
        certify.export_c(certificate_of(plants.plant("cart").problem, false), tmp_path, check=False)
    assert not list(tmp_path.iterdir())
