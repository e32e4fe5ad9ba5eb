"""Close the last gaps in a network's conditions, by the steps that change its values least.

Gradient steps open small gaps as fast as they close them. These steps have no noise, and nothing
pulls S outward. Their measure of change is fixed at the start, so that each is cheap.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from learners.barrier.conditions import BarrierConditions
from learners.barrier.violation_search import ViolationSearch
from learners.methods.value_iteration.fitting import FittedValueIteration
from learners.methods.value_iteration.hard_examples import HardExamples
from learners.nn.levenberg_marquardt import multipliers
from learners.nn.mlp import Float32Array, Mlp

# The states at which change is measured.
_METRIC_STATES = 3000
_METRIC_BATCHES = 4
_HARD_EXAMPLES = 6000
# Of the Gram matrix's trace. With far less, steps outrun the linear model of the network. With far
# more, they move q everywhere, and wear S away.
_DAMPING = 2e-5
# The conditions of one step.
_DECREASE_ROWS = 800
_EXCLUSION_ROWS = 150
_PENALTY_WEIGHT = 0.1
# In margins. A condition that holds by less than _WEAK is brought to _AIM.
_SUFFICIENT_MARGIN = 0.5
_ACTIVE_MARGIN = 0.6
_TARGET_MARGIN = 0.75
_MAX_CHANGE = 0.1  # The root mean square change of q in one step.


def project_onto_conditions(
    iteration: FittedValueIteration,
    rounds: int,
    hard_examples: HardExamples,
    on_progress: Callable[[float], None],
) -> tuple[Mlp, HardExamples]:
    """Survey, and step if that finds a gap. An eighth of the rounds in a row with none ends it."""
    search = iteration.search
    margin = iteration.margin
    inverse_factor = None
    clean_rounds = 0
    for done in range(rounds):
        on_progress(done / rounds)
        hard_examples = iteration.search_boundary(search.net, hard_examples)
        clean_rounds = (
            clean_rounds + 1
            if min(hard_examples.margins(search.net)) > _SUFFICIENT_MARGIN * margin
            else 0
        )
        if clean_rounds > rounds / 8:
            break
        if not clean_rounds and done < rounds - 5:
            inverse_factor = (
                _inverse_metric_factor(search, hard_examples)
                if inverse_factor is None
                else inverse_factor
            )
            known = BarrierConditions.at(
                search.scaled,
                hard_examples.decrease_states[:_HARD_EXAMPLES],
                hard_examples.exclusion_states,
            )
            search = replace(
                search, net=_projection_step(search.net, known, inverse_factor, margin)
            )
    return search.net, hard_examples


def _inverse_metric_factor(search: ViolationSearch, hard_examples: HardExamples) -> Float32Array:
    """R, such that a step Rᵀy changes q by about ‖y‖ in the mean square, mostly on the boundary."""
    net = search.net
    decrease_states = hard_examples.decrease_states[:_HARD_EXAMPLES]
    conditions = BarrierConditions.at(search.scaled, decrease_states, decrease_states[:0])
    jacobian = conditions.jacobian(net, np.arange(len(decrease_states)))
    gram = jacobian.T @ jacobian
    for _ in range(_METRIC_BATCHES):
        boundary = search.perturb(search.boundary(_METRIC_STATES * 2 // 3), 0.01)
        jacobian = net.jacobian(
            np.vstack([boundary, search.sample_anywhere(_METRIC_STATES - len(boundary))])
        )
        gram += jacobian.T @ jacobian
    gram /= _METRIC_STATES * _METRIC_BATCHES + len(decrease_states)
    gram[np.diag_indices_from(gram)] += _DAMPING * gram.trace()
    factor = linalg.cholesky(gram, lower=True, check_finite=False)
    return np.asarray(linalg.lapack.strtri(factor, lower=1)[0])


def _projection_step(
    net: Mlp, known: BarrierConditions, inverse_factor: Float32Array, margin: float
) -> Mlp:
    """The least step that mends the worst conditions, shortened until it helps all in sum."""
    worst = known.take(slice(_DECREASE_ROWS), slice(_EXCLUSION_ROWS))
    values = worst.values(net)
    values += margin * np.where(values > -_ACTIVE_MARGIN * margin, _TARGET_MARGIN, _ACTIVE_MARGIN)
    slopes = worst.jacobian(net, np.arange(len(values)))
    columns = linalg.blas.strmm(1.0, inverse_factor, slopes.T, lower=1)
    coupling = (columns.T @ columns).astype(np.float64) + np.eye(len(values)) / _PENALTY_WEIGHT
    move = columns @ multipliers(coupling, values).astype(np.float32)
    step = -min(1.0, _MAX_CHANGE * margin / (np.linalg.norm(move) + 1e-30)) * move @ inverse_factor

    def loss(moved: Mlp) -> float:
        return float(np.sum(np.maximum(known.values(moved) + _ACTIVE_MARGIN * margin, 0) ** 2))

    before = loss(net)
    for share in (1.0, 0.5, 0.2, 0.05):
        if loss(moved := net.moved(share * step)) < before:
            return moved
    return net
