"""The benchmark's obligations: `invariant`, the paper's (20b), for a trained pair of networks.

q is fitted to a perturbed quadratic, and Q to q∘f, where f couples the states through a sine.
The obligation is q(x) <= 0 ⇒ q(f(x, u)) − Q(x, u) <= ε on [−1.5, 1.5]ⁿ, where ε is the largest
residual that the falsifier finds plus the case's margin. q has half of Q's width in each layer.
"""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from proofs.falsifier import falsify
from proofs.obligation import Obligation
from systems.box import Box
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.expressions.serialisation import Packed, pack, unpack
from systems.io.archive import read_archive, write_archive
from systems.networks.network import Network

CACHE = Path("out/benchmarks")

# The number of states, by the number of inputs of Q. The others are the plant's inputs.
_STATES = {2: 2, 3: 2, 4: 3, 6: 4}
_STEPS = 1000  # The number of Adam steps that train each network.


class Case(NamedTuple):
    activation: str
    inputs: int
    hidden: tuple[int, ...]
    margin: float  # It is in the units of q, which runs from −0.7 at the centre to 1.
    # If set, the claim is that two copies of a random network agree to the margin, and not (20b).
    compares_copies: bool = False

    @property
    def label(self) -> str:
        return f"{self.activation} {self.inputs} → {list(self.hidden)}"


CASES = [
    Case(activation, *rest)
    for activation in ("tanh", "relu")
    for rest in [
        (2, (32, 32, 32), 1e-4),
        (2, (128, 128, 32), 1e-4),
        (3, (48, 48, 32), 1e-3),
        (3, (128, 128, 32), 1e-3),
        (4, (64, 64, 32), 2e-2),
        (4, (128, 128, 32), 2e-2),
        (6, (32, 32), 2e-1),
        (6, (128, 128, 32), 5e-1),
    ]
]


# These take about one and ten million boxes.
GROWTH = [Case("tanh", 4, (32, 32), margin, compares_copies=True) for margin in (2.3e-3, 3.7e-4)]


def prepare(case: Case) -> Path:
    """Train the case's networks, unless that was done before."""
    path = CACHE / f"{case.activation}-{case.inputs}-{'-'.join(map(str, case.hidden))}.zip"
    if not path.exists():
        nodes, outputs, numbers = pack(_without_margin(case))
        manifest = {"format": "benchmark", "version": 1, "nodes": nodes, "outputs": outputs}
        write_archive(path, manifest, {"numbers": numbers})
    return path


def obligation(case: Case) -> Obligation:
    if case.compares_copies:
        return _two_copies(case)
    manifest, arrays = read_archive(prepare(case), "benchmark", 1)
    premise, claim = unpack(Packed(manifest["nodes"], manifest["outputs"], arrays["numbers"]))
    return Obligation("invariant", _box(case), (premise,), (claim - case.margin,))


def _two_copies(case: Case) -> Obligation:
    """Claim that two copies of a network agree. The margin alone sets the number of boxes."""
    rng = np.random.default_rng(0)
    box = _box(case)
    layers = [
        (rng.normal(size=(after, before)) / before**0.5, 0.3 * rng.normal(size=after))
        for before, after in itertools.pairwise([case.inputs, *case.hidden, 1])
    ]
    # With its neurons in reverse order, it shares nothing that the prover could cancel.
    mirrored = [(weight[::-1, ::-1], bias[::-1]) for weight, bias in layers]
    point = list(map(graph.variable, box.names))
    first = Network.dense(layers, case.activation).apply(point)
    second = Network.dense(mirrored, case.activation).apply(point[::-1])
    return Obligation("two copies", box, (), (first - second - case.margin,))


def _box(case: Case) -> Box:
    return Box.of({f"x{index}": (-1.5, 1.5) for index in range(case.inputs)})


def _step(point: list[Any], states: int, sin: Any) -> list[Any]:
    x = point[:states]
    u = point[states:]
    drift = [
        0.93 * x[i] + 0.1 * x[(i + 1) % states] - 0.1 * sin(2 * x[i - 1]) for i in range(states)
    ]
    return [value + 0.1 * u[i] if i < len(u) else value for i, value in enumerate(drift)]


def _without_margin(case: Case) -> list[Node]:
    """Return the premise, and the claim shifted so that its worst value found is 0."""
    state, action = _train(case)
    box = _box(case)
    point = [graph.variable(name) for name in box.names]
    moved = _step(point, state.inputs, lambda x: graph.apply("sin", x))
    premise = state.apply(point[: state.inputs])
    residual = state.apply(moved) - action.apply(point)
    unshifted = Obligation("invariant", box, (premise,), (residual,))
    peaks = falsify(unshifted, np.random.default_rng(0), samples=2**15, starts=256, steps=160)
    return [premise, residual - float(peaks.claims[0])]


def _train(case: Case) -> tuple[Network, Network]:
    import torch

    def fit(sizes: list[int], target: Any) -> tuple[Any, Network]:
        layers = list(itertools.starmap(torch.nn.Linear, itertools.pairwise([*sizes, 1])))
        activation = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}[case.activation]
        model = torch.nn.Sequential(*(part for layer in layers for part in (layer, activation())))[
            :-1
        ]
        optimiser = torch.optim.Adam(model.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=_STEPS)
        for _ in range(_STEPS):
            x = 3.2 * torch.rand(256, sizes[0]) - 1.6
            x[:, :states] *= torch.rand(256, 1) ** 0.25
            optimiser.zero_grad()
            (model(x)[:, 0] - target(x).detach()).square().mean().backward()
            optimiser.step()
            schedule.step()
        weights = [(each.weight.detach().numpy(), each.bias.detach().numpy()) for each in layers]
        return model, Network.dense(weights, case.activation)

    def target_q(x: Any) -> Any:
        return torch.tanh(0.8 * ((x**2 + 0.3 * torch.sin(2 * x) * x.roll(1, 1)).sum(dim=1) - 1.1))

    def q_at_next_state(x: Any) -> Any:
        return model(torch.stack(_step(list(x.T), states, torch.sin), dim=1))[:, 0]

    torch.manual_seed(0)
    states = _STATES[case.inputs]
    model, state = fit([states, *(width // 2 for width in case.hidden)], target_q)
    return state, fit([case.inputs, *case.hidden], q_at_next_state)[1]
