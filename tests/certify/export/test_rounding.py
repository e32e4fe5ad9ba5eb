"""Both filters must round within what the proof allows for. mpmath is the reference."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from certify import InputError, SafetyFilter
from certify.export.operations import cases
from certify.runtime.kernel.codes import PASSED
from certify.runtime.kernel.entries import measure_rows
from certify.runtime.kernel.handle import handle_of
from certify.runtime.kernel.machine import build_machine
from certify.runtime.kernel.tape import record
from proofs.taylor import opcodes
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.operations import OPERATIONS
from tests.certify.export.compiled import FASTEST, SANITIZED, compiled
from tests.certify.runtime.builders import claim, problem, proved, safety
from tests.certify.runtime.exact import FUNCTIONS, exact, mp

OTHER = 0.7  # The second argument of an operation.
THIRD = -1.3
CASES = [(op, OTHER) for op in OPERATIONS] + [("power", p) for p in (2, 3, -2, 32, 33)]
CORRECTLY_ROUNDED = ("add", "sub", "mul", "div", "sqrt", "neg", "abs", "min", "max", "relu")
CORRECTLY_ROUNDED += ("sign", "floor", "where")
ABSOLUTE = ("tanh", "sigmoid", "softplus")


@cache
def every_operation():
    """Q = Σ kᵢ·opᵢ(xᵢ). With one k at 1 and the others at 0, it is exactly that operation."""
    wide = problem(
        states={f"x{i}": [-1e60, 1e60] for i in range(len(CASES))},
        inputs={"u": [0, 0]} | {f"k{i}": [0, 1] for i in range(len(CASES))},
        dynamics=None,
        barrier={"state": 0, "actions": [[0] * (len(CASES) + 1)]},
    )
    terms = [
        graph.variable(f"k{i}")
        * graph.apply(op, *[graph.variable(f"x{i}"), other, THIRD][: OPERATIONS[op].arity])
        for i, (op, other) in enumerate(CASES)
    ]
    wide = replace(wide, barrier=replace(wide.barrier, state_action=graph.reduce("add", terms)))
    return replace(claim(wide, allowance=1e-12), safe_state=(1.0,) * len(wide.states))


def evaluators(certificate):
    yield SafetyFilter(certificate, max_iterations=0).action_value
    for flags in (SANITIZED, FASTEST):
        program = compiled(certificate, flags, max_iterations=0)
        yield lambda states, inputs, program=program: program(states, inputs).action_value


def computed(index, arguments):
    states = np.ones((len(arguments), len(CASES) + 1))
    inputs = np.zeros_like(states)
    states[:, index + 1], inputs[:, index + 1] = arguments, 1
    return [evaluate(states, inputs) for evaluate in evaluators(every_operation())]


@pytest.mark.parametrize(("op", "other"), CASES)
def test_each_operation_keeps_the_contract(op, other):
    rng = np.random.default_rng(0)
    top = {"exp": 2.8, "power": 7}.get(op, 60)
    arguments = np.concatenate(
        [10 ** rng.uniform(-7, top, 100), rng.uniform(0, 45, 600 if op in ABSOLUTE else 50)]
    )
    if op not in ("sqrt", "log") and (op, other) != ("power", OTHER):
        arguments *= rng.choice([-1, 1], len(arguments))
    rest = [mp.mpf(other), mp.mpf(THIRD)][: OPERATIONS[op].arity - 1]
    truths = [FUNCTIONS[op](mp.mpf(x), *rest) for x in arguments]
    for values in computed(CASES.index((op, other)), arguments):
        for value, truth in zip(values, truths, strict=True):
            if op in CORRECTLY_ROUNDED:
                assert value == float(truth)
            else:
                assert abs(truth - value) <= 2.0**-47 * (abs(truth) + (op in ABSOLUTE))


def test_each_operation_keeps_a_nan():
    x, u = graph.variable("x"), graph.variable("u")
    for op, operation in OPERATIONS.items():
        for args in [[graph.apply("sqrt", x), 3, 3], [3, graph.apply("sqrt", x), 3]][
            : operation.arity
        ]:
            base = problem()
            value = graph.apply(op, *args[: operation.arity]) + u
            unproved = claim(replace(base, barrier=replace(base.barrier, state_action=value)))
            assert np.isnan(SafetyFilter(unproved).action_value([[-1]], [[0]])), op


def test_both_filters_take_the_right_side_of_each_jump():
    x, y = graph.variable("x0"), graph.variable("x1")
    root = graph.apply("sqrt", y)
    nodes = [graph.apply("sign", y), graph.apply("floor", y), graph.apply("atan2", y, x)]
    nodes += [graph.where(y, root, x), graph.where(1 / y, 1, 2), graph.apply("atan2", 0, root)]
    pairs = graph.where(graph.concat([x, y]), graph.concat([y, x]), graph.constant([5, 7]))
    value = graph.affine(pairs, [[1, 10]], [0])
    for index, node in enumerate(nodes):  # The input k0 picks one of them.
        value = graph.where(graph.variable("k0") - (index + 0.5) / 8, node, value)
    base = every_operation()
    barrier = replace(base.problem.barrier, state_action=value)
    certificate = replace(base, problem=replace(base.problem, barrier=barrier))
    sides = [-2.5, -1, -5e-324, -0.0, 0.0, 5e-324, 1, 2.5]
    rows = np.array(list(itertools.product(sides, sides, np.arange(7) / 8)))
    states, inputs = np.ones((2, len(rows), len(CASES) + 1)) * [[[1]], [[0]]]
    states[:, 1:3] = rows[:, :2]
    inputs[:, 1] = rows[:, 2]
    expected = Function([value], ["x0", "x1", "k0"])(rows)[:, 0]
    assert 0 < np.isnan(expected).sum() < len(rows) / 5
    for evaluate in evaluators(certificate):
        np.testing.assert_allclose(evaluate(states, inputs), expected, rtol=1e-15, atol=1e-320)


@pytest.mark.parametrize("node", [graph.error_term("e"), graph.hull(graph.variable("x"), "h")])
def test_the_filter_and_the_export_refuse_error_terms_and_hulls(node):
    with pytest.raises(InputError, match=node.op):
        record([node], ["x"], ["u"])
    with pytest.raises(InputError, match=node.op):
        cases([node.op])


@pytest.mark.parametrize("opcode", [-1, opcodes.HULL, max(opcodes.NAMES) + 1])
def test_an_unknown_opcode_makes_the_filter_compute_nan(opcode):
    base = problem()
    value = graph.apply("erf", graph.variable("x") + graph.variable("u"))
    certificate = claim(replace(base, barrier=replace(base.barrier, state_action=value)))
    machine = build_machine(certificate, None, 0)
    machine.code[machine.code[:, 0] == opcodes.ERF, 0] = opcode
    report = np.zeros((1, 3))
    measure_rows(handle_of(machine), np.zeros((1, 1)), np.zeros((1, 1)), report)
    assert report[0, 0] == PASSED
    assert np.isnan(report[0, 1])


@pytest.mark.parametrize(
    ("name", "flags"),
    [("rover", SANITIZED), ("lone", SANITIZED), ("network", SANITIZED), ("network", FASTEST)],
)
def test_q_is_within_the_certificates_allowance(name, flags):
    certificate = proved(name)
    barrier, allowance = certificate.barrier, certificate.allowance
    box = certificate.problem.states * certificate.problem.inputs
    points = box.sample(60, np.random.default_rng(0))
    states, inputs = np.hsplit(points, [len(certificate.problem.states)])
    in_c = compiled(certificate, flags)(states, inputs)
    in_python = safety(name).state_value(states), safety(name).action_value(states, inputs)
    for node, limit, *computed_values in (
        (barrier.state, allowance.state, in_python[0], in_c.state_value),
        (barrier.state_action, allowance.state_action, in_python[1], in_c.action_value),
    ):
        truths = np.array([exact(node, box.names, point) for point in points])
        assert np.abs(truths - computed_values).max() <= limit < 1e-11
