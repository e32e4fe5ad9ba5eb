"""The bound on the plant's derivatives that a user states under [assumptions]."""

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.errors import InputError, spelling_hint
from systems.problems.schema import Assumptions


def jacobian_bounds(table: Assumptions, states: Box, inputs: Box) -> tuple[Floats, Floats] | None:
    """The least and the largest of each partial derivative of f, [states, states + inputs]."""
    variables = states.names + inputs.names
    if table.lipschitz is not None:
        if table.jacobian is not None:
            raise InputError("has both jacobian and lipschitz. Keep one; jacobian proves more.")
        high = np.full((len(states), len(variables)), table.lipschitz)
        return -high, high
    if table.jacobian is None:
        return None
    _check_complete("jacobian", list(table.jacobian), states.names)
    rows = []
    for state in states.names:
        given = table.jacobian[state]
        _check_complete(f"jacobian.{state}", list(given), variables)
        rows.append(Box.of({f"jacobian.{state}.{name}": _range(given[name]) for name in variables}))
    return np.array([row.low for row in rows]), np.array([row.high for row in rows])


def _range(entry: float | list[float]) -> list[float]:
    return entry if isinstance(entry, list) else [0.0 - entry, entry]


def _check_complete(place: str, keys: list[str], names: tuple[str, ...]) -> None:
    for key in keys:
        if key not in names:
            raise InputError(f"{place}.{key}: unknown name. {spelling_hint(key, names)}")
    for name in names:
        if name not in keys:
            raise InputError(
                f"{place} has nothing for {name}. Every derivative needs a range [low, high], "
                "or a number b for [-b, b]; write 0 where there is no dependence."
            )
