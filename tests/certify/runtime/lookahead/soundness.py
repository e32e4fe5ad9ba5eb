"""Checks of the tube against mpmath. Each must pass, and must fail under some deliberate fault."""

from dataclasses import replace

import numpy as np

from certify import make_problem
from certify.runtime.kernel import codes
from certify.runtime.lookahead import plans
from certify.runtime.lookahead.entries import ADMIT, STEP
from certify.runtime.lookahead.planner import TINY, Planner
from certify.runtime.lookahead.search import HORIZON
from certify.theory.lookahead import padding
from proofs.tubes.forms import CENTRE, COEFFICIENTS, ERROR, RADIUS
from systems.dynamics.flow import Scheme
from systems.expressions import graph
from systems.expressions.operations import OPERATIONS
from tests.certify.runtime.lookahead.plants import centre, mp, plant, proved_terms, terms
from tests.proofs.oracle import real

X, Y = graph.variable("x"), graph.variable("y")
WIDE = make_problem(
    states={"x": (-1, 1), "y": (-1, 1)},
    inputs={"u": (-1, 1)},
    dynamics={"x": "x", "y": "y"},
    constraints={"safe": ["x <= 1"]},
)
POWERS = (-3.0, -1.5, -1.0, 0.3, 0.5, 1.5, 2.0, 3.0, 4.0)


def operations():
    """A graph for each operation, and for those that the tape treats specially."""
    arguments = X + 0.25 * Y, Y - 0.5 * X, X * Y
    named = {
        name: graph.apply(name, *arguments[: each.arity])
        for name, each in OPERATIONS.items()
        if name != "power"
    }
    named |= {f"power {p}": arguments[0] ** p for p in POWERS}
    return named | {
        "square": arguments[0] * arguments[0],
        "hypot": graph.apply("sqrt", X * X + Y * Y),
        "root of a difference": graph.apply("sqrt", X * X - Y * Y),
        "guarded root": graph.where(X, graph.apply("sqrt", X), Y),
        "undefined switch": graph.where(graph.apply("log", X), Y, -Y),
        "nothing of a root": 0 * graph.apply("sqrt", X),
        "nested": graph.apply("exp", graph.apply("abs", X)) * graph.apply("sign", Y),
        "layer": graph.affine(graph.concat([X, Y]), [[0.3, -1.7]], [0.1]),
    }


def forms_of(node, middle, shape):
    """The forms of x, y and the node, on an ellipsoid."""
    problem = replace(WIDE, dynamics=(node, Y))
    model = Planner(problem, None, terms(middle, shape, [[0, 0]], 1)).machine.model
    return model.forms[[0, 1, model.successor[0]]]


def _real(node, point):
    """The branch that a `where` does not take may be undefined."""
    if node.op != "where":
        return real(node, ("x", "y"), point)
    switch = _real(node.args[0], point)
    return None if switch is None else _real(node.args[1 if switch > 0 else 2], point)


def holds_values(node, rng, count=6):
    """On some ellipsoids, the real value is within its form. Returns how many were bounded."""
    bounded = 0
    for _ in range(count):
        scale = rng.choice([1e-3, 0.3, 1, 1, 3, 20])
        middle = scale * rng.uniform(-1, 1.5, 2)
        shape = scale * rng.choice([1e-12, 1e-3, 0.1, 0.4, 1]) * rng.normal(size=(2, 2))
        *variables, form = forms_of(node, middle, shape)
        if np.isnan(form[RADIUS]):
            continue
        bounded += 1
        angles = rng.uniform(0, 2 * np.pi) + np.arange(10) * np.pi / 5
        for angle, length in zip(angles, [0, 0.5] + [1 - 1e-15] * 8, strict=True):
            ball = [length * mp.cos(angle), length * mp.sin(angle)]
            with mp.workprec(200):
                point = [row[CENTRE] + mp.fdot(row[COEFFICIENTS:], ball) for row in variables]
                value = _real(node, point)
                assert value is not None, f"undefined at {point}, yet bounded"
                linear = form[CENTRE] + mp.fdot(form[COEFFICIENTS:], ball)
                assert abs(value - linear) <= form[ERROR]
                assert form[CENTRE] - form[RADIUS] <= value <= form[CENTRE] + form[RADIUS]
    return bounded


def operation(name, count=24):
    assert holds_values(operations()[name], np.random.default_rng(0), count) >= 2


def distinct_errors():
    """Two error terms are not one, so their product may be negative."""
    form = forms_of(graph.error_term("a") * graph.error_term("b"), [0, 0], np.eye(2))[2]
    assert form[CENTRE] - form[RADIUS] <= -1


