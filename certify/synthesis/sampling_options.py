"""The options of `run` for a statistical verdict."""

from dataclasses import dataclass

from certify.proving.options import require_in_range
from systems.errors import InputError


@dataclass(frozen=True, kw_only=True)
class SamplingOptions:
    """They mean what they do in `certify`, and none of them changes what is trained."""

    # That all the bounds of the whole run hold together, whichever attempt is reported.
    confidence: float = 0.99
    # The rate that each bound must reach. Violations within it are tolerated.
    max_violation_rate: float | None = None

    def __post_init__(self) -> None:
        require_in_range("confidence", self.confidence)
        require_in_range("max_violation_rate", self.max_violation_rate)

    @property
    def risk(self) -> float:
        """The probability allowed that any statistical verdict of the run is wrong."""
        return 1 - self.confidence

    def refuse_for_proof(self) -> None:
        """Raise an InputError if an option was given that a proof by bounds cannot use."""
        if self.max_violation_rate is not None:
            raise InputError(
                "--max-violation-rate needs a simulator or a log, and a problem with no bound in "
                "[assumptions]. This run ends in a proof, so leave it out."
            )
