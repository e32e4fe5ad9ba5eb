"""`write_report`: choose a format by the file's name, and write it."""

from pathlib import Path
from typing import Any

from certify.certificate import Certificate
from certify.report.junit import junit
from certify.report.markdown import markdown
from certify.report.subject import Subject, subject_of
from certify.result import Result
from systems.errors import InputError
from systems.files import PathLike, write_atomically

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
    check       Whether to check a certificate first. If not, the report says that it is unchecked.
    plant       A simulator for the pictures, if the problem has no equations.
    saved_as    Where the result's certificate was saved, so that the report can name the file.
    """
    report_format(path)
    write(subject_of(result, check=check, saved_as=saved_as), path, plant)


def report_format(path: PathLike) -> str:
    if (kind := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise InputError(f"{path}: is no report's name. End it in .html, .md or .xml.")
    return kind


def write(subject: Subject, path: PathLike, plant: Any = None) -> None:
    kind = report_format(path)
    if kind == "html":
        from certify.report.page import page

        write_atomically(path, page(subject))
    else:
        write_atomically(path, markdown(subject) if kind == "markdown" else junit(subject))
