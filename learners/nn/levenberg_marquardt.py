"""Levenberg–Marquardt steps for small networks, with inequalities as one-sided residuals.

On networks of a thousand weights, a hundred of these steps fit closer than many thousands of
gradient steps, and it is the largest error that decides whether a proof succeeds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from learners.nn.mlp import Mlp, Singles
from systems.arrays import Floats, Ints

_TRIES = 6
_LEAST_DAMPING = 2e-8  # Of the Gram matrix's trace. Below it, float32 rounding takes over.


class Inequalities(Protocol):
    """Functions of a network that should not be positive, already weighted."""

    def values(self, net: Mlp) -> Floats: ...

    def jacobian(self, net: Mlp, rows: Ints) -> Singles: ...


@dataclass
class Descent:
    """Lowers mean((weight·(net(points) − targets))²) + Σ max(0, inequality)² + decay·‖weights‖²."""

    net: Mlp
    damping: float = 1e-2
    decay: float = 0.0

    def step(
        self,
        points: Floats,
        targets: Floats,
        weight: Floats | float = 1.0,
        inequalities: Inequalities | None = None,
    ) -> None:
        scale = np.broadcast_to(weight / np.sqrt(len(points)), len(points))

        def loss(net: Mlp) -> float:
            excess = np.maximum(inequalities.values(net), 0) if inequalities else 0.0
            misfit = np.sum((scale * (net(points) - targets)) ** 2)
            return float(misfit + np.sum(excess**2) + self.decay * np.sum(net.weights**2))

        jacobian = self.net.jacobian(points)
        jacobian *= scale.astype(np.float32)[:, None]
        gradient = (scale * (self.net(points) - targets)).astype(np.float32) @ jacobian
        limits = None
        if inequalities:
            values = inequalities.values(self.net)
            rows = np.argsort(-values)[: len(self.net.weights)]
            limits = inequalities.jacobian(self.net, rows), values[rows]
        gram = jacobian.T @ jacobian
        gram[np.diag_indices_from(gram)] += self.decay
        self.search(gram, gradient + self.decay * self.net.weights, loss, limits)

    def search(
        self,
        gram: Singles,
        gradient: Singles,
        loss: Callable[[Mlp], float],
        limits: tuple[Singles, Floats] | None = None,
    ) -> None:
        """Raise the damping until a Gauss–Newton step lowers `loss`, and take that step."""
        before, diagonal = loss(self.net), gram.diagonal().copy()
        for _ in range(_TRIES):
            self.damping = float(np.clip(self.damping, _LEAST_DAMPING * diagonal.sum(), 1e3))
            np.fill_diagonal(gram, diagonal + self.damping)
            try:
                moved = self.net.moved(_solve(gram, gradient, limits))
                if loss(moved) < before:
                    self.net, self.damping = moved, self.damping / 2
                    return
            except linalg.LinAlgError:
                pass  # Rounding made the matrix indefinite, which more damping mends.
            self.damping *= 4


def _solve(gram: Singles, gradient: Singles, limits: tuple[Singles, Floats] | None) -> Singles:
    """The step s that minimises sᵀ·gram·s + 2·gradientᵀs + ‖max(0, values + slopes·s)‖²."""
    factor = linalg.cholesky(gram.T, lower=True, check_finite=False)
    pull = linalg.solve_triangular(factor, gradient, lower=True, check_finite=False)
    if limits is not None:
        slopes, values = limits
        columns = linalg.solve_triangular(factor, slopes.T, lower=True, check_finite=False)
        coupling = (columns.T @ columns).astype(np.float64) + np.eye(len(values))
        pull = pull + columns @ multipliers(coupling, values - pull @ columns).astype(np.float32)
    step = linalg.solve_triangular(factor, pull, lower=True, trans="T", check_finite=False)
    return np.asarray(-step, dtype=np.float32)


def multipliers(coupling: Floats, values: Floats) -> Floats:
    """The λ ≥ 0 that minimises λᵀ·coupling·λ/2 − valuesᵀλ, by a primal-dual active set."""
    active, found = values > 0, np.zeros(len(values))
    for _ in range(20):
        found[:] = 0
        if not active.any():
            break
        factor = linalg.cho_factor(coupling[np.ix_(active, active)], check_finite=False)
        found[active] = linalg.cho_solve(factor, values[active], check_finite=False)
        wanted = np.where(active, found > 0, values > coupling @ found)
        if np.array_equal(wanted, active):
            break
        active = wanted
    return np.maximum(found, 0)
