"""The constrained-FQI objective, for the controller `SafetyFilter.minimize`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from certify.runtime.objective.learned import Objective
from certify.runtime.safety_filter import SafetyFilter
from systems.arrays import Bools, Floats
from systems.dynamics.simulators import as_step
from systems.dynamics.step import Step, equations_step
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.parser import Scope, parse_expression
from systems.io.files import located
from systems.problems.problem import Problem
from systems.progress import Progress, silent

CostFunction = Callable[[Floats, Floats], ArrayLike]


def learn_objective(
    safety: SafetyFilter,
    cost: str | CostFunction,
    *,
    discount: float = 0.97,
    rounds: int = 200,
    plant: Step | Transitions | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Objective:
    """Learn the objective under which `safety.minimize(state, objective)` is a controller.

    `cost` is the stage cost: an expression in the problem's names, or a function from states
    [n, states] and inputs [n, inputs] to costs [n]. More `rounds` give a closer fit.
    """
    from learners.constrained_fqi.iteration import constrained_fqi
    from learners.constrained_fqi.process import decision_process
    from learners.core.data import TransitionSampler
    from learners.core.threads import one_thread

    if not isinstance(safety, SafetyFilter):
        raise InputError("learn_objective needs a filter. Give it SafetyFilter(certificate).")
    if not (0 < discount < 1 and rounds >= 1 and seed >= 0):
        raise InputError(
            f"discount is {discount}, rounds is {rounds} and seed is {seed}. Use 0 < discount < 1, "
            "at least one round, and a seed that is not negative."
        )
    problem = safety.certificate.problem
    if plant is None:
        plant = equations_step(problem)
    elif not isinstance(plant, Transitions):
        plant = as_step(plant, problem)
    rng = np.random.default_rng(seed)
    checked = _checked(_parsed(problem, cost) if isinstance(cost, str) else cost)
    with one_thread():
        sampler = TransitionSampler(problem, plant)
        process = decision_process(sampler, _FilterInputs(safety, seed), checked, rng)
        network = constrained_fqi(
            process, discount=discount, rounds=rounds, rng=rng, progress=progress
        )
    return Objective(network)


@dataclass(frozen=True)
class _FilterInputs:
    """Presents a safety filter as the learner's `AdmissibleInputs`."""

    safety: SafetyFilter
    seed: int

    def sample(self, count: int) -> Floats:
        return self.safety.sample(count, seed=self.seed)

    def covers(self, states: Floats) -> Bools:
        return self.safety.covers(states)

    def contains(self, states: Floats) -> Bools:
        return self.safety.contains(states)

    def admits(self, states: Floats, inputs: Floats) -> Bools:
        return self.safety.admits(states, inputs)

    def nearest(self, states: Floats, inputs: Floats) -> Floats:
        return self.safety.step_batch(states, inputs).input


def _parsed(problem: Problem, text: str) -> CostFunction:
    """Parse a cost expression, which may use the problem's definitions and networks."""
    names = (problem.states * problem.inputs).names
    scope = {name: graph.variable(name) for name in names + problem.parameters.names}
    with located("the cost"):
        for name, entry in problem.document.define.items():
            scope[name] = parse_expression(str(entry), Scope(scope, problem.networks))
        node = parse_expression(text, Scope(scope, problem.networks))
        if unknown := sorted(graph.variables([node]) - set(names)):
            raise InputError(
                f"it depends on the parameter {unknown[0]}, which the filter does not know. "
                "Write a typical value in its place."
            )
    function = Function([node], names)
    return lambda states, inputs: function(np.hstack([states, inputs]))


def _checked(cost: CostFunction) -> Callable[[Floats, Floats], Floats]:
    """Wrap a cost, so that anything but one finite value for each row raises an InputError."""

    def checked(states: Floats, inputs: Floats) -> Floats:
        values = np.asarray(cost(states.copy(), inputs.copy()), dtype=np.float64)
        if values.shape not in ((len(states),), (len(states), 1)) or not np.isfinite(values).all():
            raise InputError(
                f"For {len(states)} rows, the cost returned an array {list(values.shape)} with "
                f"{np.isfinite(values).sum()} finite values. Return one finite cost a row."
            )
        return values.ravel()

    return checked
