"""What the exported C knows of one certificate: the same arrays that the Python filter runs on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from certify.export import literals
from certify.results.certificate import Certificate
from certify.runtime.kernel import tuning
from certify.runtime.kernel.machine import Machine
from certify.runtime.kernel.tape import LANES
from certify.runtime.status import STATUSES
from proofs.taylor.opcodes import NAMES, OPCODES
from systems.arrays import Floats, Ints
from systems.errors import InputError
from systems.expressions.evaluation import Function

_WIDE_LAYER = 4096  # A layer with at least this many weights counts as wide.
_PROBES = 16  # The number of points in the self-test.
_LOOSE = 1e-9  # The self-test's tolerance where no proof gives one, relative to the values.


class Contents(NamedTuple):
    """What the two files of one export are made of."""

    header: str  # The name of its template.
    parts: list[str]  # The templates of the source.
    sizes: str
    tables: str
    code: Ints  # The tape that the interpreter runs.
    has_vectors: bool = False


def barrier_contents(certificate: Certificate, machine: Machine, prefix: str) -> Contents:
    return Contents(
        header="filter.h",
        parts=["preamble.c", "interpreter.c", "lanes.c", "search.c", "deciding.c"],
        sizes=sizes(certificate, machine, prefix),
        tables=tables(certificate, machine),
        code=machine.code,
        has_vectors=has_wide_layer(machine),
    )


def operations_in(code: Ints) -> list[str]:
    return [NAMES[op] for op in np.unique(code[:, 0])]


def has_wide_layer(machine: Machine) -> bool:
    """Whether it pays to fetch each weight once for several inputs, with wide vectors."""
    layers = machine.code[machine.code[:, 0] == OPCODES["affine"]]
    return bool((layers[:, 2] * layers[:, 4] >= _WIDE_LAYER).any())


def sizes(certificate: Certificate, machine: Machine, prefix: str) -> str:
    """The header's macros."""
    problem = certificate.problem
    numbers = {
        "PROVED": int(certificate.status == "proved"),
        "STATES": len(problem.states),
        "INPUTS": len(problem.inputs),
        "SLOTS": machine.heads[0]["slots"],
        "LANES": LANES,
        "STORED_LANES": LANES if has_wide_layer(machine) else 1,
    }
    return header_macros(certificate, numbers, prefix)


def header_macros(certificate: Certificate, numbers: Mapping[str, Any], prefix: str) -> str:
    problem = certificate.problem
    terms = certificate.terms
    texts = {
        "PROBLEM": problem.name,
        "TERMS": f"{terms.rule}, level {terms.level!r}, kappa {terms.kappa!r}",
        "STATE_NAMES": ", ".join(problem.states.names),
        "INPUT_NAMES": ", ".join(problem.inputs.names),
    }
    lines = [f"#define {prefix}_{name} {literals.text(value)}" for name, value in texts.items()]
    return "\n".join(lines + literals.macros({f"{prefix}_{k}": v for k, v in numbers.items()}))


def tables(certificate: Certificate, machine: Machine) -> str:
    """The source's macros and constant arrays."""
    head = machine.heads[0]
    axes = machine.axes
    probes, tolerances = _probes(certificate)
    numbers = {
        "LEVEL": head["level"],
        "THRESHOLD": head["threshold"],
        "EXTENT": head["extent"],
        "MAX_ITERATIONS": head["max_iterations"],
        "IS_LONE": int(head["state"] < 0),
        "HAS_PERIODS": int(bool(certificate.problem.periods)),
        "HAS_DECAY": int(head["preference"] != head["state_action"]),
        "HAS_WIDE_LAYER": int(has_wide_layer(machine)),
        "SHARED_COUNT": len(machine.shared),
        "HAS_TERMINAL": int(head["terminal"] >= 0),
        "STATE_VALUE_SLOT": max(head["state"], 0),
        "ACTION_VALUE_SLOT": head["state_action"],
        "TERMINAL_SLOT": max(head["terminal"], 0),
        "SPLIT": head["split"],
        "INSTRUCTIONS": len(machine.code),
        "ACTIONS": head["actions"],
        "SEED_COUNT": len(machine.seeds),
        "DIRECTION_COUNT": len(machine.directions),
        "PROBE_COUNT": len(probes),
        **{name: value for name, value in vars(tuning).items() if name.isupper()},
    }
    rows = ("LOW", "HIGH", "LEAST", "MOST", *(("PERIOD", "END") if numbers["HAS_PERIODS"] else ()))
    arrays = {
        **{f"DOMAIN_{name}": row for name, row in zip(rows, machine.domain, strict=False)},
        **{name.upper(): axes[name] for name in ("low", "high", "weight", "rest")},
        "EXPERT_SLOT": np.maximum(axes["expert"], 0),
        "SEARCHED_SLOTS": np.array([head["state_action"], head["preference"]]),
        "SHARED": machine.shared,
        "SEEDS": machine.seeds,
        "DIRECTIONS": machine.directions,
        "PROBES": probes,
        "TOLERANCES": tolerances,
    }
    return source_tables(numbers, arrays, machine.code, machine.numbers)


def source_tables(
    numbers: Mapping[str, Any], arrays: Mapping[str, Any], tape: Ints, stored: Floats
) -> str:
    """These macros and arrays, the statuses, and the interpreter's tape with its numbers."""
    opcodes = {f"OP_{name.upper()}": OPCODES[name] for name in operations_in(tape)}
    weights = ["ALIGNED " + literals.table("NUMBERS", stored)] * bool(stored.size)
    code = [
        f"{{OP_{NAMES[op].upper()}, {', '.join(map(str, rest))}}}," for op, *rest in tape.tolist()
    ]
    return "\n".join(
        [
            *literals.macros({**numbers, **opcodes}),
            literals.block("char *const STATUS_NAMES[]", [f'"{name}",' for name in STATUSES]),
            literals.block("instruction CODE[]", code or ["{0, 0, 0, 0, 0, 0},"]),
            *(literals.table(name, array) for name, array in arrays.items()),
            *weights,
        ]
    )


def _probes(certificate: Certificate) -> tuple[Floats, Floats]:
    """Rows of (state, input, q, Q), and how far two evaluators' q and Q may differ."""
    problem = certificate.problem
    barrier = certificate.barrier
    allowance = certificate.allowance
    box = problem.states * problem.inputs
    points = box.sample(_PROBES, np.random.default_rng(0))
    points[::4, : len(problem.states)] = certificate.safe_state
    for period in problem.periods:  # Half of the probes also test the target's fmod.
        points[1::2, period.index] += period.length * (-3.0) ** np.arange(_PROBES // 2)
    wrapped = problem.wrap(points)
    values = Function([barrier.state, barrier.state_action], box.names)(wrapped)
    probes = np.hstack([points, values])[np.isfinite(values).all(axis=1) & box.contains(wrapped)]
    if not len(probes):
        raise InputError(f"{problem.source}: its barrier is undefined. Run `sacbf check` on it.")
    if certificate.status == "proved":
        return probes, 2 * np.array([allowance.state, allowance.state_action])
    return probes, _LOOSE * (1 + np.abs(probes[:, -2:]).max(axis=0))
