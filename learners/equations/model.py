"""The plant's equations as a one-step model, and the Q that follows from a q."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from learners.equations.scenarios import MAX_SPREAD_STATES, Scenarios, choose_scenarios
from learners.equations.step import plant_step
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# What the network Q says of itself, in the summary and the report.
_EQUATIONS_NOTE = (
    "Q holds the plant's own step (model: equations), so the filter carries those equations and "
    "evaluates them."
)
_FITTED_NOTE = "Q holds the model that was fitted to the log, so the filter evaluates that model."

# The most samples at which the sizes of jumps, divisors and uncertainties are measured.
_SAMPLES = 4000


@dataclass(frozen=True, eq=False)
class EquationsModel:
    """The same interface as the learned `StepModel`. Periodic states come out unwrapped."""

    problem: Problem
    # The step with each parameter and sensor error at its centre, before the disturbance.
    nominal: tuple[Node, ...]
    scenarios: Scenarios

    def __call__(self, states: Floats, inputs: Floats) -> Floats:
        return self._nominal_function(_pairs(states, inputs))

    def under_scenarios(self, states: Floats, inputs: Floats) -> Floats:
        """Return each scenario's step, before its offset, as [states, steps, coordinates]."""
        shape = len(states), len(self.scenarios.steps), states.shape[1]
        return self._scenario_function(_pairs(states, inputs)).reshape(shape)

    def node(self, vector: Node) -> Node:
        """Return the nominal next state as an expression graph of the vector (x, u)."""
        return graph.concat(self._at(self.nominal, vector))

    def worst_next_value(self, state: Callable[[Node], Node], vector: Node) -> Node:
        """Build Q(y, u) = the largest q(y⁺) over the scenarios, as a graph of the vector (y, u).

        `state` builds q from a vector, and must accept unwrapped states. With no uncertainty in
        discrete time, the result is the very node that the proof has for q(y⁺).
        """
        values = []
        for step in self.scenarios.steps:
            reached = self._at(step, vector)
            for offset in self.scenarios.offsets.tolist():
                moved = [x + w if w else x for x, w in zip(reached, offset, strict=True)]
                values.append(state(graph.concat(moved)))
        return graph.reduce("max", values)

    @property
    def angles(self) -> tuple[int, ...]:
        """The states whose sine or cosine acts on the plant, other than the periodic ones."""
        nodes = graph.walk(self.problem.dynamics or self.problem.derivatives or ())
        phases = {node.args[0] for node in nodes if node.op in ("sin", "cos")}
        names = self.problem.states.names
        return tuple(
            index
            for index, name in enumerate(names)
            if graph.variable(name) in phases and name not in self.problem.periodic
        )

    @property
    def _names(self) -> tuple[str, ...]:
        return self.problem.states.names + self.problem.inputs.names

    @cached_property
    def _nominal_function(self) -> Function:
        return Function(self.nominal, self._names)

    @cached_property
    def _scenario_function(self) -> Function:
        return Function([node for step in self.scenarios.steps for node in step], self._names)

    def _at(self, nodes: Sequence[Node], vector: Node) -> list[Node]:
        return graph.substitute_all(nodes, dict(zip(self._names, vector.args, strict=True)))


def equations_model(
    problem: Problem, states: Floats, inputs: Floats, spread_states: int = MAX_SPREAD_STATES
) -> EquationsModel:
    """Build the model. It follows the plant in the region from which these samples come.

    Its scenarios cover the uncertainty in `spread_states` states at most.
    """
    pairs = np.hstack([states, inputs])[:_SAMPLES]
    step = plant_step(problem, pairs)
    scenarios = choose_scenarios(problem, step, pairs, np.ptp(states, axis=0), spread_states)
    return EquationsModel(problem, tuple(step.at({})), scenarios)


def _pairs(states: Floats, inputs: Floats) -> Floats:
    return np.hstack([states, np.broadcast_to(inputs, (len(states), inputs.shape[-1]))])


def equations_note(problem: Problem) -> str:
    """What a Q that holds the problem's step says of itself."""
    return _EQUATIONS_NOTE if problem.fitted is None else _FITTED_NOTE
