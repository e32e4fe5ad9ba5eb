"""The commands `init` and `inspect`."""

import os
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from certify.cli.console import Json, emit

_FILE_HELP = "A network, a log, a certificate, a problem file or a built-in system."
_LOGS = (".csv", ".tsv", ".txt", ".dat", ".log")


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("problem.toml"),
    continuous: Annotated[
        bool, typer.Option("--continuous", help="Start from differential equations.")
    ] = False,
    as_json: Json = False,
) -> int:
    """Write a commented problem file to start from."""
    from importlib.resources import files

    from systems.errors import InputError
    from systems.io.files import write_atomically

    path = path / "problem.toml" if path.is_dir() else path
    if os.path.lexists(path):
        raise InputError(f"{path}: exists already. Give another name, or remove it.")
    template = "template-continuous.toml" if continuous else "template.toml"
    write_atomically(path, (files("systems") / template).read_bytes())
    emit({"path": str(path)}, f"Wrote {path}. Edit it, then: sacbf run {path} --out out", as_json)
    return 0


def inspect(
    file: Annotated[str, typer.Argument(metavar="FILE", help=_FILE_HELP)],
    problem: Annotated[str | None, typer.Option(help="Read FILE as a log of this problem.")] = None,
    activation: Annotated[str | None, typer.Option(help="For bare weights, as in tanh.")] = None,
    output_activation: Annotated[str | None, typer.Option(help="After the last layer.")] = None,
    layers: Annotated[
        str | None, typer.Option(help="A module's name, or layers in order, as in fc1,fc2.")
    ] = None,
    ignore: Annotated[
        str | None, typer.Option(help="Entries of the file to leave out, as in mean,std.")
    ] = None,
    layout: Annotated[str | None, typer.Option(help="Of the weights: W@x or x@W.")] = None,
    scaling: Annotated[bool, typer.Option(help="Apply the scaling that the file stores.")] = True,
    as_json: Json = False,
) -> int:
    """Describe a network, a log, a certificate or a problem, as sacbf reads it."""
    from systems import inspection
    from systems.logs import load_log
    from systems.networks import load_network
    from systems.problems.problem_file import load_problem

    kind = "log" if problem else "network" if activation or layers or layout else _kind(file)
    if problem:
        loaded = load_problem(problem)
        facts = inspection.describe_log(load_log(file, loaded), loaded)
    elif kind == "log":
        facts = inspection.describe_columns(file)
    elif kind == "problem":
        facts = inspection.describe_problem(load_problem(file))
    elif kind == "certificate":
        facts = _describe_certificate(file)
    else:
        network = load_network(
            file,
            activation=activation,
            output_activation=output_activation,
            layers=_names(layers) if layers and "," in layers else layers,
            ignore=ignore and _names(ignore),
            layout=layout,
            scaling=scaling,
        )
        facts = inspection.describe_network(network)
    lines = [f"{file}: a {kind}", *_lines(facts, "  ", top=True)]
    text = "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)
    emit({"kind": kind, **facts}, text, as_json)
    return 0


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _kind(file: str) -> str:
    import zipfile

    from systems.io.files import located, reading
    from systems.io.matlab import is_mat
    from systems.io.zip_files import ZIP_DAMAGE
    from systems.logs.loading import log_arrays
    from systems.networks.matlab.reader import holds_network

    path = Path(file)
    suffix = Path(file.lower().removesuffix(".gz")).suffix
    if suffix == ".toml" or not (suffix or path.is_file()):
        return "problem"
    if suffix in (".mat", ".npz"):
        with reading(path) as stream, located(file):
            is_version_4 = is_mat(start := stream.read(128)) and not start.startswith(b"MATLAB")
            stream.seek(0)
            return "network" if is_version_4 or holds_network(log_arrays(stream) or {}) else "log"
    try:
        with zipfile.ZipFile(path) as archive:
            is_certificate = "manifest.json" in archive.namelist()
    except ZIP_DAMAGE:
        is_certificate = suffix == ".sacbf"
    return "certificate" if is_certificate else "log" if suffix in _LOGS else "network"


def _describe_certificate(file: str) -> dict[str, Any]:
    from certify.results.certificate import Certificate
    from systems.inspection import describe_problem

    certificate = Certificate.load(file)
    terms = certificate.terms
    planned = certificate.lookahead
    return {
        "status": certificate.status,
        "rule": terms.rule,
        "epsilon": terms.epsilon,
        "kappa": terms.kappa,
        "level": terms.level,
        "safe_fraction": certificate.safe_fraction,
        "integration": certificate.scheme and asdict(certificate.scheme),
        "lookahead": planned
        and {"cores": len(planned.cores), "horizon": planned.horizon, "handover": planned.handover},
        "obligations": {
            finding.name: f"{finding.status} by {finding.method}"
            for finding in certificate.findings
        },
        "provenance": dict(certificate.provenance),
        "problem": describe_problem(certificate.problem) | {"hint": None},
        "hint": "This is what the file says. `sacbf check` establishes that it is true.",
    }


def _lines(facts: dict[str, Any], indent: str, *, top: bool) -> Iterator[str]:
    """Format facts as lines. Top-level keys (`top`) are ours; the user's names stay unchanged."""
    for key, value in facts.items():
        label = f"{indent}{key.replace('_', ' ') if top else key}:"
        if value is None or value in ([], {}):
            continue
        if isinstance(value, dict):
            yield label
            yield from _lines(value, f"{indent}  ", top=False)
        elif key == "notes" and isinstance(value, list):
            yield label
            yield from (f"{indent}  {note}" for note in value)
        else:
            yield f"{label} {_shown(value)}"


def _shown(value: Any, *, nested: bool = False) -> str:
    """Format a value. A list gets brackets, unless it is a plain list of words."""
    if isinstance(value, list | tuple):
        text = ", ".join(_shown(item, nested=True) for item in value)
        return f"[{text}]" if nested or not all(isinstance(item, str) for item in value) else text
    return f"{value:.6g}" if isinstance(value, float) else str(value)


COMMANDS: dict[str, Callable[..., int]] = {"init": init, "inspect": inspect}
