"""One step of the nominal plant and its constraints for a batch, with reverse-mode derivatives.

A batch has one column for each rollout. Training takes a million such steps, and each is a few
hundred scalar operations, which is too fine-grained for torch.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proofs import tubes
from proofs.jit import lean_entry, source_digest
from proofs.tubes import tape
from proofs.tubes.tangents import line
from systems.arrays import Floats, Ints
from systems.dynamics.equilibrium import NominalPlant
from systems.dynamics.flow import Scheme
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

Singles = NDArray[np.float32]


def _kernels(digest: int) -> tuple[Callable[..., int], Callable[..., int]]:
    """Both close over the digest of their sources, so that the cache never serves stale code."""

    @lean_entry
    def forward(code: Ints, numbers: Floats, values: Singles, slopes: Singles) -> int:
        """Compute each row of `values`, and its slopes [rows, 2, batch] by both arguments."""
        for row in range(len(code)):
            op = code[row, 0]
            p, q = np.float32(numbers[row, 0]), np.float32(numbers[row, 1])
            y, a, b = values[row], values[code[row, 1]], values[code[row, 2]]
            by_a, by_b = slopes[row, 0], slopes[row, 1]
            if op == tape.LINEAR or op == tape.INTERVAL:
                offset = np.float32(numbers[row, 2] if op == tape.LINEAR else p)
                if op == tape.INTERVAL:
                    p = q = np.float32(0)
                for i in range(len(y)):
                    y[i] = p * a[i] + q * b[i] + offset
            elif op == tape.PRODUCT:
                for i in range(len(y)):
                    y[i] = a[i] * b[i]
                    by_a[i] = b[i]
                    by_b[i] = a[i]
            elif op == tape.MAX or op == tape.WHERE:
                switch = values[code[row, 3 if op == tape.MAX else 4]]
                for i in range(len(y)):
                    y[i] = a[i] if switch[i] > 0 else b[i]
                    by_a[i] = switch[i] > 0
                    by_b[i] = not switch[i] > 0
            elif op == tape.KINK:
                for i in range(len(y)):
                    by_a[i] = np.float32(1) if a[i] > 0 else p
                    y[i] = by_a[i] * a[i]
            elif op != tape.GIVEN:
                for i in range(len(y)):
                    y[i], by_a[i], _ = line(op, float(p), float(q), float(a[i]), 0.0)
        return digest

    @lean_entry
    def backward(code: Ints, numbers: Floats, adjoints: Singles, slopes: Singles) -> int:
        for row in range(len(code) - 1, -1, -1):
            op = code[row, 0]
            y = adjoints[row]
            for side in range(2 if tape.LINEAR <= op <= tape.WHERE else int(op > tape.WHERE)):
                argument, slope = adjoints[code[row, 1 + side]], slopes[row, side]
                factor = np.float32(numbers[row, side])
                if op == tape.LINEAR:
                    for i in range(len(y) if factor else 0):
                        argument[i] += factor * y[i]
                else:
                    for i in range(len(y)):  # A branch that is not taken may have no slope.
                        argument[i] += slope[i] * y[i] if y[i] else np.float32(0)
        return digest

    return forward, backward


_forward, _backward = _kernels(source_digest(Path(tubes.__file__).parent))


class BatchPlant:
    """`step` gives the next readings and their constraints, and `pull_back` differentiates it.

    Each constraint is divided by its typical slope, so that it measures a distance in the states'
    scales. The faces of the domain count as constraints wherever the others do not imply them.
    """

    def __init__(self, plant: NominalPlant, scheme: Scheme | None, batch: int, steps: int) -> None:
        problem = plant.problem
        names = problem.states.names
        readings = [graph.variable(name) for name in names]
        errors = problem.measurement.centre.tolist()
        true_state = {n: y - e for n, y, e in zip(names, readings, errors, strict=True) if e}
        constraints = graph.substitute_all(problem.safe, true_state) + _faces(plant)
        self.constraints = Function(constraints, names)
        values, slopes = self.constraints.jacobian(plant.safe_samples[:2048])
        nearest = np.argsort(-values, axis=0)[:32]  # The samples nearest to each constraint.
        slopes = np.nan_to_num(slopes[nearest, np.arange(len(constraints))])
        lengths = np.linalg.norm(slopes * plant.state_scale, axis=2).mean(axis=0)
        lengths = np.where(lengths > 0, lengths, 1.0)
        self.normals = slopes / lengths[:, None]  # [samples, constraints, states]

        reached = _nominal_step(problem, scheme, true_state)
        for period in problem.periods:
            reached[period.index] -= period.length * period.turns(reached[period.index])
        scaled = [h * float(1 / length) for h, length in zip(constraints, lengths, strict=True)]
        self.scaled_constraints = scaled
        outputs = reached + graph.substitute_all(scaled, dict(zip(names, reached, strict=True)))
        self._tape = tape.record(outputs, names + problem.inputs.names)
        self._states = len(names)
        self._variables = len(names) + len(problem.inputs)
        self._values = np.zeros((len(self._tape.code), batch), np.float32)
        self._slopes = np.zeros((steps, len(self._tape.code), 2, batch), np.float32)

    def step(self, time: int, states: Singles, inputs: Singles) -> Singles:
        """The next states, and below them their constraints."""
        self._values[: self._states] = states
        self._values[self._states : self._variables] = inputs
        _forward(*self._tape[:2], self._values, self._slopes[time])
        return self._values[self._tape.outputs]

    def pull_back(self, time: int, adjoint: Singles) -> tuple[Any, Any]:
        """From the gradient by the results of a step, those by its states and by its inputs."""
        self._values[:] = 0
        self._values[self._tape.outputs] = adjoint
        _backward(*self._tape[:2], self._values, self._slopes[time])
        gradient = self._values[: self._variables].copy()
        return gradient[: self._states], gradient[self._states :]


def _faces(plant: NominalPlant) -> list[Node]:
    box = plant.problem.states
    near = 0.02 * plant.state_scale
    faces = []
    for i, name in enumerate(box.names):
        if name not in plant.problem.periodic:
            if plant.safe_samples[:, i].max() > box.high[i] - near[i]:
                faces.append(graph.variable(name) - float(box.high[i]))
            if plant.safe_samples[:, i].min() < box.low[i] + near[i]:
                faces.append(float(box.low[i]) - graph.variable(name))
    return faces


def _nominal_step(
    problem: Problem, scheme: Scheme | None, true_state: dict[str, Node]
) -> list[Node]:
    """The next reading with each uncertainty at its middle. A flow takes Runge–Kutta steps."""
    names = problem.states.names
    middle = problem.parameters.named(problem.parameters.centre)
    known = {name: graph.constant(value) for name, value in middle.items()}
    equations = graph.substitute_all(problem.dynamics or problem.derivatives or (), known)

    def at(state: list[Node]) -> list[Node]:
        return graph.substitute_all(equations, dict(zip(names, state, strict=True)))

    def moved(state: list[Node], time: float, rates: list[Node]) -> list[Node]:
        return [x + time * rate for x, rate in zip(state, rates, strict=True)]

    state = [true_state.get(name, graph.variable(name)) for name in names]
    if scheme is None or problem.sample_time is None:
        state = at(state)
    else:
        step = problem.sample_time / scheme.substeps
        for _ in range(scheme.substeps):  # Ralston's method of third order.
            first = at(state)
            second = at(moved(state, step / 2, first))
            third = at(moved(state, 3 * step / 4, second))
            for weight, rates in ((2 / 9, first), (3 / 9, second), (4 / 9, third)):
                state = moved(state, weight * step, rates)
    shifts = (problem.disturbance.centre + problem.measurement.centre).tolist()
    return [x + shift if shift else x for x, shift in zip(state, shifts, strict=True)]
