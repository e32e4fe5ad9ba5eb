"""A claim that holds with room is proved in few boxes, whatever its shape.

A rule for splitting that starves one variable runs for ever on some of these.
"""

import numpy as np
import pytest

from proofs.branch_and_bound.search import Search
from proofs.falsifier import falsify
from proofs.obligation import Obligation
from proofs.workers import threads
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function

BOX = Box.of({"x": (-1.5, 1.5), "y": (-2, 2.5), "z": (-1, 1)})


def expression(depth, rng, shared):
    if depth == 0:
        return shared[rng.integers(len(shared))] * rng.choice([1, 1, -0.7, 0.1])
    kind = rng.choice(["add", "sub", "mul", "max", "min", "abs", "relu", "tanh", "sin"])
    count = 1 if kind in ("abs", "relu", "tanh", "sin") else 2
    args = [expression(rng.integers(depth // 2, depth), rng, shared) for _ in range(count)]
    shared.append(graph.apply(kind, *args))
    return shared[-1]


def boxes_to_prove(seed, pool, most=60_000):
    """None if the falsifier took the claim for true and it is not."""
    rng, shared = np.random.default_rng(seed), [graph.variable(name) for name in BOX.names * 3]
    nodes = [expression(3, rng, shared) for _ in range(rng.integers(2, 5))]
    values = Function(nodes, BOX.names)(BOX.sample(500, rng))
    room = 0.03 * (values.std(axis=0) + 0.1)
    levels = np.quantile(values, 0.7, axis=0) + room
    premises = tuple(node - float(level) for node, level in zip(nodes[1:], levels[1:], strict=True))
    peaks = falsify(Obligation("test", BOX, premises, (nodes[0],)), rng, samples=2000, steps=15)
    search = Search(Obligation("test", BOX, premises, (nodes[0] - (peaks.claims[0] + room[0]),)))
    search.advance(pool, most)
    return search.boxes if search.proved else None if len(search.violations) else np.inf


@pytest.mark.parametrize("block", range(2))
def test_random_implications_converge(block):
    with threads(1) as pool:
        counts = {seed: boxes_to_prove(seed, pool) for seed in range(40 * block, 40 * block + 40)}
    assert [seed for seed, count in counts.items() if count == np.inf] == []
    assert sum(count is None for count in counts.values()) <= 8
