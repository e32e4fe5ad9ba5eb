"""What a report is about: a result, and how far its word can be taken."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from certify.certificate import Certificate
from certify.result import Result
from systems.errors import InputError
from systems.files import PathLike
from systems.progress import Progress, silent

Origin = Literal["certified", "checked", "stored"]


@dataclass(frozen=True)
class Subject:
    result: Result
    origin: Origin
    file: Path | None = None  # Where the certificate is stored.

    @property
    def unchecked(self) -> bool:
        return self.origin == "stored"

    @property
    def failed_check(self) -> bool:
        return self.origin == "checked" and self.result.certificate is None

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
    """A certificate's own word is not taken, unless `check` is off."""
    if isinstance(source, str | os.PathLike):
        saved_as, source = source, Certificate.load(source)
    if not isinstance(source, Result | Certificate):
        raise InputError(
            f"A report is of a Result, a Certificate or its file, not of {source!r:.60}. "
            "Pass what certify or check returned."
        )
    file = None if saved_as is None else Path(saved_as)
    if isinstance(source, Result):
        return Subject(source, getattr(source, "origin", "certified"), source.certificate and file)
    if not check:
        return Subject(source.result(), "stored", file)
    from certify import checker

    return Subject(checker.check(source, progress=progress), "checked", file)
