"""Which column of a log holds what."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from systems.errors import InputError
from systems.problems.problem import Problem

_PRIMED = ("{}'", "{}′", "{}prime")
_NEXT = ("next{}", "{}next", *_PRIMED, "{}+", "{}plus", "{}(k+1)", "{}(t+1)")
_NOW = ("{}", "{}(k)", "{}(t)")
_UNIT = re.compile(r"(?<=\S)\s*(\([^()+-]*\)|\[[^][+]*[^][\d+][^][+]*\])$")

# The columns that give a log its order, each under its usual names, in order of preference.
EPISODE = tuple(
    f"{word}{suffix}"
    for word in ("episode", "ep", "trajectory", "traj", "rollout", "run", "trial")
    for suffix in ("", "s", "id", "ids", "index", "idx", "number", "no")
)
TIME = ("step", "timestep", "k", "t", "time", "timestamp", "times", "tout")
END = (
    *("done", "dones", "terminal", "terminals", "terminated", "terminations"),
    *("truncated", "truncations", "timeout", "timeouts"),
)


class MissingColumnError(InputError):
    """A state or an input has no column."""


@dataclass(frozen=True)
class Columns:
    """Positions among a log's headings."""

    states: list[int]
    inputs: list[int]
    next_states: list[int]  # Empty if each row's next state is the following row.
    episode: int | None
    time: int | None
    ends: list[int]  # Flags on the last row of an episode.


def plain(heading: str) -> str:
    """A heading in lower case, without spaces, underscores or dots."""
    return re.sub(r"[\s_.\ufeff]", "", unicodedata.normalize("NFKC", heading)).casefold()


class Headings:
    """Matches names to headings, each heading at most once. An exact match is preferred."""

    def __init__(self, headings: Sequence[str], problem: Problem) -> None:
        self._has_sample_time = problem.sample_time is not None
        self.headings = list(headings)
        self.taken: set[int] = set()
        self._exact = [unicodedata.normalize("NFC", heading).strip() for heading in headings]
        self._loose = [{plain(text), plain(_UNIT.sub("", text[:200]))} for text in self._exact]

    def claim(self, names: Sequence[str], forms: Sequence[str] = _NOW) -> dict[str, int]:
        """The position of each name that has one, written in any of `forms`."""
        found: dict[str, int] = {}
        for exactly in (True, False):
            for name in (name for name in names if name not in found):
                if exactly:
                    spelt = {name} if forms is _NOW else {f"next_{name}", f"{name}_next"}
                    fits = [i for i, text in enumerate(self._exact) if text in spelt]
                else:
                    spelt = {plain(form.format(name)) for form in forms}
                    fits = [i for i, texts in enumerate(self._loose) if texts & spelt]
                if fits := [i for i in fits if i not in self.taken]:
                    similar_names = [n for n in names if n not in found and plain(n) == plain(name)]
                    self._check_one(name, fits, [] if exactly else similar_names)
                    found[name] = fits[0]
                    self.taken.add(fits[0])
        return found

    def _check_one(self, name: str, fits: list[int], similar_names: list[str]) -> None:
        shown = " and ".join(f"'{self.headings[i]}' (column {i + 1})" for i in fits[:2])
        if len(fits) > 1:
            raise InputError(f"{shown} could both be {name}. Rename or remove one.")
        if len(similar_names) > 1:
            raise InputError(f"{shown} could be {' or '.join(similar_names)}. Spell it exactly.")

    def first(self, names: Sequence[str]) -> int | None:
        return next((at for name in names for at in self.claim([name]).values()), None)

    def next_states(self, names: Sequence[str]) -> list[int]:
        found = self.claim(names, _NEXT)
        if self._has_sample_time:  # In continuous time, x' may well be a derivative.
            for name, at in found.items():
                if self._loose[at] & {plain(form.format(name)) for form in _PRIMED}:
                    raise InputError(
                        f"'{self.headings[at]}' could be the next value of {name}, or its rate of "
                        f"change. Name it next_{name} if it is the next value, or else {name}_dot."
                    )
        if found and (missing := [name for name in names if name not in found]):
            raise InputError(
                f"it has '{self.headings[min(found.values())]}', but no next value of "
                f"{missing[0]}. Add a column next_{missing[0]}."
            )
        return [found[name] for name in names if found]

    def order(self) -> tuple[int | None, int | None, list[int]]:
        """The episode, the time, and the flags that end an episode."""
        return self.first(EPISODE), self.first(TIME), list(self.claim(END).values())


def find_columns(headings: Sequence[str], problem: Problem) -> Columns:
    unclaimed = Headings(headings, problem)
    names = problem.states.names + problem.inputs.names
    found = unclaimed.claim(names)
    if missing := [name for name in names if name not in found]:
        shown = ", ".join(heading.strip()[:30] for heading in headings[:20])
        raise MissingColumnError(
            f"it has no column for {', '.join(missing)}; its headings are: {shown}. "
            f"Name the columns as the problem does: {', '.join(names)}."
        )
    return Columns(
        [found[name] for name in problem.states.names],
        [found[name] for name in problem.inputs.names],
        unclaimed.next_states(problem.states.names),
        *unclaimed.order(),
    )
