"""What a source of samples provides, and uniform samples through equations or a simulator."""

import time
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from certify.results import distributions
from certify.results.validation import INVOLVING_THE_PLANT
from certify.sampling.streams import obligation_stream
from proofs.obligation import Obligation
from systems.arrays import Bools, Floats, Ints
from systems.dynamics.call_limit import affordable
from systems.dynamics.step import Step
from systems.dynamics.uncertainty import Uncertainty
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

DRAWS_PER_SAMPLE = 200  # At most, when few draws meet the premises.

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
    """Each test sees only the points that passed those before it, which saves most of the work."""
    meets = np.ones(len(points), dtype=np.bool_)
    for test in (*map(cheap_lower_bound, obligation.premises[:1]), *obligation.premises):
        meets[meets] = (Function([test], obligation.box.names)(points[meets]) <= 0).all(axis=1)
    return meets


def cheap_lower_bound(node: Node) -> Node:
    """The node with only the smaller side of its outermost maximum, or −∞ in effect without one."""
    if node.op == "sub" and node.args[1].op == "constant":
        return cheap_lower_bound(node.args[0]) - node.args[1]
    if node.op != "max":
        return graph.constant(-1e300)
    return min(node.args, key=_weight_count)


def _weight_count(node: Node) -> int:
    return sum(array.size for part in graph.walk([node]) for array in part.data)


class UniformSource:
    """Uniform points. With a `simulator`, a point's last columns are the next state it gives."""

    distribution = distributions.UNIFORM
    caveat = ""

    def __init__(
        self,
        problem: Problem,
        simulator: Step | None,
        seed: int | None,
        draws_per_sample: int = DRAWS_PER_SAMPLE,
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
        return Draw.independent(self.with_next_states(obligation, points))

    def fresh(
        self, obligation: Obligation, attempt: int, count: int, until: float
    ) -> Iterator[Draw]:
        """Stopping early depends on the premises and the clock alone, so it biases nothing."""
        rng = obligation_stream(obligation, f"seed {self._seed}, attempt {attempt}")
        if obligation.name in INVOLVING_THE_PLANT:
            count = affordable(self._simulator, count, _TEST_SHARE)
        drawn = 0
        for _ in range(32 + count * self._draws_per_sample // _CHUNK):
            points = obligation.box.sample(_CHUNK, rng)
            points = points[meets_premises(obligation, points)][: count - drawn]
            if len(points):
                yield Draw.independent(self.with_next_states(obligation, points))
            drawn += len(points)
            if drawn >= count or time.monotonic() >= until:
                return

    def with_next_states(self, obligation: Obligation, points: Floats) -> Floats:
        """Overwrite the points' last columns by what the simulator gives, if there is one."""
        if self._simulator is not None and obligation.name in INVOLVING_THE_PLANT:
            count = len(self._problem.states)
            errors = Uncertainty(self._problem).split(points, obligation.box.names).error
            states = self._problem.wrap(points[:, :count] - errors)
            inputs = points[:, count : count + len(self._problem.inputs)].copy()
            points[:, -count:] = self._simulator(states, inputs)
        return points
