"""The built-in vehicle, with its constraints written independently for scoring and for MPC."""

from collections.abc import Sequence

import numpy as np

import certify
from benchmarks.paper.store import digest
from systems.arrays import Bools, Floats
from systems.dynamics.step import equations_step
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.builder import build_problem

PROBLEM = certify.load_problem("vehicle")
STATES = PROBLEM.states
INPUTS = PROBLEM.inputs
step = equations_step(PROBLEM)

SAMPLE_TIME = 0.05
WHEELBASE = 0.1
WALL = 2.6  # The limit on |px| and |py|.
DISCS = np.array([(1.2, 0.2, 0.5), (-1.3, 1.2, 0.6), (-1.1, -1.3, 0.5), (0.7, -1.5, 0.5)])
TARGET = 0.1  # The radius of the target, round the origin.
TIGHTENING = 0.2  # The paper learns with h + 0.2.
CONSTRAINTS = ("disc", "wall", "heading", "v < 0", "v > 1")


def disc_excess(states: Floats) -> Floats:
    """Return r² − ‖p − c‖² for each disc, on the last axis."""
    offsets = states[..., None, :2] - DISCS[:, :2]
    return np.asarray(DISCS[:, 2] ** 2 - (offsets**2).sum(axis=-1))


def excess(states: Floats) -> Floats:
    """Return the violation of each of `CONSTRAINTS`, on the last axis. The largest is h."""
    px, py, speed, heading = np.moveaxis(states, -1, 0)
    disc = disc_excess(states).max(axis=-1)
    wall = np.maximum(abs(px), abs(py)) - WALL
    return np.stack([disc, wall, abs(heading) - np.pi, -speed, speed - 1], axis=-1)


def tightened(states: Floats) -> Floats:
    """Return the tightened constraint function h + 0.2."""
    return np.asarray(excess(states).max(axis=-1) + TIGHTENING)


def stage_cost(states: Floats) -> Floats:
    return np.asarray(states[..., 0] ** 2 + states[..., 1] ** 2)


def at_target(states: Floats) -> Bools:
    return stage_cost(states) <= TARGET**2


def allowed_states(count: int, rng: np.random.Generator) -> Floats:
    """Draw uniform states that meet the constraints."""
    states = STATES.sample(10 * count + 100, rng)
    return np.asarray(states[excess(states).max(axis=1) <= 0][:count])


def variant(*, terminal: bool = False, **define: float) -> certify.Problem:
    """The vehicle with other numbers in [define], and perhaps with the target as terminal set."""
    document = PROBLEM.document
    ends = [f"px**2 + py**2 <= {TARGET}**2"] if terminal else []
    changes = {
        "define": document.define | define,
        "constraints": document.constraints.model_copy(update={"terminal": ends}),
    }
    return build_problem(document.model_copy(update=changes), {}, PROBLEM.source)


def behaviour(nodes: Sequence[Node] | None) -> str:
    """Hash the values of expressions at fixed points, so that rewriting them keeps the hash."""
    box = STATES * INPUTS
    probes = box.sample(256, np.random.default_rng(0))
    return digest(Function(nodes or (), box.names)(probes).round(9) + 0.0)


def _plant_key(problem: certify.Problem) -> str:
    return digest(behaviour(problem.dynamics), behaviour([problem.constraint]))


PLANT = _plant_key(PROBLEM)


def is_vehicle(problem: certify.Problem) -> bool:
    """Whether it has the vehicle's dynamics and constraints, and no terminal set."""
    named = (problem.states * problem.inputs).names == (STATES * INPUTS).names
    return named and problem.terminal is None and _plant_key(problem) == PLANT
