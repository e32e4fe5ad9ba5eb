"""A problem: a plant, its constraints and perhaps a barrier, all as graphs."""

from collections.abc import Mapping
from dataclasses import dataclass

from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.networks.network import Network
from systems.problems.schema import Document


@dataclass(frozen=True, eq=False)
class Barrier:
    """The functions to certify, always in the convention that small is safe.

    The witness of feasibility is exactly one of `actions` [count, inputs] and `expert`.
    """

    state: Node  # q, or B if `is_cbf`. For a lone Q, the least of Q over `actions`.
    state_action: Node  # Q
    is_cbf: bool
    is_lone: bool
    beta: float | None
    actions: Floats | None
    expert: tuple[Node, ...] | None


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Made by `load_problem`. All else follows from `document` and `networks`."""

    source: str  # What error messages call the problem.
    document: Document
    networks: Mapping[str, Network]
    states: Box
    inputs: Box
    disturbance: Box  # Has the states' names, and [0, 0] where there is none.
    dynamics: tuple[Node, ...] | None  # The next state, before the disturbance.
    safe: tuple[Node, ...]  # Each is <= 0 on the constraint set.
    terminal: Node | None  # Is <= 0 on the terminal set.
    expert: tuple[Node, ...] | None  # What the learners may use.
    cbf: Node | None  # A known CBF, which the supervised learner needs.
    barrier: Barrier | None
    # The stated range of each partial derivative of f: (low, high), [states, states + inputs].
    jacobian: tuple[Floats, Floats] | None = None

    @property
    def independent_rows(self) -> bool:
        """Whether the user declares that the rows of a log without episodes are independent."""
        return self.document.assumptions.independent_rows

    @property
    def name(self) -> str:
        return self.document.name

    @property
    def constraint(self) -> Node:
        """h, which is <= 0 exactly on the constraint set."""
        return graph.reduce("max", self.safe)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: states {self.states.names}, inputs {self.inputs.names}>"
