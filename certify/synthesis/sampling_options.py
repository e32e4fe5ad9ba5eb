"""The options of `run` for a statistical verdict."""

import math
from dataclasses import dataclass
from typing import Any

from certify.proving.options import require_count, require_in_range
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.problems.problem import Problem

# The attempts on a simulator share the risk 1 − confidence. This is the most confidence that leaves
# enough for a few of them.
_MOST_CONFIDENCE = 0.9999999999


def confidence_within(risk: float) -> float:
    """1 − `risk`, rounded up, so that a test at this confidence takes no more than that risk."""
    confidence = 1 - risk
    return confidence if 1 - confidence <= risk else math.nextafter(confidence, 1)


@dataclass(frozen=True, kw_only=True)
class SamplingOptions:
    """They mean what they do in `certify`, and none of them changes what is trained."""

    # That all the bounds of the whole run hold together, whichever attempt is reported.
    confidence: float = 0.99
    # The rate that each bound must reach. Violations within it are tolerated.
    max_violation_rate: float | None = None
    # The closed-loop runs that each candidate must pass. None leaves their number to `run`.
    trajectories: int | None = None
    horizon: int = 200
    policy: Any = "hostile"

    def __post_init__(self) -> None:
        require_in_range("confidence", self.confidence)
        require_in_range("max_violation_rate", self.max_violation_rate)
        require_count("trajectories", self.trajectories)
        require_count("horizon", self.horizon)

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

    def check_runs(self, problem: Problem, plant: object) -> None:
        """Raise an InputError, before any training, if the closed-loop runs cannot be made."""
        if plant is not None and not isinstance(plant, Transitions) and problem.jacobian is None:
            from certify.simulation.policies import require_policy

            require_policy(self.policy, problem)
            if self.confidence > _MOST_CONFIDENCE:
                raise InputError(
                    f"--confidence is {self.confidence}, which leaves too little risk to share "
                    f"among the attempts on a simulator. Use at most {_MOST_CONFIDENCE}."
                )
        elif self.trajectories:
            raise InputError(
                "--trajectories needs a simulator, and a problem with no bound in [assumptions]. "
                "Leave it out."
            )
