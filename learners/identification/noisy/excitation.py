"""Whether a log's inputs vary apart from its states, without which their effect is unknown.

If u = π(x) in every row, the log shows only f(x, π(x)). Any model that agrees there fits equally
well, whatever it says of another input, and no held-out row can tell them apart.
"""

from typing import NamedTuple

import numpy as np

from learners.identification.noisy.steps import LoggedSteps
from systems.arrays import Floats

# The median of what the state leaves unexplained must exceed this share of the input's range,
_LEAST_SHARE = 0.01
# and this multiple of what sensor noise alone makes of a feedback law.
_LEAST_OVER_NOISE = 1.5
# A row counts as saturated if it is at an end of the range, and predicted to this share of it.
_SATURATED = 1e-3


class UnexcitedInput(NamedTuple):
    name: str
    variation: float  # The median distance from what the state and the other inputs predict.


def unexcited_input(steps: LoggedSteps, sensor_noise: Floats) -> UnexcitedInput | None:
    """The first input that follows from the state and the other inputs, if any does."""
    count = len(steps.problem.states)
    embedded = steps.normalisation(count).embedding(steps.states)
    inputs = steps.normalisation(steps.pairs.shape[1])(steps.pairs)[:, count:]
    for index, name in enumerate(steps.problem.inputs.names):
        values = steps.inputs[:, index]
        if not (width := float(np.ptp(values))):
            continue
        points = np.hstack([embedded, np.delete(inputs, index, axis=1)])
        rows, errors = steps.unexplained(points, values[:, None])
        is_inner = (values > values.min()) & (values < values.max())
        sizes = np.abs(errors[:, 0])
        sizes = sizes[is_inner[rows] | (sizes > _SATURATED * width)]
        variation = float(np.median(sizes)) if len(sizes) else 0.0
        design = np.column_stack([steps.states, np.ones(len(steps))])[is_inner]
        gains = np.linalg.lstsq(design, values[is_inner])[0][:count]
        from_noise = float(np.linalg.norm(gains * sensor_noise))
        if variation < max(_LEAST_SHARE * width, _LEAST_OVER_NOISE * from_noise):
            return UnexcitedInput(name, variation)
    return None
