"""The kernels that Python calls. They take a `Machine` as a plain tuple, which is quicker."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from certify.runtime.kernel.deciding import decide, measure
from certify.runtime.kernel.machine import Machine
from proofs.jit import entry, source_digest
from systems.arrays import Floats

Entry = Callable[[Any, Floats, Floats, Floats], int]


def _entries(digest: int) -> tuple[Entry, Entry]:
    """Both close over the digest of this folder, so that the cache never serves stale code."""

    @entry
    def filter_rows(parts: Any, states: Floats, inputs: Floats, report: Floats) -> int:
        decide(Machine(*parts), states, inputs, report)
        return digest

    @entry
    def measure_rows(parts: Any, states: Floats, inputs: Floats, report: Floats) -> int:
        measure(Machine(*parts), states, inputs, report)
        return digest

    return filter_rows, measure_rows


filter_rows, measure_rows = _entries(source_digest(Path(__file__).parent))
