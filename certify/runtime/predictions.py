"""What a reading allows: the next states that the model can reach, and a broken constraint.

The worst parameter need not be at an end of its range, and a numerical solver is not exact. So
wherever anything is uncertain, these are the prover's enclosures, and the monitor can rely on them.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from certify.results.certificate import Certificate
from certify.runtime.plants import plant_step
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.dynamics.equations import state_reached
from systems.dynamics.periodic import at_wrapped
from systems.dynamics.step import EquationsStep, Step
from systems.dynamics.uncertainty import Uncertainty
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# (wrapped readings, inputs) -> the centres and radii [n, boxes, states] of boxes, one of which
# holds the true state that is reached before the disturbance. A radius may be infinite.
Prediction = Callable[[Floats, Floats], tuple[Floats, Floats]]

_MOST_PIECES = 16  # An uncertainty box is cut into up to this many, which tightens the enclosure.
_ROWS_AT_ONCE = 4096
_WITHOUT_MODEL = ", or watch the barrier alone with model=False"


def prediction(certificate: Certificate, plant: Any) -> Prediction:
    """The prediction of the user's simulator, or else of the problem's equations."""
    problem = certificate.problem
    step = plant_step(problem, plant, _WITHOUT_MODEL)
    is_uncertain = problem.has_measurement_error or len(problem.parameters) > 0
    if isinstance(step, EquationsStep) and (is_uncertain or problem.derivatives is not None):
        return _EnclosedEquations(certificate)
    return _EvaluatedStep(problem, step)


class _EvaluatedStep:
    """f at the middle sensor error. By the mean value theorem, the others add at most |J|·r."""

    def __init__(self, problem: Problem, step: Step) -> None:
        self._problem = problem
        self._step = step
        self._radius = np.zeros(len(problem.states))
        if problem.measurement.width.any():
            if problem.jacobian is None:
                raise InputError(
                    f"{problem.source}: has a sensor error, and nothing bounds its effect on the "
                    f"simulator. State [assumptions.jacobian]{_WITHOUT_MODEL}."
                )
            steepest = np.abs(problem.jacobian).max(axis=0)[:, : len(problem.states)]
            self._radius = steepest @ problem.measurement.width / 2

    def __call__(self, readings: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        states = self._problem.wrap(readings - self._problem.measurement.centre)
        centre = self._step(states, inputs)[:, None]
        return centre, np.broadcast_to(self._radius, centre.shape)


class _EnclosedEquations:
    """The equations over all parameters and sensor errors, with the true flow enclosed."""

    def __init__(self, certificate: Certificate) -> None:
        from proofs.integration import scheme_for

        problem = certificate.problem
        uncertainty = Uncertainty(problem)
        scheme = certificate.scheme or scheme_for(problem)
        self._ranges = _PiecewiseEnclosure(
            state_reached(problem, uncertainty.true_state(), scheme),
            problem.parameters * uncertainty.errors,
            (problem.states * problem.inputs).names,
            cut=len(problem.parameters) or len(uncertainty.errors),
        )

    def __call__(self, readings: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        least, most = self._ranges(np.hstack([readings, inputs]))
        known = np.isfinite(least) & np.isfinite(most)
        least = np.where(known, least, 0.0)
        most = np.where(known, most, 0.0)
        return (least + most) / 2, np.where(known, (most - least) / 2, np.inf)


class SureViolation:
    """Tells the readings whose true state breaks a constraint, whatever the sensor error is."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._constraint = Function([problem.constraint], problem.states.names)
        self._ranges = None
        if problem.measurement.width.any():
            uncertainty = Uncertainty(problem)
            true_state = dict(zip(problem.states.names, uncertainty.true_state(), strict=True))
            safe = [at_wrapped(h, true_state, problem.periods) for h in problem.safe]
            errors = uncertainty.errors
            self._ranges = _PiecewiseEnclosure(safe, errors, problem.states.names, cut=len(errors))

    def __call__(self, readings: Floats) -> Bools:
        problem = self._problem
        typical = problem.wrap(readings - problem.measurement.centre)
        broken = ~(self._constraint(typical)[:, 0] <= 0)
        if self._ranges is not None and broken.any():
            least, _ = self._ranges(problem.wrap(readings[broken]))
            broken[broken] = np.asarray((least > 0).any(axis=2)).all(axis=1)
        return broken


class _PiecewiseEnclosure:
    """Bounds on `outputs` over each piece of a box, whose first `cut` variables are subdivided."""

    def __init__(self, outputs: Sequence[Node], box: Box, given: Sequence[str], cut: int) -> None:
        from proofs.taylor.bounder import Encloser

        self._encloser = Encloser(outputs, box.names, given)
        self._outputs = len(outputs)
        parts = int(_MOST_PIECES ** (1 / max(cut, 1)) + 1e-9)
        sides = [
            itertools.pairwise(np.linspace(low, high, 1 + (parts if index < cut else 1)))
            for index, (low, high) in enumerate(zip(box.low, box.high, strict=True))
        ]
        pieces = list(itertools.product(*sides))
        self._low, self._high = np.reshape(pieces, (len(pieces), len(box), 2)).transpose(2, 0, 1)

    def __call__(self, rows: Floats) -> tuple[Floats, Floats]:
        """Lower and upper bounds [rows, pieces, outputs]. NaN where one may be undefined."""
        pieces = len(self._low)
        bounds = np.empty((2, len(rows), pieces, self._outputs))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[start : start + _ROWS_AT_ONCE]
            low, high = (np.tile(end, (len(some), 1)) for end in (self._low, self._high))
            found = self._encloser.run(low, high, np.repeat(some, pieces, axis=0))[:2]
            bounds[:, start : start + len(some)] = np.reshape(found, (2, len(some), pieces, -1))
        return bounds[0], bounds[1]
