"""What was found for each obligation."""

from dataclasses import dataclass, field
from typing import Literal

from systems.box import in_words

OBLIGATIONS = ("nonempty", "contained", "expert_in_bounds", "feasible", "invariant", "closed")

# What each finding is about. The last two are not obligations of the theory.
MEANINGS = {
    "nonempty": "the safe set holds a state",
    "contained": "every state of the safe set meets the constraints",
    "expert_in_bounds": "the witness input is within the input limits",
    "feasible": "the filter admits an input at every state of the safe set",
    "invariant": "every admitted input leads back into the safe set",
    "closed": "every admitted input keeps the state in the domain",
    "rounding": "the filter's rounding error is within its allowance",
    "trajectory": "a closed-loop run through the filter meets the constraints",
}

Values = dict[str, float]


@dataclass(frozen=True)
class Counterexample:
    """A point where an obligation fails, in the user's own names."""

    state: Values
    input: Values
    disturbance: Values = field(default_factory=dict)

    def __str__(self) -> str:
        parts = {"state": self.state, "input": self.input, "disturbance": self.disturbance}
        return "; ".join(f"{label} {in_words(values)}" for label, values in parts.items() if values)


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
    # That all the certificate's bounds hold together. It also pays for attempts that failed.
    confidence: float = 0.99


@dataclass(frozen=True)
class Finding:
    """The verdict on one obligation, how it was reached, and what it cost."""

    name: str
    status: Literal["proved", "statistical", "refuted", "unknown"]
    method: Literal["bounds", "sampling", "point"]
    boxes: int = 0
    seconds: float = 0.0
    margin: float | None = None  # The least room that a search of points found. An estimate.
    counterexample: Counterexample | None = None
    open_share: float = 0.0  # Of the obligation's volume.
    open_boxes: tuple[dict[str, tuple[float, float]], ...] = ()  # A sample of what is open.
    statistics: Statistics | None = None
    note: str = ""  # Why it is unknown, if there is a reason besides the budget.
