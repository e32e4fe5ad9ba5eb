"""The plant's equations: [dynamics], or [derivatives] with a sample time."""

import re
from typing import NamedTuple

from systems.box import LARGEST_LIMIT, Box
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.schema import TOP_OF_FILE, Document, Equations, Expression
from systems.problems.table_reader import OF_PLANT, TableReader

# Keys by which people write the derivative of a state x, and its next value.
_DERIVATIVE = r"d_?{0}(?:/?_?dt)?|{0}(?:'|_?dot|_?prime)|(?:dot|der|diff)[_(]?{0}\)?"
_NEXT_VALUE = r"{0}(?:\+|_?next|_?plus|_?new|[\[(]k ?\+ ?1[\])])|next_?{0}"


class PlantEquations(NamedTuple):
    dynamics: tuple[Node, ...] | None
    derivatives: tuple[Node, ...] | None
    sample_time: float | None


def read_plant(reader: TableReader, document: Document, states: Box, inputs: Box) -> PlantEquations:
    _check_combination(document)
    sample_time = None
    if document.sample_time is not None:
        sample_time = reader.number("sample_time", document.sample_time)
        if not 0 < sample_time <= LARGEST_LIMIT:
            raise InputError(f"sample_time is {sample_time:g}. Use a time above 0, such as 0.05.")
    dynamics, derivatives = (
        None if table is None else _equations(reader, place, table, states, inputs)
        for place, table in (
            ("[dynamics]", document.dynamics),
            ("[derivatives]", document.derivatives),
        )
    )
    return PlantEquations(dynamics, derivatives, sample_time)


def _check_combination(document: Document) -> None:
    if document.dynamics is not None and document.derivatives is not None:
        raise InputError(
            "has both [dynamics] and [derivatives]. Keep [dynamics] for the next state in "
            "discrete time, or [derivatives] for the rate of change in continuous time."
        )
    if document.derivatives is not None and document.sample_time is None:
        raise InputError(
            "[derivatives] needs a sample_time, which is how long each input is held. "
            f"{TOP_OF_FILE}"
        )
    if document.dynamics is not None and document.sample_time is not None:
        raise InputError(
            "has a sample_time, but [dynamics] gives the next state, which needs none. If the "
            "equations are rates of change, rename the table [derivatives]. Otherwise remove "
            "sample_time, or name the step under [define]."
        )
    if document.parameters and document.dynamics is None and document.derivatives is None:
        raise InputError(
            "[parameters] can only enter [dynamics] or [derivatives], and there are none. Add the "
            "equations, or state the parameters' effect on the next state in [disturbance]."
        )


def _equations(
    reader: TableReader, place: str, table: Equations, states: Box, inputs: Box
) -> tuple[Node, ...]:
    lines = {key: text for key, text in table.items() if not isinstance(text, list)}
    matrices = {key: rows for key, rows in table.items() if isinstance(rows, list)}
    if not matrices:
        for key in lines.keys() - set(states.names):
            _explain_decorated_key(place, key, states)
        return reader.each(place, lines, states, OF_PLANT)
    if lines or set(matrices) != {"A", "B"}:
        raise InputError(
            f"{place} has {', '.join(table)}. Give either one expression for each state, or the "
            "two matrices A and B, for A·states + B·inputs."
        )
    reader.needs_version_2()
    of_states = _products(reader, f"{place} A", matrices["A"], len(states), states)
    of_inputs = _products(reader, f"{place} B", matrices["B"], len(states), inputs)
    return tuple(
        graph.reduce("add", first + second or [graph.constant(0.0)])
        for first, second in zip(of_states, of_inputs, strict=True)
    )


def _products(
    reader: TableReader, place: str, rows: list[list[Expression]], height: int, columns: Box
) -> list[list[Node]]:
    """For each row of a matrix, the product of each entry that is not 0 with its variable."""
    if len(rows) != height or any(len(row) != len(columns) for row in rows):
        raise InputError(
            f"{place} must have {height} row(s), one for each state, and {len(columns)} "
            f"entries in each, for {', '.join(columns.names)}."
        )
    reader.scope.size_limit.spend(sum(entry != 0 for row in rows for entry in row))
    return [
        [
            reader.expression(f"{place}, row {number}", entry, OF_PLANT) * graph.variable(name)
            for entry, name in zip(row, columns.names, strict=True)
            if entry != 0
        ]
        for number, row in enumerate(rows, start=1)
    ]


def _explain_decorated_key(place: str, key: str, states: Box) -> None:
    """Renaming a key such as `dx` to `x` is only right in the table of the matching kind."""
    for name in states.names:
        if re.fullmatch(_DERIVATIVE.format(re.escape(name)), key):
            raise InputError(
                f"{place} {key}: unknown name. The rate of change of {name} goes under "
                f'[derivatives], as {name} = "…", with a sample_time. [dynamics] holds the next '
                "state."
            )
        if re.fullmatch(_NEXT_VALUE.format(re.escape(name)), key):
            raise InputError(
                f"{place} {key}: unknown name. The next value of {name} goes under [dynamics], "
                f'as {name} = "…". [derivatives] holds the rate of change.'
            )
