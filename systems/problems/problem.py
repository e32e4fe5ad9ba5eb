"""A problem: a plant, its constraints and perhaps a barrier, all as graphs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.periodic import Period, wrap_states
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.networks.network import Network
from systems.problems.fitted_table import FittedModel
from systems.problems.schema import Document

_NO_VARIABLES = Box.of({})


@dataclass(frozen=True, eq=False)
class Barrier:
    """The functions to certify, always in the convention that small is safe.

    The witness of feasibility is exactly one of `actions` [count, inputs] and `expert`.
    """

    state: Node  # q, or B if `is_cbf`. If `is_lone`, the least of Q over `actions`.
    state_action: Node  # Q
    is_cbf: bool  # Whether the state barrier is a known CBF, for Theorem 1.
    is_lone: bool  # Whether the user gave Q and no state barrier.
    beta: float | None
    actions: Floats | None
    expert: tuple[Node, ...] | None


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Made by `load_problem` or `make_problem`. All else follows from `document` and `networks`.

    The filter is given a *reading*, which is the true state plus a measurement error. The barrier,
    the experts and the domain are about readings, and the plant and the constraints are about the
    true state. Every graph here takes periodic states already wrapped.
    """

    source: str  # What error messages call the problem.
    document: Document
    networks: Mapping[str, Network]
    states: Box  # The domain.
    inputs: Box
    disturbance: Box  # Has the states' names, and [0, 0] where there is none.
    dynamics: tuple[Node, ...] | None  # In discrete time: the next state, before the disturbance.
    safe: tuple[Node, ...]  # Each is <= 0 on the constraint set.
    terminal: Node | None  # Is <= 0 at the readings whose true state is surely terminal.
    expert: tuple[Node, ...] | None  # A policy that the learners may use.
    cbf: Node | None  # A known CBF, which the supervised learner needs.
    barrier: Barrier | None  # None unless [barrier] has a state_action.
    # The stated range of each partial derivative of f: (low, high), [states, states + inputs].
    jacobian: tuple[Floats, Floats] | None = None
    derivatives: tuple[Node, ...] | None = None  # In continuous time: each state's rate of change.
    sample_time: float | None = None  # How long an input is held.
    periods: tuple[Period, ...] = ()  # One for each periodic state.
    parameters: Box = _NO_VARIABLES  # New at each step, constant within it, and never measured.
    measurement: Box = _NO_VARIABLES  # The measurement error, in the form of `disturbance`.
    true_terminal: Node | None = None  # Is <= 0 at the true states of the terminal set.
    state_barrier: Node | None = None  # The `state` of [barrier], even without a state_action.
    # Set if `dynamics` and `disturbance` are a fit to a log. Such a problem is never `proved`.
    fitted: FittedModel | None = None

    def __post_init__(self) -> None:
        if self.measurement is _NO_VARIABLES:
            exact = Box.of(dict.fromkeys(self.states.names, (0, 0)))
            object.__setattr__(self, "measurement", exact)
        object.__setattr__(self, "true_terminal", self.true_terminal or self.terminal)

    @property
    def name(self) -> str:
        return self.document.name

    @property
    def periodic(self) -> tuple[str, ...]:
        """The names of the periodic states."""
        return tuple(period.name for period in self.periods)

    @property
    def has_equations(self) -> bool:
        return self.dynamics is not None or self.derivatives is not None

    @property
    def has_disturbance(self) -> bool:
        return bool(self.disturbance.low.any() or self.disturbance.high.any())

    @property
    def has_measurement_error(self) -> bool:
        return bool(self.measurement.low.any() or self.measurement.high.any())

    @property
    def as_measured(self) -> "Problem":
        """The problem with the sensor error that its constraints must withstand.

        A fitted model steps from reading to reading, so its sensor error enters nothing else.
        """
        return replace(self, measurement=self.fitted.sensor_error) if self.fitted else self

    @property
    def independent_rows(self) -> bool:
        """Whether the user declares that the rows of a log without episodes are independent."""
        return self.document.assumptions.independent_rows

    @property
    def constraint(self) -> Node:
        """h, which is <= 0 exactly on the constraint set."""
        return graph.reduce("max", self.safe)

    def wrap(self, states: Floats) -> Floats:
        """The states [..., states] with the periodic ones wrapped into their ranges."""
        return wrap_states(self.periods, states) if self.periods else states

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: states {self.states.names}, inputs {self.inputs.names}>"
