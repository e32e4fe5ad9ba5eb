"""The options by which commands take a plant that has no equations."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from systems.dynamics.step import Step
    from systems.dynamics.transitions import Transitions
    from systems.problems.problem import Problem

Simulator = Annotated[
    str | None,
    typer.Option(
        "--simulator",
        metavar="NAME",
        help="The plant as code, which is run: file.py:function, module:function or gym:ID.",
    ),
]
Data = Annotated[
    Path | None,
    typer.Option("--data", metavar="LOG", help="The plant as a log: a CSV, NPZ or MAT file."),
]
MaxCalls = Annotated[
    int | None,
    typer.Option(metavar="N", help="The most transitions to ask of the simulator."),
]
Confidence = Annotated[float, typer.Option(metavar="P", help="Of all sampled bounds together.")]
MaxViolationRate = Annotated[
    float | None,
    typer.Option(
        metavar="P", help="Sample until this rate is shown, and tolerate violations within it."
    ),
]


def plant_from(
    problem: "Problem", simulator: str | None, data: Path | None, max_calls: int | None = None
) -> "Step | Transitions | None":
    """The plant that the options name, if any. A log's notes go to standard error."""
    from systems.errors import InputError

    if simulator is not None and data is not None:
        raise InputError("--simulator and --data both give the plant. Keep one.")
    if simulator is not None:
        from systems.dynamics.simulators import load_simulator

        return load_simulator(simulator, problem, max_calls)
    if data is None:
        return None
    from systems.logs import load_log

    log = load_log(data, problem)
    for note in log.notes:
        typer.echo(f"{data}: {note}", err=True)
    return log
