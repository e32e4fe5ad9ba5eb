"""Project a network onto the barrier conditions, by the Gauss–Newton steps that change q least.

Stochastic gradient steps create small violations as fast as they remove them. These steps have no
sampling noise, and no regression target that pulls the safe set S outward. The metric in which
change is measured is computed once, so each step is cheap.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from learners.barrier.conditions import BarrierConditions
from learners.barrier.violation_search import ViolationSearch
from learners.methods.value_iteration.fitting import FittedValueIteration
from learners.methods.value_iteration.hard_examples import HardExamples
from learners.nn.gauss_newton import minimum_norm_correction
from learners.nn.mlp import Float32Array, Mlp

# The change of q is measured on several batches of this many states.
_METRIC_STATES = 3000
_METRIC_BATCHES = 4
# The number of worst states on which a step must lower the total violation.
_HARD_EXAMPLES = 6000
# The damping, relative to the Gram matrix's trace. With far less, a step is too long for the
# linearisation of the network. With far more, it changes q everywhere and shrinks S.
_DAMPING = 2e-5
# The numbers of worst decrease and exclusion conditions that one step linearises.
_DECREASE_ROWS = 800
_EXCLUSION_ROWS = 150
# The weight of the remaining violations, relative to the change of q.
_PENALTY_WEIGHT = 0.1
# No step is needed if every condition holds by this share of the margin.
_SUFFICIENT_MARGIN = 0.5
# A condition that holds by less than the first share of the margin is moved to the second.
_ACTIVE_MARGIN = 0.6
_TARGET_MARGIN = 0.75
# The largest root-mean-square change of q in one step, as a share of the margin.
_MAX_CHANGE = 0.1


def project_onto_conditions(
    iteration: FittedValueIteration,
    rounds: int,
    hard_examples: HardExamples,
    on_progress: Callable[[float], None],
) -> tuple[Mlp, HardExamples]:
    """Search for violations in each round, and take a step if there are any.

    It stops early after more than an eighth of the rounds in a row have found none. The last five
    rounds only search, so that the margins which it reports are those of the final network.
    """
    search = iteration.search
    margin = iteration.margin
    inverse_factor = None
    clean_rounds = 0
    for done in range(rounds):
        on_progress(done / rounds)
        hard_examples = iteration.search_boundary(search.net, hard_examples)
        is_clean = min(hard_examples.margins(search.net)) > _SUFFICIENT_MARGIN * margin
        clean_rounds = clean_rounds + 1 if is_clean else 0
        if clean_rounds > rounds / 8:
            break
        if not clean_rounds and done < rounds - 5:
            if inverse_factor is None:
                inverse_factor = _inverse_metric_factor(search, hard_examples)
            known = BarrierConditions.at(
                search.scaled,
                hard_examples.decrease_states[:_HARD_EXAMPLES],
                hard_examples.exclusion_states,
                search.limits,
            )
            search = replace(
                search, net=_projection_step(search.net, known, inverse_factor, margin)
            )
    return search.net, hard_examples


def _inverse_metric_factor(search: ViolationSearch, hard_examples: HardExamples) -> Float32Array:
    """Return R such that the step Rᵀy in the weights changes q by about ‖y‖.

    The change is a root mean square over states that lie mostly on the boundary of S. R is the
    inverse Cholesky factor of the damped Gram matrix JᵀJ of those states.
    """
    net = search.net
    decrease_states = hard_examples.decrease_states[:_HARD_EXAMPLES]
    conditions = BarrierConditions.at(
        search.scaled, decrease_states, decrease_states[:0], search.limits
    )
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
    """Take the smallest step that satisfies the worst conditions.

    A backtracking line search shortens it until the total violation of all `known` conditions
    falls.
    """
    worst = known.take(slice(_DECREASE_ROWS), slice(_EXCLUSION_ROWS))
    values = worst.values(net)
    values += margin * np.where(values > -_ACTIVE_MARGIN * margin, _TARGET_MARGIN, _ACTIVE_MARGIN)
    slopes = worst.jacobian(net, np.arange(len(values)))
    columns = linalg.blas.strmm(1.0, inverse_factor, slopes.T, lower=1)
    move = minimum_norm_correction(columns, values, _PENALTY_WEIGHT)
    length = min(1.0, _MAX_CHANGE * margin / (np.linalg.norm(move) + 1e-30))
    step: Float32Array = -length * move @ inverse_factor

    def loss(moved: Mlp) -> float:
        return float(np.sum(np.maximum(known.values(moved) + _ACTIVE_MARGIN * margin, 0) ** 2))

    before = loss(net)
    for share in (1.0, 0.5, 0.2, 0.05):
        if loss(moved := net.moved(share * step)) < before:
            return moved
    return net
