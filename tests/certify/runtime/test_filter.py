import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock

from certify import InputError, SafetyFilter
from certify.runtime.kernel import entries
from proofs.jit import source_digest
from proofs.taylor import lanes, opcodes
from systems.expressions.evaluation import Function
from tests.certify.runtime.builders import NAMES, claim, problem, proved, random_network, safety

EXAMPLE = Path(__file__).parents[3] / "examples/double-integrator/certificate.sacbf"


def test_an_admitted_reference_passes_bit_for_bit():
    reference = np.array([0.1 + 0.2])
    decision = safety("line").step([0.25], reference)
    assert (decision.status, decision.certified) == ("passed", True)
    assert decision.input.tobytes() == reference.tobytes()
    assert not np.shares_memory(decision.input, reference)
    assert decision.margin == pytest.approx(0.5)
    assert decision.state_margin == 0.75


@pytest.mark.parametrize(
    ("state", "reference", "nearest"),
    [(0.8, 1, 0.2), (-1, -1, 0.2), (0, 7, 1), (0.8, 1e308, 0.2), (0.8, -1e308, -1)],
)
def test_a_refused_reference_gets_the_nearest_admitted_input(state, reference, nearest):
    decision = safety("line").step(state, reference)
    assert (decision.status, decision.certified) == ("corrected", True)
    assert decision.input == pytest.approx([nearest], abs=1e-3)
    assert abs(state + decision.input[0] / 2) <= 0.9


@pytest.mark.parametrize(("weights", "nearest"), [(None, [0, 0]), ([3, 1], [0.25, -0.25])])
def test_weights_decide_which_input_gives_way(weights, nearest):
    plane = problem(inputs={"w": [-1, 1]}, barrier={"state_action": "u + w", "actions": [[-1, -1]]})
    decision = SafetyFilter(claim(plane), weights=weights).step(0, [0.5, 0.5])
    assert decision.input == pytest.approx(nearest, abs=1e-3)


def test_the_search_leaves_a_basin_that_is_not_the_nearest():
    # Q falls to the right, and is admitted from 0.9 on. A nearer dip lies around -0.25.
    dip = "0.9 - u - 2*exp(-400*(u + 0.25)**2)"
    decision = SafetyFilter(claim(problem(barrier={"state_action": dip}))).step(0, 0)
    assert decision.input == pytest.approx([-0.2116], abs=1e-3)


def test_the_search_finds_the_tip_of_a_narrow_wedge():
    wedge = {"state_action": "abs(w - 0.3*u - 0.11) + 0.05*(u - 0.2)", "actions": [[-1, -0.19]]}
    filtered = SafetyFilter(claim(problem(inputs={"w": [-1, 1]}, barrier=wedge)))
    assert filtered.step(0, [1, 0.5]).input == pytest.approx([0.2, 0.17], abs=0.01)


@pytest.mark.parametrize("count", [1, 2])
def test_corrections_are_as_near_as_a_dense_grids(count):
    names = "uw"[:count]
    bumpy = problem(
        inputs={name: [-1, 1] for name in names},
        networks={"n": random_network([1 + count, 16, 16, 1], gain=2, seed=3)},
        barrier={"state_action": f"n(x, {', '.join(names)})", "actions": [[0] * count]},
    )
    value = Function([bumpy.barrier.state_action], ["x", *names])
    ticks = [np.linspace(-1, 1, 101)] * count
    grid = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, count)
    rng, excesses = np.random.default_rng(0), []
    for state in np.linspace(-1, 1, 9):
        values = value(np.column_stack([np.full(len(grid), state), grid]))[:, 0]
        kappa = float(np.quantile(values, 0.3))
        filtered = SafetyFilter(claim(bumpy, kappa=kappa))
        for reference in rng.choice(grid[values > kappa], 200):
            decision = filtered.step(state, reference)
            assert value(np.array([[state, *decision.input]]))[0, 0] <= kappa + 1e-12
            best = np.linalg.norm(grid[values <= kappa] - reference, axis=1).min()
            excesses.append(np.linalg.norm(decision.input - reference) - best)
    assert np.mean(np.array(excesses) <= 0.02) >= 0.99


