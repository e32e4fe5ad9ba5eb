"""Levenberg–Marquardt steps for small networks, with inequalities as one-sided residuals.

On networks of a thousand weights, a hundred of these steps fit closer than many thousands of
gradient steps, and it is the largest error that decides whether a proof succeeds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from learners.nn.mlp import Float32Array, Mlp
from systems.arrays import Floats, Ints

_DAMPING_ATTEMPTS = 6
_MIN_DAMPING = 2e-8  # Of the Gram matrix's trace. Below it, float32 rounding takes over.


class Inequalities(Protocol):
    """Functions of a network that should not be positive, already weighted."""

    def values(self, net: Mlp) -> Floats: ...

    def jacobian(self, net: Mlp, rows: Ints) -> Float32Array: ...


@dataclass
class LevenbergMarquardt:
    """Lowers mean((weight·(net(points) − targets))²) + Σ max(0, inequality)² + decay·‖weights‖²."""

    net: Mlp
    damping: float = 1e-2
    weight_decay: float = 0.0

    def step(
        self,
        points: Floats,
        targets: Floats,
        weight: Floats | float = 1.0,
        inequalities: Inequalities | None = None,
    ) -> None:
        scale = np.broadcast_to(weight / np.sqrt(len(points)), len(points))

        def loss(net: Mlp) -> float:
            violation = np.maximum(inequalities.values(net), 0) if inequalities else 0.0
            misfit = np.sum((scale * (net(points) - targets)) ** 2)
            return float(misfit + np.sum(violation**2) + self.weight_decay * np.sum(net.weights**2))

        jacobian = self.net.jacobian(points)
        jacobian *= scale.astype(np.float32)[:, None]
        gradient = (scale * (self.net(points) - targets)).astype(np.float32) @ jacobian
        linearised = None
        if inequalities:
            values = inequalities.values(self.net)
            rows = np.argsort(-values)[: len(self.net.weights)]
            linearised = inequalities.jacobian(self.net, rows), values[rows]
        gram = jacobian.T @ jacobian
        gram[np.diag_indices_from(gram)] += self.weight_decay
        self._damped_step(gram, gradient + self.weight_decay * self.net.weights, loss, linearised)

    def _damped_step(
        self,
        gram: Float32Array,
        gradient: Float32Array,
        loss: Callable[[Mlp], float],
        linearised: tuple[Float32Array, Floats] | None = None,
    ) -> None:
        """Raise the damping until a Gauss–Newton step lowers `loss`, and take that step."""
        before = loss(self.net)
        diagonal = gram.diagonal().copy()
        for _ in range(_DAMPING_ATTEMPTS):
            self.damping = float(np.clip(self.damping, _MIN_DAMPING * diagonal.sum(), 1e3))
            np.fill_diagonal(gram, diagonal + self.damping)
            try:
                moved = self.net.moved(_solve(gram, gradient, linearised))
                if loss(moved) < before:
                    self.net = moved
                    self.damping = self.damping / 2
                    return
            except linalg.LinAlgError:
                pass  # Rounding made the matrix indefinite, which more damping mends.
            self.damping *= 4


def _solve(
    gram: Float32Array, gradient: Float32Array, linearised: tuple[Float32Array, Floats] | None
) -> Float32Array:
    """The step s that minimises sᵀ·gram·s + 2·gradientᵀs + ‖max(0, values + slopes·s)‖²."""
    factor = linalg.cholesky(gram.T, lower=True, check_finite=False)
    pull = linalg.solve_triangular(factor, gradient, lower=True, check_finite=False)
    if linearised is not None:
        slopes, values = linearised
        columns = linalg.solve_triangular(factor, slopes.T, lower=True, check_finite=False)
        coupling = (columns.T @ columns).astype(np.float64) + np.eye(len(values))
        pull = pull + columns @ multipliers(coupling, values - pull @ columns).astype(np.float32)
    step = linalg.solve_triangular(factor, pull, lower=True, trans="T", check_finite=False)
    return np.asarray(-step, dtype=np.float32)


def multipliers(coupling: Floats, values: Floats) -> Floats:
    """The λ ≥ 0 that minimises λᵀ·coupling·λ/2 − valuesᵀλ, by a primal-dual active set."""
    active = values > 0
    found = np.zeros(len(values))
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
