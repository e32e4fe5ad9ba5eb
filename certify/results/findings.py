"""What was found for each obligation."""

from dataclasses import dataclass, field
from typing import Literal

from certify.results.formatting import exact_point
from systems.problems.problem import Problem

OBLIGATIONS = ("nonempty", "contained", "expert_in_bounds", "feasible", "invariant", "closed")

# What each finding is about. The last three are not obligations of the theory.
MEANINGS = {
    "nonempty": "the safe set holds a state",
    "contained": "every state of the safe set meets the constraints",
    "expert_in_bounds": "the witness input is within the input limits",
    "feasible": "the filter admits an input at every state of the safe set",
    "invariant": "every admitted input leads back into the safe set",
    "closed": "every admitted input keeps the state in the domain",
    "covered": "the safe set and the admitted inputs lie where the log has data",
    "between_samples": "under every admitted input, the constraints hold between samples too",
    "cores": "each core is safe for ever, since its tube returns into it",
    "rounding": "the filter's rounding error is within its allowance",
    "residual": "the plant's next reading is within the residual box of the fitted model's",
    "trajectory": "a closed-loop run through the filter meets the constraints",
}

Values = dict[str, float]


def obligations_of(problem: Problem) -> tuple[str, ...]:
    """The obligations of the theory that a certificate for this problem must discharge."""
    if problem.fitted is not None:
        return (*OBLIGATIONS, "covered")
    return OBLIGATIONS if problem.derivatives is None else (*OBLIGATIONS, "between_samples")


@dataclass(frozen=True)
class Counterexample:
    """A point where an obligation fails, in the user's own names.

    With a sensor error, `state` is the reading, and the true state is `state` less `measurement`.
    """

    state: Values
    input: Values
    disturbance: Values = field(default_factory=dict)
    parameters: Values = field(default_factory=dict)
    measurement: Values = field(default_factory=dict)  # The sensor error in this reading,
    next_measurement: Values = field(default_factory=dict)  # and in the next one.
    time: float | None = None  # Since the sample, if a constraint breaks between two samples.

    def __str__(self) -> str:
        parts = {
            "reading" if self.measurement else "state": self.state,
            "input": self.input,
            "disturbance": self.disturbance,
            "parameters": self.parameters,
            "sensor error": self.measurement,
            "next sensor error": self.next_measurement,
            "time within the step": {} if self.time is None else {"t": self.time},
        }
        return "; ".join(f"{label} {exact_point(part)}" for label, part in parts.items() if part)


@dataclass(frozen=True)
class Statistics:
    """With confidence 1 − `delta`, one draw from `distribution` violates the obligation with a
    probability of at most `hoeffding`, and of at most `clopper_pearson`."""

    samples: int  # Only draws that meet the obligation's premises count.
    violations: int
    delta: float
    hoeffding: float
    clopper_pearson: float
    distribution: str
    seen: tuple[Counterexample, ...] = ()  # Some of the violations that were tolerated.
    # The confidence that all of a certificate's bounds hold together. 1 − confidence covers their
    # deltas, and also those of earlier attempts that failed.
    confidence: float = 0.99


@dataclass(frozen=True)
class Finding:
    """The verdict on one obligation, how it was reached, and what it cost."""

    name: str
    status: Literal["proved", "statistical", "refuted", "unknown"]
    method: Literal["bounds", "sampling", "point"]
    boxes: int = 0
    seconds: float = 0.0
    # How narrowly the inequality holds at the worst point that was found. It is an estimate.
    margin: float | None = None
    counterexample: Counterexample | None = None
    open_share: float = 0.0  # The share of the obligation's volume that is undecided.
    open_boxes: tuple[dict[str, tuple[float, float]], ...] = ()  # Some undecided boxes.
    statistics: Statistics | None = None
    note: str = ""  # Why it is unknown, apart from the budget, or what a check did with it.
