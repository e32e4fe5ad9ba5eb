"""Close the last gaps in a network's conditions, by the steps that change its values least.

Gradient steps open small gaps as fast as they close them. These steps have no noise, and nothing
pulls S outward. Their measure of change is fixed at the start, so that each is cheap.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from learners.barrier.conditions import Conditions
from learners.barrier.violation_search import ViolationSearch
from learners.methods.value_iteration.fitting import Iteration
from learners.methods.value_iteration.hard_examples import Watchlist
from learners.nn.levenberg_marquardt import multipliers
from learners.nn.mlp import Mlp, Singles

_ROWS, _BATCHES = 3000, 4  # The states at which change is measured.
_WATCHED = 6000
# Of the Gram matrix's trace. With far less, steps outrun the linear model of the network. With far
# more, they move q everywhere, and wear S away.
_DAMPING = 2e-5
_MOVING, _EXCLUDED = 800, 150  # The conditions of one step.
_STIFFNESS = 0.1
# In margins. A condition that holds by less than _WEAK is brought to _AIM.
_ENOUGH, _WEAK, _AIM = 0.5, 0.6, 0.75
_LONGEST = 0.1  # The root mean square change of q in one step.


def settle(
    iteration: Iteration, rounds: int, watched: Watchlist, tick: Callable[[float], None]
) -> tuple[Mlp, Watchlist]:
    """Survey, and step if that finds a gap. An eighth of the rounds in a row with none ends it."""
    search, margin, root, quiet = iteration.search, iteration.margin, None, 0
    for done in range(rounds):
        tick(done / rounds)
        watched = iteration.surveyed(search.net, watched)
        quiet = quiet + 1 if min(watched.margins(search.net)) > _ENOUGH * margin else 0
        if quiet > rounds / 8:
            break
        if not quiet and done < rounds - 5:
            root = _whitening(search, watched) if root is None else root
            known = Conditions.at(search.setting, watched.moving[:_WATCHED], watched.excluded)
            search = replace(search, net=_stepped(search.net, known, root, margin))
    return search.net, watched


def _whitening(search: ViolationSearch, watched: Watchlist) -> Singles:
    """R, such that a step Rᵀy changes q by about ‖y‖ in the mean square, mostly on the boundary."""
    net, moving = search.net, watched.moving[:_WATCHED]
    conditions = Conditions.at(search.setting, moving, moving[:0])
    jacobian = conditions.jacobian(net, np.arange(len(moving)))
    gram = jacobian.T @ jacobian
    for _ in range(_BATCHES):
        edge = search.jitter(search.boundary(_ROWS * 2 // 3), 0.01)
        jacobian = net.jacobian(np.vstack([edge, search.anywhere(_ROWS - len(edge))]))
        gram += jacobian.T @ jacobian
    gram /= _ROWS * _BATCHES + len(moving)
    gram[np.diag_indices_from(gram)] += _DAMPING * gram.trace()
    factor = linalg.cholesky(gram, lower=True, check_finite=False)
    return np.asarray(linalg.lapack.strtri(factor, lower=1)[0])


def _stepped(net: Mlp, known: Conditions, root: Singles, margin: float) -> Mlp:
    """The least step that mends the worst conditions, shortened until it helps all in sum."""
    worst = known.take(slice(_MOVING), slice(_EXCLUDED))
    values = worst.values(net)
    values += margin * np.where(values > -_WEAK * margin, _AIM, _WEAK)
    slopes = worst.jacobian(net, np.arange(len(values)))
    columns = linalg.blas.strmm(1.0, root, slopes.T, lower=1)
    coupling = (columns.T @ columns).astype(np.float64) + np.eye(len(values)) / _STIFFNESS
    move = columns @ multipliers(coupling, values).astype(np.float32)
    step = -min(1.0, _LONGEST * margin / (np.linalg.norm(move) + 1e-30)) * move @ root

    def loss(moved: Mlp) -> float:
        return float(np.sum(np.maximum(known.values(moved) + _WEAK * margin, 0) ** 2))

    before = loss(net)
    for share in (1.0, 0.5, 0.2, 0.05):
        if loss(moved := net.moved(share * step)) < before:
            return moved
    return net
