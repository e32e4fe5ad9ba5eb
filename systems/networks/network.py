"""A trained network, as a graph."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from systems.arrays import Floats
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node

MAX_INPUTS = 10_000

CAST_NOTE = (
    "The model casts values from float64 to float32. That rounding is left out: the certificate "
    "covers the same operations without the cast, as sacbf's filter evaluates them in float64."
)


def input_names(count: int) -> list[str]:
    """What a network's graph calls its inputs. No user's name can clash with these."""
    return [f"#{index}" for index in range(count)]


def input_vector(count: int) -> Node:
    return graph.concat([graph.variable(name) for name in input_names(count)])


def precision_notes(precisions: Iterable[str]) -> list[str]:
    """What to tell a reviewer about weights that were stored with these types."""
    if narrow := sorted(set(precisions) - {"float64"}):
        return [
            f"The weights are stored as {' and '.join(narrow)}. The certificate covers those "
            "values as sacbf's filter evaluates them, in float64, and no other runtime."
        ]
    return []


@dataclass(frozen=True)
class Network:
    """A function from `inputs` numbers to `outputs` numbers. Call it on an array [n, inputs].

    `notes` say what loading did that a reviewer should know, such as the scaling it applied.
    """

    inputs: int
    node: Node
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not 1 <= self.inputs <= MAX_INPUTS:
            raise InputError(f"A network takes from 1 to {MAX_INPUTS:,} inputs, not {self.inputs}.")
        for name in graph.variables([self.node]) - set(input_names(self.inputs)):
            raise InputError(f"The network reads '{name}', which is not one of its inputs.")

    @classmethod
    def dense(cls, layers: Sequence[tuple[ArrayLike, ArrayLike]], activation: str) -> "Network":
        """Layers of (weight [outputs, inputs], bias), with `activation` between them."""
        inputs = np.shape(layers[0][0])[1]
        node = graph.affine(input_vector(inputs), *layers[0])
        for weight, bias in layers[1:]:
            node = graph.affine(graph.apply(activation, node), weight, bias)
        return cls(inputs, node)

    @property
    def outputs(self) -> int:
        return self.node.width

    def apply(self, args: Sequence[Node]) -> Node:
        """The network's outputs as a node, given a scalar node for each input."""
        return graph.substitute(self.node, dict(zip(input_names(self.inputs), args, strict=True)))

    @cached_property
    def _function(self) -> Function:
        return Function([self.node], input_names(self.inputs))

    def __call__(self, points: ArrayLike) -> Floats:
        rows = np.asarray(points, dtype=np.float64)
        if rows.ndim != 2 or rows.shape[1] != self.inputs:
            raise InputError(
                f"The network takes an array [n, {self.inputs}], but was given {list(rows.shape)}."
            )
        return self._function(rows)
