"""What learners and simulations may ask of a plant: the next state, for a batch.

All of this is ordinary floating point. No proof rests on it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from systems.arrays import Floats
from systems.dynamics.uncertainty import Uncertainty
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# (states [n, states], inputs [n, inputs]) -> next states [n, states], before any disturbance.
Step = Callable[[Floats, Floats], Floats]

_TOLERANCE = 1e-9  # Of integration over one step, as a share of each state's range.
_FEWEST_SUBSTEPS = 4
_MOST_SUBSTEPS = 1024
_PROBES = 256


class EquationsStep:
    """The `Step` that a problem's equations give. Periodic states come out unwrapped.

    `parameters` [n, parameters] default to the middle of their ranges. In continuous time it uses
    the classical Runge–Kutta method, whose accuracy falls to first order at a jump.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        names = (problem.states * problem.inputs * problem.parameters).names
        self._function = Function(problem.dynamics or problem.derivatives or (), names)

    def __call__(self, states: Floats, inputs: Floats, parameters: Floats | None = None) -> Floats:
        if self._problem.derivatives is None:
            return self._evaluate(states, self._held(inputs, parameters))
        return self.path(states, inputs, parameters)[:, -1]

    def path(
        self, states: Floats, inputs: Floats, parameters: Floats | None = None, instants: int = 1
    ) -> Floats:
        """The states [n, instants, states] at evenly spaced times, the last at the step's end.

        In discrete time there is only that last one.
        """
        if self._problem.derivatives is None:
            return self(states, inputs, parameters)[:, None]
        substeps = -(-self.substeps // instants)
        return self._integrate(states, self._held(inputs, parameters), instants, substeps)

    @cached_property
    def substeps(self) -> int:
        """The number at which doubling changes three in four of some sample steps very little."""
        problem = self._problem
        box = problem.states * problem.inputs * problem.parameters
        points = box.sample(_PROBES, np.random.default_rng(0))
        states, held = np.hsplit(points, [len(problem.states)])
        scale = np.where(problem.states.width > 0, problem.states.width, 1.0)
        count = _FEWEST_SUBSTEPS
        coarse = self._integrate(states, held, 1, count)
        while count < _MOST_SUBSTEPS:
            fine = self._integrate(states, held, 1, 2 * count)
            with np.errstate(all="ignore"):
                agrees = (np.abs(fine - coarse) <= _TOLERANCE * scale).all(axis=(1, 2))
            defined = np.isfinite(self._evaluate(states, held)).all(axis=1)
            if np.count_nonzero(agrees) >= 0.75 * np.count_nonzero(defined):
                break
            count *= 2
            coarse = fine
        return count

    def _held(self, inputs: Floats, parameters: Floats | None) -> Floats:
        box = self._problem.parameters
        if not len(box):
            return inputs
        values = box.centre if parameters is None else parameters
        return np.hstack([inputs, np.broadcast_to(values, (len(inputs), len(box)))])

    def _evaluate(self, states: Floats, held: Floats) -> Floats:
        return self._function(np.hstack([self._problem.wrap(states), held]))

    @np.errstate(all="ignore")
    def _integrate(self, states: Floats, held: Floats, instants: int, substeps: int) -> Floats:
        assert self._problem.sample_time is not None
        step = self._problem.sample_time / (instants * substeps)
        path = np.empty((len(states), instants, states.shape[1]))
        for instant in range(instants):
            for _ in range(substeps):
                k1 = self._evaluate(states, held)
                k2 = self._evaluate(states + step / 2 * k1, held)
                k3 = self._evaluate(states + step / 2 * k2, held)
                k4 = self._evaluate(states + step * k3, held)
                states = states + step / 6 * (k1 + 2 * (k2 + k3) + k4)
            path[:, instant] = states
        return path


def equations_step(problem: Problem) -> EquationsStep:
    if not problem.has_equations:
        raise InputError(
            f"{problem.source}: has no [dynamics] or [derivatives]. Add them, or give a simulator "
            "or a log."
        )
    return EquationsStep(problem)


def next_readings(
    problem: Problem, step: Step, readings: Floats, inputs: Floats, uncertain: Floats
) -> Floats:
    """y⁺ = F(y, u, p), wrapped, where the rows of `uncertain` are points of `Uncertainty.box`."""
    values = Uncertainty(problem).split(uncertain)
    states = problem.wrap(readings - values.error)
    if isinstance(step, EquationsStep):
        reached = step(states, inputs, values.parameters)
    else:
        reached = step(states, inputs)
    return problem.wrap(reached + values.disturbance + values.next_error)
