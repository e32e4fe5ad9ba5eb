"""A chart as SVG paths and labels, which a template lays out.

A page may hold over a hundred slices. Drawn this way, each takes milliseconds and a few kilobytes,
and every label is ordinary text that the template escapes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import contourpy
import numpy as np

from certify.results.formatting import number
from systems.arrays import Floats

# The size of the plotting area, in SVG units. Paths use whole units.
WIDTH = 1000
HEIGHT = 800

_HUGE = 1e150  # This stands in for infinity and NaN when contours are traced.
_MARKS = {
    "dot": "m-11 0a11 11 0 1 0 22 0a11 11 0 1 0-22 0",
    "ring": "m-16 0a16 16 0 1 0 32 0a16 16 0 1 0-32 0",
    "speck": "h1",
    "cross": "m-15-15l30 30m0-30l-30 30",
}


class Axis(NamedTuple):
    name: str
    low: float
    high: float

    @classmethod
    def around(cls, name: str, values: Floats) -> "Axis":
        """Make an axis that spans 0 and every finite value, with some padding."""
        finite = np.append(values[abs(values) < _HUGE], 0.0)
        low, high = float(finite.min()), float(finite.max())
        padding = 0.06 * (high - low) or 1.0
        return cls(name, low - padding, high + padding)

    def share(self, values: Floats) -> Floats:
        """Return positions along the axis, from 0 at its low end to 1 at its high end."""
        return np.asarray((values - self.low) / (self.high - self.low))

    def ticks(self) -> list[tuple[float, str]]:
        """Return round tick values, as positions along the axis and labels.

        Long labels are spaced more widely.
        """
        width = self.high - self.low
        size = max(abs(self.low), abs(self.high))
        most = 8 if 1e-2 < size < min(1e4, 30 * width) else 5
        unit = 10.0 ** math.floor(math.log10(width / 10))
        for step in (unit * factor for factor in (1, 2, 5, 10, 20, 50)):
            counts = np.arange(np.ceil(self.low / step - 1e-9), self.high / step + 1e-9)
            if len(counts) <= most:
                break
        digits = min(17, max(5, 2 + math.ceil(math.log10(size / step))))
        labels = [number(value, digits).replace("-", "−") for value in counts * step]
        return list(zip(self.share(counts * step).tolist(), labels, strict=True))


class Drawing(NamedTuple):
    """One layer of a chart."""

    style: str  # A class of the style sheet.
    label: str  # For the legend, if not empty.
    shape: str  # "area", "line" or one of the marks.
    path: str

    @property
    def is_mark(self) -> bool:
        return self.shape in _MARKS

    @property
    def swatch(self) -> str:
        """A path that stands for the layer in a legend, around the origin."""
        shapes = {"area": "m-24-18h48v36h-48z", "line": "m-24 0h48", **_MARKS}
        return f"M0 0{shapes[self.shape]}"


@dataclass
class Chart:
    """A pair of axes, and the layers that are drawn on them, from the back to the front."""

    across: Axis
    up: Axis
    title: str = ""
    layers: list[Drawing] = field(default_factory=list)

    def area(self, style: str, label: str, values: Floats) -> None:
        """Shade where `values` <= 0. They are a grid [up, across] that spans the whole chart."""
        grid = np.clip(np.nan_to_num(values, nan=_HUGE), -_HUGE, _HUGE)
        across = np.linspace(0, WIDTH, grid.shape[1])
        up = np.linspace(HEIGHT, 0, grid.shape[0])
        contours = contourpy.contour_generator(across, up, grid, fill_type="OuterOffset")
        outlines = [
            _path(ring) + "z"
            for points, offsets in zip(*contours.filled(-2 * _HUGE, 0.0), strict=True)
            for ring in np.split(points, offsets[1:-1])
        ]
        self._add(style, label, "area", outlines)

    def lines(self, style: str, label: str, curves: Floats, periods: Sequence[float] = ()) -> None:
        """Draw curves [count, points, 2]. A point that is not finite leaves a gap.

        `periods` holds the period of each axis, or 0 for an axis that is not periodic.
        """
        if any(periods):
            curves = split_at_seams(curves, periods)
        pieces = []
        for curve in self._placed(curves):
            gaps = np.isnan(curve).any(axis=1)
            for part in np.split(curve, np.flatnonzero(np.diff(gaps)) + 1):
                if len(part) > 1 and not np.isnan(part).any():
                    pieces.append(_path(part))
        self._add(style, label, "line", pieces)

    def marks(self, style: str, label: str, shape: str, points: Floats) -> None:
        """Mark points [count, 2]. Those off the chart are left out."""
        places = np.unique(np.rint(self._placed(points)), axis=0)
        places = places[((places >= 0) & (places <= (WIDTH, HEIGHT))).all(axis=1)]
        self._add(style, label, shape, [f"M{x:.0f} {y:.0f}{_MARKS[shape]}" for x, y in places])

    def boxes(self, style: str, label: str, low: Floats, high: Floats) -> None:
        """Draw rectangles from their corners [count, 2]. Tiny ones are enlarged to be seen."""
        first = self._placed(low)
        second = self._placed(high)
        centres = (first + second) / 2
        halves = np.maximum(abs(second - first) / 2, 6)
        corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
        outlines = (centres[:, None] + halves[:, None] * corners)[np.isfinite(centres).all(axis=1)]
        self._add(style, label, "area", sorted({_path(outline) + "z" for outline in outlines}))

    def _placed(self, points: Floats) -> Floats:
        """Convert points to SVG units. Those far off the chart are moved closer to it."""
        shares = np.stack(
            [self.across.share(points[..., 0]), 1 - self.up.share(points[..., 1])], -1
        )
        return np.asarray(np.clip(shares, -50, 50) * (WIDTH, HEIGHT))

    def _add(self, style: str, label: str, shape: str, paths: list[str]) -> None:
        if paths:
            self.layers.append(Drawing(style, label, shape, "".join(paths)))


def above_zero(values: Floats) -> Floats:
    """Return values that make `area` shade the points where `values` is positive or NaN."""
    return np.where(values == 0, 1 / _HUGE, -np.nan_to_num(values, nan=_HUGE))


def split_at_seams(curves: Floats, periods: Sequence[float]) -> Floats:
    """Make each segment that crosses a seam leave the chart at one end and return at the other.

    A segment is taken to go the short way round. Its two pieces have a NaN between them.
    """
    start = curves[:, :-1]
    end = curves[:, 1:]
    lengths = np.array(periods)
    jump = lengths * np.round((end - start) / np.where(lengths > 0, lengths, np.inf))
    crosses = (abs(jump) > 0).any(axis=-1, keepdims=True)
    leaving = np.where(crosses, end - jump, end)
    gap = np.where(crosses, np.nan, end)
    returning = np.where(crosses, start + jump, end)
    segments = np.stack([leaving, gap, returning, end], axis=2).reshape(len(curves), -1, 2)
    return np.concatenate([curves[:, :1], segments], axis=1)


def _path(points: Floats) -> str:
    """Write a polyline as an SVG path, without the points that lie along a straight stretch."""
    whole = np.rint(points).astype(np.int64)
    steps = np.diff(whole, axis=0)
    steps = steps[steps.any(axis=1)]
    if len(steps):
        directions = steps // np.gcd(steps[:, 0], steps[:, 1])[:, None]
        bends = np.flatnonzero(np.append(True, np.diff(directions, axis=0).any(axis=1)))
        steps = np.add.reduceat(steps, bends)
    moves = " ".join(map(str, steps.ravel().tolist())).replace(" -", "-")
    return f"M{whole[0, 0]} {whole[0, 1]}l{moves or '0 0'}"


@dataclass
class Figure:
    """Charts that share a caption and a legend."""

    title: str
    caption: str
    charts: list[Chart]
    alarm: str = ""  # A violation that drawing found, and that the result does not mention.

    @property
    def legend(self) -> list[Drawing]:
        layers = (layer for chart in self.charts for layer in chart.layers if layer.label)
        return list({layer.label: layer for layer in layers}.values())
