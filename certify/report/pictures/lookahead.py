"""The pictures of a lookahead certificate, whose safe set only its filter can tell."""

from functools import cached_property

import numpy as np

from certify.report.pictures.chart import Figure
from certify.report.pictures.plane import Plane, free_axes
from certify.report.pictures.scene import Scene
from certify.runtime.safety_filter import SafetyFilter
from systems.arrays import Floats
from systems.box import Box

_SIDE = 41  # The points along each axis of a slice. Each costs one plan.
_MOST_SLICES = 6


class LookaheadScene(Scene):
    """A scene whose q is −1 where a loop can start, and 1 elsewhere."""

    @cached_property
    def _safety(self) -> SafetyFilter:
        assert self.result.certificate is not None
        return SafetyFilter(self.result.certificate)

    def measure(self, points: Floats) -> Floats:
        values = super().measure(points)
        values[0] = np.where(self._safety.contains(points[:, : len(self.states)]), -1.0, 1.0)
        return values

    @cached_property
    def central_state(self) -> Floats:
        assert self.result.certificate is not None
        return np.asarray(np.round(self.result.certificate.safe_state, 9) + 0.0)

    @cached_property
    def view(self) -> Box:
        return self.states


def slices(scene: Scene) -> list[Figure]:
    """The first state against the second, the third against the fourth, and so on."""
    assert scene.result.certificate is not None
    assert scene.result.certificate.lookahead is not None
    free = free_axes(scene.states)
    pairs = [(free[i], free[(i + 1) % len(free)]) for i in range(0, len(free), 2)]
    equilibria = np.array([core.state for core in scene.result.certificate.lookahead.cores])
    charts = []
    for pair in pairs[:_MOST_SLICES]:
        plane = Plane(scene.states, tuple(dict.fromkeys(pair)), scene.central_state, _SIDE)
        charts.append(scene.base_chart(plane, ""))
        charts[-1].marks("place", "a core's equilibrium", "ring", plane.projected(equilibria))
    caption = (
        "The states from which a loop can start. White meets the constraints, but no plan from "
        "there is verified. Each slice holds the other states at the certificate's own safe state."
    )
    return [Figure("The safe set", caption, charts)]
