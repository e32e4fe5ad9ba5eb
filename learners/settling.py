"""Close the last gaps in a network's conditions, by the steps that change its values least.

Gradient steps open small gaps as fast as they close them. These steps have no noise, and nothing
pulls S outward. Their measure of change is fixed at the start, so that each is cheap.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from learners.conditions import Conditions
from learners.iteration import Iteration
from learners.least_squares import multipliers
from learners.mlp import Mlp, Singles
from learners.search import Search
from learners.watchlist import Watchlist

_ROWS, _BATCHES = 3000, 6  # The states at which change is measured.
_DAMPING = 3e-8  # Of the Gram matrix's trace.
_MOVING, _EXCLUDED = 500, 150  # The conditions of one step.
_STIFFNESS = 0.1
_LONGEST = 0.1  # The root mean square change of q in one step, in margins.


def settle(
    iteration: Iteration, steps: int, watched: Watchlist, tick: Callable[[float], None]
) -> tuple[Mlp, Watchlist]:
    search, margin = iteration.search, iteration.margin
    root = _whitening(search)
    for step in range(steps):
        tick(step / steps)
        watched = iteration.surveyed(search.net, watched)
        states = watched.moving[:_MOVING], watched.excluded[:_EXCLUDED]
        worst = replace(Conditions.at(search.setting, *states), margins=(margin, margin))
        search = replace(search, net=_stepped(search.net, worst, root, margin))
    return search.net, watched


def _whitening(search: Search) -> Singles:
    """R, such that a step Rᵀy changes q by about ‖y‖ in the mean square, mostly on the boundary."""
    gram = np.zeros((len(search.net.weights),) * 2, dtype=np.float32)
    for _ in range(_BATCHES):
        edge = search.jitter(search.boundary(_ROWS * 2 // 3), 0.01)
        jacobian = search.net.jacobian(np.vstack([edge, search.anywhere(_ROWS - len(edge))]))
        gram += jacobian.T @ jacobian
    gram /= _ROWS * _BATCHES
    gram[np.diag_indices_from(gram)] += _DAMPING * gram.trace()
    factor = linalg.cholesky(gram, lower=True, check_finite=False)
    return np.asarray(linalg.lapack.strtri(factor, lower=1)[0])


def _stepped(net: Mlp, worst: Conditions, root: Singles, margin: float) -> Mlp:
    if not len(values := worst.values(net)):
        return net
    slopes = worst.jacobian(net, np.arange(len(values)))
    columns = linalg.blas.strmm(1.0, root, slopes.T, lower=1)
    coupling = (columns.T @ columns).astype(np.float64) + np.eye(len(values)) / _STIFFNESS
    move = columns @ multipliers(coupling, values).astype(np.float32)
    move *= min(1.0, _LONGEST * margin / (np.linalg.norm(move) + 1e-30))
    return net.moved(-move @ root)
