"""Samples from a log, kept apart from the data that trained the barrier or chose its terms.

A unit is an episode, or a row where there are no episodes. Units that depend on one another form a
group (`systems.logs.dependence`), and a group of several is counted against the barrier:

- If none of its units fails, it is one sample, or none if part of it was trained on.
- Each unit of it that fails is a violation, in whichever part of the log it lies.

The first rule keeps the bound valid if the copies are an artefact of the log. The second keeps it
valid if they are honest draws of a frequent episode, which the split by content puts into one half.
"""

from collections.abc import Iterator

import numpy as np

from certify.results import distributions
from certify.sampling.draws import NOT_A_SAMPLE, Draw, meets_premises
from proofs.obligation import Obligation
from systems.arrays import Bools, Ints
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.logs.dependence import group_units
from systems.logs.splitting import unseen_rows
from systems.problems.problem import Problem

_SELECTION_SHARE = 0.25  # Of the groups, to choose the terms by if there is no training half.
_FIRST_TEST_SHARE = 2 / 3  # Of the other groups. The rest serve a second attempt.


class LogSource:
    """Fixed terms get one test. A search gets data to choose by, and two tests."""

    def __init__(self, problem: Problem, log: Transitions, *, searching: bool) -> None:
        if log.episodes is None and not problem.independent_rows:
            raise InputError(
                f"{problem.source}: the log has no episodes, so its rows may depend on one "
                "another. Add an episode column, or set independent_rows = true in [assumptions]."
            )
        if not len(log):
            raise InputError(f"{problem.source}: the log has no rows. Record some.")
        has_episodes = log.episodes is not None
        self.distribution = (
            distributions.LOGGED_EPISODE if has_episodes else distributions.LOGGED_ROW
        )
        self._name = problem.source
        held_out = unseen_rows(problem, log)
        units, group_of_unit = group_units(log, problem)
        self.caveat = _caveat(group_of_unit, "episodes" if has_episodes else "rows")
        groups = group_of_unit[units]
        is_repeated = np.bincount(group_of_unit)[groups] > 1
        states = problem.wrap(log.states)  # An angle beyond its range is still in the domain.
        inside = problem.states.contains(states) & problem.inputs.contains(log.inputs)
        testable = inside & ~np.isin(groups, groups[~held_out])
        self._can_test = bool(testable.any())

        def draw(rows: Bools, counted: Bools) -> Draw:
            points = np.hstack([states[rows], log.inputs[rows], log.next_states[rows]])
            return Draw(points, units[rows], np.where(counted, groups, NOT_A_SAMPLE)[rows])

        selecting = _SELECTION_SHARE if searching and held_out.all() else 0.0
        first_test = selecting + (1 - selecting) * _FIRST_TEST_SHARE
        cuts = (selecting, first_test, 1.0) if searching else (0.0, 1.0)
        parts = _divided(groups, testable, cuts)
        self._selection = draw(inside & (~held_out | (parts == 0)), inside)
        self._tests = [
            draw(inside & (is_repeated | (parts == part)), parts == part)
            for part in range(1, len(cuts))
        ]

    def require_testable(self) -> None:
        """Raise an InputError if dependence leaves nothing that could count in a test."""
        if self.caveat and not self._can_test:
            raise InputError(f"The log cannot test {self._name}. {self.caveat}.")

    def selection(self, obligation: Obligation) -> Draw:
        return self._selection

    def fresh(
        self, obligation: Obligation, attempt: int, count: int, until: float
    ) -> Iterator[Draw]:
        for test in self._tests[attempt : attempt + 1]:
            yield test.take(meets_premises(obligation, test.points))


def _divided(groups: Ints, rows: Bools, cuts: tuple[float, ...]) -> Ints:
    """The part of each of `rows`, and −1 for the others. Part k ends at the share `cuts[k]`.

    The division has no seed, so that running again cannot look for a lucky one.
    """
    distinct, group = np.unique(groups[rows], return_inverse=True)
    ranks = (np.random.default_rng(0).permutation(len(distinct)) + 0.5) / max(len(distinct), 1)
    parts = np.full(len(groups), -1)
    parts[rows] = np.searchsorted(cuts, ranks)[group]
    return parts


def _caveat(group_of_unit: Ints, units: str) -> str:
    count = int(group_of_unit.max()) + 1
    if count == len(group_of_unit):
        return ""
    return (
        f"The log's {len(group_of_unit):,} {units} count as {count:,} at most, because some "
        "repeat, overlap or continue others. Log each independent run once, as one episode"
    )
