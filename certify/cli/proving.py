"""The commands `certify` and `check`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from certify.cli.console import Json, Seed, emit, progress_bars
from certify.cli.plant_options import (
    Confidence,
    Data,
    MaxCalls,
    MaxViolationRate,
    Simulator,
    plant_from,
)
from certify.cli.summary import summarise

if TYPE_CHECKING:
    from certify.results.result import Result


def _option(text: str, metavar: str | None = None) -> Any:
    return Option(help=text, metavar=metavar, show_default=False)


ThreadCount = Annotated[
    int | None, Option(min=1, metavar="N", help="Threads. [default: all cores]")
]


def certify(
    problem: Annotated[str, Argument(help="A problem file with a [barrier].")],
    out: Annotated[Path | None, _option("Where to write the certificate.", "FILE")] = None,
    report: Annotated[
        Path | None, _option("Also write a report, whatever the verdict.", "FILE")
    ] = None,
    method: Annotated[
        str | None, _option("Bounds, unless the plant allows no proof.", "bounds|sampling")
    ] = None,
    rule: Annotated[
        str | None, _option("The theorem, unless there is neither Q nor beta.", "theorem|direct")
    ] = None,
    epsilon: Annotated[float | None, _option("Certify this ε. [default: the least]", "E")] = None,
    largest: Annotated[
        bool, Option("--largest", help="Search for the largest ε and safe set.")
    ] = False,
    level: Annotated[
        float | None, _option("The direct rule's level. [default: search]", "C")
    ] = None,
    threshold: Annotated[
        float | None, _option("The direct rule's κ. [default: search]", "K")
    ] = None,
    backend: Annotated[
        str, Option(metavar="native|auto_lirpa", help="What bounds boxes.")
    ] = "native",
    time_limit: Annotated[float, Option(metavar="SECONDS", help="Then answer unknown.")] = 3600,
    max_boxes: Annotated[int | None, _option("A limit that repeats exactly.", "N")] = None,
    falsify: Annotated[bool, Option(help="Follow gradients toward counterexamples.")] = True,
    resume: Annotated[
        bool, Option("--resume", help="Go on from the checkpoint beside --out.")
    ] = False,
    workers: ThreadCount = None,
    scheduler: Annotated[
        str | None, _option("Run on a dask.distributed cluster.", "ADDRESS")
    ] = None,
    simulator: Simulator = None,
    data: Data = None,
    max_calls: MaxCalls = None,
    confidence: Confidence = 0.99,
    samples: Annotated[int | None, _option("For each sampled obligation.", "N")] = None,
    sample_all: Annotated[
        bool, Option("--sample-all", help="Also sample the obligations that need no simulator.")
    ] = False,
    max_violation_rate: MaxViolationRate = None,
    trajectories: Annotated[int, _option("Also sample this many closed-loop runs.", "N")] = 0,
    horizon: Annotated[int, Option(metavar="STEPS", help="Of each such run.")] = 200,
    policy: Annotated[
        str, Option(metavar="NAME", help="The reference in those runs.")
    ] = "reckless",
    seed: Seed = 0,
    as_json: Json = False,
) -> int:
    """Prove, refute or test a barrier, and write its certificate."""
    from systems.problems.problem_file import load_problem

    _require_writable(problem, out, report)
    if report:
        from certify.report.writing import report_format

        report_format(report)
    loaded = load_problem(problem)
    plant = plant_from(loaded, simulator, data, max_calls)
    checkpoint = out and out.with_name(out.name + ".checkpoint")

    from certify import certifying
    from certify.proving.options import select_options

    with progress_bars() as progress:
        result = certifying.certify(
            loaded, plant=plant, progress=progress, **select_options(locals())
        )
    notes = []
    if out and result.certificate:
        result.certificate.save(out)
        notes.append(f"Wrote {out}")
    elif out and out.exists():
        notes.append(f"{out} is from an earlier run, and was left as it was.")
    if checkpoint and result.status != "unknown":
        checkpoint.unlink(missing_ok=True)
    if report:
        from certify.report import write_report

        write_report(result, report, saved_as=out if result.certificate else None, plant=plant)
        notes.append(f"Wrote {report}")
    return _answer(result, notes, as_json)


def check(
    certificate: Annotated[Path, Argument(help="A certificate file.")],
    problem: Annotated[
        str | None, _option("Also require that it is for this problem file.", "PROBLEM")
    ] = None,
    workers: ThreadCount = None,
    as_json: Json = False,
) -> int:
    """Prove a certificate again, from the file alone and with no search."""
    from certify import checker
    from systems.problems.problem_file import load_problem

    given = None if problem is None else load_problem(problem)
    with progress_bars() as progress:
        result = checker.check(certificate, problem=given, workers=workers, progress=progress)
    return _answer(result, [], as_json)


def _answer(result: "Result", notes: list[str], as_json: bool) -> int:
    from certify.results.result import EXIT_CODES

    emit(
        result.to_json(), "\n\n".join(filter(None, [summarise(result), "\n".join(notes)])), as_json
    )
    return EXIT_CODES[result.status]


def _require_writable(problem: str, *paths: Path | None) -> None:
    """Refuse an output path that cannot be written, before a long proof is spent on it."""
    import os

    from systems.errors import InputError

    taken = {Path(problem).resolve()}
    for path in filter(None, paths):
        folder = next(parent for parent in path.resolve().parents or [path] if parent.exists())
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{path}: cannot be written as a file. Choose another path.")
        if path.resolve() in taken:
            raise InputError(
                f"{path}: is named twice, and would be overwritten. Choose another path."
            )
        taken.add(path.resolve())


COMMANDS: dict[str, Callable[..., int]] = {"certify": certify, "check": check}
