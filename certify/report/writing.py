"""`write_report`: choose a format by the file's name, and write it."""

import os
from pathlib import Path
from typing import Any

from certify.report.junit import junit
from certify.report.markdown import markdown
from certify.report.subject import Subject, subject_of
from certify.results.certificate import Certificate
from certify.results.result import Result
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.io.files import PathLike, write_atomically

_FORMATS = {".html": "html", ".htm": "html", ".md": "markdown", ".xml": "junit"}


def write_report(
    result: Result | Certificate | PathLike,
    path: PathLike,
    *,
    check: bool = True,
    plant: Any = None,
    saved_as: PathLike | None = None,
) -> None:
    """Write a page (.html), a Markdown summary (.md) or JUnit XML (.xml), whatever the verdict.

    result      What `certify` or `check` returned, or a certificate, or its file.
    check       Whether to check a stored certificate first. If not, the report says so.
    plant       A simulator for the pictures, in place of the equations. A log is drawn
                where the plant is a fitted model, and is otherwise ignored.
    saved_as    Where the result's certificate was saved, so that the report can name the file.
    """
    require_report_path(path, result if isinstance(result, str | os.PathLike) else saved_as)
    write(subject_of(result, check=check, saved_as=saved_as), path, plant)


def report_format(path: PathLike) -> str:
    if (kind := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise InputError(f"{path}: is no report's name. End it in .html, .md or .xml.")
    return kind


def require_report_path(path: PathLike, certificate: PathLike | None) -> None:
    """Refuse an unusable report path early, so that a long check is not wasted."""
    report_format(path)
    if certificate is not None and os.path.realpath(path) == os.path.realpath(certificate):
        raise InputError(f"{path}: is the certificate, and would be lost. Choose another path.")


def write(subject: Subject, path: PathLike, plant: Any = None) -> None:
    kind = report_format(path)
    if kind == "html":
        from certify.report.page import page
        from systems.dynamics.simulators import as_step

        simulated = plant is not None and not isinstance(plant, Transitions)
        step = as_step(plant, subject.result.problem) if simulated else None
        write_atomically(path, page(subject, step, None if simulated else plant))
    else:
        write_atomically(path, markdown(subject) if kind == "markdown" else junit(subject))
