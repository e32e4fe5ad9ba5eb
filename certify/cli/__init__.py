"""The `sacbf` command. Commands import what they need when they run, so that help is instant."""

import io
import sys
from typing import Annotated

import typer

from certify import __version__
from certify.cli import deploying, inspecting, learning, proving, reporting
from certify.cli.console import fail

app = typer.Typer(
    help="Learn state-action control barrier functions, prove them, and filter with the result.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _group in (learning, proving, reporting, deploying, inspecting):
    for _name, _command in _group.COMMANDS.items():
        app.command(_name)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"sacbf {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_print_version, help="Show the version and exit.")


@app.callback()
def _global_options(version: Annotated[bool, _VERSION] = False) -> None:
    pass


def main(arguments: list[str] | None = None) -> int:
    """Run one command, and return its exit code. No failure ends in a traceback or in 0."""
    from systems.errors import InputError

    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every console can show ε or a user's names.
        sys.stdout.reconfigure(errors="backslashreplace")
    as_json = "--json" in arguments
    try:
        return int(app(arguments, prog_name="sacbf", standalone_mode=False) or 0)
    except InputError as error:
        return fail(str(error), as_json)
    except (KeyboardInterrupt, typer.Abort) as stop:
        if isinstance(stop.__cause__, EOFError):  # typer takes any EOFError for a closed prompt.
            return fail(f"Internal failure, so nothing is certified: {stop.__cause__!r}", as_json)
        return fail("Interrupted.", as_json, status="unknown")
    except Exception as error:
        if hasattr(error, "format_message"):  # A usage error, from typer.
            return fail(error.format_message(), as_json)
        return fail(f"Internal failure, so nothing is certified: {error!r}", as_json)
