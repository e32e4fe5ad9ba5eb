"""The problem as its file states it, for a reviewer to compare with the real system."""

import json
from typing import Any

from certify.report.numbers import Fact
from certify.report.text import counted, span
from certify.results.formatting import number
from systems.box import Box
from systems.inspection import describe_network
from systems.problems.problem import Problem

_HEADINGS = {
    "sample_time": "Sample time T, for which each input is held",
    "states": "States, and the domain D",
    "inputs": "Inputs, and their limits U",
    "parameters": "Parameters, constant within a step and unknown to the filter",
    "define": "Definitions",
    "dynamics": "Next state x⁺",
    "derivatives": "Rate of change dx/dt",
    "fitted": "The model that was fitted to the log, and its test",
    "disturbance": "Disturbance, added to the next state",
    "measurement": "Sensor error, added to the true state in each reading",
    "constraints": "Constraints",
    "assumptions": "Stated of the plant",
    "barrier": "Barrier",
    "learning": "Given to the learner",
}


def statement(problem: Problem) -> dict[str, list[Fact]]:
    """Return the entries of each table of the problem, by heading."""
    document = problem.document.plain()
    tables = {
        heading: _table(problem, key, document[key])
        for key, heading in _HEADINGS.items()
        if document.get(key)
    }
    networks = []
    for name, network in problem.networks.items():
        facts = describe_network(network)
        parts = [counted(facts["weights"], "weight"), *facts["operations"]]
        parts += [f"layers {', '.join(facts['layers'])}"] if facts["layers"] else []
        networks.append(Fact(name, "; ".join(parts), " ".join(network.notes)))
    return tables | ({"Networks": networks} if networks else {})


def network_notes(problem: Problem) -> list[str]:
    """Say how each network was read or made, for the formats that do not state the problem."""
    return [f"{name}: {note}" for name, net in problem.networks.items() for note in net.notes]


def _table(problem: Problem, key: str, stated: Any) -> list[Fact]:
    boxes = {
        "states": problem.states,
        "inputs": problem.inputs,
        "parameters": problem.parameters,
        "disturbance": problem.disturbance,
        "measurement": problem.measurement,
    }
    if key in boxes:
        return [_range(name, value, boxes[key]) for name, value in stated.items()]
    if key == "sample_time":
        value = f"That is {number(problem.sample_time or 0, 9)}." if isinstance(stated, str) else ""
        return [Fact(key, str(stated), value)]
    if key in ("dynamics", "derivatives") and isinstance(stated.get("A"), list):
        return [
            _matrix("A", stated["A"], problem.states, "The plant is A·states + B·inputs. "),
            _matrix("B", stated["B"], problem.inputs),
        ]
    return _entries(stated)


def _range(name: str, stated: Any, box: Box) -> Fact:
    """Show a range as it is written, and also its value if an end is an expression."""
    ends = stated["range"] if isinstance(stated, dict) else stated
    notes = []
    if any(isinstance(end, str) for end in ends):
        index = box.names.index(name)
        notes.append(f"That is {span(box.low[index], box.high[index])}.")
    if isinstance(stated, dict) and stated.get("periodic"):
        notes.append("It is periodic, and this range is one period.")
    return Fact(name, _bracketed(ends), " ".join(notes))


def _matrix(name: str, rows: list[list[Any]], columns: Box, opening: str = "") -> Fact:
    return Fact(
        name, _bracketed(rows), f"{opening}The columns of {name} are {', '.join(columns.names)}."
    )


def _bracketed(value: Any) -> str:
    return f"[{', '.join(map(_bracketed, value))}]" if isinstance(value, list) else str(value)


def _entries(table: dict[str, Any], prefix: str = "") -> list[Fact]:
    found = []
    for key, value in table.items():
        if isinstance(value, dict):
            found += _entries(value, f"{prefix}{key}.")
        elif isinstance(value, list) and all(isinstance(each, str) for each in value):
            found += [Fact(prefix + key, each) for each in value]
        else:
            found.append(Fact(prefix + key, value if isinstance(value, str) else json.dumps(value)))
    return found
