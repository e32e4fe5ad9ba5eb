"""The list of inputs that suits a safe set, and how fast the plant moves relative to that set."""

import numpy as np

from learners.nn.normalisation import Normalisation, reciprocal
from learners.scaled_problem import ScaledProblem, input_grid
from systems.arrays import Floats
from systems.box import Box

# Neighbouring listed inputs should lead to next states this far apart, in whitened coordinates.
_SPACING = 0.018
# The list must be able to move the state by this multiple of its drift, and at least this far.
_DRIFT_FACTOR = 2.5
_LEAST_REACH = 0.3
# The length of one step, in whitened coordinates, from which the usual margins apply.
_USUAL_STEP = 0.06
_LEAST_PACE = 0.02


def inputs_for(scaled: ScaledProblem, normalisation: Normalisation, boundary: Floats) -> Floats:
    """Return a grid of inputs for a set with these whitened coordinates and this boundary.

    A strong input would throw the state across the set in one step. Its grid then covers only the
    range around the value that holds the state most nearly still.
    """
    limits = scaled.problem.inputs
    states = boundary[:300]
    effects = np.stack(
        [
            _moves(scaled, normalisation, states, limits.centre + half)
            - _moves(scaled, normalisation, states, limits.centre - half)
            for half in np.diag(limits.width / 2)
        ]
    )
    drift = _moves(scaled, normalisation, states, limits.centre).mean(axis=0)
    shares = np.linalg.lstsq(effects.mean(axis=1).T, -drift, rcond=1e-3)[0]
    neutral = limits.clip(limits.centre + shares * limits.width)
    drifts = np.linalg.norm(_moves(scaled, normalisation, states, neutral), axis=1)
    reach = max(_DRIFT_FACTOR * drifts.max(), _LEAST_REACH)
    strengths = np.linalg.norm(effects, axis=2).mean(axis=1)
    radii = limits.width * reach / np.maximum(strengths, reach)
    used = Box(limits.names, limits.clip(neutral - radii), limits.clip(neutral + radii))
    spans = strengths * used.width * reciprocal(limits.width)
    counts = 2 * np.clip(np.round(spans / (2 * _SPACING)), 1, 15).astype(int) + 1
    return input_grid(used, counts.tolist())


def pace_of(scaled: ScaledProblem, normalisation: Normalisation, boundary: Floats) -> float:
    """Return the typical length of a step, as a share of the usual one and at most 1.

    The decrease that a plant can achieve in one step is proportional to that length.
    """
    moves = [_moves(scaled, normalisation, boundary[:300], each) for each in scaled.actions]
    length = np.median(np.sqrt(np.mean(np.sum(np.square(moves), axis=2), axis=0)))
    return float(np.clip(length / _USUAL_STEP, _LEAST_PACE, 1.0))


def _moves(
    scaled: ScaledProblem, normalisation: Normalisation, states: Floats, action: Floats
) -> Floats:
    """Return g(x, u) − x in whitened coordinates, or 0 where g is undefined."""
    change = np.nan_to_num(scaled.model(states, action) - states, posinf=0, neginf=0)
    return change @ normalisation.matrix.T
