"""What a user may choose about learning, and the sizes that follow from the problem."""

import math
from dataclasses import dataclass

from systems.errors import InputError, suggestion

LEARNERS = ("expert", "td", "fqi", "supervised", "linear")
PRESETS = ("default", "paper")
FEATURES = ("radial", "polynomial")


@dataclass(frozen=True, kw_only=True)
class LearningOptions:
    learner: str | None = None
    preset: str = "default"
    discount: float | None = None
    features: str | None = None
    effort: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        choices = (
            ("learner", self.learner, LEARNERS),
            ("preset", self.preset, PRESETS),
            ("kind of features", self.features, FEATURES),
        )
        for label, name, known in choices:
            if name not in known and (name is not None or label == "preset"):
                raise InputError(f"There is no {label} '{name}'. {suggestion(str(name), known)}")
        if self.discount is not None and not 0 < self.discount < 1:
            raise InputError(f"discount is {self.discount}. Use 0 < discount < 1, such as 0.999.")
        if self.discount is not None and self.learner not in ("td", "fqi"):
            raise InputError("A discount applies to the learners td and fqi. Choose one of them.")
        if self.features is not None and self.learner != "linear":
            raise InputError("Features apply to the learner linear. Choose it, or drop them.")
        if not 0.01 <= self.effort <= 100:
            raise InputError(f"effort is {self.effort}. Use a number from 0.01 to 100.")
        if not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"seed is {self.seed!r}. Use a whole number that is not negative.")

    def scale_by_effort(self, usual: int) -> int:
        return math.ceil(usual * self.effort)


@dataclass(frozen=True)
class Hyperparameters:
    hidden: tuple[int, ...]  # The layers of q.
    grid_transitions: int  # Transitions in fitted Q iteration.
    label_count: int
    batch_size: int
    search_samples: int  # New states in each search for violations.
    pool_size: int  # States that a search keeps.
    penalty_steps: int  # Of one round of shaping.
    relative_margin: float  # The first margin, as a share of how far one step moves q.
    weight_decay: (
        float  # Of the weights. Small weights make q cheap to bound, and blunt its corners.
    )


def hyperparameters_for(dimension: int) -> Hyperparameters:
    """By the number of states that can vary."""
    if dimension <= 2:
        return Hyperparameters((16, 16, 16), 600_000, 30_000, 1200, 3000, 600, 60, 0.01, 3e-6)
    if dimension == 3:
        return Hyperparameters((24, 20, 20), 2_000_000, 60_000, 2000, 6000, 2000, 80, 0.012, 4e-6)
    return Hyperparameters((32, 24, 24), 8_000_000, 120_000, 3000, 12_000, 4000, 90, 0.02, 5e-6)
