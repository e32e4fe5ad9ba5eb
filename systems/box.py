"""Named, finite, non-empty boxes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from systems.arrays import Bools, Floats
from systems.errors import InputError

LARGEST_LIMIT = 1e60


def in_words(values: Mapping[str, float], digits: int = 9) -> str:
    """A point as "p = 1, v = 2"."""
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in values.items())


@dataclass(frozen=True, eq=False)
class Box:
    """The points with `low[i] <= point[i] <= high[i]`, where coordinate i is `names[i]`."""

    names: tuple[str, ...]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, ranges: Mapping[str, Sequence[float]]) -> "Box":
        """Build a box from `{name: (low, high)}`. An empty or unbounded range is an error."""
        for name, limits in ranges.items():
            if len(limits) != 2:
                raise InputError(f"{name} = {list(limits)} is not a range. Write [low, high].")
            low, high = limits
            if not all(math.isfinite(end) and abs(end) <= LARGEST_LIMIT for end in limits):
                raise InputError(
                    f"{name} = [{low}, {high}] is not a finite range. "
                    f"Give two numbers of size at most {LARGEST_LIMIT:g}."
                )
            if low > high:
                raise InputError(
                    f"{name} = [{low}, {high}] is an empty range. Put the lower limit first."
                )
        table = np.array(list(ranges.values()), dtype=np.float64).reshape(-1, 2)
        return cls(tuple(ranges), table[:, 0].copy(), table[:, 1].copy())

    def __len__(self) -> int:
        return len(self.names)

    def __mul__(self, other: "Box") -> "Box":
        """The Cartesian product."""
        return Box(
            self.names + other.names,
            np.concatenate([self.low, other.low]),
            np.concatenate([self.high, other.high]),
        )

    @property
    def centre(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def width(self) -> Floats:
        return self.high - self.low

    def contains(self, points: Floats) -> Bools:
        """Which rows lie in the box. A row with a NaN does not."""
        return np.asarray(np.all((points >= self.low) & (points <= self.high), axis=-1))

    def clip(self, points: Floats) -> Floats:
        return np.clip(points, self.low, self.high)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent uniform points, one a row."""
        return self.clip(self.low + self.width * rng.random((count, len(self))))

    def named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, map(float, point), strict=True))
