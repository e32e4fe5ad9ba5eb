"""One step of a tube, and the two things that a filter does with a stage of one.

A *stage* is an ellipsoid of readings, with a centre c and a factor L, and the feedback
u = ū + K·(y − c) for it. If `advance` succeeds, then for every reading that the stage `holds`:

- the reading is in the domain, and every claim holds, under the input that `feedback` returns;
- the next stage `holds` the next reading, whatever the uncertainty.

Both remain true if the input and the next reading are off by up to their padding.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proofs.jit import inlined, inner
from proofs.tubes.bundle import Bundle
from proofs.tubes.ellipsoids import OUTER, PASSING, enclose, is_inside, squared_norm
from proofs.tubes.forms import (
    CENTRE,
    COEFFICIENTS,
    EPS,
    ERROR,
    INFLATE,
    RADIUS,
    TINY,
    evaluate,
    finish,
    lower,
    upper,
)
from systems.arrays import Floats, Ints

# The rows of `TubeModel.states`. `TubeModel.inputs` has the first three.
LOW, HIGH, PADDING = range(3)
PERIOD = 3  # It is 0 for a state that is not periodic.
SLACK = 4  # Bounds the rounding error of `set_offset`, and that of scaling a factor by OUTER.
METRIC = 5  # Weighs the states when ellipsoids are added. Any positive weights are sound.

# What `advance` finds. The first two prove nothing.
BROKEN = 0  # Some value may be undefined, or the feedback needs more than the inputs' range.
VIOLATED = 1  # An `excess` is positive. The next stage is computed all the same.
ADVANCED = 2
ENDED = 3  # The whole stage is terminal, in the domain and within the constraints.


@dataclass(frozen=True, eq=False)
class TubeModel(Bundle):
    """A plant's tape, its limits, and working memory. The tape's variables start with y and u."""

    code: Ints
    numbers: Floats
    varying: Ints  # The rows of the tape that depend on y or u.
    fixed: Ints  # The other rows, which are computed once.
    successor: Ints  # The rows of y⁺.
    claims: Ints  # Rows that must be at most 0: first the constraints, then those between samples.
    layout: Ints  # The number of constraints, and the row that is at most 0 where y is terminal.
    states: Floats
    inputs: Floats
    forms: Floats
    excess: Floats  # Upper bounds on how far each state leaves the domain, and then on each claim.
    generators: Floats  # [states + 1, coefficients + 1]
    offset: Floats
    solution: Floats
    box: Floats
    matrix: Floats  # [states, states]


class Stage(NamedTuple):
    centre: Floats
    factor: Floats
    input: Floats
    gain: Floats


@inlined
def set_offset(model: TubeModel, point: Floats, centre: Floats) -> None:
    """Write point − centre, with each periodic state taken the short way round."""
    offset = model.offset
    for i in range(len(offset)):
        period = model.states[PERIOD, i]
        if period:
            offset[i] = np.fmod(point[i], period) - centre[i]
            offset[i] -= period * np.rint(offset[i] / period)
        else:
            offset[i] = point[i] - centre[i]


@inner
def holds(model: TubeModel, stage: Stage, point: Floats) -> bool:
    """The test of membership."""
    set_offset(model, point, stage.centre)
    offset = model.offset
    return squared_norm(stage.factor, offset, model.solution) <= PASSING


@inner
def feedback(model: TubeModel, stage: Stage, point: Floats, chosen: Floats) -> None:
    """ū + K·(y − c). Where the stage holds the point, clipping removes rounding error only."""
    set_offset(model, point, stage.centre)
    offset = model.offset
    for i in range(len(chosen)):
        value = stage.input[i]
        for j in range(len(offset)):
            value += stage.gain[i, j] * offset[j]
        chosen[i] = min(max(value, model.inputs[LOW, i]), model.inputs[HIGH, i])


@inlined
def _set_variables(model: TubeModel, stage: Stage) -> bool:
    """The forms of y = c + L·ξ and u = ū + K·L·ξ. It moves ū inward to leave the feedback space."""
    forms = model.forms
    n = len(stage.centre)
    for i in range(n):
        for j in range(n):
            forms[i, COEFFICIENTS + j] = OUTER * stage.factor[i, j] if j <= i else 0.0
        finish(forms, i, n, stage.centre[i], model.states[SLACK, i])
    for i in range(len(stage.input)):
        squares = size = 0.0
        for j in range(n):
            entry = 0.0
            for k in range(j, n):
                entry += stage.gain[i, k] * forms[k, COEFFICIENTS + j]
            forms[n + i, COEFFICIENTS + j] = entry
            squares += entry * entry
            size += abs(stage.gain[i, j]) * forms[j, RADIUS]
        low, high = model.inputs[LOW, i], model.inputs[HIGH, i]
        least, most = low + math.sqrt(squares), high - math.sqrt(squares)
        stage.input[i] = min(max(stage.input[i], least), most)
        if not least <= stage.input[i] <= most:
            return False
        rounding = EPS * (size + max(abs(low), abs(high)))
        finish(forms, n + i, n, stage.input[i], model.inputs[PADDING, i] + rounding)
    return True


@inner
def advance(model: TubeModel, stage: Stage, centre: Floats, factor: Floats) -> int:
    """Bound the claims on a stage, and write the centre and the factor of the next one."""
    forms, states, excess = model.forms, model.states, model.excess
    n = len(centre)
    if not _set_variables(model, stage):
        return BROKEN
    evaluate(model.code, model.numbers, model.varying, forms, n)

    for i in range(n):
        excess[i] = max(upper(forms, i) - states[HIGH, i], states[LOW, i] - lower(forms, i))
        if states[PERIOD, i] and not 4 * forms[i, RADIUS] <= states[PERIOD, i]:
            return BROKEN  # The short way round might not be the way through the ellipsoid.
    for index in range(len(model.claims)):
        excess[n + index] = upper(forms, model.claims[index])
    met = 0
    while met < len(excess) and excess[met] <= 0:
        met += 1
    if met >= n + model.layout[0] and upper(forms, model.layout[1]) <= 0:
        return ENDED

    box = model.box
    for i in range(n):
        row = model.successor[i]
        if not forms[row, RADIUS] >= 0:
            return BROKEN
        centre[i] = forms[row, CENTRE]
        for k in range(forms.shape[1] - COEFFICIENTS):
            model.generators[i, k] = forms[row, COEFFICIENTS + k]
        model.generators[i, -1] = 0.0
        # One slack is for `holds` on the next stage, and the other for `is_within` on it.
        box[i] = (forms[row, ERROR] + states[PADDING, i] + 2 * states[SLACK, i]) * INFLATE + TINY
    if not enclose(model.generators, n, box, states[METRIC], factor):
        return BROKEN
    return ADVANCED if met == len(excess) else VIOLATED


@inner
def is_within(model: TubeModel, stage: Stage, other: Stage) -> bool:
    """Whether `other` holds all the next readings that `advance` wrote `stage` for."""
    n = len(stage.centre)
    for i in range(n):  # SLACK covers the offset between two centres only if both are in range.
        if not model.states[LOW, i] <= stage.centre[i] <= model.states[HIGH, i]:
            return False
    set_offset(model, stage.centre, other.centre)
    offset = model.offset
    if not squared_norm(other.factor, offset, model.solution) < 1:  # This only saves time.
        return False
    box = model.box
    for i in range(n):
        for k in range(model.generators.shape[1] - 1):
            model.generators[i, k] = stage.factor[i, k] if k <= i else 0.0
        model.generators[i, -1] = offset[i]
        box[i] = 0.0
    return is_inside(model.generators, n, box, model.states[METRIC], other.factor, model.matrix)
