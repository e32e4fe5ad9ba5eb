"""Find the ReLU networks of a graph, and lay out each for `relu_network`, which bounds it whole.

A network's numbers are a header, a table with a row for each layer, and then each layer's own
numbers: the largest |W| in each column, the bias, W, |W| and Wᵀ.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proofs.taylor.layout import tiled
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.graph import Node

FEWEST_NEURONS = 16  # A network with fewer hidden neurons costs little to bound layer by layer.
TILE = 8  # The weights are stored in groups of this many outputs.

# The header.
DEPTH = 0  # How many layers there are, with the last one, which has no ReLU.
HEADER = 1

# Columns of the table.
INPUTS = 0
OUTPUTS = 1
NUMBERS = 2  # Where the layer's numbers start.
FIRST_INPUT = 3  # The place of its first input among the neurons in scratch memory.
ROW = 4


class ReluNetwork(NamedTuple):
    """Layers with a ReLU between each two, whose one output is all that the graph uses of them."""

    argument: Node
    layers: list[Node]
    hidden: list[Node]  # Every node between the argument and the output.

    @property
    def widest(self) -> int:
        """The most inputs of one layer."""
        return max(layer.args[0].width for layer in self.layers)

    def places(self) -> list[int]:
        """In scratch memory, where each layer's inputs start, and where the last layer's end.

        Ahead of them is space for a copy of the inputs of any one layer. All fill whole tiles.
        """
        widths = [self.widest, *(layer.args[0].width for layer in self.layers)]
        return [int(end) for end in np.cumsum([width + -width % TILE for width in widths])]

    def numbers(self) -> Floats:
        table = []
        parts = []
        start = HEADER + ROW * len(self.layers)
        for layer, place in zip(self.layers, self.places(), strict=False):
            weight, bias = layer.data
            matrices = [tiled(each, TILE) for each in (weight, np.abs(weight), weight.T)]
            parts.append(np.concatenate([np.abs(weight).max(axis=0), bias, *matrices]))
            table += [layer.args[0].width, layer.width, start, place]
            start += len(parts[-1])
        return np.concatenate([[len(self.layers)], table, *parts])


def relu_networks(outputs: Sequence[Node]) -> dict[Node, ReluNetwork]:
    """The networks that are worth bounding whole, by their output nodes."""
    nodes = graph.walk(outputs)
    uses = Counter([*outputs, *(arg for node in nodes for arg in node.args)])
    networks = {}
    taken: set[Node] = set()
    for node in reversed(nodes):
        if node.op != "affine" or node.width != 1 or node in taken:
            continue
        layers = [node]
        hidden = []
        while (relu := layers[0].args[0]).op == "relu" and relu.args[0].op == "affine":
            if uses[relu] > 1 or uses[relu.args[0]] > 1:
                break
            layers.insert(0, relu.args[0])
            hidden += [relu, relu.args[0]]
        if sum(layer.width for layer in layers[:-1]) >= FEWEST_NEURONS:
            networks[node] = ReluNetwork(layers[0].args[0], layers, hidden)
            taken.update(hidden)
    return networks
