import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import proofs
from proofs.taylor.bounder import Encloser
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.operations import OPERATIONS
from tests.proofs import soundness
from tests.proofs.oracle import KINDS, SCALES, interval
from tests.proofs.soundness import FUNCTIONS, NAMES, X, Y, holds_values, network

SEEDS = st.integers(0, 2**32)


def test_the_checks_cover_every_operation():
    assert {name.split()[0] for name in FUNCTIONS} == set(OPERATIONS)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_operation_on_every_kind_of_box(name):
    soundness.operation(name, seed=1, repeats=2)
    soundness.landmarks(name, seed=1)


# exp of a huge value is too slow for mpmath, and is never bounded anyway.
expressions = st.recursive(
    st.sampled_from([X, Y, X, Y]) | st.floats(-3, 3).map(graph.constant),
    lambda parts: st.builds(
        lambda name, a, b: FUNCTIONS[name](a, b), st.sampled_from(sorted(FUNCTIONS)), parts, parts
    ),
    max_leaves=12,
)


@settings(max_examples=200)
@given(expressions, SEEDS)
def test_random_expressions(node, seed):
    rng = np.random.default_rng(seed)
    scales = [*rng.choice(SCALES, 3), *[1.0] * 5]
    boxes = np.array([[interval(rng.choice(KINDS), scale, rng) for _ in NAMES] for scale in scales])
    holds_values(node, NAMES, boxes[..., 0], boxes[..., 1], rng, 4)


@settings(max_examples=30)
@given(
    st.sampled_from(["tanh", "relu", "sigmoid", "softplus", "erf", "sin"]),
    st.sampled_from([1, 2, 3, 6, 11]),
    st.lists(st.integers(1, 7), min_size=1, max_size=3),
    st.sampled_from([0.3, 1.5, 8.0]),
    SEEDS,
)
def test_random_networks(activation, inputs, hidden, gain, seed):
    rng = np.random.default_rng(seed)
    names = [f"x{index}" for index in range(inputs)]
    node = network([inputs, *hidden, 1], activation, rng, gain).apply([*map(graph.variable, names)])
    boxes = np.array([[interval(kind, 1.0, rng) for _ in names] for kind in KINDS])
    boxes[::2, 0, 1] = boxes[::2, 0, 0]  # One fixed coordinate.
    assert holds_values(node, names, boxes[..., 0], boxes[..., 1], rng, 4) == len(KINDS)


@pytest.mark.parametrize("seed", range(3))
def test_layers_and_implications(seed):
    soundness.networks(seed, inputs=2 + seed)
    soundness.cancellation(seed)
    soundness.differences(seed)
    soundness.feature_differences(seed)
    soundness.cancelled_terms(seed, count=100)
    soundness.implications(seed, boxes=1000)


def test_a_claim_that_holds_its_premise():
    soundness.contained_premises()


def test_a_wide_network_against_a_dense_sample_and_its_excess_is_of_third_order():
    rng = np.random.default_rng(0)
    net = network([3, 64, 33, 18, 1], "tanh", rng)
    encloser, centres = Encloser([net.node], ["#0", "#1", "#2"]), rng.uniform(-1, 1, (20, 3))
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 3), axis=-1).reshape(-1, 3)
    excess = []
    for radius in (0.1, 0.025):
        least, most = encloser.enclose(centres - radius, centres + radius)
        values = np.stack([net(centre + radius * grid)[:, 0] for centre in centres])
        assert np.all((least <= values) & (values <= most))
        excess.append(np.median(most[:, 0] - values.max(axis=1)))
    assert excess[1] < excess[0] / 16


@pytest.mark.parametrize(
    ("text", "box", "expected"),
    [
        ("sin(x)*y", {"x": (1, 2), "y": (-1, 3)}, (-1, 3)),
        ("clip(x, -1, 2)", {"x": (-5, -3)}, (-1, -1)),
        ("clip(x, -1, 2)", {"x": (-5, 5)}, (-1, 2)),
        ("clip(x, -1, 2)", {"x": (3, 5)}, (2, 2)),
        ("x - 0.7", {"x": (0.7, 0.7)}, (0, 0)),
        ("sqrt(x**2 + y**2)", {"x": (-3, 3), "y": (-4, 4)}, (0, 5)),
        ("x**3", {"x": (-2, 1)}, (-8, 1)),
    ],
)
def test_exact_ranges_stay_exact(text, box, expected):
    assert proofs.enclose(text, box) == expected


def test_a_square_plus_a_cube_across_zero():
    low, high = proofs.enclose("x**2 + x**3", {"x": (-1.5, 0.5)})
    assert -4 < low <= -1.125
    assert 0.375 <= high < 3


@pytest.mark.parametrize("turns", [-2, 0, 1])
def test_tan_bends_over_at_every_multiple_of_pi(turns):
    middle = turns * math.pi
    low, high = proofs.enclose(f"tan(x) - tan(1)*(x - {middle})", {"x": (middle - 1, middle + 1)})
    assert low <= -0.252
    assert high >= 0.252


def test_real_arithmetic_is_what_is_enclosed():
    low, high = proofs.enclose("(x + 1e17) - 1e17", {"x": (1, 1)})
    assert low <= 1 <= high


@pytest.mark.parametrize(
    "text",
    [
        "1/x",
        "log(x)",
        "sqrt(x)",
        "tan(2*x)",
        "x**-2",
        "x**0.3",
        "atan(2*x/sqrt(1 - 4*x**2))",  # An arcsine whose argument exceeds one.
        "0*log(x)",
        "min(1/x, 0)",
        "clip(sqrt(x), 0, 1)",
        "tanh(1/x)",
        "exp(1000*x)",
    ],
)
def test_an_undefined_part_is_never_dropped(text):
    assert proofs.enclose(text, {"x": (-1, 1)}) == (-math.inf, math.inf)


@pytest.mark.parametrize(
    ("box", "words"),
    [({"x": (2, 1)}, "empty range"), ({"x": (0, math.inf)}, "finite"), ({"y": (0, 1)}, "'x'")],
)
def test_bad_ranges_are_refused_by_name(box, words):
    with pytest.raises(InputError, match=words):
        proofs.enclose("x", box)
