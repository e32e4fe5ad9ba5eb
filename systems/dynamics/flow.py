"""Validated integration: the true flow of x' = f(x) over one step, as a graph with error terms.

The input and the parameters are constant during a step, so here they are just part of f. The
method is the interval Taylor series (Nedialkov, Jackson and Corliss, "Validated solutions of
initial value problems for ordinary differential equations", 1999). Each substep has two parts.

1. An *a-priori enclosure* B that holds the whole solution during the substep.
2. Taylor's theorem, with its remainder evaluated on B.

The resulting graph is nondeterministic. For some choice of its error terms it equals the true
flow, so a bound that holds for all choices holds for the flow. Where the enclosure cannot be
confirmed, as for a stiff or an escaping solution, the graph is undefined, and nothing is proved.
docs/guarantees.md, "Continuous time", gives the argument.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.derivatives import Tangent, directional
from systems.expressions.graph import Node, apply
from systems.expressions.size_limit import SizeLimit

MAX_SUBSTEPS = 256
MAX_ORDER = 5

_INTERIOR = 15 / 16  # The solution must stay within this share of the first enclosure's radius.
_NEIGHBOURHOOD = 2.0**-40  # The second enclosure is widened by this share of that radius.


@dataclass(frozen=True)
class Scheme:
    """How a step is integrated. Every scheme is sound, and a poor one only proves less."""

    substeps: int
    order: int  # The degree of the Taylor polynomial.
    radii: tuple[float, ...]  # For each state, how far it may stray from Euler's line in a substep.

    def __str__(self) -> str:
        return f"order {self.order}, {self.substeps} substep{'s' * (self.substeps != 1)}"

    def validate(self, states: int) -> None:
        if not (
            1 <= self.substeps <= MAX_SUBSTEPS
            and 1 <= self.order <= MAX_ORDER
            and len(self.radii) == states
            and all(0 < radius <= 1e60 for radius in self.radii)
        ):
            raise InputError("its integration scheme is out of range. Certify again.")


class VectorField:
    """x' = f(x), where `derivatives` are graphs of the variables `names` and of any others."""

    def __init__(self, names: Sequence[str], derivatives: Sequence[Node]) -> None:
        self.names = tuple(names)
        self.derivatives = tuple(derivatives)
        self._nearby = tuple(f"{name} nearby" for name in names)
        self._size_limit = SizeLimit()
        self._series: list[list[Tangent]] = []

    def flow(self, start: Sequence[Node], duration: Node, scheme: Scheme) -> list[Node]:
        """The state after `duration`, which must not be negative."""
        scheme.validate(len(self.names))
        self._size_limit = SizeLimit()
        step = duration / scheme.substeps if scheme.substeps > 1 else duration
        state = list(start)
        for index in range(scheme.substeps):
            state = self._substep(state, step, scheme, f"substep {index}")
        return state

    def polynomial(self, start: Sequence[Node], duration: Node, scheme: Scheme) -> list[Node]:
        """The Taylor steps alone, with each kink or jump decided at the start of its substep.

        This approximates the flow, and has no error terms. No proof may take it for the flow.
        """
        step = duration / scheme.substeps if scheme.substeps > 1 else duration
        state = list(start)
        for _ in range(scheme.substeps):
            values = self._values(state, state)
            terms = [
                [term and graph.substitute(_without_hulls(term), values) for term in self._term(k)]
                for k in range(1, scheme.order + 1)
            ]
            state = _taylor_sum(state, step, terms)
        return state

    def straying(
        self, start: Sequence[Node], step: Node, radii: Sequence[Node], tag: str = ""
    ) -> tuple[list[Node], list[Node]]:
        """f on a tube of these radii about Euler's line, and how far that can take x off the line.

        The second is step·|f(tube) − f(start)|. If it is less than the radius in every state, a
        solution can never be the first to leave the tube, and so stays in it (Picard–Lindelöf).
        """
        initial = self._at(self.derivatives, self._values(start))
        elapsed = step * _fraction(f"{tag} time")
        tube = [
            x + elapsed * rate + radius * graph.error_term(f"{tag} tube {name}")
            for name, x, rate, radius in zip(self.names, start, initial, radii, strict=True)
        ]
        rates = self._at(self.derivatives, self._values(tube))
        return rates, [step * apply("abs", a - b) for a, b in zip(rates, initial, strict=True)]

    def _substep(self, start: list[Node], step: Node, scheme: Scheme, tag: str) -> list[Node]:
        radii = [graph.constant(radius) for radius in scheme.radii]
        rates, strays = self.straying(start, step, radii, tag)
        # A square root is undefined unless its argument is surely not negative.
        required = [apply("sqrt", _INTERIOR * r - s) for r, s in zip(radii, strays, strict=True)]

        # x(t) = x(0) + t·(the mean of f so far), which gives a tighter enclosure than the tube.
        elapsed = step * _fraction(f"{tag} time")
        enclosure = [
            x
            + elapsed * graph.hull(rate, f"{tag} mean {name}")
            + _NEIGHBOURHOOD * radius * graph.error_term(f"{tag} near {name}")
            for name, x, rate, radius in zip(self.names, start, rates, radii, strict=True)
        ]
        on_enclosure = self._values(enclosure, enclosure)
        if (smooth := self._with_fixed_switches(1)) != list(self.derivatives):
            required += self._at(smooth, on_enclosure)

        terms = []
        for k in range(1, scheme.order + 2):
            is_remainder = k > scheme.order
            values = on_enclosure if is_remainder else self._values(start, enclosure)
            terms.append(self._mean_term(k, values, tag, varies=is_remainder))
        undefined_unless_confirmed = 0 * graph.reduce("add", required)
        end = _taylor_sum(start, step, terms)
        return [x + undefined_unless_confirmed for x in end]

    def _mean_term(
        self, k: int, values: Mapping[str, Node], tag: str, *, varies: bool
    ) -> list[Tangent]:
        """The k-th derivative. One that varies during the substep enters by a weighted mean."""
        term = self._term(k)
        present = iter(self._at([each for each in term if each], values))
        means: list[Tangent] = []
        for name, template in zip(self.names, term, strict=True):
            value = template and next(present)
            if template and value and (varies or graph.variables([template]) & {*self._nearby}):
                value = graph.hull(value, f"{tag} term {k} {name}")
            means.append(value)
        return means

    def _term(self, k: int) -> list[Tangent]:
        """The k-th time derivative of x, as the Lie derivative of the one before."""
        while len(self._series) < k:
            field = self._with_fixed_switches(len(self._series) + 1)
            moving = [None if rate is graph.constant(0.0) else rate for rate in field]
            if self._series:
                before = [each or graph.constant(0.0) for each in self._series[-1]]
                self._size_limit.spend_copies(graph.concat(before), 4)
                moving = directional(before, dict(zip(self.names, moving, strict=True)))
            self._series.append(moving)
        return self._series[k - 1]

    def _with_fixed_switches(self, level: int) -> list[Node]:
        """F(x, z), which is smooth in x, and equals f(x) at z = x.

        Each kink or jump of f takes the branch that it has at a nearby state z. The solution may
        switch at any time, so each derivative in the series needs a z of its own, and `level`
        keeps them apart. If no switch lies in the enclosure, all agree, and no order is lost.
        """
        nearby: dict[Node, Node] = {}
        smooth: dict[Node, Node] = {}

        def fixed(value: Node) -> Node:
            return graph.hull(value, f"switch {level}")

        for node in graph.walk(self.derivatives):
            if node.op == "variable" and node.name in self.names:
                nearby[node] = graph.variable(self._nearby[self.names.index(node.name)])
                smooth[node] = node
                continue
            there = [nearby[arg] for arg in node.args]
            here = [smooth[arg] for arg in node.args]
            nearby[node] = graph.with_arguments(node, there)
            if nearby[node] is node:
                smooth[node] = node
            elif node.op in ("sign", "floor"):
                smooth[node] = apply(node.op, fixed(there[0]))
            elif node.op == "where" and there[0] is not node.args[0]:
                smooth[node] = graph.where(fixed(there[0]), here[1], here[2])
            elif node.op in ("abs", "relu"):
                below = -here[0] if node.op == "abs" else 0 * here[0]
                smooth[node] = graph.where(fixed(there[0]), here[0], below)
            elif node.op in ("max", "min"):
                larger, smaller = here if node.op == "max" else here[::-1]
                smooth[node] = graph.where(fixed(there[0] - there[1]), larger, smaller)
            elif node.op == "atan2":  # Well inside the right half-plane it is atan(y/x).
                on_right = fixed(4 * there[1] - apply("abs", there[0]))
                angle = apply("atan", here[0] / here[1])
                smooth[node] = graph.where(on_right, angle, fixed(nearby[node]))
            else:
                smooth[node] = graph.with_arguments(node, here)
        return [smooth[node] for node in self.derivatives]

    def _values(self, state: Sequence[Node], nearby: Sequence[Node] = ()) -> dict[str, Node]:
        named = dict(zip(self.names, state, strict=True))
        return named | dict(zip(self._nearby, nearby, strict=False))

    def _at(self, outputs: Sequence[Node], values: Mapping[str, Node]) -> list[Node]:
        if outputs:
            self._size_limit.spend_copies(graph.concat(outputs))
        return graph.substitute_all(outputs, values)


def _fraction(name: str) -> Node:
    """Any number from 0 to 1."""
    return 0.5 + 0.5 * graph.error_term(name)


def _taylor_sum(
    start: Sequence[Node], step: Node, terms: Sequence[Sequence[Tangent]]
) -> list[Node]:
    """x + the sum over k of stepᵏ/k!·terms[k − 1]."""
    end = list(start)
    for k, term in enumerate(terms, start=1):
        weight = step**k / math.factorial(k) if k > 1 else step
        end = [x + weight * each if each else x for x, each in zip(end, term, strict=True)]
    return end


def _without_hulls(output: Node) -> Node:
    rebuilt: dict[Node, Node] = {}
    for node in graph.walk([output]):
        args = [rebuilt[arg] for arg in node.args]
        rebuilt[node] = args[0] if node.op == "hull" else graph.with_arguments(node, args)
    return rebuilt[output]
