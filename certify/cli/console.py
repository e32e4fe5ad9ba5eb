"""What every command shares: its output, its errors and its progress bars."""

import json
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from systems.progress import Milestone, Progress

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Seed = Annotated[int, typer.Option(min=0, help="Seed of all random choices.")]

# The keys of a result's JSON that a failed command also prints, as null.
_SHARED_KEYS = (
    "epsilon epsilon_lower slack kappa level tightening safe_fraction failed counterexample"
)
_SECONDS_BETWEEN_LINES = 10  # Of progress, when standard error is not a terminal.


def emit(answer: Mapping[str, Any], text: str, as_json: bool) -> None:
    """Print a command's answer to standard output, for a program or for a person."""
    typer.echo(json.dumps(answer, allow_nan=False) if as_json else text)


def fail(message: str, as_json: bool, status: str = "error") -> int:
    """Report a command that has no answer, and return its exit code."""
    if as_json:
        blanks = dict.fromkeys(_SHARED_KEYS.split())
        emit({"status": status, **blanks, "message": message}, message, as_json)
    else:
        typer.echo(f"{status}: {message}", err=True)
    return 2 if status == "error" else 3


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Progress on standard error: a bar on a terminal, and otherwise a line now and then."""
    if not sys.stderr.isatty():
        due = time.monotonic() + _SECONDS_BETWEEN_LINES

        def log(task: str, done: float) -> None:
            nonlocal due
            if isinstance(task, Milestone):
                typer.echo(task, err=True)
            elif time.monotonic() >= due:
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
                typer.echo(f"{task}: {done:.2%}", err=True)

        yield log
        return

    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.percentage:6.2f}%"),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as display:
        bar = display.add_task("starting", total=1.0)

        def show(task: str, done: float) -> None:
            if isinstance(task, Milestone):
                display.console.print(str(task), markup=False, highlight=False)
            else:
                display.update(bar, description=task, completed=min(done, 0.9999))

        yield show
