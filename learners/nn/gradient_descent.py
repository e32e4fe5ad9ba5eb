"""Training by gradient steps in torch, with SGD or SOAP."""

from collections.abc import Callable

import numpy as np
import torch

from learners.nn.mlp import Mlp
from systems.arrays import Floats

# SOAP's learning rate during the first half of `minimise_loss`. It then falls linearly towards 0.
_SOAP_RATE = 5e-3
# The number of steps between two updates of the eigenbasis of SOAP's preconditioner.
_PRECONDITION_INTERVAL = 20
# The paper's learning rate and momentum for SGD.
SGD_RATE = 1e-3
SGD_MOMENTUM = 0.9


class TorchMlp:
    """A copy of an `Mlp` whose layers are torch parameters. Call it on the result of `inputs`."""

    def __init__(self, net: Mlp) -> None:
        self._start = net
        self.parameters = [part.clone().requires_grad_() for layer in net.layers for part in layer]

    def inputs(self, points: Floats) -> torch.Tensor:
        """Normalise points that are given in the user's units."""
        return tensor(self._start.normalisation.embedding(points))

    def __call__(self, values: torch.Tensor) -> torch.Tensor:
        *hidden, (weight, bias) = zip(self.parameters[::2], self.parameters[1::2], strict=True)
        for inner_weight, inner_bias in hidden:
            values = torch.tanh(values @ inner_weight + inner_bias)
        return (values @ weight + bias)[..., 0]

    def frozen(self) -> Mlp:
        """Return an `Mlp` with the current weights."""
        return self._start.with_parameters(self.parameters)


class Soap:
    """The SOAP optimiser, with a learning rate for each group of parameters.

    SOAP runs Adam in the eigenbasis of the Shampoo preconditioner (Vyas et al., "SOAP: Improving
    and Stabilizing Shampoo using Adam", 2024).
    """

    def __init__(self, *groups: list[torch.Tensor], second_moment_decay: float = 0.95) -> None:
        from pytorch_optimizer import SOAP

        self._optimiser = SOAP(
            [{"params": group} for group in groups],
            betas=(0.95, second_moment_decay),
            weight_decay=0.0,
            precondition_frequency=_PRECONDITION_INTERVAL,
        )

    def step(self, *rates: float) -> None:
        """Update the parameters from their `grad`, with one learning rate for each group."""
        for group, rate in zip(self._optimiser.param_groups, rates, strict=True):
            group["lr"] = rate
        self._optimiser.step()


def tensor(values: Floats) -> torch.Tensor:
    """Convert an array to a float32 tensor."""
    return torch.from_numpy(np.asarray(values, dtype=np.float32))


def minimise_loss(
    parameters: list[torch.Tensor],
    loss: Callable[[int], torch.Tensor],
    steps: int,
    *,
    use_sgd: bool,
    on_progress: Callable[[float], None],
) -> None:
    """Minimise `loss(step)` in place, by SOAP or by SGD with momentum as in the paper."""
    optimiser = torch.optim.SGD(parameters, SGD_RATE, SGD_MOMENTUM) if use_sgd else Soap(parameters)
    with torch.enable_grad():
        for step in range(steps):
            on_progress(step / steps)
            for parameter in parameters:
                parameter.grad = None
            loss(step).backward()  # type: ignore[no-untyped-call]
            if isinstance(optimiser, Soap):
                optimiser.step(_SOAP_RATE * min(1.0, 2.02 - 2 * step / steps))
            else:
                optimiser.step()
