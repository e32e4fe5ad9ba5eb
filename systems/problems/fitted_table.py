"""The [fitted] table: a model that was fitted to a noisy log, with the record of its test.

The model's equations stand inside this table, and not under [dynamics]. A file that loses the table
therefore loses its plant too, and cannot pass for a problem whose equations are known. A checksum
ties the counts of the test to the model, the residual box and the region that were tested.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from systems.box import Box
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.schema import Document
from systems.problems.table_reader import OF_STATES, OF_STATES_AND_INPUTS, TableReader, check_keys

# The points at which the checksum evaluates the table's functions.
_PROBES = 32


class FittedModel(NamedTuple):
    """The next reading is `dynamics` plus a value in `residual`, as far as the log shows."""

    dynamics: tuple[Node, ...]
    residual: Box
    sensor_error: Box  # The constraints must hold at a reading less any value of this box.
    region: tuple[Node, ...]  # Each is <= 0 at the readings where the log has data.
    # For some inputs, the least and the greatest value that the log has tried near a reading.
    input_ranges: dict[str, tuple[Node, Node]]

    @property
    def coverage(self) -> tuple[Node, ...]:
        """Each is <= 0 at the pairs of a reading and an input where the log has data."""
        sides = [
            side
            for name, (low, high) in self.input_ranges.items()
            for side in (low - graph.variable(name), graph.variable(name) - high)
        ]
        return (*self.region, *sides)


def read_fitted(reader: TableReader, document: Document, states: Box, inputs: Box) -> FittedModel:
    table = document.fitted
    assert table is not None
    _check_combination(document)
    reader.needs_version_2()
    check_keys("[fitted] inputs", list(table.inputs), inputs.names)
    check_keys("[fitted] noise", list(table.noise), states.names)
    if table.violations > table.samples:
        raise InputError("[fitted] counts more violations than samples. Run on the log again.")
    return FittedModel(
        dynamics=reader.each("[fitted] dynamics", table.dynamics, states, OF_STATES_AND_INPUTS),
        residual=reader.box_of_states("[fitted] residual", table.residual, states),
        sensor_error=reader.box_of_states("[fitted] sensor_error", table.sensor_error, states),
        region=reader.constraints("[fitted] region", table.region),
        input_ranges={
            name: (
                reader.expression(f"[fitted] inputs.{name}", low, OF_STATES),
                reader.expression(f"[fitted] inputs.{name}", high, OF_STATES),
            )
            for name, (low, high) in table.inputs.items()
        },
    )


def checksum(
    model: FittedModel,
    document: Document,
    pairs: Box,
    periodic: Sequence[str],
    sample_time: float | None,
) -> str:
    """Hash what was tested, with the counts. It detects an edit, and is no signature.

    The functions enter by their values at fixed points of `pairs`, to six digits, so that the hash
    survives saving the networks in another format. Stored files hold it, so it must never change.
    """
    table = document.fitted
    assert table is not None
    steps = np.sqrt(np.arange(len(pairs)) * np.pi + 2)
    points = pairs.low + pairs.width * (np.arange(1, _PROBES + 1)[:, None] * steps % 1)
    values = Function([*model.dynamics, *model.coverage], pairs.names)(points)
    boxes = pairs * model.residual * model.sensor_error
    parts: list[list[object]] = [
        [f"{value + 0.0:.5e}" for value in values.ravel().tolist()],
        [f"{end + 0.0:.12e}" for end in (*boxes.low.tolist(), *boxes.high.tolist())],
        [table.unit, table.samples, table.violations, table.steps, document.learning.trained_on],
        [pairs.names.index(name) for name in periodic],
        [] if sample_time is None else [f"{sample_time:.12e}"],
    ]
    text = " ".join(str(each) for part in parts for each in part)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _check_combination(document: Document) -> None:
    stated = {
        "[dynamics]": document.dynamics is not None,
        "[derivatives]": document.derivatives is not None,
        "[parameters]": document.parameters,
        "[disturbance]": document.disturbance,
        "[measurement]": document.measurement,
        "a bound in [assumptions]": document.assumptions.jacobian is not None
        or document.assumptions.lipschitz is not None,
    }
    for name in (name for name, is_present in stated.items() if is_present):
        raise InputError(
            f"has both [fitted] and {name}, but a fitted model is the whole plant, with its noise. "
            f"Put {name} in your own problem file, and run that on the log again."
        )
