"""The commands `simulate` and `export`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from certify.cli.console import Json, Seed, emit, progress_bars
from certify.cli.plant_options import Simulator

File = Annotated[Path, typer.Argument(metavar="FILE", help="A certificate.")]
AllowStatistical = Annotated[
    bool,
    typer.Option("--allow-statistical", help="Accept a certificate that rests on sampling alone."),
]
Decay = Annotated[
    float | None,
    typer.Option(help="Prefer inputs that use at most this share of the margin a step, as in 0.1."),
]
_POLICY_HELP = (
    "The driver: reckless, bang-bang, out-of-range, boundary, hostile (a mixture of those), "
    "random, expert, or a network's file."
)
_DISTURBANCE_HELP = (
    "How disturbances, parameters and sensor errors are drawn: random, extreme, adversarial, none."
)
_START_HELP = "A start, as in 'p=0.5,v=-1'. Repeat it for more. It replaces the random starts."


def simulate(
    file: File,
    policy: Annotated[str, typer.Option(help=_POLICY_HELP)] = "reckless",
    starts: Annotated[int, typer.Option(min=1, help="Runs, from random safe states.")] = 100,
    start: Annotated[list[str] | None, typer.Option(help=_START_HELP)] = None,
    steps: Annotated[int, typer.Option(min=1, help="Steps in each run.")] = 200,
    disturbance: Annotated[str, typer.Option(help=_DISTURBANCE_HELP)] = "random",
    simulator: Simulator = None,
    decay: Decay = None,
    seed: Seed = 0,
    csv: Annotated[Path | None, typer.Option(help="Write every step to this file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the runs: .png, .svg or .pdf.")] = None,
    allow_statistical: AllowStatistical = False,
    as_json: Json = False,
) -> int:
    """Drive the plant with and without the filter. Exits with 1 if a filtered run is not safe."""
    from certify import simulation
    from certify.runtime.safety_filter import SafetyFilter
    from certify.simulation.plot import draw, picture_format
    from certify.simulation.summary import describe, figures, to_csv
    from systems.dynamics.simulators import load_simulator
    from systems.io.files import write_atomically

    kind = picture_format(plot) if plot else ""
    _check_distinct(file, csv, plot)
    safety = SafetyFilter.load(file, allow_statistical=allow_statistical, decay=decay)
    problem = safety.certificate.problem
    with progress_bars() as progress:
        comparison = simulation.simulate(
            safety,
            policy=policy,
            starts=[_parse_named("--start", text, problem.states.names) for text in start]
            if start
            else starts,
            steps=steps,
            seed=seed,
            plant=None if simulator is None else load_simulator(simulator, problem),
            disturbance=disturbance,
            progress=progress,
        )
    found = figures(comparison)
    heading = (
        f"{problem.name}: the {policy} driver, {found['runs']:,} runs of up to {steps:,} steps"
    )
    lines = [heading, describe(found)]
    if outside := int((~safety.contains(comparison.filtered.readings[:, 0])).sum()):
        lines.append(
            f"{outside} of the starts lie outside the safe set, where nothing is promised."
        )
    if csv:
        write_atomically(csv, to_csv(comparison))
    if plot:
        write_atomically(plot, draw(comparison, kind))
    lines += [f"Wrote {path}" for path in (csv, plot) if path]
    status = (
        "unsafe" if found["violations"] else "uncovered" if found["uncovered_steps"] else "safe"
    )
    emit({"status": status, "policy": policy, **found}, "\n".join(lines), as_json)
    return int(status != "safe")


def export(
    file: File,
    folder: Annotated[Path, typer.Option("--c", metavar="DIR", help="Write C99 to this folder.")],
    name: Annotated[
        str, typer.Option(help="What the files and every C name begin with.")
    ] = "sacbf",
    weights: Annotated[
        str | None, typer.Option(help="What a change in each input costs, as in 'a=1,b=10'.")
    ] = None,
    max_iterations: Annotated[
        int | None, typer.Option(min=0, help="Cap on the search. It cannot affect safety.")
    ] = None,
    decay: Decay = None,
    check: Annotated[bool, typer.Option(help="Check the certificate first.")] = True,
    allow_statistical: AllowStatistical = False,
    as_json: Json = False,
) -> int:
    """Write the filter as C99, with no heap use and no library but the C maths library."""
    from certify.export import export_c
    from certify.results.certificate import Certificate
    from certify.results.validation import require_evidence
    from certify.runtime.kernel.machine import MAX_ITERATIONS
    from systems.io.files import located

    certificate = Certificate.load(file)
    inputs = certificate.problem.inputs.names
    if not check:
        with located(str(file)):
            require_evidence(certificate)
    header, source = export_c(
        certificate,
        folder,
        name=name,
        allow_statistical=allow_statistical,
        weights=None if weights is None else _parse_named("--weights", weights, inputs),
        max_iterations=MAX_ITERATIONS if max_iterations is None else max_iterations,
        decay=decay,
        check=check,
    )
    answer = {"status": certificate.status, "header": str(header), "source": str(source)}
    lines = [
        f"Wrote {header} and {source}, from a {certificate.status} certificate"
        + (" that passed the check." if check else " that was not checked."),
        f"Compile with -std=c99 -O2, link with -lm, and call {name}_self_test once on the target.",
    ]
    emit({**answer, "checked": check}, "\n".join(lines), as_json)
    return 0


def _check_distinct(*paths: Path | None) -> None:
    from systems.errors import InputError

    given = [path.resolve() for path in paths if path]
    for path in given:
        if given.count(path) > 1:
            raise InputError(f"{path}: is named twice, and would be overwritten. Use another name.")


def _parse_named(option: str, text: str, names: tuple[str, ...]) -> list[float]:
    from systems.errors import InputError

    pairs = [part.partition("=") for part in text.split(",")]
    given = {name.strip(): value for name, _, value in pairs}
    try:
        if len(pairs) == len(names):
            return [float(given[name]) for name in names]
    except (KeyError, ValueError):
        pass
    example = ",".join(f"{name}=1" for name in names)
    raise InputError(f"{option} {text}: give each name one number, as in {option} {example}.")


COMMANDS: dict[str, Callable[..., int]] = {"simulate": simulate, "export": export}
