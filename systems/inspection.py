"""What a network, a problem or a log holds, as plain data for `sacbf inspect`."""

from collections import Counter
from typing import Any

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.transitions import Transitions
from systems.expressions import graph
from systems.io.files import PathLike, located, reading
from systems.logs import split_log
from systems.logs.loading import describe_contents
from systems.networks.network import Network
from systems.problems.problem import Problem
from systems.problems.sign_convention import sign_hint

Facts = dict[str, Any]

_NO_EQUATIONS = "none; it needs a simulator or a log"

# These operations occur in every network, so they are left out of the counts.
_UNCOUNTED_OPERATIONS = ("variable", "constant", "select", "concat", "affine")


def describe_network(network: Network) -> Facts:
    nodes = graph.walk([network.node])
    layers = [node for node in nodes if node.op == "affine"]
    return {
        "inputs": network.inputs,
        "outputs": network.outputs,
        "layers": [f"{node.args[0].width} to {node.width}" for node in layers],
        "weights": sum(part.size for node in layers for part in node.data),
        "operations": dict(
            Counter(node.op for node in nodes if node.op not in _UNCOUNTED_OPERATIONS)
        ),
        "notes": list(network.notes),
    }


def describe_problem(problem: Problem) -> Facts:
    document = problem.document.plain()

    def stated_ranges(table: str, box: Box) -> Facts | None:
        """The ranges that a table names, with any constant expression evaluated."""
        ranges = _ranges(box)
        return {name: ranges[name] for name in document.get(table, {})} or None

    return {
        "name": problem.name,
        "sample_time": problem.sample_time,
        "states": _ranges(problem.states),
        "periodic": list(problem.periodic),
        "inputs": _ranges(problem.inputs),
        "parameters": stated_ranges("parameters", problem.parameters),
        "define": document.get("define"),
        "dynamics": document.get("dynamics") if problem.has_equations else _NO_EQUATIONS,
        **({"fitted": document["fitted"]} if problem.fitted else {}),
        "derivatives": document.get("derivatives"),
        "disturbance": stated_ranges("disturbance", problem.disturbance),
        "measurement": stated_ranges("measurement", problem.measurement),
        "safe": problem.document.constraints.safe,
        "terminal": problem.document.constraints.terminal,
        "assumptions": document.get("assumptions"),
        "barrier": document.get("barrier", "none yet"),
        "networks": {name: describe_network(net) for name, net in problem.networks.items()},
        "hint": sign_hint(problem),
    }


def describe_log(log: Transitions, problem: Problem) -> Facts:
    lengths = None if log.episodes is None else np.unique(log.episodes, return_counts=True)[1]
    training, held_out = split_log(log)
    return {
        "transitions": len(log),
        "episodes": None if lengths is None else len(lengths),
        "episode_lengths": None if lengths is None else [int(lengths.min()), int(lengths.max())],
        "for_training": len(training),
        "held_out": len(held_out),
        "states": _spans(problem.states, log.states),
        "inputs": _spans(problem.inputs, log.inputs),
        "notes": list(log.notes),
    }


def describe_columns(path: PathLike) -> Facts:
    """Describe a log from the file alone, without a problem to match its columns to."""
    with reading(path) as file, located(str(path)):
        facts = describe_contents(file)
    return facts | {"hint": "Pass --problem, to read it as transitions and check every row."}


def _ranges(box: Box) -> Facts:
    return {name: [box.low[i].item(), box.high[i].item()] for i, name in enumerate(box.names)}


def _spans(box: Box, points: Floats) -> Facts:
    return _ranges(Box(box.names, points.min(axis=0), points.max(axis=0)))
