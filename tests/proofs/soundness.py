"""Checks of the prover against mpmath and dense grids.

The tests run them on the compiled kernel. `faults.py` runs them on deliberately broken copies.
"""

import itertools

import numpy as np

from proofs import tree
from proofs.branch_and_bound.search import Search
from proofs.obligation import Obligation
from proofs.replay import replay
from proofs.rounding_error import error_bound
from proofs.taylor import layout, opcodes
from proofs.taylor.bounder import Encloser, TaylorBounder
from proofs.taylor.cancelling import cancelled
from proofs.taylor.encloser import _workspace
from proofs.taylor.lanes import LANES
from proofs.taylor.rewriting import with_differences
from proofs.workers import threads
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.operations import OPERATIONS
from systems.networks.network import Network
from tests.proofs.oracle import KINDS, SCALES, interval, mp, points_in, real

X, Y = graph.variable("x"), graph.variable("y")
NAMES = ("x", "y")
EXPONENTS = (0, 2, 3, 4, 7, -1, -2, 0.5, 1.5, -0.5, 40)
UNARY = [name for name, operation in OPERATIONS.items() if operation.arity == 1]
BINARY = [name for name, op in OPERATIONS.items() if op.arity == 2 and name != "power"]
FUNCTIONS = {
    **{name: lambda a, b, name=name: graph.apply(name, a) for name in UNARY},
    **{name: lambda a, b, name=name: graph.apply(name, a, b) for name in BINARY},
    "where": lambda a, b: graph.where(a, b, a * b - 0.5),
    **{f"power {p}": lambda a, b, p=p: a**p for p in EXPONENTS},
}


def holds_values(node, names, low, high, rng, count=6, whole_networks=False):
    """The range holds the real value, and so does the Taylor model with its residual.

    Returns how many of the boxes had a finite range.
    """
    encloser = Encloser([node], names, whole_networks=whole_networks)
    finite = 0
    for start in range(0, len(low), LANES):
        lows, highs = low[start : start + LANES], high[start : start + LANES]
        least, most = encloser.enclose(lows, highs)
        work = _workspace(encloser.tape.size)[0].reshape(-1, LANES)
        for lane in np.flatnonzero(~np.isnan(least[:, 0]) | ~np.isnan(most[:, 0])):
            finite += 1
            for point in points_in(lows[lane], highs[lane], count, rng):
                value = real(node, names, point)
                place = f"at {point} in {lows[lane]} to {highs[lane]}"
                assert value is not None, f"undefined {place}, yet bounded"
                assert least[lane, 0] <= value <= most[lane, 0], f"out of range {place}"
                model, residual = _model(encloser.tape, work[:, lane], point)
                assert abs(value - model) <= residual + abs(value) * 2.0**-150, (
                    f"off the model {place}"
                )
    return finite


def _model(tape, slots, point):
    unit = [mp.mpf(0)] * len(tape.free)
    for step in tape.steps[tape.steps[:, layout.OP] == opcodes.FREE]:
        start, index = step[layout.START] + layout.CONSTANT, step[layout.DATA]
        if radius := slots[start + layout.term_count(index, tape.quadratic)]:
            unit[index] = (mp.mpf(point[index]) - slots[start]) / radius
    basis = [1]
    for i, t in enumerate(unit):
        basis += [t, *(t * other for other in unit[:i]), 2 * t * t - 1] if tape.quadratic else [t]
    step = tape.steps[tape.outputs[0]]
    start, terms = step[layout.START], step[layout.TERMS]
    coefficients = slots[start + layout.CONSTANT :][:terms]
    return mp.fdot(coefficients.tolist(), basis[:terms]), slots[start + layout.RESIDUAL]


def operation(name, seed=0, repeats=1):
    """One operation, of bare variables and of curved models, on every kind of box."""
    rng = np.random.default_rng(seed)
    pairs = list(itertools.product(KINDS, SCALES)) * repeats
    boxes = np.array(
        [[interval(*pair, rng), interval(rng.choice(KINDS), pair[1], rng)] for pair in pairs]
    )
    finite = holds_values(FUNCTIONS[name](X, Y), NAMES, boxes[..., 0], boxes[..., 1], rng, 5)
    centres, radii = rng.uniform(-1, 3, (24, 2)), 10 ** rng.uniform(-2.5, 0.2, (24, 2))
    curved = FUNCTIONS[name](X + 0.3 * X * Y + 0.2 * graph.apply("abs", Y - 1), Y - 0.2 * X**3)
    finite += holds_values(curved, NAMES, centres - radii, centres + radii, rng, 10)
    assert finite >= 12, "nearly nothing was bounded"


