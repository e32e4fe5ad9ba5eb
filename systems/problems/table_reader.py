"""Parse the expressions and ranges of one problem, and check what each may depend on."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from systems.box import Box
from systems.errors import InputError, spelling_hint
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.functions import RESERVED
from systems.expressions.graph import Node
from systems.expressions.parser import NAME, Scope, parse_constraint, parse_expression
from systems.io.files import located
from systems.networks.network import Network
from systems.problems.schema import TOP_OF_FILE, Document, Expression, Range

Kind = Literal["state", "input", "parameter"]

CONSTANT: tuple[Kind, ...] = ()
OF_STATES: tuple[Kind, ...] = ("state",)
OF_STATES_AND_INPUTS: tuple[Kind, ...] = ("state", "input")
OF_PLANT: tuple[Kind, ...] = ("state", "input", "parameter")


class TableReader:
    """Knows the names of a problem. Each method reports a fault with its place in the file."""

    def __init__(self, document: Document, networks: Mapping[str, Network]) -> None:
        _check_names(document, networks)
        self._kinds: dict[str, Kind] = {
            **dict.fromkeys(document.states, "state"),
            **dict.fromkeys(document.inputs, "input"),
            **dict.fromkeys(document.parameters, "parameter"),
        }
        values = {name: graph.variable(name) for name in self._kinds}
        self.scope = Scope(values, dict(networks))
        for name, text in document.define.items():
            values[name] = self.expression(f"[define] {name}", text, OF_PLANT)

    def needs_version_2(self) -> None:
        self.scope.version = max(self.scope.version, 2)

    def expression(self, place: str, text: Expression, allowed: Sequence[Kind]) -> Node:
        with located(place):
            if not isinstance(text, str):
                return graph.constant(text)
            return self._checked(parse_expression(text, self.scope), allowed)

    def constraints(self, place: str, texts: Sequence[str]) -> tuple[Node, ...]:
        with located(place):
            nodes = [node for text in texts for node in parse_constraint(text, self.scope)]
            return tuple(self._checked(node, OF_STATES) for node in nodes)

    def each(
        self, place: str, texts: Mapping[str, Expression], box: Box, allowed: Sequence[Kind]
    ) -> tuple[Node, ...]:
        """One expression for each coordinate of `box`, in the box's order."""
        check_keys(place, list(texts), box.names)
        if missing := [name for name in box.names if name not in texts]:
            raise InputError(f'{place} has nothing for {missing[0]}. Add {missing[0]} = "…".')
        return tuple(self.expression(f"{place} {name}", texts[name], allowed) for name in box.names)

    def number(self, place: str, text: float | str) -> float:
        """A number, or the value of a constant expression in floating point."""
        if not isinstance(text, str):
            return text
        self.needs_version_2()
        node = self.expression(place, text, CONSTANT)
        return float(Function([node], ())(np.empty((1, 0)))[0, 0])

    def box(self, place: str, ranges: Mapping[str, Range]) -> Box:
        ends = {
            name: [self.number(f"{place} {name}", end) for end in limits]
            for name, limits in ranges.items()
        }
        with located(place):
            return Box.of(ends)

    def box_of_states(self, place: str, ranges: Mapping[str, Range], states: Box) -> Box:
        """A range for each state, which is [0, 0] unless the table gives one."""
        check_keys(place, list(ranges), states.names)
        return self.box(place, {name: ranges.get(name, [0, 0]) for name in states.names})

    def _checked(self, node: Node, allowed: Sequence[Kind]) -> Node:
        for name in sorted(graph.variables([node]) if len(allowed) < len(OF_PLANT) else ()):
            kind = self._kinds[name]
            if kind in allowed:
                continue
            if not allowed:
                raise InputError(f"it uses the {kind} '{name}', but must be a constant.")
            if kind == "parameter":
                raise InputError(
                    f"it uses the parameter '{name}', whose value the filter does not know. A "
                    "parameter belongs in the plant's equations only; write a number here."
                )
            raise InputError(f"it uses the {kind} '{name}', but may depend on the states only.")
        return node


def check_keys(place: str, keys: Sequence[str], names: Sequence[str]) -> None:
    for key in keys:
        if key not in names:
            hint = TOP_OF_FILE if key == "sample_time" else spelling_hint(key, names)
            raise InputError(f"{place} {key}: unknown name. {hint}")


def _check_names(document: Document, networks: Mapping[str, Network]) -> None:
    taken = dict.fromkeys(RESERVED, "a built-in")
    tables = {
        "states": list(document.states),
        "inputs": list(document.inputs),
        "parameters": list(document.parameters),
        "networks": list(networks),
        "define": list(document.define),
    }
    for table, names in tables.items():
        for name in names:
            if not NAME.fullmatch(name):
                raise InputError(
                    f"[{table}] '{name}' is not a name. Use letters, digits and _, "
                    "and do not start with a digit."
                )
            if name in taken:
                raise InputError(f"[{table}] {name} is already {taken[name]}. Rename it.")
            taken[name] = f"in [{table}]"
