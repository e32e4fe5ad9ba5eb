"""How long computations tell a display where they are."""

from collections.abc import Callable

# Called with the name of the current task, and the share of it that is done, from 0 to 1.
Progress = Callable[[str, float], None]


class Milestone(str):
    """Given in place of a task's name: a result so far, which a display should leave in view."""


def silent(task: str, done: float) -> None:
    """Show nothing."""
