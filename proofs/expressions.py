"""Bounds on an expression that is given as text."""

import math
from collections.abc import Mapping, Sequence

from proofs.taylor.bounder import Encloser
from systems.box import Box
from systems.expressions import graph
from systems.expressions.parser import Scope, parse_expression


def enclose(expression: str, ranges: Mapping[str, Sequence[float]]) -> tuple[float, float]:
    """A lower and an upper bound on the expression, for variables anywhere in their ranges.

    The bounds hold in exact arithmetic. They are (−inf, inf) if the expression may be undefined
    somewhere, or larger than 1e77.
    """
    box = Box.of(ranges)
    node = parse_expression(expression, Scope({name: graph.variable(name) for name in ranges}, {}))
    least, most = Encloser([node], box.names).enclose(box.low[None], box.high[None])
    low, high = float(least[0, 0]), float(most[0, 0])
    return (low + 0.0, high + 0.0) if low <= high else (-math.inf, math.inf)
