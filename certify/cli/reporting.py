"""The commands `report` and `diff`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from certify.cli.console import Json, emit, progress_bars
from certify.cli.plant_options import Simulator


def report(
    certificate: Annotated[Path, Argument(help="A certificate file.")],
    out: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="A page (.html), a Markdown summary (.md) or JUnit XML (.xml). "
            "It may be given several times. [default: report.html]",
        ),
    ] = None,
    check: Annotated[
        bool, Option(help="Check the certificate first. If not, the report says so.")
    ] = True,
    simulator: Simulator = None,
    as_json: Json = False,
) -> int:
    """Check a certificate, and write a report of it for a reviewer or for CI."""
    from certify.cli.plant_options import plant_from
    from certify.report.claims import verdict
    from certify.report.obligations import rows
    from certify.report.subject import subject_of
    from certify.report.text import visible
    from certify.report.writing import require_report_path, write
    from certify.results.certificate import Certificate
    from certify.results.result import EXIT_CODES

    paths = out or [Path("report.html")]
    for path in paths:
        require_report_path(path, certificate)
    loaded = Certificate.load(certificate)
    plant = plant_from(loaded.problem, simulator, None)
    with progress_bars() as progress:
        subject = subject_of(loaded, check=check, saved_as=certificate, progress=progress)
        progress("writing the report", 0.0)
        for path in paths:
            write(subject, path, plant)
    head = verdict(subject)
    message = " ".join(filter(None, [head.statement, head.detail]))
    answer = subject.result.to_json()
    answer |= {"status": subject.status, "message": message, "written": list(map(str, paths))}
    for finding, row in zip(answer["obligations"], rows(subject), strict=True):
        finding["status"] = row.status
    lines = [f"{loaded.problem.name}: {head.title.upper()}", message]
    lines += [f"Wrote {path}" for path in paths]
    emit(answer, "\n".join(map(visible, lines)), as_json)
    return EXIT_CODES[subject.result.status]


def diff(
    old: Annotated[Path, Argument(help="A certificate file.")],
    new: Annotated[Path, Argument(help="The one that is to replace it.")],
    as_json: Json = False,
) -> int:
    """Show what changed between two certificates, and how the safe set moved."""
    from certify.report.diff import compare
    from certify.results.certificate import Certificate

    difference = compare(Certificate.load(old), Certificate.load(new))
    emit(difference.to_json(), str(difference), as_json)
    return 0


COMMANDS: dict[str, Callable[..., int]] = {"report": report, "diff": diff}
