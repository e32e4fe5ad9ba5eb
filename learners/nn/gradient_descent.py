"""Networks that torch trains by gradient steps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from learners.nn.mlp import Mlp
from systems.arrays import Floats


class TorchMlp:
    """A copy of an `Mlp` whose layers are torch parameters. It takes points already in frame."""

    def __init__(self, net: Mlp) -> None:
        self._start = net
        self.parameters = [part.clone().requires_grad_() for layer in net.layers for part in layer]

    def inputs(self, points: Floats) -> torch.Tensor:
        return tensor(self._start.normalisation(points))

    def __call__(self, values: torch.Tensor) -> torch.Tensor:
        *hidden, (weight, bias) = zip(self.parameters[::2], self.parameters[1::2], strict=True)
        for inner_weight, inner_bias in hidden:
            values = torch.tanh(values @ inner_weight + inner_bias)
        return (values @ weight + bias)[..., 0]

    def frozen(self) -> Mlp:
        flat = torch.cat([part.detach().reshape(-1) for part in self.parameters])
        return replace(self._start, weights=flat.numpy())


def tensor(values: Floats) -> torch.Tensor:
    return torch.from_numpy(np.asarray(values, dtype=np.float32))


def minimise_loss(
    parameters: list[torch.Tensor],
    loss: Callable[[int], torch.Tensor],
    steps: int,
    *,
    use_sgd: bool,
    on_progress: Callable[[float], None],
) -> None:
    """Lower `loss(step)` by SOAP at a falling rate or, if `plain`, by SGD as in the paper."""
    optimiser: torch.optim.Optimizer
    if use_sgd:
        optimiser = torch.optim.SGD(parameters, lr=1e-3, momentum=0.9)
    else:
        from pytorch_optimizer import SOAP

        optimiser = SOAP(parameters, lr=5e-3, weight_decay=0.0, precondition_frequency=20)
    with torch.enable_grad():
        for step in range(steps):
            on_progress(step / steps)
            if not use_sgd:
                optimiser.param_groups[0]["lr"] = 5e-3 * min(1.0, 2.02 - 2 * step / steps)
            optimiser.zero_grad()
            loss(step).backward()  # type: ignore[no-untyped-call]
            optimiser.step()
