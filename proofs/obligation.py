"""The one form of statement that is proved, refuted or sampled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from systems.arrays import Bools, Floats, Ints
from systems.box import Box
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.expressions.serialisation import Packed, pack, unpack


class Choices(Protocol):
    """A table of values for the variables `names`. Each box may use the row that suits it."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def table(self) -> Floats: ...

    def choose(self, points: Floats) -> Ints:
        """A promising row for each point of the obligation's box. Any row would be sound."""
        ...

    def alternatives(self, points: Floats) -> Floats:
        """[points, k, names]. A point is a counterexample if k > 0 and it fails with all k rows."""
        ...


@dataclass(frozen=True, eq=False)
class Cheapest:
    """Choices that go by the least `cost`, a function of the point and then the row."""

    names: tuple[str, ...]
    table: Floats
    cost: Function

    def choose(self, points: Floats) -> Ints:
        if len(self.table) == 1:
            return np.zeros(len(points), dtype=np.int64)
        rows = np.repeat(points, len(self.table), axis=0), np.tile(self.table, (len(points), 1))
        costs = self.cost(np.hstack(rows)).reshape(len(points), len(self.table))
        return np.asarray(np.argmin(np.where(np.isfinite(costs), costs, np.inf), axis=1))

    def alternatives(self, points: Floats) -> Floats:
        return np.broadcast_to(self.table, (len(points), *self.table.shape))

    def __reduce__(self) -> tuple[Any, ...]:
        cost = pack(self.cost.outputs, nondeterministic=True)
        return _cheapest, (self.names, self.table, cost, self.cost.names)


def _cheapest(names: tuple[str, ...], table: Floats, cost: Packed, of: tuple[str, ...]) -> Cheapest:
    return Cheapest(names, table, Function(unpack(cost, nondeterministic=True), of))


@dataclass(frozen=True, eq=False)
class Obligation:
    """At every point of `box` where all `premises` are <= 0, all `claims` are defined and <= 0.

    With `choices`, some row of their table must make that true. The last `held` variables of the
    box are never split, so one row must serve all their values. The statement must hold for
    every value of its error terms and hulls.

    `unexpanded` names variables of the box that the Taylor models carry as error terms, and not
    as dimensions of their polynomials. That suits small errors, such as a sensor's. It changes
    how tight the bounds are, and not what is stated. These variables can still be split.

    `influence` only guides the search: it weighs the widths of these variables, and the rest by 1.
    """

    name: str
    box: Box
    premises: tuple[Node, ...]
    claims: tuple[Node, ...]
    choices: Choices | None = None
    held: int = 0
    unexpanded: frozenset[str] = frozenset()
    influence: Mapping[str, float] = field(default_factory=dict)

    @property
    def outputs(self) -> tuple[Node, ...]:
        return self.premises + self.claims

    @property
    def splittable(self) -> int:
        return len(self.box) - self.held

    @property
    def choice_names(self) -> tuple[str, ...]:
        return self.choices.names if self.choices else ()

    @property
    def table(self) -> Floats:
        """The choices' table. Without choices it has one row, which is empty."""
        return self.choices.table if self.choices else np.empty((1, 0))

    def choose(self, points: Floats) -> Ints:
        return self.choices.choose(points) if self.choices else np.zeros(len(points), np.int64)

    def alternatives(self, points: Floats) -> Floats:
        return self.choices.alternatives(points) if self.choices else np.empty((len(points), 1, 0))

    @cached_property
    def function(self) -> Function:
        return Function(self.outputs, self.box.names + self.choice_names)

    def with_choices(self, points: Floats) -> Floats:
        """The points with their chosen rows appended, as `function` takes them."""
        rows = self.choose(points)  # First, since choosing may add to the table.
        return np.hstack([points, self.table[rows]])

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """The largest premise and the largest claim at each point, in plain floating point."""
        values = self.function(self.with_choices(points))
        premises, claims = np.split(values, [len(self.premises)], axis=1)
        return premises.max(axis=1, initial=-np.inf), claims.max(axis=1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Graphs travel to a cluster as plain data, and are interned again there."""
        outputs = pack(self.outputs, nondeterministic=True)
        options = self.choices, self.held, self.unexpanded, self.influence
        return _obligation, (self.name, self.box, outputs, len(self.premises), *options)


def _obligation(name: str, box: Box, outputs: Packed, premises: int, *options: Any) -> Obligation:
    nodes = tuple(unpack(outputs, nondeterministic=True))
    return Obligation(name, box, nodes[:premises], nodes[premises:], *options)


class Verdicts(NamedTuple):
    """A back end's answer for each box of a batch."""

    closed: Bools  # The obligation holds on the whole box.
    scores: Floats  # [boxes, variables]: how much splitting each variable should help.
    unexplained: Floats  # On the same scale, the looseness that no one variable explains.
    alarm: Floats  # An estimate of the violation at the centre.


class Bounder(Protocol):
    """A back end, prepared for one obligation."""

    @property
    def batch(self) -> int:
        """How many boxes it should be given at once."""
        ...

    def decide(self, low: Floats, high: Floats, rows: Ints) -> Verdicts:
        """Bound the boxes [low[i], high[i]], each with row rows[i] of the obligation's table."""
        ...


Backend = Callable[[Obligation], Bounder]