def landmarks(name, seed=0, count=40):
    """Wide boxes around the multiples of π/2, where functions peak, bend over or have a pole."""
    rng = np.random.default_rng(seed)
    centres = np.pi / 2 * rng.integers(-5, 6, (count, 2)) + rng.normal(0, 0.02, (count, 2))
    radii = rng.uniform(0.1, 1.5, (count, 2))
    assert holds_values(FUNCTIONS[name](X, Y), NAMES, centres - radii, centres + radii, rng, 12)


def boxes_at_jumps(rng, count):
    """Boxes of two variables whose ends lie on, next to and far from 0 and other integers."""
    steps = [0, 0, 0, 5e-324, -5e-324, 2e-16, -2e-16, 1e-3, -1e-3, 0.4, -0.4, 1.7]
    ends = rng.choice([-2, -1, 0, 0, 0, 1], (count, 2, 1)) + rng.choice(steps, (count, 2, 2))
    return ends.min(axis=2), ends.max(axis=2)


def jumps(name, seed=0, count=96):
    """An operation with a jump is bounded on every such box, and rightly."""
    rng = np.random.default_rng(seed)
    for arguments in ((X, Y), (X + 0.5 * X * Y, Y - X * X)):
        node = FUNCTIONS[name](*arguments)
        assert holds_values(node, NAMES, *boxes_at_jumps(rng, count), rng, 7) == count


def undefined_branches():
    """Only the condition, and a branch that may be taken, make a `where` undefined."""
    root = graph.apply("sqrt", X)
    low, high = np.array([[-1.0], [-1.0], [-1.0], [1.0]]), np.array([[-0.5], [0.0], [1.0], [4.0]])
    least, most = Encloser([graph.where(X, root, 3 * X)], "x").enclose(low, high)
    np.testing.assert_array_equal(least[:, 0], [-3, -3, np.nan, 1])
    np.testing.assert_array_equal(most[:, 0], [-1.5, 0, np.nan, 2])
    nodes = [graph.where(root, 1, 2), graph.apply("sign", root), graph.apply("floor", root)]
    nodes += [graph.apply("atan2", root, 1), graph.apply("atan2", 1, root), graph.hull(root, "h")]
    assert np.isnan(Encloser(nodes, "x").enclose(low[:3], high[:3])).all()


def error_terms():
    """An error term cancels against itself, and against nothing else, not even its own hull."""
    e, other = graph.error_term("e"), graph.error_term("other")
    value = X + 0.5 * e
    first, second = graph.hull(value, "first"), graph.hull(value, "second")
    ranges = {
        value: (0.5, 2.5),
        (value + e) - 3 * (0.5 * e): (1, 2),
        e - other: (-2, 2),
        first - X: (-0.5, 0.5),
        first - value: (-1, 1),
        first - second: (-1, 1),
        (first + X) - first: (1, 2),
        graph.hull(graph.apply("sign", e), "sign"): (-1, 1),
    }
    least, most = Encloser([*ranges], "x").enclose(np.array([[1.0]]), np.array([[2.0]]))
    for low, high, (true_low, true_high) in zip(least[0], most[0], ranges.values(), strict=True):
        assert true_low - 1e-6 <= low <= true_low
        assert true_high <= high <= true_high + 1e-6


def unexpanded_variables(seed=0):
    """With y carried as an error term, the range still holds every value."""
    rng = np.random.default_rng(seed)
    node = graph.apply("sin", X + 2 * Y) - 0.7 * Y + X * Y
    centres, radii = rng.uniform(-1, 1, (16, 2)), 10 ** rng.uniform(-3, -0.5, (16, 2))
    lows, highs = centres - radii, centres + radii
    least, most = Encloser([node], ["x"], unexpanded=["y"]).enclose(lows, highs)
    for box, (low, high) in enumerate(zip(lows, highs, strict=True)):
        for point in points_in(low, high, 8, rng):
            assert least[box, 0] <= real(node, NAMES, point) <= most[box, 0]


def network(sizes, activation, rng, gain=1.5):
    layers = [
        (gain * rng.normal(size=(after, before)) / before**0.5, 0.3 * rng.normal(size=after))
        for before, after in itertools.pairwise(sizes)
    ]
    return Network.dense(layers, activation)


def networks(seed=0, inputs=2):
    rng = np.random.default_rng(seed)
    names = [f"x{index}" for index in range(inputs)]
    for activation in ("tanh", "relu"):
        node = network([inputs, 5, 3, 1], activation, rng).apply(list(map(graph.variable, names)))
        centres, radii = rng.uniform(-1, 1, (24, inputs)), 10 ** rng.uniform(-3, 0.3, (24, 1))
        radii[:4] = 0
        assert holds_values(node, names, centres - radii, centres + radii, rng, 8) == 24