def test_many_inputs_one_of_them_fixed():
    inputs = {name: [-1, 1] for name in "abcd"} | {"e": [0.5, 0.5]}
    ball = {"state_action": "u**2 + a**2 + b**2 + c**2 + d**2 - e/2", "actions": [[0] * 5 + [0.5]]}
    decision = SafetyFilter(claim(problem(inputs=inputs, barrier=ball))).step(0, [1] * 6)
    assert decision.input == pytest.approx([0.05**0.5] * 5 + [0.5], abs=2e-3)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("cap", [0, 1, 3, 100])
def test_no_cap_on_the_search_costs_safety(name, cap):
    certificate = proved(name)
    box, filtered = certificate.problem.inputs, SafetyFilter(certificate, max_iterations=cap)
    states = filtered.sample(300)
    found = filtered.step_batch(states, 2 * box.sample(300, np.random.default_rng(1)))
    value = Function([certificate.barrier.state_action], (certificate.problem.states * box).names)
    assert found.certified.all()
    assert box.contains(found.input).all()
    assert (value(np.hstack([states, found.input])) <= certificate.terms.kappa).all()
    if cap in (0, 100):
        assert ("fallback" in found.status) == (cap == 0)


def test_the_fallback_is_the_witness():
    listed = SafetyFilter(proved("line"), max_iterations=0).step(0.8, 1)
    expert = SafetyFilter(proved("theorem2"), max_iterations=0).step(0.75, 1)
    assert (listed.input, listed.status, listed.certified) == ([-1], "fallback", True)
    assert (expert.input, expert.status, expert.certified) == ([-1], "fallback", True)


def test_the_rounding_allowance_comes_off_the_threshold():
    filtered = SafetyFilter(
        claim(problem(barrier={"state_action": "u"}), kappa=0.5, allowance=1e-20)
    )
    assert filtered.admits([[0], [0]], [[0.5], [np.nextafter(0.5, 0)]]).tolist() == [False, True]
    assert filtered.step(0, 0.5).input < 0.5


def test_a_batch_is_its_rows_in_any_order():
    filtered, rng = safety("rover"), np.random.default_rng(0)
    states, references = rng.uniform(-3, 3, (300, 2)), rng.uniform(-2, 2, (300, 2))
    states[5, 0] = references[9, 1] = np.nan
    together = filtered.step_batch(states, references)
    for row in reversed(range(300)):
        alone = filtered.step(states[row], references[row])
        for value, column in zip(alone, together, strict=True):
            np.testing.assert_array_equal(value, column[row])
    assert filtered.step_batch(states[:0], references[:0]).input.shape == (0, 2)


def test_values_are_right_where_rows_share_states():
    filtered, rng = safety("rover"), np.random.default_rng(0)
    states = np.repeat(rng.uniform(-3, 3, (60, 2)), rng.integers(1, 11, 60), axis=0)
    points = np.hstack([states, rng.uniform(-1.2, 1.2, states.shape)])
    box = filtered.certificate.problem.states * filtered.certificate.problem.inputs
    expected = Function([filtered.certificate.barrier.state_action], box.names)(points)[:, 0]
    expected[~box.contains(points)] = np.nan
    np.testing.assert_allclose(filtered.action_value(states, points[:, 2:]), expected, atol=1e-12)


def test_threads_may_share_a_filter():
    filtered = safety("network")
    batches = [filtered.sample(2000, seed=seed) for seed in range(4)]

    def run(states):
        return filtered.step_batch(states, 3 * states).input

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(run, batches)), list(map(run, batches)))


