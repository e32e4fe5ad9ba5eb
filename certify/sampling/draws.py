"""Where samples come from: uniform draws through equations or a simulator, or a log."""

import time
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from certify.results import distributions
from certify.sampling.streams import obligation_stream
from proofs.obligation import Obligation
from systems.arrays import Bools, Floats, Ints
from systems.dynamics.step import Step
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.logs import split_log, unseen
from systems.problems.problem import Problem

_CHUNK = 2**15  # Points that are drawn at once.


class Draw(NamedTuple):
    """Points of an obligation's box. Different units are independent; a unit's points are not."""

    points: Floats
    units: Ints


class SampleSource(Protocol):
    @property
    def distribution(self) -> str: ...

    def selection(self, obligation: Obligation) -> Draw:
        """Points for choosing the terms. No test uses them."""
        ...

    def fresh(
        self, obligation: Obligation, attempt: int, count: int, until: float
    ) -> Iterator[Draw]:
        """Test points that meet the premises, and that no earlier attempt has seen."""
        ...


def meets_premises(obligation: Obligation, points: Floats) -> Bools:
    if not obligation.premises:
        return np.ones(len(points), dtype=np.bool_)
    values = Function(obligation.premises, obligation.box.names)(points)
    return np.asarray((values <= 0).all(axis=1))


class UniformSource:
    """Uniform points. With a `simulator`, a point's last columns are the next state it gives."""

    distribution = distributions.UNIFORM

    def __init__(
        self,
        problem: Problem,
        simulator: Step | None,
        seed: int | None,
        draws_per_sample: int = 200,
    ) -> None:
        """`check` has no seed, and gets a sample that no seed gives.

        `draws_per_sample` limits the work when few points meet the premises.
        """
        self._problem = problem
        self._simulator = simulator
        self._seed = seed
        self._draws_per_sample = draws_per_sample
        self._selection_rng = np.random.default_rng([seed or 0, 2])

    def selection(self, obligation: Obligation) -> Draw:
        points = obligation.box.sample(_CHUNK, self._selection_rng)
        return Draw(self._with_next_states(points), np.arange(_CHUNK))

    def fresh(
        self, obligation: Obligation, attempt: int, count: int, until: float
    ) -> Iterator[Draw]:
        """Stopping early depends on the premises and the clock alone, so it biases nothing."""
        rng = obligation_stream(obligation, f"seed {self._seed}, attempt {attempt}")
        drawn = 0
        for _ in range(32 + count * self._draws_per_sample // _CHUNK):
            points = obligation.box.sample(_CHUNK, rng)
            points = points[meets_premises(obligation, points)][: count - drawn]
            if len(points):
                yield Draw(self._with_next_states(points), drawn + np.arange(len(points)))
            drawn += len(points)
            if drawn >= count or time.monotonic() >= until:
                return

    def _with_next_states(self, points: Floats) -> Floats:
        if self._simulator is not None:
            count = len(self._problem.states)
            states = points[:, :count].copy()
            inputs = points[:, count : count + len(self._problem.inputs)].copy()
            points[:, -count:] = self._simulator(states, inputs)
        return points


class Logged:
    """A log's held-out units. A search needs some to choose by, and some for a second test."""

    def __init__(self, problem: Problem, log: Transitions, *, searching: bool) -> None:
        if log.episodes is None and not problem.independent_rows:
            raise InputError(
                f"{problem.source}: the log has no episodes, so its rows may depend on one "
                "another. Add an episode column, or set independent_rows = true in [assumptions]."
            )
        unit = "a row" if log.episodes is None else "a whole episode"
        self.distribution = f"{unit} from the log's distribution, if it meets the premises"
        held = unseen(problem, log)
        test, training = self._draw(problem, held), None
        if len(held) < len(log):
            training = self._draw(problem, split_log(log)[0])
        # The division has no seed, so that running again cannot shop for a lucky one.
        count = int(test.units.max(initial=-1)) + 1
        rank = (np.random.default_rng(0).permutation(count)[test.units] + 0.5) / max(count, 1)
        first = 0.25 if searching and training is None else 0.0
        cuts = (first, first + (1 - first) * 2 / 3, 1.0) if searching else (0.0, 1.0)
        part = np.searchsorted(cuts, rank)
        selection, *self._tests = (
            Draw(test.points[part == index], test.units[part == index])
            for index in range(len(cuts))
        )
        self._selection = training or selection

    @staticmethod
    def _draw(problem: Problem, log: Transitions) -> Draw:
        points = np.hstack([log.states, log.inputs, log.next_states])
        marks = np.arange(len(log)) if log.episodes is None else log.episodes
        inside = problem.states.contains(log.states) & problem.inputs.contains(log.inputs)
        return Draw(points[inside], np.unique(marks[inside], return_inverse=True)[1])

    def selection(self, obligation: Obligation) -> Draw:
        return self._selection

    def fresh(
        self, obligation: Obligation, attempt: int, count: int, until: float
    ) -> Iterator[Draw]:
        for points, units in self._tests[attempt : attempt + 1]:
            meeting = meets_premises(obligation, points)
            yield Draw(points[meeting], units[meeting])
