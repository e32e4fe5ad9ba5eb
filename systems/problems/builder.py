"""Parse a document's expressions, and check that its parts fit together."""

from collections.abc import Mapping, Sequence

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.errors import InputError, suggestion
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.expressions.parser import FUNCTIONS, NAME, Scope, parse_constraint, parse_expression
from systems.expressions.size_limit import SizeLimit
from systems.io.files import located
from systems.networks.network import Network
from systems.problems.assumptions import jacobian_bounds
from systems.problems.problem import Barrier, Problem
from systems.problems.schema import BarrierTable, Document, Expression


def build_problem(document: Document, networks: Mapping[str, Network], source: str) -> Problem:
    with located(source):
        return _Builder(document, networks).problem(source)


class _Builder:
    def __init__(self, document: Document, networks: Mapping[str, Network]) -> None:
        self.document = document
        self.networks = dict(networks)
        self.check_names()
        with located("[states]"):
            self.states = Box.of(document.states)
        with located("[inputs]"):
            self.inputs = Box.of(document.inputs)
        values = {name: graph.variable(name) for name in self.states.names + self.inputs.names}
        self.budget = SizeLimit()
        self.scope = Scope(values, self.networks, self.budget)
        for name, text in document.define.items():
            values[name] = self.expression(f"[define] {name}", text, of_inputs=True)

    def check_names(self) -> None:
        taken = dict.fromkeys([*FUNCTIONS, "pi"], "a built-in")
        tables = {
            "states": list(self.document.states),
            "inputs": list(self.document.inputs),
            "networks": list(self.networks),
            "define": list(self.document.define),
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

    def problem(self, source: str) -> Problem:
        document, table = self.document, self.document.barrier or BarrierTable()
        terminal = self.constraints("terminal", document.constraints.terminal)
        dynamics = None
        if document.dynamics is not None:
            dynamics = self.each("[dynamics]", document.dynamics, self.states, of_inputs=True)
        cbf = None if table.cbf is None else self.signed("cbf", table.cbf, table)
        text = document.learning.cbf
        known = None if text is None else self.expression("[learning] cbf", text)
        with located("[assumptions]"):
            jacobian = jacobian_bounds(document.assumptions, self.states, self.inputs)
        return Problem(
            source=source,
            document=document,
            networks=self.networks,
            states=self.states,
            inputs=self.inputs,
            disturbance=self.disturbance(),
            dynamics=dynamics,
            safe=self.constraints("safe", document.constraints.safe),
            terminal=graph.reduce("max", terminal) if terminal else None,
            expert=self.policy("[learning] expert", document.learning.expert),
            cbf=cbf or known,
            barrier=self.barrier(table, cbf),
            jacobian=jacobian,
        )

    def expression(self, place: str, text: Expression, *, of_inputs: bool = False) -> Node:
        with located(place):
            if not isinstance(text, str):
                return graph.constant(text)
            node = parse_expression(text, self.scope)
            return node if of_inputs else self.of_states(node)

    def of_states(self, node: Node) -> Node:
        if used := sorted(graph.variables([node]) & set(self.inputs.names)):
            raise InputError(f"it uses the input '{used[0]}', but may depend on the states only.")
        return node

    def constraints(self, key: str, texts: Sequence[str]) -> tuple[Node, ...]:
        with located(f"[constraints] {key}"):
            return tuple(
                self.of_states(node)
                for text in texts
                for node in parse_constraint(text, self.scope)
            )

    def each(
        self, place: str, texts: Mapping[str, Expression], box: Box, *, of_inputs: bool = False
    ) -> tuple[Node, ...]:
        """One expression for each coordinate of `box`, in the box's order."""
        _check_keys(place, list(texts), box)
        if missing := [name for name in box.names if name not in texts]:
            raise InputError(f'{place} has nothing for {missing[0]}. Add {missing[0]} = "…".')
        return tuple(
            self.expression(f"{place} {name}", texts[name], of_inputs=of_inputs)
            for name in box.names
        )

    def policy(self, place: str, texts: Mapping[str, Expression] | None) -> tuple[Node, ...] | None:
        return None if texts is None else self.each(place, texts, self.inputs)

    def disturbance(self) -> Box:
        given = self.document.disturbance
        _check_keys("[disturbance]", list(given), self.states)
        with located("[disturbance]"):
            return Box.of({name: given.get(name, (0, 0)) for name in self.states.names})

    def signed(self, key: str, text: Expression, table: BarrierTable) -> Node:
        node = self.expression(f"[barrier] {key}", text, of_inputs=key == "state_action")
        return -node if table.safe_when == "positive" else node

    def barrier(self, table: BarrierTable, cbf: Node | None) -> Barrier | None:
        if table.state is not None and cbf is not None:
            raise InputError("[barrier] has both state (Theorem 2) and cbf (Theorem 1). Keep one.")
        if table.beta is not None and not (0 <= table.beta < 1 and (table.beta or cbf is None)):
            raise InputError(
                f"[barrier] beta = {table.beta} is outside the theorems' range. "
                "Use 0 <= beta < 1, and beta > 0 with a cbf."
            )
        if table.state_action is None:
            if table.state is not None:
                raise InputError('[barrier] has state but no state_action. Add it, as "Q(x, u)".')
            return None
        if (table.actions is None) == (table.expert is None):
            raise InputError(
                "[barrier] needs exactly one witness of feasibility: actions = [[…], …], "
                'a list of inputs, or expert = { input = "…" }.'
            )
        action_value = self.signed("state_action", table.state_action, table)
        actions = None if table.actions is None else self.actions(table.actions)
        state = cbf if table.state is None else self.signed("state", table.state, table)
        return Barrier(
            state=state or self.least_over(action_value, actions),
            state_action=action_value,
            is_cbf=cbf is not None,
            is_lone=state is None,
            beta=table.beta,
            actions=actions,
            expert=self.policy("[barrier] expert", table.expert),
        )

    def actions(self, rows: list[list[float]]) -> Floats:
        for row in rows:
            if len(row) != len(self.inputs):
                raise InputError(
                    f"[barrier] actions: {row} must hold one number for each input "
                    f"({', '.join(self.inputs.names)})."
                )
            if not self.inputs.contains(np.array(row)):
                raise InputError(f"[barrier] actions: {row} is outside [inputs]. Move it inside.")
        return np.array(rows, dtype=np.float64)

    def least_over(self, action_value: Node, actions: Floats | None) -> Node:
        if actions is None:
            raise InputError("[barrier] with state_action alone needs actions. Add them, or state.")
        with located("[barrier] actions"):
            self.budget.spend_copies(action_value, len(actions))
        choices = [
            dict(zip(self.inputs.names, map(graph.constant, row), strict=True)) for row in actions
        ]
        return graph.reduce("min", [graph.substitute(action_value, choice) for choice in choices])


def _check_keys(place: str, keys: Sequence[str], box: Box) -> None:
    for key in keys:
        if key not in box.names:
            raise InputError(f"{place} {key}: unknown name. {suggestion(key, box.names)}")
