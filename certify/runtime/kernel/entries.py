"""The kernels that Python calls. They take a `Machine` by its handle."""

from collections.abc import Callable
from pathlib import Path

from certify.runtime.kernel.deciding import decide, measure
from certify.runtime.kernel.handle import machine_at
from proofs.jit import lean_entry, source_digest
from proofs.taylor import lanes, opcodes
from systems.arrays import Floats, Ints

Filtering = Callable[[Ints, Floats, Floats, Floats], tuple[int, float, float, int]]
Measuring = Callable[[Ints, Floats, Floats, Floats], int]


def _entries(digest: int) -> tuple[Filtering, Measuring]:
    """Both close over the digest of their sources, so that the cache never serves stale code."""

    def filter_rows(
        handle: Ints, report: Floats, states: Floats, inputs: Floats
    ) -> tuple[int, float, float, int]:
        """States and inputs are flat. Returns what the last row of `report` would get."""
        machine = machine_at(handle)
        n, m = machine.domain.shape[1], len(machine.axes)
        status = 0
        margin = state_margin = 0.0
        for row in range(len(states) // n):
            state, chosen = states[row * n : (row + 1) * n], inputs[row * m : (row + 1) * m]
            status, margin, state_margin = decide(machine, state, chosen)
            if row < len(report):
                report[row, 0], report[row, 1], report[row, 2] = status, margin, state_margin
        return status, margin, state_margin, digest

    def measure_rows(handle: Ints, states: Floats, inputs: Floats, report: Floats) -> int:
        measure(machine_at(handle), states, inputs, report)
        return digest

    return lean_entry(filter_rows, announced_as="the filter"), lean_entry(measure_rows)


_SHARED_SOURCES = Path(lanes.__file__), Path(opcodes.__file__)
filter_rows, measure_rows = _entries(source_digest(Path(__file__).parent, *_SHARED_SOURCES))
