"""A problem as the tables that the tube step reads."""

from functools import lru_cache

import numpy as np

from certify.theory.lookahead import StageClaims, padding, stage_claims
from certify.theory.next_state import TIME
from proofs.tubes import step
from proofs.tubes.forms import COEFFICIENTS
from proofs.tubes.step import TubeModel
from proofs.tubes.tape import GIVEN, INTERVAL, ScalarTape, record
from systems.arrays import Bools, Floats
from systems.dynamics.flow import Scheme
from systems.problems.problem import Problem

_MOST_CORRELATED = 8  # This many uncertain variables get a coefficient. The rest count as errors.
_SLACK = 2.0**-40  # As a share of a state's largest limit.
_TURNS = 256  # A periodic state is not wrapped along a plan, and stays within this many limits.


@lru_cache(maxsize=4)
def _recorded(problem: Problem, scheme: Scheme | None) -> tuple[StageClaims, ScalarTape, Bools]:
    """The claims, their tape, and which of its rows depend on the reading or the input."""
    claims = stage_claims(problem, scheme)
    tape = record(
        [*claims.successor, *claims.constraints, *claims.between_samples, claims.terminal],
        [*claims.readings, *problem.inputs.names, *claims.box.names],
    )
    is_varying = np.arange(len(tape.code)) < len(problem.states) + len(problem.inputs)
    for row, (op, *args) in enumerate(tape.code.tolist()):
        if op not in (GIVEN, INTERVAL):
            is_varying[row] = is_varying[args].any()
    return claims, tape, is_varying


def tube_model(problem: Problem, scheme: Scheme | None, metric: Floats) -> tuple[TubeModel, Floats]:
    """The model, and the rows (low, high, column) of its uncertain variables."""
    claims, tape, is_varying = _recorded(problem, scheme)
    n = len(problem.states)
    shared = [name for name in claims.box.names if name in (TIME, *problem.parameters.names)]
    columns = {name: COEFFICIENTS + n + k for k, name in enumerate(shared[:_MOST_CORRELATED])}
    uncertain = [claims.box.low, claims.box.high, [columns.get(x, 0) for x in claims.box.names]]

    size = np.maximum(abs(problem.states.low), abs(problem.states.high))
    states = np.zeros((6, n))
    states[[step.LOW, step.HIGH]] = problem.states.low, problem.states.high
    states[step.PADDING] = padding(problem.states)
    states[step.SLACK] = _SLACK * size
    states[step.METRIC] = metric
    for period in problem.periods:
        reach = _TURNS * size[period.index]
        states[[step.LOW, step.HIGH, step.PERIOD], period.index] = -reach, reach, period.length

    model = TubeModel(
        code=tape.code,
        numbers=tape.numbers,
        varying=np.flatnonzero(is_varying & (tape.code[:, 0] != GIVEN)),
        fixed=np.flatnonzero(~is_varying & (tape.code[:, 0] != GIVEN)),
        successor=tape.outputs[:n],
        claims=tape.outputs[n:-1],
        layout=np.array([len(claims.constraints), tape.outputs[-1]]),
        states=states,
        inputs=np.array([problem.inputs.low, problem.inputs.high, padding(problem.inputs)]),
        forms=np.zeros((len(tape.code), COEFFICIENTS + n + len(columns))),
        excess=np.zeros(len(tape.outputs) - 1),
        generators=np.zeros((n + 1, n + len(columns) + 1)),
        offset=np.zeros(n),
        solution=np.zeros(n),
        box=np.zeros(n),
        matrix=np.zeros((n, n)),
    )
    return model, np.array(uncertain, dtype=np.float64).T.copy()
