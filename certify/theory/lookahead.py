"""What the rule `lookahead` claims of each stage of a tube, and what its certificate stores.

docs/guarantees.md, "Lookahead", proves that these claims imply safety.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from certify.theory.next_state import TIME
from certify.theory.thresholds import Terms
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.equations import state_reached
from systems.dynamics.flow import Scheme
from systems.dynamics.periodic import at_wrapped
from systems.dynamics.uncertainty import Uncertainty
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# Q is the greatest constraint value along a plan, so both the level and κ are 0.
TERMS = Terms("lookahead", 0.0, 0.0)

MAX_STATES = 32  # The rounding bounds of the ellipsoids hold up to this size.
MAX_HORIZON = 2000  # In steps.
MAX_CORES = 64

# The padding of a state or an input is this share of its largest limit, which is eight times the
# rounding error of a float32. In a range that is far from 0, the second share of its width caps it.
_PADDING = 2.0**-21
_MOST_PADDING = 2.0**-14

_READING = " reading"  # Follows a state's name, for a reading that need not be wrapped.

Vector = tuple[float, ...]
Matrix = tuple[Vector, ...]


@dataclass(frozen=True)
class Core:
    """The ellipsoid {state + shape·ξ : ‖ξ‖ ≤ 1}, about a state that `input` holds still.

    The claim is that the tube from it comes back into it within `steps`. A plan's centres head for
    the core under the gain `approach`, while `gain` holds its tube together.
    """

    state: Vector
    input: Vector
    gain: Matrix
    approach: Matrix
    shape: Matrix
    steps: int


@dataclass(frozen=True)
class Lookahead:
    """The terms of a lookahead certificate. Whatever they are, only what is verified is used."""

    cores: tuple[Core, ...]
    horizon: int  # The most steps in a plan.
    handover: int  # The problem's expert proposes this many steps, and a core's feedback the rest.
    metric: Vector  # Weighs the states when ellipsoids are added.
    cost: Matrix  # A plan heads for the core whose offset d has the least dᵀ·cost·d.
    # None, or two matrices for each state. Away from a core, its `gain` changes by these times the
    # changes in the state and its square, or in the sine and the cosine of a periodic state.
    schedule: tuple[Matrix, ...] = ()

    def validate(self, problem: Problem) -> None:
        n, m = len(problem.states), len(problem.inputs)
        tables: list[tuple[Vector | Matrix, tuple[int, ...]]]
        tables = [(self.metric, (n,)), (self.cost, (n, n))]
        tables += [(slope, (m, n)) for slope in self.schedule]
        for core in self.cores:
            tables += [(core.state, (n,)), (core.input, (m,))]
            tables += [(core.gain, (m, n)), (core.approach, (m, n)), (core.shape, (n, n))]
        if not (
            problem.has_equations
            and problem.fitted is None
            and problem.barrier is None
            and n <= MAX_STATES
            and len(self.schedule) in (0, 2 * n)
            and 1 <= len(self.cores) <= MAX_CORES
            and all(_has_shape(*table) for table in tables)
            and all(1e-60 <= weight <= 1e60 for weight in self.metric)
            and all(1 <= core.steps <= MAX_HORIZON for core in self.cores)
            and 0 <= self.handover <= self.horizon
            and 1 <= self.horizon <= MAX_HORIZON
            and (self.handover == 0 or problem.expert is not None)
        ):
            raise InputError("its lookahead terms do not fit its problem. Certify again.")


def _has_shape(table: Vector | Matrix, shape: tuple[int, ...]) -> bool:
    try:
        array = np.array(table, dtype=np.float64)
    except ValueError:  # Its rows differ in length.
        return False
    return array.shape == shape and bool(np.isfinite(array).all())


class StageClaims(NamedTuple):
    """Graphs of a reading that need not be wrapped, the input, and the variables of `box`."""

    readings: tuple[str, ...]
    box: Box
    successor: tuple[Node, ...]  # y⁺, up to whole periods.
    constraints: tuple[Node, ...]  # Each must be at most 0: h at the true state,
    between_samples: tuple[Node, ...]  # and h at each instant of the step.
    terminal: Node  # At most 0 where the true state is surely terminal.


def stage_claims(problem: Problem, scheme: Scheme | None) -> StageClaims:
    """`scheme` is needed for [derivatives], and for nothing else."""
    if (scheme is None) != (problem.derivatives is None):
        raise InputError("its integration scheme does not fit its equations. Certify again.")
    names = problem.states.names
    readings = {name: graph.variable(name + _READING) for name in names}
    uncertainty = Uncertainty(problem)
    start = graph.substitute_all(uncertainty.true_state(), readings)

    def at(function: Node, state: list[Node] | tuple[Node, ...]) -> Node:
        return at_wrapped(function, dict(zip(names, state, strict=True)), problem.periods)

    box = uncertainty.box
    between_samples: tuple[Node, ...] = ()
    if scheme is not None:
        assert problem.sample_time is not None
        box = Box.of({TIME: (0, problem.sample_time)}) * box
        # An affine form keeps the path to first order in time, so a higher order gains nothing.
        path = state_reached(problem, start, replace(scheme, order=1), graph.variable(TIME))
        between_samples = tuple(at(h, path) for h in problem.safe)
    return StageClaims(
        readings=tuple(node.name for node in readings.values()),
        box=box,
        successor=uncertainty.next_reading(state_reached(problem, start, scheme)),
        constraints=tuple(at(h, start) for h in problem.safe),
        between_samples=between_samples,
        terminal=at(problem.true_terminal or graph.constant(1.0), start),
    )


def padding(box: Box) -> Floats:
    """How far an applied input or a next state may be from the exact one, for each variable."""
    size = np.maximum(abs(box.low), abs(box.high))
    return np.asarray(np.minimum(_PADDING * size, _MOST_PADDING * box.width))
