"""A differentiable estimate of what the network costs the prover.

On a box of radius r, a second-order Taylor model of q has a remainder of about R·r³. A box closes
once that is below the margin δ, so a boundary in four states takes a number of boxes that is
proportional to R/δ. This follows the error terms of `proofs.taylor.smooth`, to leading order.
"""

import numpy as np
import torch

from learners.methods.set_growth.network import QuadraticMlp
from learners.nn.mlp import Float32Array
from learners.nn.normalisation import reciprocal
from systems.arrays import Floats

# The step of central differences, in whitened coordinates.
_DIFFERENCE = 0.01


def remainder_coefficient(net: QuadraticMlp, states: Floats) -> tuple[float, Float32Array]:
    """Return the mean of R at these states, and its gradient with respect to the weights."""
    weights = torch.from_numpy(net.weights.copy()).requires_grad_()
    parts = weights.split([layer.size for layer in net.layers])  # type: ignore[no-untyped-call]
    layers = [part.view(layer.shape) for part, layer in zip(parts, net.layers, strict=True)]
    first, second = map(torch.from_numpy, np.triu_indices(states.shape[1]))
    # A product tᵢtⱼ appears twice, and a square is centred, which halves it.
    multiplicity = torch.where(first == second, 0.5, 2.0)[:, None, None]
    value, linear, quadratic = _feature_models(net, states)
    quadratic = quadratic * multiplicity
    errors = []
    slopes = []
    with torch.enable_grad():
        for layer in layers[:-2]:
            matrix = layer[:, :-1]
            value = torch.tanh(matrix @ value + layer[:, -1:])
            linear = matrix @ linear
            quadratic = matrix @ quadratic
            slope = 1 - value * value
            radius = linear.abs().sum(dim=0)
            # Per unit of slope: the cubic term, and the product of the linear and quadratic terms.
            curvature = 2 * (value * value + 0.02).sqrt()
            errors.append(radius * (0.08 * radius**2 + curvature * quadratic.abs().sum(dim=0)))
            slopes.append(slope)
            quadratic = slope * (quadratic - value * linear[first] * linear[second] * multiplicity)
            linear = slope * linear
        adjoint = torch.ones(1, 1)
        total = torch.zeros(())
        for layer, error, slope in zip(layers[-2:0:-1], errors[::-1], slopes[::-1], strict=True):
            adjoint = (layer[:, :-1].T @ adjoint) * slope
            total = total + (adjoint.abs() * error).sum(dim=0).mean()
        return total.item(), torch.autograd.grad(total, weights)[0].numpy()


def _feature_models(net: QuadraticMlp, states: Floats) -> list[torch.Tensor]:
    """Return φ, and its linear and quadratic terms in the variables of a box of unit radius.

    Boxes are aligned with the states, and each side has unit length in whitened coordinates.
    """
    normalisation = net.normalisation
    moves = np.diag(_DIFFERENCE * reciprocal(np.linalg.norm(normalisation.matrix, axis=0)))
    ahead, behind = (normalisation.embedding(states + each[:, None]) for each in (moves, -moves))
    # As [variables of the box, coordinates of z, states].
    rates = ((ahead - behind) / (2 * _DIFFERENCE)).transpose(0, 2, 1).astype(np.float32)
    value = net.features(states)[:-1]
    i, j = net.pairs
    linear = np.hstack([rates, rates[:, i] * value[j] + rates[:, j] * value[i]])
    one, other = (rates[axes] for axes in np.triu_indices(len(moves)))
    quadratic = np.hstack([0 * one, (one[:, i] * other[:, j] + one[:, j] * other[:, i]) / 2])
    return [torch.from_numpy(np.ascontiguousarray(each)) for each in (value, linear, quadratic)]
