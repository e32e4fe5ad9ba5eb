"""Checks of the step that bounds a ReLU network whole, against mpmath and dense grids.

The tests run them on the compiled kernel. `faults.py` runs them on deliberately broken copies.
"""

import itertools

import numpy as np

from proofs.obligation import Obligation
from proofs.taylor import layout
from proofs.taylor.bounder import Encloser, TaylorBounder
from proofs.taylor.encloser import _workspace
from proofs.taylor.lanes import LANES
from proofs.taylor.relu_tables import FEWEST_NEURONS
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from tests.proofs.soundness import NAMES, X, Y, holds_values, network


def chain(inputs, *layers):
    """A network of these (weight, bias), with idle neurons added so that it is bounded whole."""
    node = graph.concat(inputs)
    for weight, bias in layers:
        last = weight is layers[-1][0]
        rows = 0 if last else -(-FEWEST_NEURONS // (len(layers) - 1)) - len(bias)
        padded = np.pad(weight, ((0, rows), (0, node.width - len(weight[0]))))
        node = graph.affine(node, padded, np.pad(bias, (0, rows), constant_values=-1))
        node = node if last else graph.apply("relu", node)
    return node


def holds_on_a_grid(node, low, high):
    """The range and the Taylor model hold the value on a grid of eight boxes in x and y."""
    encloser = Encloser([node], NAMES, whole_networks=True)
    assert encloser.tape.networks
    assert encloser.tape.quadratic
    least, most = encloser.enclose(low, high)
    start = encloser.tape.steps[encloser.tape.outputs[0], layout.START]
    slots = _workspace(encloser.tape.size)[0].reshape(-1, LANES)[start:]
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 81), np.linspace(-1, 1, 9))))
    s, t = grid.T
    basis = np.stack([1 + 0 * s, s, 2 * s * s - 1, t, s * t, 2 * t * t - 1], axis=1)
    function = Function([node], NAMES)
    for lane in range(LANES):
        values = function(0.5 * (low + high)[lane] + 0.5 * (high - low)[lane] * grid)[:, 0]
        assert least[lane, 0] - 1e-13 <= values.min() <= values.max() <= most[lane, 0] + 1e-13
        model = basis @ slots[layout.CONSTANT :][:6, lane]
        assert abs(values - model).max() <= slots[layout.RESIDUAL, lane] + 1e-13


def single_kinks(seed=0, repeats=2):
    """One kink makes all the error, so the model has no slack in which a fault could hide.

    The kink's argument has a residual, which takes both of its extremes at every x.
    """
    rng = np.random.default_rng(seed)
    for _, jump in itertools.product(range(repeats), (0.0, 0.1, 0.8)):
        centres = np.stack([rng.uniform(-1.2, 1.2, LANES), np.zeros(LANES)], axis=1)
        argument = X + jump * graph.apply("sign", Y)
        nodes = [
            chain([argument], ([[1.0]], [0.0]), ([[rng.choice([-2.0, 2.0])]], [0.3])),
            chain([argument], ([[-1.0]], [0.0]), ([[1.0]], [-0.3]), ([[1.0]], [0.0])),
            chain([X + jump * X * X, Y], ([[1.0, 0.5]], [0.0]), ([[-1.0]], [0.0])),
        ]
        for node in nodes:
            holds_on_a_grid(node, centres - 1, centres + 1)


def random_networks(seed=0):
    rng = np.random.default_rng(seed)
    inputs = [X + 0.3 * graph.apply("sin", 2 * Y), Y - 0.2 * graph.apply("abs", X), X * Y]
    node = network([3, 9, 5, 3, 1], "relu", rng).apply(inputs)
    centres, radii = rng.uniform(-1, 1, (LANES, 2)), 10 ** rng.uniform(-3, 0, (LANES, 1))
    radii[0] = 0
    holds_on_a_grid(node, centres - radii, centres + radii)
    assert holds_values(node, NAMES, centres - radii, centres + radii, rng, 4, True) == LANES


def rounding_in_networks(seed=0):
    """Large terms cancel, so that rounding decides whether a neuron is on, or what a slope is."""
    rng = np.random.default_rng(seed)
    big = 1e9 / 3
    nodes = [
        chain([X, Y, X], ([[big, 1e-9, -big]], [-5e-10]), ([[1.0]], [0.0])),
        chain(
            [X], ([[big], [big]], [0.0, 0.0]), ([[0.1, 0.2], [0.3, 0]], [0, 0]), ([[1, -1]], [0])
        ),
        chain([X], ([[0.0], [0.0], [0.0]], [big, 0.1, big]), ([[1.0, 1.0, -1.0]], [0.0])),
    ]
    points = rng.uniform(1, 2, (LANES, 2))
    for node in nodes:
        assert holds_values(node, NAMES, points, points, rng, 3, True) == LANES


def undefined_networks():
    """Neither an undefined input nor an overflow is hidden by a weight of 0 or an idle neuron."""
    nodes = [
        chain([X, graph.apply("sqrt", -X)], ([[1.0, 0.0]], [0.0]), ([[1.0]], [0.0])),
        chain([X], ([[1e300]] * 2, [0.0] * 2), ([[1e300, -1e299]], [0.0]), ([[1.0]], [0.0])),
        chain([X], ([[-1e100]], [0.0]), ([[0.0]], [0.0])),
    ]
    box = np.array([[1.0]]), np.array([[2.0]])
    assert np.isnan(Encloser(nodes, "x", whole_networks=True).enclose(*box)).all()


def errors_through_networks():
    """An error that passes through a network cancels against itself only with the right sign."""
    error = graph.error_term("e")
    node = chain([X + error], ([[2.0]], [9.0]), ([[-1.0]], [9.0]))
    outputs = [node, node + 2 * error, node - 2 * error]
    box = np.array([[0.0]]), np.array([[1.0]])
    least, most = Encloser(outputs, "x", whole_networks=True).enclose(*box)
    for slack in (np.array([-4, -2, -6]) - least[0], most[0] - np.array([2, 0, 4])):
        assert (slack >= 0).all()
        assert (slack < 1e-6).all()


def implications_of_networks(seed=0, boxes=32):
    """A closed box has no grid point that meets the premise and breaks the claim."""
    rng = np.random.default_rng(seed)
    barrier = network([2, 10, 6, 1], "relu", rng)
    here, there = barrier.apply([X, Y]), barrier.apply([X + 0.1 * Y, Y - 0.1 * X * X])
    box = Box.of({"x": (-1, 1), "y": (-1, 1)})
    level = float(np.median(Function([here], NAMES)(box.sample(99, rng))))
    obligation = Obligation("test", box, (here - level,), (there - level,))
    centres, radii = box.sample(boxes, rng), 10 ** rng.uniform(-1.5, -0.3, (boxes, 2))
    rows = np.zeros(boxes, np.int64)
    closed = TaylorBounder(obligation).decide(centres - radii, centres + radii, rows).closed
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 21), repeat=2)))
    fails = []
    for centre, radius in zip(centres, radii, strict=True):
        premise, claim = obligation.evaluate(centre + radius * grid)
        fails.append(np.any((premise < -1e-12) & (claim > 1e-12)))
    assert not np.any(closed & fails)
    assert closed.any()
    assert any(fails)
