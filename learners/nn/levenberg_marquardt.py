"""The Levenberg–Marquardt method for small networks, with inequalities as one-sided residuals.

On a network with a thousand weights, a hundred of these steps fit more closely than many thousands
of gradient steps. That matters because the largest error decides whether a proof succeeds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from learners.core.threads import gram_matrix
from learners.nn.gauss_newton import gauss_newton_step
from learners.nn.mlp import Float32Array, Mlp
from systems.arrays import Floats, Ints

# The number of damping values that one step tries before it leaves the network unchanged.
_DAMPING_ATTEMPTS = 6
# The least damping, relative to the Gram matrix's trace. Below it, float32 rounding dominates.
_MIN_DAMPING = 2e-8


class Inequalities(Protocol):
    """Weighted functions of a network, each of which should be at most 0."""

    def values(self, net: Mlp) -> Floats: ...

    def jacobian(self, net: Mlp, rows: Ints) -> Float32Array:
        """Return the derivatives of the chosen rows of `values` with respect to the weights."""
        ...


@dataclass
class LevenbergMarquardt:
    """An optimiser that holds a network and its current damping.

    loss = mean((weight·(net(points) − targets))²)
           + Σ max(0, inequality)² + weight_decay·‖weights‖²
    """

    net: Mlp
    damping: float = 1e-2
    weight_decay: float = 0.0
    max_damping: float = 1e3

    def step(
        self,
        points: Floats,
        targets: Floats,
        weight: Floats | float = 1.0,
        inequalities: Inequalities | None = None,
    ) -> None:
        """Take one step, which replaces `net` only if it lowers the loss."""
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
            # Only the worst inequalities are linearised, at most one for each weight.
            rows = np.argsort(-values)[: len(self.net.weights)]
            linearised = inequalities.jacobian(self.net, rows), values[rows]
        gram = gram_matrix(jacobian.T)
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
            self.damping = float(
                np.clip(self.damping, _MIN_DAMPING * diagonal.sum(), self.max_damping)
            )
            np.fill_diagonal(gram, diagonal + self.damping)
            try:
                moved = self.net.moved(gauss_newton_step(gram, gradient, linearised))
                if loss(moved) < before:
                    self.net = moved
                    self.damping = self.damping / 2
                    return
            except linalg.LinAlgError:
                # Rounding made the matrix indefinite, so the next attempt uses more damping.
                pass
            self.damping *= 4
