"""The certificate: a problem, the terms that hold for it, and the evidence."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from certify.results.findings import Finding
from certify.results.result import Result
from certify.theory.thresholds import Allowance, Terms
from systems.arrays import Floats
from systems.dynamics.flow import Scheme
from systems.io.files import PathLike
from systems.problems.problem import Barrier, Problem


@dataclass(frozen=True, eq=False)
class Samples:
    """Rows of (state, input, next state). If `logged`, each next state includes a disturbance."""

    table: Floats
    logged: bool


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Certificate:
    """All that the filter and the checker need.

    Loading one detects damage and contradictions. Only `check` establishes that it is true.
    """

    problem: Problem
    status: Literal["proved", "statistical"]
    terms: Terms
    allowance: Allowance
    safe_state: tuple[float, ...]  # A state in S and outside the terminal set.
    trees: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)  # By obligation.
    samples: Samples | None = None  # What a proof from a Jacobian bound rests on.
    scheme: Scheme | None = None  # In continuous time, how the trees enclose the flow.
    findings: tuple[Finding, ...] = ()  # A statistical claim rests on their statistics.
    # The remaining fields describe the search. `check` neither uses nor repeats them.
    epsilon_lower: float | None = None
    slack: float | None = None
    safe_fraction: float | None = None
    provenance: Mapping[str, str] = field(default_factory=dict)

    @property
    def barrier(self) -> Barrier:
        assert self.problem.barrier is not None
        return self.problem.barrier

    @property
    def guarantee(self) -> str:
        """In a sentence or two, what the certificate claims."""
        from certify.results.guarantee_text import guarantee

        return guarantee(self, self.findings)

    def result(self, message: str | None = None) -> Result:
        """What the certificate says of itself, as a result. This checks nothing."""
        return Result(
            status=self.status,
            message=message or self.guarantee,
            problem=self.problem,
            terms=self.terms,
            findings=self.findings,
            epsilon_lower=self.epsilon_lower,
            slack=self.slack,
            safe_fraction=self.safe_fraction,
            certificate=self,
            origin="stored",
        )

    def save(self, path: PathLike) -> None:
        """Write the certificate, atomically."""
        from certify.results.certificate_file import write_certificate

        write_certificate(self, path)

    @staticmethod
    def load(path: PathLike) -> "Certificate":
        """Read a certificate. A damaged or newer file raises an InputError that says so."""
        from certify.results.certificate_file import read_certificate

        return read_certificate(path)

    def _repr_html_(self) -> str:
        return self.result()._repr_html_()

    def __repr__(self) -> str:
        return f"<Certificate of {self.problem.name!r}: {self.status}, {self.terms}>"
