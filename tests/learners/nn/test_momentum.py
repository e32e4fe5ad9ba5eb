import numpy as np
import torch

from learners.methods import paper_baseline
from learners.nn.gradient_descent import TorchMlp, minimise_loss, tensor
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.box import Box
from systems.dynamics.transitions import Transitions


def test_the_expert_guided_training_agrees_with_automatic_differentiation():
    rng = np.random.default_rng(0)
    states, inputs, following, chosen = rng.uniform(-1, 1, (4, 500, 1))
    inside = states[:, 0] < 0.5
    floor = np.where(inside, -np.inf, 0.1)
    samples = paper_baseline.ExpertSamples(
        Transitions(states, inputs, following), chosen, inside, floor
    )
    boxes = Box.of({"x": (-1, 1)}), Box.of({"x": (-1, 1), "u": (-1, 1)})
    nets = [Mlp.random(Normalisation.of_box(box), (6, 5), rng) for box in boxes]
    found = paper_baseline.imitate(
        samples, *nets, np.random.default_rng(1), 30, beta=0.3, size_weight=0.5, on_progress=id
    )

    state, action = map(TorchMlp, nets)
    draws = np.random.default_rng(1)

    def loss(step):
        rows = draws.integers(500, size=paper_baseline.BATCH)
        value = state(tensor(states[rows]))
        expert, sampled = (action(tensor(np.hstack([states, u])[rows])) for u in (chosen, inputs))
        conditions = torch.stack([expert - 0.3 * value, state(tensor(following[rows])) - sampled])
        penalties = 10 * tensor(inside[rows]) * conditions.relu().square().sum(dim=0)
        return (0.5 * value + (tensor(floor[rows]) - value).relu() ** 2 + penalties).mean()

    minimise_loss(state.parameters + action.parameters, loss, 30, use_sgd=True, on_progress=id)
    for name, start, net in zip(("state", "state_action"), nets, (state, action), strict=True):
        assert np.abs(net.frozen().weights - start.weights).max() > 1e-3
        np.testing.assert_allclose(found[f"{name} weights"], net.frozen().weights, atol=1e-6)
