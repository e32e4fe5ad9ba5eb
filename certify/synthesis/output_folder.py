"""The folder that `run` and `learn` write to."""

import os
from pathlib import Path

from certify.results.result import Result
from systems.errors import InputError
from systems.io.files import PathLike
from systems.problems.problem import Problem
from systems.problems.problem_file import save_problem


class OutputFolder:
    """A folder whose files always describe one barrier.

    The certificate of an earlier run is renamed to previous.sacbf before the first write.
    """

    def __init__(self, path: PathLike, problem: Problem) -> None:
        self.path = Path(path)
        self.problem = self.path / "problem.toml"
        self.certificate = self.path / "certificate.sacbf"
        self.previous = self.path / "previous.sacbf"
        self.report = self.path / "report.html"
        self.checkpoint = self.path / "training.checkpoint"
        self.backup_checkpoint = self.path / "backup.checkpoint"  # Of a lookahead's policy.
        self._fresh = True
        self._check(problem)

    def write_problem(self, problem: Problem) -> None:
        """Write the problem and its networks, and remove the report that they make out of date."""
        try:
            if self._fresh and self.certificate.exists():
                self.certificate.replace(self.previous)
            self.report.unlink(missing_ok=True)
        except OSError as error:
            raise self._refusal(f"cannot be written ({error.strerror})") from None
        self._fresh = False
        save_problem(problem, self.problem)

    def write(self, result: Result) -> None:
        """Write the result's problem, and its certificate if it has one."""
        self.write_problem(result.problem)
        if result.certificate is not None:
            result.certificate.save(self.certificate)

    def _check(self, problem: Problem) -> None:
        """Refuse an unusable folder before training, so that no training is wasted."""
        nearest = next(path for path in (self.path, *self.path.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise self._refusal(f"cannot be a folder, since {nearest} is a file")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise self._refusal("cannot be written")
        for file in (self.problem, self.certificate, self.previous, self.report, self.checkpoint):
            if file.is_dir():
                raise self._refusal(f"holds a folder named {file.name}")
        source = Path(problem.source)
        if source.is_file() and self.problem.exists() and source.samefile(self.problem):
            raise self._refusal("holds the problem file itself, which would be overwritten")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path}: {reason}. Choose another folder for the output.")
