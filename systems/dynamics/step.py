"""What learners and simulations may ask of a plant: the next state, for a batch.

All of this is ordinary floating point. No proof rests on it.
"""

import logging
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from systems.arrays import Floats, Ints
from systems.dynamics.uncertainty import Uncertainty
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# (states [n, states], inputs [n, inputs]) -> next states [n, states], before any disturbance.
Step = Callable[[Floats, Floats], Floats]

_TOLERANCE = 1e-9  # Of integration over one step, as a share of each state's range.
_ROW_TOLERANCE = 1e-4  # The same, for every single row of `checked_paths`. A jump must meet it too.
_MOST_INSTANTS = 256  # The most states of one step that `checked_paths` keeps.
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
        self._scale = np.where(problem.states.width > 0, problem.states.width, 1.0)
        self._has_warned = False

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

    def checked_paths(
        self, states: Floats, inputs: Floats, parameters: Floats, least_instants: int
    ) -> Iterator[tuple[Ints, Floats]]:
        """Groups of rows with their `path`, in continuous time. `least_instants` is a power of two.

        `substeps` suits most of the domain, but a plant can be stiff in a small part, as at a
        contact. So each row's substeps are doubled until that hardly changes where it ends. A path
        with more substeps also has more instants, since its plant moves faster.
        """
        held = self._held(inputs, parameters)
        rows = np.arange(len(states))
        count = max(self.substeps, least_instants)
        coarse = self._integrate(states, held, 1, count // 2)[:, -1]
        while rows.size:
            instants = min(count, _MOST_INSTANTS)
            path = self._integrate(states[rows], held[rows], instants, count // instants)
            with np.errstate(all="ignore"):
                agrees = np.abs(path[:, -1] - coarse) <= _ROW_TOLERANCE * self._scale
            done = np.asarray(agrees.all(axis=1))
            if count >= _MOST_SUBSTEPS:
                if not done.all():
                    self._warn_of_inaccuracy()
                done[:] = True
            if done.any():
                yield rows[done], path[done]
            rows = rows[~done]
            coarse = path[~done, -1]
            count *= 2

    def _warn_of_inaccuracy(self) -> None:
        if not self._has_warned:
            logging.getLogger("sacbf").warning(
                "%s: some steps could not be integrated accurately with %d substeps. The plant is "
                "stiff, jumps or escapes there, so those runs may be wrong.",
                self._problem.source,
                _MOST_SUBSTEPS,
            )
        self._has_warned = True

    @cached_property
    def substeps(self) -> int:
        """The number at which doubling changes three in four of some sample steps very little."""
        problem = self._problem
        box = problem.states * problem.inputs * problem.parameters
        points = box.sample(_PROBES, np.random.default_rng(0))
        states, held = np.hsplit(points, [len(problem.states)])
        count = _FEWEST_SUBSTEPS
        coarse = self._integrate(states, held, 1, count)
        while count < _MOST_SUBSTEPS:
            fine = self._integrate(states, held, 1, 2 * count)
            with np.errstate(all="ignore"):
                agrees = (np.abs(fine - coarse) <= _TOLERANCE * self._scale).all(axis=(1, 2))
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
