"""The reference policies: potential fields, and the actors that DDPG trains."""

from collections.abc import Callable

import numpy as np

from benchmarks.paper import vehicle
from benchmarks.paper.store import Record
from systems.arrays import Floats
from systems.expressions.evaluation import Function

# A policy maps states [n, 4] to inputs [n, 2].
Policy = Callable[[Floats], Floats]


def potential_field(*, safe: bool) -> Function:
    """Return the built-in expert, allowed to stop. The unsafe one is not repelled by obstacles."""
    problem = vehicle.variant(slowest=0) if safe else vehicle.variant(slowest=0, repulsion=0)
    assert problem.expert is not None
    return Function(problem.expert, problem.states.names)


def observe(states: Floats, *, safe: bool) -> Floats:
    """Return an agent's observation: the speed, and the target in the vehicle's own axes.

    The safe agent also sees its position and heading, and the nearest disc.
    """
    cos = np.cos(states[:, 3])
    sin = np.sin(states[:, 3])

    def relative(offset: Floats, radius: Floats | float) -> list[Floats]:
        x, y = offset.T
        distance = np.hypot(*offset.T)
        scale = 1 / (distance + 0.05)
        ahead = (x * cos + y * sin) * scale
        aside = (y * cos - x * sin) * scale
        return [ahead, aside, np.tanh(3 * (distance - radius)), distance / 2]

    columns = [2 * states[:, 2] - 1, *relative(-states[:, :2], 0.0)]
    if safe:
        disc = vehicle.DISCS[vehicle.disc_excess(states).argmax(axis=1)]
        columns += relative(disc[:, :2] - states[:, :2], disc[:, 2])
        columns += [states[:, 0] / 2, states[:, 1] / 2, states[:, 3] / 2]
    return np.stack(columns, axis=1)


def actuate(states: Floats, actions: Floats) -> Floats:
    """Convert actions in [−1, 1]², which ask for a speed and a steering angle, to inputs.

    An agent that chose the acceleration itself would speed and reverse in almost every run.
    """
    wanted = (actions[:, 0].astype(np.float64) + 1) / 2
    acceleration = (wanted - states[:, 2]) / (2 * vehicle.SAMPLE_TIME)
    return vehicle.INPUTS.clip(np.column_stack([acceleration, actions[:, 1] * np.pi / 4]))


def actor(record: Record, *, safe: bool) -> Policy:
    """Build a policy from stored layers, with ReLU between them and tanh at the end.

    It slows down near the target, and parks there. Circling costs an agent nothing, and the
    unsafe one would break the heading's limit by it in every run.
    """
    layers = [(record[f"{i}.weight"].T, record[f"{i}.bias"]) for i in range(0, len(record), 2)]

    def policy(states: Floats) -> Floats:
        values = observe(states, safe=safe)
        for weight, bias in layers[:-1]:
            values = np.maximum(values @ weight + bias, 0)
        actions = np.tanh(values @ layers[-1][0] + layers[-1][1])
        fastest = np.maximum(5 * (np.hypot(states[:, 0], states[:, 1]) - 0.09), 0)
        actions[:, 0] = np.minimum(actions[:, 0], 2 * fastest - 1)
        return actuate(states, actions)

    return policy
