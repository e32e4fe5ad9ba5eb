"""Run the kernel on one tape, for a batch of boxes."""

import itertools
import sys
import threading
from collections.abc import Sequence
from typing import cast

import numpy as np

from proofs.jit import aligned_zeros
from proofs.obligation import Verdicts
from proofs.taylor import kernel, sums
from proofs.taylor import layout as at
from proofs.taylor.lanes import LANES
from proofs.taylor.smooth import NOTES
from proofs.taylor.tape import Tape
from systems.arrays import Floats
from systems.expressions.graph import Node

_local = threading.local()


def _workspace(*sizes: int) -> tuple[Floats, ...]:
    """This thread's storage, in pieces of so many slots that each start on a cache line.

    It is kept, since fresh pages cost more than a small batch does.
    """
    if getattr(_local, "sizes", None) != sizes:
        if len(getattr(_local, "work", ())) < LANES * sum(sizes):
            _local.work = aligned_zeros(LANES * sum(sizes))
        ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        pieces = tuple(_local.work[LANES * start : LANES * end] for start, end in ends)
        vars(_local).update(sizes=sizes, pieces=pieces)
    return cast("tuple[Floats, ...]", _local.pieces)


def _require_default_arithmetic() -> None:
    small = sys.float_info.min
    one = float(len("1"))  # Python would fold arithmetic on a literal before the test runs.
    if not (small / 4 * 4 == small and one + small == one and one - small == one):
        raise FloatingPointError(
            "Some library has changed the rounding mode or flushes subnormal numbers to zero, so "
            "no bound can be trusted. Certify in a process that does not load it."
        )


def _into_lanes(*tables: Floats) -> Floats:
    """Tables of [boxes, columns], side by side, as [groups, columns·LANES].

    The first box also fills the unused lanes.
    """
    count = len(tables[0])
    groups = -(-count // LANES)
    columns = sum(table.shape[1] for table in tables)
    padded = np.empty((columns, groups * LANES))
    np.concatenate([table.T for table in tables], out=padded[:, :count])
    padded[:, count:] = padded[:, :1]
    across = padded.reshape(columns, groups, LANES).transpose(1, 0, 2)
    return np.ascontiguousarray(across).reshape(groups, columns * LANES)


def _out_of_lanes(groups: Floats, count: int) -> Floats:
    """The inverse of `_into_lanes`, for one table of `count` boxes."""
    columns = groups.shape[1] // LANES
    across = groups.reshape(len(groups), columns, LANES).transpose(1, 0, 2)
    return across.reshape(columns, len(groups) * LANES)[:, :count].T


class Encloser:
    """Rigorous bounds on scalar `outputs`, over boxes of the variables `free` + `unexpanded`."""

    def __init__(
        self,
        outputs: Sequence[Node],
        free: Sequence[str],
        parameters: Sequence[str] = (),
        unexpanded: Sequence[str] = (),
        whole_networks: bool = False,
    ) -> None:
        self.tape = tape = Tape(outputs, free, parameters, unexpanded, whole_networks)
        self._variables = len(free) + len(unexpanded)
        summary = sums.POLYNOMIAL + at.term_count(len(free), tape.quadratic) + self._variables
        notes = max([NOTES * int(tape.steps[:, at.WIDTH].max()), *tape.network_scratch])
        self._widest = max((network.widest for network in tape.networks.values()), default=0)
        factors_and_summaries = len(outputs) + (len(outputs) + 2) * summary
        # The heuristics have a piece of their own, which comes last.
        self._memory = tape.size, notes, factors_and_summaries, factors_and_summaries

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
        full_widths: Floats | float = 1.0,
    ) -> tuple[Floats, Floats, Verdicts]:
        """The bounds, and the verdicts if the first outputs are so many `premises`.

        Premises and claims are `entangled` if they share errors that may cancel. `full_widths`
        are the variables' widths in the whole domain, which only affect the scores.
        """
        _require_default_arithmetic()
        tape = self.tape
        count = len(low)
        if not (
            low.shape == high.shape == (count, self._variables)
            and parameters.shape == (count, len(tape.parameters))
        ):
            raise ValueError("The boxes do not have the tape's variables.")
        program = tape.steps, tape.numbers, tape.quadratic, tape.outputs
        sizes = len(tape.free), self._variables, premises
        memory = _workspace(*self._memory)
        reached = np.empty(len(tape.steps), np.bool_)
        listed = np.empty(self._widest, np.uint32)
        with np.errstate(all="ignore"):
            given = _into_lanes((high - low) / full_widths, low, high, parameters)
            columns = 2 * len(tape.outputs), 1, at.SCORES + self._variables
            results = tuple(np.zeros((len(given), each * LANES)) for each in columns)
            kernel.run(program, sizes, entangled, given, results, memory, reached, listed)
        ranges, closed, advice = (_out_of_lanes(each, count) for each in results)
        verdicts = Verdicts(
            closed=closed[:, 0] == 1,
            scores=advice[:, at.SCORES :],
            unexplained=advice[:, at.UNEXPLAINED],
            alarm=advice[:, at.ALARM],
        )
        return ranges[:, 0::2], ranges[:, 1::2], verdicts
