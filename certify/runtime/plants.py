"""The plant that a simulation, a monitor or a property test compares a certificate with."""

from typing import Any

from systems.dynamics.simulators import as_step
from systems.dynamics.step import Step, equations_step
from systems.errors import InputError
from systems.problems.problem import Problem


def plant_step(problem: Problem, plant: Any, otherwise: str = "") -> Step:
    """Return the step of the user's simulator or environment, or else of the equations.

    `otherwise` adds a further remedy to the error that is raised if there is neither.
    """
    if plant is not None:
        return as_step(plant, problem)
    if not problem.has_equations:
        raise InputError(
            f"{problem.source}: has no [dynamics], so the plant is missing. Give a simulator, as "
            f"plant=function (--simulator file.py:function on the command line){otherwise}."
        )
    return equations_step(problem)