def ending_at_zero(node):
    """The forms of x, y and the node, on a range of x whose computed upper end is exactly 0."""
    middle = -0.5
    for _ in range(5):
        forms = forms_of(node, [middle, 0], np.eye(2) / 2)
        middle = -forms[0, RADIUS]
    assert forms[0, CENTRE] + forms[0, RADIUS] == 0
    return forms


def _ends(box, rng):
    """Mostly a corner."""
    share = np.clip(rng.uniform(-2, 3, len(box)), 0, 1)
    return [mp.mpf(x) for x in np.where(share == 1, box.high, box.low + share * box.width)]


def true_step(name, reading, chosen, rng):
    """The next reading under extreme uncertainty and padding, and whether the step is safe."""
    problem, path, is_safe, *_ = plant(name)
    state = [y - e for y, e in zip(reading, _ends(problem.measurement, rng), strict=True)]
    slips = rng.choice([-1, 1], len(chosen)) * padding(problem.inputs)
    applied = [mp.mpf(u) + slip for u, slip in zip(chosen, slips, strict=True)]
    states = path(state, applied, _ends(problem.parameters, rng))
    added = zip(
        states[-1],
        _ends(problem.disturbance, rng),
        _ends(problem.measurement, rng),
        rng.choice([-1, 1], len(state)) * padding(problem.states),
        strict=True,
    )
    within = states if problem.derivatives else []
    return [mp.fsum(parts) for parts in added], all(map(is_safe, [state, *within]))


def _stage_holds_successors(name, table, index, following, rng, count):
    """From the edge of one stage, the true plant stays safe and arrives in the `following` one."""
    problem = plant(name).problem
    middle, factor = table.centres[0, index], table.factors[0, index]
    for angle in rng.uniform(0, 2 * np.pi, count):
        offset = factor @ [np.cos(angle), np.sin(angle)]
        chosen = table.inputs[0, index] + table.gains[0, index] @ offset
        assert np.abs(chosen - problem.inputs.clip(chosen)).max() < 1e-12
        reading = [mp.mpf(c) + d for c, d in zip(middle, offset, strict=True)]
        after, is_safe = true_step(name, reading, chosen, rng)
        assert is_safe
        gap = [y - c for y, c in zip(after, following[0], strict=True)]
        for period in problem.periods:
            gap[period.index] -= period.length * mp.nint(gap[period.index] / period.length)
        assert np.linalg.norm(np.linalg.solve(following[1], np.array(gap, dtype=float))) <= 1


def _plan_is_a_tube(name, table, cores, rng, count, most):
    """Check its first stages, its last, and some others."""
    length = table.ends[0, plans.LENGTH]
    for index in {0, min(1, length - 1), length - 1, *rng.integers(length, size=most).tolist()}:
        source, place = (cores, 0) if index == length - 1 else (table, index + 1)
        following = source.centres[0, place], source.factors[0, place]
        _stage_holds_successors(name, table, index, following, rng, count)


def planner_of(name):
    return Planner(plant(name).problem, plant(name).scheme, proved_terms(name))


def core_is_a_tube(name, count=24):
    planner = planner_of(name)
    assert not planner.unproved
    cores = planner.machine.cores
    _plan_is_a_tube(name, cores, cores, np.random.default_rng(0), count, 2)


def decide(kernel, task, state, reference):
    chosen, report = np.array([reference], dtype=float), np.empty((1, 3))
    kernel(task, TINY, np.array([state], dtype=float), chosen, report)
    return chosen[0], int(report[0, 0])


def plan_is_a_tube(name, offset=(0.5, 0.3), first=(-1,), seed=0, count=12):
    """Returns whether there was a plan to check."""
    machine, kernel = planner_of(name).new_loop(np.ones(1), 0)
    if decide(kernel, ADMIT, np.add(centre(name), offset), first)[1] > codes.FALLBACK:
        return False
    _plan_is_a_tube(name, machine.own, machine.cores, np.random.default_rng(seed), count, 3)
    return True


def some_plan_is_a_tube(name, offset=(0.5, 0.3)):
    assert plan_is_a_tube(name, offset)


