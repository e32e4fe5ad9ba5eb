"""A certificate as the arrays that the kernels work on. The exported C is filled from the same."""

import itertools
import sys
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from certify.results.certificate import Certificate
from certify.runtime.arguments import scaled_weights, whole
from certify.runtime.decay import checked_decay, preference
from certify.runtime.kernel.tape import LANES, record
from certify.theory.thresholds import round_down
from proofs.jit import aligned_zeros
from systems.arrays import Floats, Ints
from systems.box import Box
from systems.dynamics.periodic import MAX_TURNS
from systems.problems.problem import Problem

MAX_ITERATIONS = 100


def _record(integers: str, floats: str) -> np.dtype[Any]:
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype(fields, align=True)


HEAD = _record(
    # The slots of q (-1 for a lone Q), Q and the terminal function (-1 for none). Then the tape's
    # size and split, the number of witness actions, the cap, and the search's counters.
    "state state_action terminal slots split actions max_iterations iterations_left queued "
    # The slot of a decay's `preference` (Q's for none), and which of the two the search works on.
    "preference searched",
    # `extent` is the input box's widest side, weighted. `tiny` is the least normal float.
    "level threshold extent tiny best_cost least_value",
)
AXIS = _record(
    # One for each input. The slots of the input, and of the expert's choice for it.
    "place expert",
    # `rest` is the input nearest to zero. `centre` is the reference, clipped to the box.
    "low high weight rest reference centre trial best least point step "
    # Slopes of Q: at the point, of the model carried from the last point, and of their blend.
    "tangent former slope",
)

# The rows of `domain`. A state from LEAST to MOST is in the domain, once it is wrapped. PERIOD and
# END are those of a `Period`, and HIGH is its `last`. PERIOD is 0 for any other state.
LOW, HIGH, LEAST, MOST, PERIOD, END = range(6)


class Machine(NamedTuple):
    code: Ints
    numbers: Floats
    values: Floats  # [LANES · slots]
    shared: Ints
    domain: Floats  # [6, states]. Its rows are named above.
    seeds: Floats  # [count, inputs]: the witness actions, and then a spread over the input box.
    directions: Floats  # [count, inputs], of weighted length 1.
    axes: Any  # [inputs] of AXIS
    heads: Any  # [1] of HEAD

    def fresh(self) -> "Machine":
        """A copy that shares nothing that the kernels write."""
        values = _aligned_copy(self.values)
        return self._replace(values=values, axes=self.axes.copy(), heads=self.heads.copy())


def threshold_of(certificate: Certificate) -> float:
    """The largest computed Q that is admitted: κ − η, rounded down."""
    allowance = certificate.allowance.state_action
    return round_down(Fraction(certificate.terms.kappa) - Fraction(allowance))


def build_machine(
    certificate: Certificate,
    weights: ArrayLike | None,
    max_iterations: int,
    decay: float | None = None,
) -> Machine:
    problem = certificate.problem
    barrier = certificate.barrier
    inputs = problem.inputs
    weights = scaled_weights(weights, inputs)
    max_iterations = min(whole(max_iterations, "max_iterations", 0), 2**31 - 1)
    # A lone Q's q is the least Q over the actions. The lanes compute that, with the same nodes.
    state = None if barrier.is_lone else barrier.state
    preferred = barrier.state_action
    if (decay := checked_decay(decay)) is not None:
        preferred = preference(certificate, decay, threshold_of(certificate))
    outputs = [barrier.state_action, state, problem.terminal, preferred, *(barrier.expert or ())]
    tape = record([node for node in outputs if node], problem.states.names, inputs.names)
    places = [tape.slots[node] if node else -1 for node in outputs]
    actions = np.empty((0, len(inputs))) if barrier.actions is None else barrier.actions

    heads = np.zeros(1, HEAD)
    heads["state_action"], heads["state"], heads["terminal"], heads["preference"] = places[:4]
    heads["slots"] = tape.size
    heads["split"] = tape.split
    heads["actions"] = len(actions)
    heads["level"] = certificate.terms.level
    heads["threshold"] = threshold_of(certificate)
    heads["max_iterations"] = max_iterations
    heads["tiny"] = sys.float_info.min
    heads["extent"] = np.max(inputs.width * np.sqrt(weights))
    axes = np.zeros(len(inputs), AXIS)
    axes["place"] = len(problem.states) + np.arange(len(inputs))
    axes["expert"] = places[4:] or -1
    axes["low"], axes["high"] = inputs.low, inputs.high
    axes["weight"] = weights
    axes["rest"] = inputs.clip(np.zeros(len(inputs)))

    seeds = spread(inputs, 33 if np.count_nonzero(inputs.width) > 1 else 17)
    fresh = ~(seeds[:, None] == actions).all(axis=2).any(axis=1)
    return Machine(
        code=tape.code,
        numbers=_aligned_copy(tape.numbers),
        values=_aligned_copy(np.zeros(LANES * tape.size)),
        shared=tape.shared,
        domain=_domain(problem),
        seeds=np.ascontiguousarray(np.vstack([actions, seeds[fresh]])),
        directions=np.ascontiguousarray(_directions(inputs) / np.sqrt(weights)),
        axes=axes,
        heads=heads,
    )


def _domain(problem: Problem) -> Floats:
    domain = np.zeros((6, len(problem.states)))
    domain[[LOW, LEAST]] = problem.states.low
    domain[[HIGH, MOST]] = problem.states.high
    for period in problem.periods:
        column = domain[:, period.index]
        column[HIGH] = period.last
        column[LEAST] -= MAX_TURNS * period.length
        column[MOST] += MAX_TURNS * period.length
        column[PERIOD] = period.length
        column[END] = period.end
    return domain


def spread(box: Box, count: int) -> Floats:
    """At most `count` fixed points all over a box and its faces, the coarsest first."""
    free = np.flatnonzero(box.width > 0)
    side = int(count ** (1 / max(len(free), 1)) + 1e-9)
    if side >= 3:
        ticks = np.array(list(itertools.product(range(side), repeat=len(free))), dtype=np.int64)
        coarseness = np.gcd.reduce(ticks, axis=1, initial=side - 1)
        shares = ticks[np.argsort(-coarseness, kind="stable")] / (side - 1)
    else:
        shares = np.random.default_rng(0).uniform(-0.5, 1.5, (count, len(free)))
        shares[0] = 0.5
    points = np.tile(box.low, (len(shares), 1))
    points[:, free] += shares * box.width[free]
    return box.clip(points)


def _directions(box: Box) -> Floats:
    """Unit vectors all around, in the coordinates whose range has a width."""
    free = np.flatnonzero(box.width > 0)
    if len(free) == 2:
        angles = np.arange(16) * np.pi / 8
        around = np.round(np.column_stack([np.cos(angles), np.sin(angles)]), 12)
    else:
        others = np.random.default_rng(0).normal(size=(16 * (len(free) > 2), len(free)))
        half = np.vstack([np.eye(len(free)), others / np.linalg.norm(others, axis=1)[:, None]])
        around = np.vstack([half, -half])
    directions = np.zeros((len(around), len(box)))
    directions[:, free] = around
    return directions


def _aligned_copy(numbers: Floats) -> Floats:
    """A copy that starts on a cache line, so that no block straddles two."""
    copy = aligned_zeros(len(numbers))
    copy[:] = numbers
    return copy
