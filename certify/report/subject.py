"""The result that a report describes, and whether it has been checked."""

import os
from dataclasses import dataclass
from pathlib import Path

from certify.results.certificate import Certificate
from certify.results.result import Result
from systems.errors import InputError
from systems.io.files import PathLike
from systems.progress import Progress, silent


@dataclass(frozen=True)
class Subject:
    """What a report is about: a result, and the file that holds its certificate."""

    result: Result
    file: Path | None = None

    @property
    def unchecked(self) -> bool:
        return self.result.origin == "stored"

    @property
    def checked(self) -> bool:
        return self.result.origin == "checked"

    @property
    def failed_check(self) -> bool:
        return self.checked and self.result.certificate is None

    @property
    def status(self) -> str:
        return "unchecked" if self.unchecked else self.result.status


def subject_of(
    source: Result | Certificate | PathLike,
    *,
    check: bool = True,
    saved_as: PathLike | None = None,
    progress: Progress = silent,
) -> Subject:
    """Load the result to report on. With `check`, a stored certificate is checked first."""
    if isinstance(source, str | os.PathLike):
        saved_as = source
        source = Certificate.load(source)
    if not isinstance(source, Result | Certificate):
        raise InputError(
            f"A report is of a Result, a Certificate or its file, not of {source!r:.60}. "
            "Pass what certify or check returned."
        )
    result = source if isinstance(source, Result) else source.result()
    if check and result.origin == "stored" and result.certificate:
        from certify import checker

        result = checker.check(result.certificate, progress=progress)
    # If a run gave no certificate, a file of that name is from another run.
    is_stored = result.certificate is not None or result.origin == "checked"
    return Subject(result, Path(saved_as) if saved_as is not None and is_stored else None)
