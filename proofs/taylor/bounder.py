"""The native back end as Python sees it."""

import itertools
import sys
import threading
from collections.abc import Sequence

import numpy as np

from proofs.obligation import Obligation, Verdicts
from proofs.taylor import kernel, sums
from proofs.taylor import layout as at
from proofs.taylor.lanes import LANES
from proofs.taylor.rewriting import parts, with_differences
from proofs.taylor.smooth import NOTES
from proofs.taylor.tape import Tape
from systems.arrays import Floats, Ints
from systems.expressions import graph
from systems.expressions.graph import Node

_BATCH_SLOTS = 2**24  # Boxes times the tape's size. That many take about 15 ms.
_MOST_BOXES = 2**13
_WORSE_ROUNDING = 1000

_local = threading.local()


def _workspace(*sizes: int) -> tuple[Floats, ...]:
    """This thread's storage, in pieces of so many slots that each start on a cache line.

    It is kept, since fresh pages cost more than a small batch does.
    """
    if len(getattr(_local, "work", ())) < LANES * sum(sizes):
        room = np.zeros(LANES * (sum(sizes) + 1))
        _local.work = room[-room.ctypes.data // 8 % LANES :]
    ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return tuple(_local.work[LANES * start : LANES * end] for start, end in ends)


def _require_default_arithmetic() -> None:
    small, one = sys.float_info.min, float(len("1"))
    if not (small / 4 * 4 == small and one + small == one and one - small == one):
        raise FloatingPointError(
            "Some library has changed the rounding mode or flushes subnormal numbers to zero, so "
            "no bound can be trusted. Certify in a process that does not load it."
        )


class Encloser:
    """Rigorous bounds on scalar `outputs`, over boxes of the variables `free`."""

    def __init__(
        self, outputs: Sequence[Node], free: Sequence[str], parameters: Sequence[str] = ()
    ) -> None:
        self.tape = tape = Tape(outputs, free, parameters)
        summary = sums.POLYNOMIAL + at.term_count(len(free), tape.quadratic) + len(free)
        notes = NOTES * int(tape.steps[:, at.WIDTH].max())
        # The last has a factor and a summary for each output, and two summaries for their sums.
        self._memory = tape.size, notes, len(outputs) + (len(outputs) + 2) * summary

    def enclose(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Lower and upper bounds [boxes, outputs], both NaN where an output may be undefined."""
        least, most, _ = self.run(low, high, np.empty((len(low), 0)))
        return least, most

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """The same for a tape with no free variable, at rows of its parameters."""
        nothing = np.empty((len(points), 0))
        least, most, _ = self.run(nothing, nothing, points)
        return least, most

    def run(
        self,
        low: Floats,
        high: Floats,
        parameters: Floats,
        premises: int = -1,
        entangled: bool = False,
    ) -> tuple[Floats, Floats, Verdicts]:
        _require_default_arithmetic()
        tape, count = self.tape, len(low)
        if not (
            low.shape == high.shape == (count, len(tape.free))
            and parameters.shape == (count, len(tape.parameters))
        ):
            raise ValueError("The boxes do not have the tape's variables.")
        groups, dims = -(-count // LANES), len(tape.free)
        columns = np.zeros((groups * LANES, 2 * dims + len(tape.parameters)))
        columns[:count] = np.hstack([low, high, parameters])
        columns[count:] = columns[:1]
        across = columns.reshape(groups, LANES, columns.shape[1]).transpose(0, 2, 1)
        given = np.ascontiguousarray(across).reshape(groups, LANES * columns.shape[1])
        ranges = kernel.SCORES + dims + 1
        width = ranges + 2 * len(tape.outputs)
        answers = np.zeros((groups, width * LANES))
        program = tape.steps, tape.numbers, tape.quadratic, tape.outputs
        memory, reached = _workspace(*self._memory), np.empty(len(tape.steps), np.bool_)
        with np.errstate(all="ignore"):
            kernel.run(program, dims, premises, entangled, given, answers, memory, reached)
        rows = answers.reshape(groups, width, LANES).transpose(0, 2, 1).reshape(-1, width)[:count]
        closed, scores = rows[:, kernel.CLOSED] == 1, rows[:, kernel.SCORES : ranges]
        verdicts = Verdicts(closed, scores[:, :-1], scores[:, -1], rows[:, kernel.ALARM])
        return rows[:, ranges::2], rows[:, ranges + 1 :: 2], verdicts


class TaylorBounder:
    """Decides boxes of one obligation, with outward rounding.

    A claim may have two forms. A search keeps to one. A stored tree may have been found with
    either, so with `every_form` a box that one leaves open is tried with the other.
    """

    def __init__(self, obligation: Obligation, *, every_form: bool = False) -> None:
        box, used = obligation.box, graph.variables(obligation.outputs)
        # A variable of no width, or of no effect, needs no place in the polynomials.
        self._free = (box.width > 0) & np.array([name in used for name in box.names])
        names = np.array(box.names)
        parameters = [*names[~self._free], *obligation.choice_names]
        premises, claims = parts(obligation.premises), parts(obligation.claims)
        forms = dict.fromkeys(
            tuple(with_differences(claim, features=features) for claim in claims)
            for features in (True, False)
        )
        free = list(names[self._free])
        self._enclosers = [Encloser([*premises, *form], free, parameters) for form in forms]
        self._premises, self._obligation = len(premises), obligation
        if len(self._enclosers) > 1 and len(obligation.table) and not every_form:
            first, plain = map(self._rounding, self._enclosers)
            del self._enclosers[0 if plain < np.inf and not first <= _WORSE_ROUNDING * plain else 1]
        size = max(encloser.tape.size for encloser in self._enclosers)
        self.batch = LANES * max(1, min(_BATCH_SLOTS // size, _MOST_BOXES) // LANES)
        shared = set(graph.walk(obligation.premises)) & set(graph.walk(obligation.claims))
        self._entangled = any(node.args and node.op != "concat" for node in shared)

    def _rounding(self, encloser: Encloser) -> float:
        """The widest claim at one point. Multiplying out around a large offset makes it grow."""
        centre, row = self._obligation.box.centre[None], self._obligation.table[:1]
        point = centre[:, self._free]
        least, most, _ = encloser.run(point, point, np.hstack([centre[:, ~self._free], row]))
        return float(np.max((most - least)[0, self._premises :]))

    def decide(self, low: Floats, high: Floats, rows: Ints) -> Verdicts:
        free, obligation = self._free, self._obligation
        parameters = np.hstack([low[:, ~free], obligation.table[rows]])
        given, (first, *others) = (low[:, free], high[:, free], parameters), self._enclosers
        verdicts = first.run(*given, self._premises, self._entangled)[2]
        for other in others:
            left = np.flatnonzero(~verdicts.closed)
            least, most, fixed = (part[left] for part in given)
            again = other.run(least, most, fixed, self._premises, self._entangled)[2]
            verdicts.closed[left] = again.closed
        scores = np.full(low.shape, -np.inf)
        scores[:, free] = verdicts.scores
        return verdicts._replace(scores=scores)
