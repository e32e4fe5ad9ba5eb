"""Minimise a learned objective over the admitted inputs, in compiled code. Nothing here is trusted.

The objective is a `Machine` whose Q is the cost, so the filter's own `measure_rows` computes both.
"""

import math
from collections.abc import Callable
from pathlib import Path

from certify.runtime.kernel import entries
from certify.runtime.kernel.entries import measure_rows
from certify.runtime.kernel.tape import LANES
from proofs.jit import inner, lean_entry, source_digest
from proofs.taylor import lanes, opcodes
from systems.arrays import Floats, Ints

_REFINEMENTS = 5  # The number of lattices round the best input. Each is half as wide as the last.
_VALUE = 1  # The column of a report of `measure_rows` that holds Q.

# Working memory, with a row for each input that is tried at once and then `LANES` further rows:
# the state repeated, the inputs, and the reports on them. Last come the further rows' costs.
Scratch = tuple[Floats, Floats, Floats, Floats]
Search = Callable[
    [tuple[Ints, Ints, Ints], Scratch, tuple[Floats, Floats, Floats], float, Floats, Floats],
    tuple[float, float, int],
]


@inner
def _measure(machine: Ints, scratch: Scratch, first: int, end: int) -> None:
    states, inputs, report, _ = scratch
    measure_rows(machine, states[first:end], inputs[first:end], report[first:end])


@inner
def _cheapest(report: Floats, count: int, limit: float) -> int:
    """The cheapest of the first `count` rows, or −1 if none costs less than `limit`."""
    found = -1
    for row in range(count):
        if report[row, _VALUE] < limit:
            found = row
            limit = report[row, _VALUE]
    return found


@inner
def _improve(
    objective: Ints,
    barrier: Ints,
    threshold: float,
    scratch: Scratch,
    count: int,
    chosen: Floats,
    least: float,
) -> tuple[float, float]:
    """Replace `chosen`, which costs `least`, by the cheapest admitted one of the first inputs.

    They are tested in the order of their costs, `LANES` at a time. Returns the cost of `chosen`,
    and the least cost that was refused.
    """
    _, inputs, report, costs = scratch
    spare = len(inputs) - LANES
    refused = math.inf
    _measure(objective, scratch, 0, count)
    while True:
        end = spare
        while end < len(inputs):
            row = _cheapest(report, count, least)
            if row < 0:
                break
            for index in range(len(chosen)):
                inputs[end, index] = inputs[row, index]
            costs[end - spare] = report[row, _VALUE]
            report[row, _VALUE] = math.inf
            end += 1
        if end == spare:
            return least, refused
        _measure(barrier, scratch, spare, end)
        for lane in range(spare, end):
            cost = costs[lane - spare]
            if -math.inf < report[lane, _VALUE] <= threshold:
                for index in range(len(chosen)):
                    chosen[index] = inputs[lane, index]
                return cost, refused
            refused = min(refused, cost)


def _entry(digest: int) -> Search:
    """The search closes over the digest of its sources, so that the cache is never stale."""

    def search(
        machines: tuple[Ints, Ints, Ints],
        scratch: Scratch,
        points: tuple[Floats, Floats, Floats],
        threshold: float,
        state: Floats,
        chosen: Floats,
    ) -> tuple[float, float, int]:
        """Replace `chosen` by the cheapest admitted input found.

        `machines` are the handles of the objective, of Q, and of a decay's preference, which takes
        Q's place if it holds at `chosen`. `points` are the other first candidates, the offsets of
        a lattice, and the input box's two corners. Returns the cost of `chosen`, which is infinite
        if no admitted input has one, and the least cost that was refused.
        """
        objective, barrier, preference = machines
        seeds, offsets, corners = points
        states, inputs, report, _ = scratch
        for row in range(len(states)):
            for index in range(len(state)):
                states[row, index] = state[index]
        for index in range(len(chosen)):
            inputs[0, index] = chosen[index]
            for row in range(len(seeds)):
                inputs[1 + row, index] = seeds[row, index]
        _measure(preference, scratch, 0, 1)
        if report[0, _VALUE] <= threshold:
            barrier = preference
        count = 1 + len(seeds)
        least = refused = math.inf
        scale = 1.0
        for _ in range(1 + _REFINEMENTS):
            least, missed = _improve(objective, barrier, threshold, scratch, count, chosen, least)
            refused = min(refused, missed)
            count = 0
            for row in range(len(offsets)):
                has_moved = False
                for index in range(len(chosen)):
                    moved = chosen[index] + scale * offsets[row, index]
                    inputs[count, index] = min(max(moved, corners[0, index]), corners[1, index])
                    has_moved |= inputs[count, index] != chosen[index]
                count += has_moved
            scale *= 0.5
        return least, refused, digest

    return lean_entry(search, announced_as="the search for the cheapest input")


_SHARED_SOURCES = Path(lanes.__file__), Path(opcodes.__file__)
search = _entry(source_digest(Path(entries.__file__).parent, *_SHARED_SOURCES))
