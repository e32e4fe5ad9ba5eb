"""The safe set inside the constraints, in slices if there are more than two states."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from certify.report.pictures.chart import Chart, Figure
from certify.report.pictures.plane import Plane, free_axes
from certify.report.pictures.scene import Scene

_PAIRS = 15  # The most pairs of states that are drawn. Six states have 15 pairs.
_SLICES = 140  # The most slices on one page.
_POINTS = 350_000  # The number of grid points in all slices together.
# If the slices would take more bytes than this, only the central ones are drawn.
_BYTES = 1_500_000


class Slice(NamedTuple):
    """A chart of two states, with the others held."""

    chart: Chart
    axes: str  # The names of the two states that are drawn.
    moved: str  # The state whose value differs from the central slice's; empty in that slice.
    value: float  # How far it differs.


class Slices(NamedTuple):
    """A figure whose charts the reader shifts through with a slider."""

    figure: Figure
    slices: list[Slice]


def safe_set(scene: Scene) -> list[Figure | Slices]:
    caption = "White meets the constraints, but is outside the set."
    if scene.problem.has_measurement_error:
        caption += " The set must keep clear of the constraints by the sensor error."
    if not len(scene.inside):
        caption = "No state of the set was found to draw."
    title = "The safe set" if scene.result.certificate else "The set that was tried"
    found: list[Figure | Slices] = []
    if scene.view is not scene.states:
        whole = Plane(scene.states, scene.axes, scene.central_state)
        chart = scene.base_chart(whole)
        chart.marks(
            "place", "where the set lies", "ring", whole.projected(scene.central_state[None])
        )
        small = "The set is small beside the domain, so the pictures below are close-ups."
        found.append(Figure(f"{title}, in the whole domain", small, [chart]))
        title += ", close up"
    if len(free_axes(scene.states)) <= 2:
        chart = scene.base_chart(
            Plane(scene.view, scene.axes, scene.central_state, scene.grid_size(201))
        )
        return [*found, Figure(title, caption, [chart])]
    slices = _slices(scene)
    caption += " Each slice holds the other states at the values above it."
    return [*found, Slices(Figure(title, caption, [each.chart for each in slices]), slices)]


def _slices(scene: Scene) -> list[Slice]:
    """Slice each pair of states centrally, and again at several values of each other state."""
    states = free_axes(scene.states)
    names = scene.states.names
    pairs = sorted(itertools.combinations(states, 2), key=lambda pair: pair[::-1])[:_PAIRS]
    positions = min(8, (_SLICES // len(pairs) - 1) // (len(states) - 2))
    known = scene.inside if len(scene.inside) > 1 else np.array([scene.view.low, scene.view.high])
    shares = np.linspace(0, 1, 2 * positions + 1)[1::2, None]
    values = scene.rounded(known.min(axis=0) + shares * np.ptp(known, axis=0))
    shifts = [
        (i, to) for i in states for to in np.unique(values[:, i]) if to != scene.central_state[i]
    ]
    count = len(pairs) * (1 + positions * (len(states) - 2))
    side = scene.grid_size(min(141, math.isqrt(_POINTS // count)))
    found = []
    for pair in pairs:
        axes = f"{names[pair[0]]} and {names[pair[1]]}"
        central = scene.base_chart(Plane(scene.view, pair, scene.central_state, max(side, 81)))
        found.append(Slice(central, axes, "", 0.0))
        too_large = count * sum(len(layer.path) for layer in central.layers) > _BYTES
        for index, value in [] if too_large else shifts:
            if index not in pair:
                through = np.where(np.arange(len(names)) == index, value, scene.central_state)
                chart = scene.base_chart(Plane(scene.view, pair, through, side))
                found.append(
                    Slice(chart, axes, names[index], float(value - scene.central_state[index]))
                )
    return found
