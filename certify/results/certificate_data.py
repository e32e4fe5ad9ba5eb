"""What a certificate holds: a problem, the terms that hold for it, and the evidence."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from certify.results.findings import Finding
from certify.theory.lookahead import Lookahead
from certify.theory.thresholds import Allowance, Terms
from systems.arrays import Floats
from systems.dynamics.flow import Scheme
from systems.errors import InputError
from systems.problems.problem import Barrier, Problem


@dataclass(frozen=True, eq=False)
class Samples:
    """Rows of (state, input, next state). If `logged`, each next state includes a disturbance."""

    table: Floats
    logged: bool


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CertificateData:
    """The fields alone. The modules that validate, store and describe a certificate take these."""

    problem: Problem
    status: Literal["proved", "statistical"]
    terms: Terms
    allowance: Allowance
    safe_state: tuple[float, ...]  # A state in S and outside the terminal set.
    trees: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)  # By obligation.
    samples: Samples | None = None  # What a proof from a Jacobian bound rests on.
    scheme: Scheme | None = None  # In continuous time, how the trees enclose the flow.
    lookahead: Lookahead | None = None  # Under that rule, in place of a barrier and trees.
    findings: tuple[Finding, ...] = ()  # A statistical claim rests on their statistics.
    # The remaining fields describe the search. `check` neither uses nor repeats them.
    epsilon_lower: float | None = None
    slack: float | None = None
    safe_fraction: float | None = None
    provenance: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Every certificate passes through here, whether it is made, changed or read from a file.
        if self.problem.fitted is not None and self.status != "statistical":
            raise InputError(
                f"it says `{self.status}`, but its plant is a model that was fitted to a log, "
                "which supports only a statistical claim. Certify again."
            )

    @property
    def barrier(self) -> Barrier:
        assert self.problem.barrier is not None
        return self.problem.barrier
