"""Hashes of rows, the same on every machine. Saved problems rely on them: never change them."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from systems.arrays import Floats

Hashes = NDArray[np.uint64]

_BLOCK = 2**15  # Rows hashed at once, so that the work stays in the cache.


def mix(values: Hashes) -> Hashes:
    """One step of SplitMix64."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


@np.errstate(over="ignore")
def single_precision(values: Floats) -> Floats:
    """Rounded to float32, which saving as float32 or with 15 digits leaves as it is."""
    return values.astype(np.float32).astype(np.float64)


def row_hashes(parts: Sequence[Floats], rounding: Callable[[Floats], Floats]) -> Hashes:
    """A hash of each row of the arrays `parts`, side by side, after `rounding`."""
    hashes = np.zeros(len(parts[0]), dtype=np.uint64)
    for start in range(0, len(hashes), _BLOCK):
        rows = slice(start, start + _BLOCK)
        for column in (column for part in parts for column in part[rows].T):
            values = rounding(column.astype(np.float64)) + 0.0  # Makes -0 into 0.
            hashes[rows] = mix(hashes[rows] ^ values.view(np.uint64))
    return hashes
