"""Fixed basis functions φ for a q that is linear in its parameters. The first one is 1."""

import itertools
import math

import numpy as np

from learners.barrier.export import GraphBuilder
from learners.nn.normalisation import Normalisation
from learners.viability.signed_distance import DistanceLabels
from systems.box import Box
from systems.expressions import graph
from systems.expressions.graph import Node


def radial(labels: DistanceLabels, count: int) -> GraphBuilder:
    """Return Gaussian radial basis functions, in the safe set's normalised coordinates.

    Their centres are chosen in and around the set by farthest-point sampling.
    """
    places = labels.normalisation.embedding(labels.states[labels.distances < 0.25])
    chosen = [0]
    gaps = np.full(len(places), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
        chosen.append(int(gaps.argmax()))
    centres = places[chosen]
    rate = 1 / (2 * (1.1 * gaps.max()) ** 2)
    # −rate·‖z − c‖² is affine in z and ‖z‖².
    weight = np.vstack(
        [np.zeros(centres.shape[1] * 2), np.hstack([2 * centres, -np.ones(centres.shape)])]
    )
    bias = np.concatenate([[0], -np.sum(centres**2, axis=1)])

    def build(vector: Node) -> Node:
        place = labels.normalisation.node(vector)
        exponents = graph.affine(graph.concat([place, place * place]), rate * weight, rate * bias)
        return graph.apply("exp", exponents)

    return build


def polynomial(box: Box, count: int) -> GraphBuilder:
    """Return products of Chebyshev polynomials, up to the highest degree that `count` allows."""
    size = len(box)
    degree = max(d for d in range(1, 13) if d == 1 or math.comb(size + d, d) <= count)
    powers = np.array(
        [
            np.bincount(factors, minlength=size + 1)[1:]
            for factors in itertools.combinations_with_replacement(range(size + 1), degree)
        ]
    )

    def build(vector: Node) -> Node:
        place = Normalisation.of_box(box).node(vector)
        terms = [graph.constant(np.ones(size)), place]
        while len(terms) <= degree:
            terms.append(2 * place * terms[-1] - terms[-2])
        table = graph.concat(terms)
        return graph.reduce(
            "mul", [graph.select(table, powers[:, i] * size + i) for i in range(size)]
        )

    return build
