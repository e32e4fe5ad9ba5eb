"""What a source of samples provides, and uniform samples through equations or a simulator."""

import time
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from certify.results import distributions
from certify.sampling.streams import obligation_stream
from proofs.obligation import Obligation
from systems.arrays import Bools, Floats, Ints
from systems.dynamics.call_limit import affordable
from systems.dynamics.step import Step
from systems.dynamics.uncertainty import Uncertainty
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_CHUNK = 2**15  # Points that are drawn at once.
# Under a limit on a simulator's calls, the shares of those left that one obligation may take: to
# choose the terms, and for one test.
_SELECTION_SHARE = 1 / 32
_TEST_SHARE = 1 / 3


NOT_A_SAMPLE = -1  # The group of a unit that counts only if it fails.


class Draw(NamedTuple):
    """Points of an obligation's box. A unit fails if any of its points does."""

    points: Floats
    units: Ints  # Of each point.
    groups: Ints  # Of each point. Different groups are independent; the units of one are not.

    @classmethod
    def independent(cls, points: Floats) -> "Draw":
        return cls(points, np.arange(len(points)), np.arange(len(points)))

    def take(self, rows: Bools) -> "Draw":
        return Draw(self.points[rows], self.units[rows], self.groups[rows])

    def with_points(self, points: Floats) -> "Draw":
        """This draw and some more points, each a unit of its own."""
        units = self.units.max(initial=0) + 1 + np.arange(len(points))
        return Draw(
            np.vstack([self.points, points]),
            np.append(self.units, units),
            np.append(self.groups, np.full(len(points), NOT_A_SAMPLE)),
        )


class SampleSource(Protocol):
    @property
    def distribution(self) -> str: ...

    @property
    def caveat(self) -> str:
        """Why there are fewer samples than the user may expect, if that is so."""
        ...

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
    caveat = ""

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
        self._selection_count = affordable(simulator, _CHUNK, _SELECTION_SHARE)
        self._selection_rng = np.random.default_rng([seed or 0, 2])

    def selection(self, obligation: Obligation) -> Draw:
        points = obligation.box.sample(self._selection_count, self._selection_rng)
        return Draw.independent(self._with_next_states(obligation, points))

    def fresh(
        self, obligation: Obligation, attempt: int, count: int, until: float
    ) -> Iterator[Draw]:
        """Stopping early depends on the premises and the clock alone, so it biases nothing."""
        rng = obligation_stream(obligation, f"seed {self._seed}, attempt {attempt}")
        count = affordable(self._simulator, count, _TEST_SHARE)
        drawn = 0
        for _ in range(32 + count * self._draws_per_sample // _CHUNK):
            points = obligation.box.sample(_CHUNK, rng)
            points = points[meets_premises(obligation, points)][: count - drawn]
            if len(points):
                yield Draw.independent(self._with_next_states(obligation, points))
            drawn += len(points)
            if drawn >= count or time.monotonic() >= until:
                return

    def _with_next_states(self, obligation: Obligation, points: Floats) -> Floats:
        if self._simulator is not None:
            count = len(self._problem.states)
            errors = Uncertainty(self._problem).split(points, obligation.box.names).error
            states = self._problem.wrap(points[:, :count] - errors)
            inputs = points[:, count : count + len(self._problem.inputs)].copy()
            points[:, -count:] = self._simulator(states, inputs)
        return points
