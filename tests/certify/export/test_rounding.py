"""Both filters must round within what the proof allows for. mpmath is the judge."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from certify import SafetyFilter
from systems.expressions import graph
from systems.expressions.operations import OPERATIONS
from tests.certify.export.compiled import FASTEST, SANITIZED, compiled
from tests.certify.runtime.builders import claim, problem, proved, safety
from tests.certify.runtime.exact import FUNCTIONS, exact, mp

OTHER = 0.7  # The second argument of a binary operation.
CASES = [(op, OTHER) for op in OPERATIONS] + [("power", p) for p in (2, 3, -2, 32, 33)]
CORRECTLY_ROUNDED = ("add", "sub", "mul", "div", "sqrt", "neg", "abs", "min", "max", "relu")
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
        * graph.apply(op, *[graph.variable(f"x{i}"), other][: OPERATIONS[op].arity])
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
    truths = [FUNCTIONS[op](*[mp.mpf(x), mp.mpf(other)][: OPERATIONS[op].arity]) for x in arguments]
    for values in computed(CASES.index((op, other)), arguments):
        for value, truth in zip(values, truths, strict=True):
            if op in CORRECTLY_ROUNDED:
                assert value == float(truth)
            else:
                assert abs(truth - value) <= 2.0**-47 * (abs(truth) + (op in ABSOLUTE))


def test_each_operation_keeps_a_nan():
    x, u = graph.variable("x"), graph.variable("u")
    for op, operation in OPERATIONS.items():
        for args in [[graph.apply("sqrt", x), 3], [3, graph.apply("sqrt", x)]][: operation.arity]:
            base = problem()
            value = graph.apply(op, *args[: operation.arity]) + u
            unproved = claim(replace(base, barrier=replace(base.barrier, state_action=value)))
            assert np.isnan(SafetyFilter(unproved).action_value([[-1]], [[0]])), op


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