def cancellation(seed=0):
    """A layer whose large terms cancel, so that its result is mostly rounding error."""
    rng = np.random.default_rng(seed)
    node = graph.affine(graph.concat([X, Y, X]), [[1e9 / 3, 0.1, -1e9 / 3]], [0.0])
    points = rng.uniform(1, 2, (16, 2))
    assert holds_values(node, NAMES, points, points, rng, 3) == 16


def differences(seed=0):
    """The rewritten claim is another graph with the same real value."""
    rng = np.random.default_rng(seed)
    net = network([2, 4, 3, 1], "tanh", rng)
    here, there, yonder = (net.apply(at) for at in ([X, Y], [X + 0.1 * Y, Y * Y], [Y, X]))
    lifted = graph.affine(there.args[0], there.data[0], there.data[1] + 0.3)
    for other in (there, lifted, there + X, there - 0.2, graph.apply("max", there + 0.1, yonder)):
        for claim in (here - other, here - other - 0.5, here + Y - other, here - 0.7 - other - 0.5):
            rewritten, point = with_differences(claim), rng.uniform(-2, 2, 2)
            assert rewritten is not claim
            assert abs(real(rewritten, NAMES, point) - real(claim, NAMES, point)) < 1e-50


def through_features(first, second):
    """A small network of squares, sines and cosines of two values."""
    vector = graph.concat([first, second])
    framed = graph.affine(vector, [[0.5, 0.1], [0.0, 0.3]], [0.2, -0.1])
    waves = [graph.apply(op, graph.select(vector, [1])) for op in ("cos", "sin")]
    node, rng = graph.concat([framed, framed * framed, *waves]), np.random.default_rng(0)
    for size in (4, 3):
        weights = rng.normal(size=(size, node.width))
        node = graph.apply("tanh", graph.affine(node, weights, rng.normal(size=size)))
    return graph.affine(node, rng.normal(size=(1, 3)), [0.1])


def feature_differences(seed=0):
    """The same, where the points pass through products and waves ahead of the first layer."""
    rng, wave = np.random.default_rng(seed), graph.apply("sin", Y)
    here = through_features(X + 0.1 * X * wave, Y + X * graph.apply("tan", 0.3 * Y) / 7)
    for at in ([X + X * wave * 0.11, Y - 0.2 * X], [X * X, Y], [X + 0.1 * X * wave, X + 2]):
        claim, point = here - through_features(*at) - 0.1, rng.uniform(-2, 2, 2)
        rewritten = with_differences(claim)
        assert rewritten is not claim
        assert abs(real(rewritten, NAMES, point) - real(claim, NAMES, point)) < 1e-50


def formula(rng, depth):
    if not depth:
        return [X, Y, graph.apply("cos", X), graph.constant(rng.normal())][rng.integers(4)]
    a, b = formula(rng, depth - 1), formula(rng, rng.integers(depth))
    pair = graph.concat([a, b])
    forms = [a + b, a - b, -a, a * b, a / 0.3, a / (2 + b * b), a**2, b**3, b**4]
    forms += [graph.affine(pair, rng.normal(size=(1, 2)), [0.7]), graph.select(pair * pair, [1])]
    return forms[rng.integers(len(forms))]


