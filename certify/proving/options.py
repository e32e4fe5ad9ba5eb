"""The options of `certify`, and the checks that they fit one another and the problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from certify.theory.thresholds import Rule, Terms, theorem_terms
from systems.errors import InputError, suggestion
from systems.expressions.graph import Node
from systems.io.files import PathLike
from systems.problems.problem import Problem

# The values that each option with a choice may take.
_CHOICES = {
    "method": ("bounds", "sampling"),
    "rule": ("theorem", "direct"),
    "backend": ("native", "auto_lirpa"),
}
# The least and the greatest value of each option that is a real number.
_RANGES = {
    "epsilon": (0, 1e60),
    "level": (-1e60, 1e60),
    "threshold": (-1e60, 1e60),
    "time_limit": (0, math.inf),
    "confidence": (1e-9, 1 - 1e-12),
    "max_violation_rate": (1e-12, 0.5),
}
# The least value of each option that is a whole number.
_COUNTS = {"max_boxes": 1, "seed": 0, "workers": 1, "samples": 1, "trajectories": 0, "horizon": 1}


@dataclass(frozen=True, kw_only=True)
class CertifyOptions:
    """The checked keywords of `certify.certify`, whose docstring says what each means."""

    method: str
    rule: str
    epsilon: float | None
    level: float | None
    threshold: float | None
    largest: bool
    backend: str
    time_limit: float | None
    max_boxes: int | None
    falsify: bool
    seed: int
    workers: int | None
    scheduler: str | None
    checkpoint: PathLike | None
    resume: bool
    confidence: float
    samples: int | None
    max_violation_rate: float | None
    trajectories: int
    horizon: int
    policy: Any
    max_calls: int | None = None
    sample_all: bool = False

    def __post_init__(self) -> None:
        for key, names in _CHOICES.items():
            if (name := getattr(self, key)) not in names:
                raise InputError(f"There is no {key} '{name}'. {suggestion(str(name), names)}")
        for key in _RANGES:
            value = getattr(self, key)
            require_in_range(key, value)
            if value is not None:
                object.__setattr__(self, key, float(value))
        for key in _COUNTS:
            require_count(key, getattr(self, key))
        if self.rule == "direct":
            self._refuse("epsilon", "largest", reason="belongs to --rule theorem")
        else:
            self._refuse("level", "threshold", reason="needs --rule direct")
        if self.method == "bounds":
            keys = "samples", "max_violation_rate", "trajectories", "sample_all"
            self._refuse(*keys, reason="needs --method sampling")
        else:
            self._refuse("largest", reason="needs --method bounds")
        if self.resume and self.checkpoint is None:
            raise InputError("--resume needs a checkpoint. Give the --out of the earlier run.")

    def _refuse(self, *keys: str, reason: str) -> None:
        """Raise an InputError if any of these options was given. A number 0.0 counts as given."""
        for key in keys:
            value = getattr(self, key)
            if value or isinstance(value, float):
                raise InputError(f"{_flag(key)} {reason}. Use that, or leave it out.")

    def rule_for(self, problem: Problem) -> Rule:
        """The rule to certify under. Raises an InputError if the barrier does not suit it."""
        barrier = problem.barrier
        if given_barrier(problem) is not None:
            raise InputError(
                f"{problem.source}: [barrier] has no state_action, and sacbf can build one only "
                "from the problem's equations. Add it, or learn one with `sacbf run`."
            )
        if barrier is None:
            raise InputError(
                f"{problem.source}: has no [barrier] with a state_action. Add one, "
                "or learn one with `sacbf run`."
            )
        if self.rule == "direct":
            return "direct"
        if barrier.is_lone:
            raise InputError(
                f"{problem.source}: [barrier] has no state, which the theorems need. "
                "Add it, or use --rule direct."
            )
        if barrier.beta is None:
            raise InputError(
                f"{problem.source}: [barrier] has no beta, which the theorems need. "
                "Add it, or use --rule direct."
            )
        return "theorem1" if barrier.is_cbf else "theorem2"

    def fixed_terms(self, problem: Problem) -> Terms | None:
        """The terms, if the options leave nothing to search for."""
        rule = self.rule_for(problem)
        if self.level is not None and self.threshold is not None:
            return Terms(rule, self.level, self.threshold)
        if self.epsilon is None or self.largest or problem.barrier is None:
            return None
        return theorem_terms(rule, problem.barrier.beta or 0.0, self.epsilon)


def require_in_range(key: str, value: object) -> None:
    """Raise an InputError unless the option is None, or a real number within its range."""
    low, high = _RANGES[key]
    if value is not None and not (isinstance(value, Real) and low <= float(value) <= high):
        span = f"from {low:g} to {high:.13g}" if high < math.inf else "that is not negative"
        raise InputError(f"{_flag(key)} is {value}. Use a number {span}.")


def require_count(key: str, value: object) -> None:
    """Raise an InputError unless the option is None, or a whole number that is large enough."""
    low = _COUNTS[key]
    if value is not None and not (isinstance(value, Integral) and int(value) >= low):
        raise InputError(f"{_flag(key)} is {value}. Use a whole number from {low} up.")


def given_barrier(problem: Problem) -> Node | None:
    """The `state` or the `cbf` of a [barrier] that has no state_action, where small is safe."""
    table = problem.document.barrier
    if table is None or problem.barrier is not None:
        return None
    return problem.cbf if table.cbf is not None else problem.state_barrier


def default_rule(problem: Problem, *, asks_for_epsilon: bool) -> str:
    """The rule to use if none is given."""
    table = problem.document.barrier
    is_bare = table is not None and table.beta is None and given_barrier(problem) is not None
    return "direct" if is_bare and not asks_for_epsilon else "theorem"


def select_options(variables: Mapping[str, Any]) -> dict[str, Any]:
    """The options among the `locals()` of a function that takes them all as its arguments.

    The function `certify` and the command `sacbf certify` pass their arguments on this way, so
    neither repeats the list. A function that lacks an option fails here, on every call.
    """
    return {field.name: variables[field.name] for field in fields(CertifyOptions)}


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")
