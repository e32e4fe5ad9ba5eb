"""The [barrier] table, as graphs in the convention that small is safe."""

from typing import NamedTuple

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.io.files import located
from systems.problems.problem import Barrier
from systems.problems.schema import BarrierTable
from systems.problems.table_reader import OF_STATES, OF_STATES_AND_INPUTS, TableReader

_ONE_WITNESS = (
    "[barrier] needs exactly one witness of feasibility: actions = [[…], …], "
    'a list of inputs, or expert = { input = "…" }.'
)


class BarrierParts(NamedTuple):
    barrier: Barrier | None  # None unless the table has a state_action.
    state: Node | None
    cbf: Node | None


def read_barrier(
    reader: TableReader, table: BarrierTable, inputs: Box, *, has_equations: bool
) -> BarrierParts:
    _check_combination(table, has_equations)

    def signed(key: str) -> Node | None:
        if (text := getattr(table, key)) is None:
            return None
        allowed = OF_STATES_AND_INPUTS if key == "state_action" else OF_STATES
        node = reader.expression(f"[barrier] {key}", text, allowed)
        return -node if table.safe_when == "positive" else node

    cbf, state_action, state = map(signed, ("cbf", "state_action", "state"))
    if state_action is None and state is None:
        return BarrierParts(None, None, cbf)
    actions = None if table.actions is None else _actions(table.actions, inputs)
    expert = None
    if table.expert is not None:
        expert = reader.each("[barrier] expert", table.expert, inputs, OF_STATES)
    if state_action is None:
        reader.needs_version_2()
        return BarrierParts(None, state, cbf)
    barrier = Barrier(
        state=state or cbf or _least_over(reader, state_action, actions, inputs),
        state_action=state_action,
        is_cbf=cbf is not None,
        is_lone=state is None and cbf is None,
        beta=table.beta,
        actions=actions,
        expert=expert,
    )
    return BarrierParts(barrier, state, cbf)


def _check_combination(table: BarrierTable, has_equations: bool) -> None:
    if table.state is not None and table.cbf is not None:
        raise InputError("[barrier] has both state (Theorem 2) and cbf (Theorem 1). Keep one.")
    if table.beta is not None and not (0 <= table.beta < 1 and (table.beta or table.cbf is None)):
        raise InputError(
            f"[barrier] beta = {table.beta} is outside the theorems' range. "
            "Use 0 <= beta < 1, and beta > 0 with a cbf."
        )
    witnesses = (table.actions is not None) + (table.expert is not None)
    if table.state_action is not None and witnesses != 1:
        raise InputError(_ONE_WITNESS)
    if table.state_action is None and table.state is not None:
        if witnesses > 1:
            raise InputError(_ONE_WITNESS)
        if not has_equations:
            raise InputError(
                '[barrier] has state but no state_action. Add it, as "Q(x, u)", or give the '
                "plant's equations, from which sacbf builds one."
            )


def _actions(rows: list[list[float]], inputs: Box) -> Floats:
    for row in rows:
        if len(row) != len(inputs):
            raise InputError(
                f"[barrier] actions: {row} must hold one number for each input "
                f"({', '.join(inputs.names)})."
            )
        if not inputs.contains(np.array(row)):
            raise InputError(f"[barrier] actions: {row} is outside [inputs]. Move it inside.")
    return np.array(rows, dtype=np.float64)


def _least_over(
    reader: TableReader, state_action: Node, actions: Floats | None, inputs: Box
) -> Node:
    """q(x) = the least of Q(x, u) over the listed inputs."""
    if actions is None:
        raise InputError("[barrier] with state_action alone needs actions. Add them, or state.")
    with located("[barrier] actions"):
        reader.scope.size_limit.spend_copies(state_action, len(actions))
    choices = [dict(zip(inputs.names, map(graph.constant, row), strict=True)) for row in actions]
    return graph.reduce("min", [graph.substitute(state_action, choice) for choice in choices])
