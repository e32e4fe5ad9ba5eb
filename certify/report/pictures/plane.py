"""A grid over one or two variables of a box, with the others held at a point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from certify.report.pictures.chart import Axis, Chart
from certify.report.text import point
from systems.arrays import Floats
from systems.box import Box


def free_axes(box: Box) -> tuple[int, ...]:
    """Return the variables whose range is wide enough to be an axis."""
    size = np.maximum(abs(box.low), abs(box.high))
    return tuple(np.flatnonzero(box.width > np.maximum(1e-13 * size, 1e-200)).tolist())


def probes(box: Box, count: int) -> Floats:
    """Pick some corners of a box, and `count` points evenly spread along each variable."""
    rng = np.random.default_rng(0)
    corners = np.where(rng.random((count, len(box))) < 0.5, box.low, box.high)
    spread = rng.permuted(np.linspace(box.low, box.high, count), axis=0)
    return np.unique(np.vstack([corners, spread]), axis=0)


@dataclass(frozen=True, eq=False)
class Plane:
    """The grid of points behind one chart."""

    box: Box
    axes: tuple[int, ...]
    through: Floats  # The values at which the other variables are held.
    side: int = 101  # The number of points along each axis, if there are two axes.

    @property
    def is_line(self) -> bool:
        return len(self.axes) == 1

    @cached_property
    def points(self) -> Floats:
        count = 6 * self.side if self.is_line else self.side
        along = (np.linspace(self.box.low[i], self.box.high[i], count) for i in self.axes)
        grids = np.meshgrid(*along)
        points = np.tile(self.through, (grids[0].size, 1))
        points[:, self.axes] = np.stack(grids, axis=-1).reshape(len(points), -1)
        return points

    def grid(self, values: Floats) -> Floats:
        """Arrange one value for each point as a chart's grid. With one axis, it forms stripes."""
        return np.stack([values, values]) if self.is_line else values.reshape(self.side, self.side)

    def projected(self, points: Floats) -> Floats:
        """Project points [..., variables] onto the chart. With one axis, their height is 0."""
        shown = points[..., self.axes]
        return np.concatenate([shown, np.zeros_like(shown)], -1) if self.is_line else shown

    def curve(self, values: Floats) -> Floats:
        """Pair one value for each point with the first axis, as a curve for `Chart.lines`."""
        return np.stack([self.points[:, self.axes[0]], values], axis=-1)[None]

    def held(self, among: int | None = None) -> str:
        """Describe where the other variables are held, naming only the first `among`."""
        others = [
            i for i in free_axes(self.box) if i not in self.axes and i < (among or len(self.box))
        ]
        values = {self.box.names[i]: float(self.through[i]) for i in others}
        size = (abs(self.through[others]) / self.box.width[others]).max(initial=1.0)
        words = point(values, 4 + int(np.log10(size))).replace(" = ", "\N{NBSP}=\N{NBSP}")
        return words and f"at {words}"

    def axis(self, which: int) -> Axis:
        box = self.box
        index = self.axes[which]
        return Axis(box.names[index], float(box.low[index]), float(box.high[index]))

    def chart(self, title: str, height: Axis | None = None) -> Chart:
        """Make an empty chart. With one variable, `height` gives the vertical axis."""
        return Chart(self.axis(0), height or self.axis(1), title)