def cancelled_terms(seed=0, count=40):
    """Multiplied out, a difference of random formulas keeps its real value."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        a, b = (graph.concat([formula(rng, 3) + X * Y, formula(rng, 2)]) for _ in range(2))
        point = rng.uniform(-1, 1, 2)
        for index in range(2):
            left, right, gap = (
                real(graph.select(node, [index]), NAMES, point) for node in (a, b, cancelled(a, b))
            )
            assert abs(gap - (left - right)) < 1e-40 * (1 + abs(left) + abs(right))


def contained_premises():
    """A claim that is a multiple of its premise, plus a constant, closes only if it follows."""
    premise, side = through_features(3 * X, 2 * Y), np.linspace(-1, 1, 9)
    premise = premise - float(Function([premise], NAMES)(np.zeros((1, 2)))[0, 0])
    centres = 0.05 * np.array(list(itertools.product(side[::2], repeat=2)))
    for factor, shift in itertools.product((0.25, 3.0, -0.25), (-1e-6, 1e-3)):
        box, claim = Box.of({"x": (-2, 2), "y": (-2, 2)}), factor * premise + shift
        bounder = TaylorBounder(Obligation("test", box, (premise,), (claim,)))
        closed = bounder.decide(centres - 0.5, centres + 0.5, np.zeros(25, np.int64)).closed
        assert (closed == (factor > 0 > shift)).all()


def implications(seed=0, boxes=160, closed_share=0.7):
    """A closed box has no grid point that meets the premises and breaks a claim."""
    rng = np.random.default_rng(seed)
    shared = graph.apply("sin", 3 * X) * Y
    premises = (X * X + Y * Y - 1, graph.apply("max", shared - 0.3, -X - 0.8))
    claims = (shared + 0.4 * X - 0.45, graph.apply("max", Y - X * Y - 0.9, -Y - 0.9) - 0.05)
    obligation = Obligation("test", Box.of({"x": (-2, 2), "y": (-2, 2)}), premises, claims)
    centres, radii = rng.uniform(-1.1, 1.1, (boxes, 2)), 10 ** rng.uniform(-1.5, -0.3, (boxes, 2))
    rows = np.zeros(boxes, np.int64)
    closed = TaylorBounder(obligation).decide(centres - radii, centres + radii, rows).closed
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 21), repeat=2)))
    fails = []
    for centre, radius in zip(centres, radii, strict=True):
        premise, claim = obligation.evaluate(centre + radius * grid)
        fails.append(np.any((premise < -1e-12) & (claim > 1e-12)))
    assert not np.any(closed & fails)
    assert closed.sum() > closed_share * (boxes - sum(fails)) > 0
    assert any(fails)


def spike(height, place=(0.3137, -0.571)):
    """x² + y² <= 1 implies x + y <= 1.5, but for a narrow spike."""
    distance = graph.apply("abs", X - place[0]) + graph.apply("abs", Y - place[1])
    claim = X + Y - 1.5 + height * graph.apply("relu", 1 - 100 * distance)
    return Obligation("test", Box.of({"x": (-1, 1), "y": (-1, 1)}), (X * X + Y * Y - 1,), (claim,))


def searches():
    """With no falsifier, a spike is found wherever it is, and a true claim's tree replays."""
    with threads(1) as pool:
        for place in itertools.product((-0.571, 0.3137), repeat=2):
            search = Search(spike(9.0, place))
            search.advance(pool, 2000)
            assert not search.proved
            assert len(search.violations)
        search = Search(spike(1.0))
        search.advance(pool, 2000)
        assert search.proved
        assert replay(spike(1.0), search.tree(), pool, lambda done: None) is None
        assert replay(spike(9.0), search.tree(), pool, lambda done: None) is not None
        again = Search(spike(9.0), start=search.tree())
        again.advance(pool, 2000)
        assert not again.proved
    box = spike(1.0).box
    shares = [
        tree.share(box, each.low, each.high) for each in tree.leaves(search.tree(), box, 2, 4)
    ]
    assert sum(shares) == 1


def rounding_errors(name, seed=0):
    """numpy's error is within the bound, also where cancellation has spoilt the arguments."""
    rng = np.random.default_rng(seed)
    for node in (FUNCTIONS[name](X, Y), FUNCTIONS[name]((X + 1e8) - 1e8, (Y - 1e7) + 1e7)):
        points = 10 ** rng.uniform(-2, 1.3, (24, 2)) * rng.choice([-1, 1, 1], (24, 2))
        bounds = Encloser([error_bound(node)], (), NAMES).at(points)[1][:, 0]
        known = np.isfinite(bounds)
        assert known.sum() >= 8
        for point, computed, bound in zip(
            points[known], Function([node], NAMES)(points[known])[:, 0], bounds[known], strict=True
        ):
            assert abs(real(node, NAMES, point) - computed) <= bound <= 1e-3 * (1 + abs(computed))


def rounding_at_jumps(name):
    """numpy's error is within the bound, also where rounding moves an argument across a jump."""
    sides = [0, 1e-20, -1e-20, 3e-9, -3e-9, 1 - 3e-9, -1, 3]
    points = np.array(list(itertools.product(sides, repeat=2)), dtype=np.float64)
    spoilt = (X + 1e8) - 1e8, (Y - 1e8) + 1e8
    largest = 0
    for arguments in (spoilt, (X, spoilt[1]), (spoilt[0], Y), (X - Y, Y)):
        node = FUNCTIONS[name](*arguments)
        bounds = Encloser([error_bound(node)], (), NAMES).at(points)[1][:, 0]
        computed = Function([node], NAMES)(points)[:, 0]
        for point, value, bound in zip(points, computed, bounds, strict=True):
            error = abs(real(node, NAMES, point) - value)
            assert error <= bound, f"at {point}"
            largest = max(largest, error)
    assert largest > 0.4, "no argument crossed a jump"