def hostile_run(name, steps=40, seed=0, iterations=1):
    """Every step is certified and safe, while the reference pushes at the limits."""
    rng = np.random.default_rng(seed)
    box = plant(name).problem.inputs
    _, kernel = planner_of(name).new_loop(np.ones(1), iterations)
    reading = centre(name)
    statuses = set()
    for step in range(steps):
        reference = box.high if (step // 30 + seed) % 2 else box.low
        chosen, status = decide(kernel, STEP, reading, reference)
        assert status <= codes.FALLBACK
        assert box.contains(chosen)
        after, is_safe = true_step(name, reading, chosen, rng)
        assert is_safe
        reading = plant(name).problem.wrap(np.array(after, dtype=float))
        statuses.add(status)
    return statuses


def kept_plan_alone(name="windy cart", steps=100):
    """One plan and then the core, round and round, keep the plant safe with no other plan."""
    rng = np.random.default_rng(0)
    machine, kernel = planner_of(name).new_loop(np.ones(1), 0)
    reading = np.add(centre(name), [0.4, 0.3])
    for step in range(steps):
        chosen, status = decide(kernel, STEP, reading, [-1])
        assert status == (codes.FALLBACK if step else codes.PASSED)
        kernel.args[1].settings[HORIZON] = 0
        after, is_safe = true_step(name, reading, chosen, rng)
        assert is_safe
        reading = plant(name).problem.wrap(np.array(after, dtype=float))
    assert machine.cursor[plans.KIND] == plans.CORE


def a_jump_ends_the_plan():
    """From p = 0.99 at full speed nothing is safe, whatever plan the loop holds."""
    _, kernel = planner_of("cart").new_loop(np.ones(1), 0)
    assert decide(kernel, STEP, [0.5, 0.3], [-1])[1] == codes.PASSED
    assert decide(kernel, STEP, [0.99, 1.9], [-1])[1] == codes.OUTSIDE_SAFE_SET


def _is_proved(shape, gain, steps=40, scheme=None, **tables):
    problem = make_problem(
        **{"states": {"x": (-2, 2)}, "inputs": {"u": (-1, 1)}, "constraints": {"safe": ["x <= 5"]}}
        | tables
    )
    return not Planner(problem, scheme, terms([0], [[shape]], [[gain]], steps)).unproved


def false_cores():
    """Each core just fails, for a reason of its own, and a slightly different one is proved."""
    unstable = {"dynamics": {"x": "1.5*x + u"}}
    assert _is_proved(0.99, -1, **unstable)
    assert not _is_proved(1.01, -1, **unstable)  # It needs more than the input's range.
    assert not _is_proved(0.5, -0.499, **unstable)  # It grows.
    assert _is_proved(1.99, -0.1, dynamics={"x": "0.5*x + u"})
    assert not _is_proved(2.01, -0.1, dynamics={"x": "0.5*x + u"})  # It leaves the domain.
    assert not _is_proved(0.5, 0, 1, dynamics={"x": "0.5*x + 0.26"})  # It drifts out.
    assert _is_proved(0.5, 0, 1, dynamics={"x": "0.5*x + 0.24"})
    limited = unstable | {"constraints": {"safe": ["x <= 5", "x >= -0.5"]}}
    assert _is_proved(0.49, -1, **limited)
    assert not _is_proved(0.51, -1, **limited)
    assert not _is_proved(0.49, -1, **limited, measurement={"x": (0, 0.02)})
    half_terminal = {"safe": ["x <= 5"], "terminal": ["x <= 0.1"]}
    assert not _is_proved(0.5, 0, **unstable, constraints=half_terminal)
    unsafe_terminal = {"safe": ["x <= 0.4"], "terminal": ["x <= 1"]}
    assert not _is_proved(0.5, 0, **unstable, constraints=unsafe_terminal)
    assert _is_proved(0.3, 0, **unstable, constraints=unsafe_terminal)


def overshoot_between_samples():
    """From p = 0.995 and v = 0.25, braking at 4 peaks at 1.0028, though both samples are safe."""
    problem = make_problem(
        sample_time=0.125,
        states={"p": (-2, 2), "v": (-2, 2)},
        inputs={"u": (-4, 4)},
        derivatives={"p": "v", "v": "u"},
        constraints={"safe": ["p <= 1"]},
    )
    planner = Planner(
        problem, Scheme(1, 2, (0.5, 0.5)), terms([0, 0], np.eye(2) / 4, [[-2, -2.5]], 60)
    )
    _, kernel = planner.new_loop(np.ones(1), 0)
    assert decide(kernel, ADMIT, [0.9, 0.25], [-4])[1] == codes.PASSED
    assert decide(kernel, ADMIT, [0.995, 0.25], [-4])[1] == codes.OUTSIDE_SAFE_SET
