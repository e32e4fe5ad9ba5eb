"""What the exported C knows of a lookahead certificate: the Python filter's own arrays."""

import math

import numpy as np
from numpy.typing import ArrayLike

from certify.export.tables import Contents, header_macros, source_tables
from certify.results.certificate import Certificate
from certify.runtime.arguments import scaled_weights, whole
from certify.runtime.lookahead import search
from certify.runtime.lookahead.filter import refuse_decay
from certify.runtime.lookahead.planner import Planner
from proofs.tubes import ellipsoids, forms, step, tape
from systems.dynamics.periodic import MAX_TURNS

_PARTS = ("forms.c", "step.c", "backup.c", "plans.c", "search.c", "deciding.c")
_PROBES = (0.01, 0.37, 1.3, 2.9, 11.7)  # Where the self-test tries the maths library.
_OPERATIONS = (
    "INTERVAL LINEAR PRODUCT MAX WHERE KINK SIGN FLOOR SQUARE RECIPROCAL POWER EXP LOG SIN COS "
    "ATAN SIGMOID SOFTPLUS ERF"
)


def lookahead_contents(
    certificate: Certificate,
    prefix: str,
    weights: ArrayLike | None,
    max_iterations: int,
    decay: float | None,
) -> Contents:
    refuse_decay(decay)
    problem, terms = certificate.problem, certificate.lookahead
    assert terms is not None
    planner = Planner(problem, certificate.scheme, terms)
    planner.require_proved()
    model, backup = planner.machine.model, planner.machine.backup
    steps = [*(core.steps for core in terms.cores), terms.horizon, terms.horizon]
    first_stages = np.cumsum([0, *(each + 1 for each in steps)])
    sizes = {
        "PROVED": 1,
        "STATES": len(problem.states),
        "INPUTS": len(problem.inputs),
        "CORES": len(terms.cores),
        "STAGES": first_stages[-1],
        "LONGEST": max(steps),
        "CLAIMS": len(model.claims),
        "OPERATIONS": len(model.code),
        "COEFFICIENTS": model.forms.shape[1] - forms.COEFFICIENTS,
        "SLOTS": len(backup.values),
    }
    numbers = {
        "HAS_WIDE_LAYER": 0,
        "BEGUN": 0x5ACBF,
        "HALF_TURN": math.pi,
        "MAX_TURNS": MAX_TURNS,
        "HORIZON": terms.horizon,
        "HANDOVER": terms.handover,
        "MAX_ITERATIONS": min(whole(max_iterations, "max_iterations", 0), 2**31 - 1),
        "CONSTRAINTS": model.layout[0],
        "TERMINAL_ROW": model.layout[1],
        "VARYING_COUNT": len(model.varying),
        "FIXED_COUNT": len(model.fixed),
        "UNCERTAIN_COUNT": len(planner.uncertain),
        "SCHEDULED_COUNT": len(backup.scheduled),
        "INSTRUCTIONS": len(backup.code),
        "PROBE_COUNT": len(_PROBES),
        "LARGEST": forms.HUGE,
        **_constants(forms, "EPS INFLATE TINY"),
        **_constants(ellipsoids, "THICKNESS PASSING OUTER THINNEST LEAST_SHARE"),
        **_constants(
            search, "MAX_CUTS MAX_PROJECTIONS MAX_BISECTIONS SWEEPS DIFFERENCE OVERSHOOT OVERRUN"
        ),
        **{f"TAPE_{name}": value for name, value in _constants(tape, _OPERATIONS).items()},
    }
    cores = len(terms.cores)
    columns = planner.uncertain[:, 2].astype(np.int64)
    arrays = {
        "TAPE": model.code,
        "TAPE_NUMBERS": model.numbers,
        "VARYING": model.varying,
        "FIXED": model.fixed,
        "SUCCESSOR": model.successor,
        "CLAIMS": model.claims,
        "UNCERTAIN": planner.uncertain[:, :2],
        "UNCERTAIN_COLUMN": np.where(columns, columns - forms.COEFFICIENTS, -1),
        "DOMAIN_LOW": model.states[step.LOW],
        "DOMAIN_HIGH": model.states[step.HIGH],
        "STATE_PADDING": model.states[step.PADDING],
        "PERIOD": model.states[step.PERIOD],
        "SLACK": model.states[step.SLACK],
        "METRIC": model.states[step.METRIC],
        "LOW": model.inputs[step.LOW],
        "HIGH": model.inputs[step.HIGH],
        "INPUT_PADDING": model.inputs[step.PADDING],
        "WEIGHT": scaled_weights(weights, problem.inputs),
        "FIRST_STAGE": first_stages,
        "SHAPES": np.array([core.shape for core in terms.cores], np.float64).reshape(cores, -1),
        "CORE_STATES": backup.states,
        "CORE_INPUTS": backup.inputs,
        "GAINS": backup.gains.reshape(cores, -1),
        "APPROACHES": backup.approaches.reshape(cores, -1),
        "COST": backup.cost,
        "SCHEDULED": backup.scheduled,
        "SCHEDULE": backup.schedule.reshape(-1, 2 * backup.gains[0].size),
        "WRAP_FROM": backup.lows,
        "EXPERT_SLOT": np.resize(backup.outputs, len(problem.inputs)),
        "SAFE_STATE": np.array(certificate.safe_state, np.float64),
        "PROBES": np.array([_library_values(x) for x in _PROBES]),
    }
    return Contents(
        header="lookahead/filter.h",
        parts=["preamble.c", "interpreter.c", *(f"lookahead/{part}" for part in _PARTS)],
        sizes=header_macros(certificate, sizes, prefix),
        tables=source_tables(numbers, arrays, backup.code, backup.numbers),
        code=backup.code,
    )


def _constants(module: object, names: str) -> dict[str, float]:
    return {name: getattr(module, name) for name in names.split()}


def _library_values(x: float) -> list[float]:
    functions = (math.sin, math.cos, lambda x: math.exp(-x), math.log, math.log1p, math.atan)
    return [x, *(function(x) for function in functions), math.erf(x), x**1.7]