def test_a_copy_keeps_its_options():
    original = SafetyFilter(proved("rover"), weights=[9, 1], max_iterations=7)
    expected = original.step([1.3, 1.3], [1, 1]).input
    assert not np.allclose(expected, safety("rover").step([1.3, 1.3], [1, 1]).input, atol=0.01)
    for twin in (copy.deepcopy(original), pickle.loads(pickle.dumps(original))):
        np.testing.assert_array_equal(twin.step([1.3, 1.3], [1, 1]).input, expected)


@pytest.mark.parametrize(
    ("objective", "best", "status"),
    [
        (lambda x, u: (u + x / 2) ** 2, -0.4, "passed"),
        (lambda x, u: -u[:, 0], 0.2, "corrected"),
        (lambda x, u: np.cos(8 * u) + u / 10, -np.pi / 8 - 1 / 640, "passed"),
        (lambda x, u: np.full(len(u), np.nan), 0, "fallback"),
    ],
)
def test_an_objective_is_minimised_over_the_admitted_inputs(objective, best, status):
    decision = safety("line").minimize(0.8, objective)
    assert decision.input == pytest.approx([best], abs=1e-3)
    assert (decision.status, decision.certified) == (status, True)


def test_an_objective_cannot_tamper_with_the_answer():
    def meddling(states, inputs):
        states[:], inputs[:] = 0, 1
        return -inputs

    assert safety("line").minimize(0.8, meddling).input <= 0.2
    assert not safety("line").minimize(1.1, meddling).certified
    with pytest.raises(InputError, match="one cost a row"):
        safety("line").minimize(0.8, lambda x, u: 1.0)


@pytest.mark.parametrize(
    "options",
    [{"weights": w} for w in ([1], [0, 1], [-1, -1], [np.nan, 1], [np.inf, 1])]
    + [{"max_iterations": cap} for cap in (-1, 1.5, True)],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        SafetyFilter(proved("rover"), **options)


def test_samples_come_from_a_safe_set_of_any_size():
    speck = SafetyFilter(claim(problem(barrier={"state": "abs(x) - 1e-9"})))
    assert (np.abs(speck.sample(20)) <= 1e-9).all()
    assert len(np.unique(speck.sample(20))) == 20


def test_the_filter_loads_no_heavy_library(tmp_path):
    safety("network").certificate.save(tmp_path / "a.sacbf")
    program = (
        "import sys, certify; print(certify.SafetyFilter.load(sys.argv[1]).step(0, 0).status,"
        "*{'torch', 'cvxpy', 'matplotlib', 'onnx', 'gymnasium', 'hypothesis'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", program, tmp_path / "a.sacbf"])
    assert output.split() == [b"passed"]


@pytest.mark.parametrize("entry", [entries.filter_rows, entries.measure_rows])
def test_the_compiled_cache_is_keyed_on_every_kernel_file(entry):
    held = [cell.cell_contents for cell in entry.py_func.__closure__]
    shared = Path(lanes.__file__), Path(opcodes.__file__)
    assert held == [source_digest(Path(entries.__file__).parent, *shared)]


def test_a_new_thread_does_not_wait_for_the_compiler():
    filtered = safety("network")
    with ThreadPoolExecutor(1) as pool, global_compiler_lock:
        assert pool.submit(filtered.step, 0, 0).result(timeout=600).status == "passed"


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "<f4"])
def test_a_strided_or_foreign_vector_is_read_as_its_numbers(dtype):
    filtered = SafetyFilter.load(EXAMPLE)
    state = np.array([0.5, 9, 0.875, 9], dtype)[::2]
    state.flags.writeable = False
    step, plain = filtered.step(state, np.ones(1, dtype)), filtered.step([0.5, 0.875], [1])
    assert (step.input.tolist(), *step[1:]) == (plain.input.tolist(), *plain[1:])


def test_two_iterations_correct_a_linear_barrier():
    decision = SafetyFilter(safety("line").certificate, max_iterations=2).step([0.8], [1.0])
    assert decision.status == "corrected"
    assert decision.input[0] == pytest.approx(0.2, abs=1e-3)
