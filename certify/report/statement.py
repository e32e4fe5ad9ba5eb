"""The problem as its file states it, for a reviewer to compare with the real system."""

import json
from typing import Any

from certify.report.numbers import Entry
from certify.report.text import counted
from systems.inspection import describe_network
from systems.problems.problem import Problem

_HEADINGS = {
    "states": "States, and the domain D",
    "inputs": "Inputs, and their limits U",
    "define": "Definitions",
    "dynamics": "Next state x⁺",
    "disturbance": "Disturbance, added to the next state",
    "constraints": "Constraints",
    "assumptions": "Stated of the plant",
    "barrier": "Barrier",
    "learning": "Given to the learner",
}


def statement(problem: Problem) -> dict[str, list[Entry]]:
    document = problem.document.plain()
    tables = {
        heading: _entries(document[key]) for key, heading in _HEADINGS.items() if document.get(key)
    }
    networks = []
    for name, network in problem.networks.items():
        facts = describe_network(network)
        parts = [counted(facts["weights"], "weight"), *facts["operations"]]
        parts += [f"layers {', '.join(facts['layers'])}"] if facts["layers"] else []
        networks.append(Entry(name, "; ".join(parts), " ".join(network.notes)))
    return tables | ({"Networks": networks} if networks else {})


def _entries(table: dict[str, Any], prefix: str = "") -> list[Entry]:
    found = []
    for key, value in table.items():
        if isinstance(value, dict):
            found += _entries(value, f"{prefix}{key}.")
        elif isinstance(value, list) and all(isinstance(each, str) for each in value):
            found += [Entry(prefix + key, each) for each in value]
        else:
            found.append(
                Entry(prefix + key, value if isinstance(value, str) else json.dumps(value))
            )
    return found
