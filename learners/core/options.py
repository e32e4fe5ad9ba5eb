"""The options that a user may choose, and the hyperparameters that follow from the problem."""

import math
from dataclasses import dataclass

from systems.errors import InputError, suggestion

PRESETS = ("default", "paper")
FEATURES = ("radial", "polynomial")
# What Q may hold as its one-step model: the problem's equations, a fit to transitions, or none.
MODELS = ("equations", "learned", "none")


@dataclass(frozen=True, kw_only=True)
class LearningOptions:
    """The options of `run` and `learn` that affect training.

    Build them with `learners.registry.learning_options`, which also checks them against the
    learner. A field receives the keyword argument of the same name, so a new option needs a field
    here and a parameter in the signatures in `certify.synthesis.api` and `certify.cli.learning`.
    """

    learner: str | None = None
    model: str | None = None
    preset: str = "default"
    discount: float | None = None
    features: str | None = None
    effort: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        _check_choice("preset", self.preset, PRESETS)
        if self.model is not None:
            _check_choice("model", self.model, MODELS)
        if self.features is not None:
            _check_choice("kind of features", self.features, FEATURES)
        if self.discount is not None and not 0 < self.discount < 1:
            raise InputError(f"discount is {self.discount}. Use 0 < discount < 1, such as 0.999.")
        if not 0.01 <= self.effort <= 100:
            raise InputError(f"effort is {self.effort}. Use a number from 0.01 to 100.")
        if not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"seed is {self.seed!r}. Use a whole number that is not negative.")

    def scale_by_effort(self, usual: int) -> int:
        """Scale a count of steps or boxes that suits an effort of 1."""
        return math.ceil(usual * self.effort)


def _check_choice(label: str, name: str, known: tuple[str, ...]) -> None:
    if name not in known:
        raise InputError(f"There is no {label} '{name}'. {suggestion(str(name), known)}")


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    """The sizes and weights of training, which depend on the number of states."""

    # The widths of the hidden layers of q.
    hidden: tuple[int, ...]
    # The number of transitions in value iteration on a grid.
    grid_transitions: int
    # The number of states that are labelled with their signed distance.
    label_count: int
    # The number of labels in one Levenberg–Marquardt step.
    batch_size: int
    # The number of new states in each search for violations.
    search_samples: int
    # The number of worst states that a search keeps.
    pool_size: int
    # The number of steps in one round of the penalty method.
    penalty_steps: int
    # The first strict-decrease margin, as a share of the typical change of q in one time step.
    relative_margin: float
    # The coefficient of ‖weights‖² in the loss. Small weights make q cheaper to bound in the proof,
    # but they round off the corners of the safe set.
    weight_decay: float
    # The greatest damping of a step of the penalty method.
    max_damping: float = 1e3
    # The least damping of its extra rounds, in which a long step would cause new violations.
    final_damping: float = 0.0


def hyperparameters_for(dimension: int) -> Hyperparameters:
    """Return the hyperparameters for a plant with this many states that can vary."""
    # Each tuple holds the values for up to two states, for three, and for four or more.
    column = min(max(dimension - 2, 0), 2)
    return Hyperparameters(
        hidden=((16, 16, 16), (24, 20, 20), (32, 24, 24))[column],
        grid_transitions=(600_000, 2_000_000, 8_000_000)[column],
        label_count=(30_000, 60_000, 120_000)[column],
        batch_size=(1200, 2000, 3000)[column],
        search_samples=(3000, 6000, 12_000)[column],
        pool_size=(600, 2000, 4000)[column],
        penalty_steps=(60, 80, 90)[column],
        relative_margin=(0.01, 0.012, 0.02)[column],
        weight_decay=(3e-6, 4e-6, 5e-6)[column],
    )
